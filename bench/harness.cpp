#include "bench/harness.h"

#include <ATen/Parallel.h>
#include <c10/core/InferenceMode.h>
#include <torch/version.h>

#include <cstdio>
#include <map>
#include <set>

namespace quip::bench {
namespace {

std::string current_group;
std::map<std::pair<std::string, int64_t>, Loop> current_loops;  // by contender and batch

}  // namespace

void add(const std::string& group, const std::string& contender,
         const std::function<Loop(int64_t batch)>& set_up, const std::vector<int64_t>& batches) {
  const auto repetition = [=](benchmark::State& state) {
    if (std::exchange(current_group, group) != group) current_loops.clear();
    const auto threads = static_cast<int>(state.range(1));
    if (threads != at::get_num_threads()) at::set_num_threads(threads);
    const auto [entry, is_new] = current_loops.try_emplace({contender, state.range(0)});
    if (is_new) entry->second = set_up(state.range(0));
    entry->second ? entry->second(state) : state.SkipWithError("unavailable");
  };
  const std::set<int64_t> threads = {1, 2, at::get_num_threads()};
  benchmark::RegisterBenchmark(c10::str(group, '/', contender).c_str(), repetition)
      ->ArgNames({"batch", "threads"})
      ->ArgsProduct({batches, {threads.begin(), threads.end()}})
      ->UseRealTime()
      ->Unit(benchmark::kMicrosecond);
}

int run(int argc, char** argv, void (*add_all)()) try {
  benchmark::Initialize(&argc, argv);
  if (benchmark::ReportUnrecognizedArguments(argc, argv)) return 1;
  benchmark::AddCustomContext("torch", TORCH_VERSION);
  const c10::InferenceMode inference;
  add_all();
  const size_t selected = benchmark::RunSpecifiedBenchmarks();
  current_loops.clear();
  return selected > 0 ? 0 : 1;
} catch (const c10::Error& error) {
  std::fprintf(stderr, "%s: %s\n", argv[0], error.what_without_backtrace());
  return 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s: %s\n", argv[0], error.what());
  return 1;
}

}  // namespace quip::bench
