// What the CPU and CUDA benchmarks add to Google Benchmark: set-up that outlasts a repetition.
#pragma once

#include <benchmark/benchmark.h>
#include <quip/options.h>

#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "options/codings.h"

namespace quip::bench {

/// The quantized layers to time, by name.
inline std::vector<std::pair<std::string, Options>> quip_contenders() {
  std::vector<std::pair<std::string, Options>> contenders;
  for (const Coding& coding : kernels::kCodings) {
    const std::string codebook = name_of(coding.codebook);
    contenders.emplace_back(codebook + std::to_string(coding.bits),
                            Options().codebook(codebook).bits(coding.bits));
  }
  return contenders;
}

/// One timed repetition. An empty one stands for a contender that is unavailable.
using Loop = std::function<void(benchmark::State&)>;

/// Registers GROUP/CONTENDER/batch:B/threads:T. The result of `set_up` is kept until a benchmark of
/// another group runs, so interleave one group at a time: only one group's weights are in memory.
void add(const std::string& group, const std::string& contender,
         const std::function<Loop(int64_t batch)>& set_up,
         const std::vector<int64_t>& batches = {1});

template <typename Call>
Loop loop(const Call& call) {
  return [call](benchmark::State& state) {
    while (state.KeepRunning()) call();
  };
}

/// Wraps `make`, which returns a shared_ptr, so that its result is reused while anyone holds it.
template <typename Make>
auto shared(const Make& make) {
  return [make, last = std::make_shared<typename decltype(make())::weak_type>()] {
    auto value = last->expired() ? make() : last->lock();
    *last = value;
    return value;
  };
}

/// The whole program: calls `add_all`, runs what the command line selects, and returns a status.
int run(int argc, char** argv, void (*add_all)());

}  // namespace quip::bench
