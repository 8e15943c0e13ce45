#include "generation/lanes.h"

#include <ATen/Parallel.h>

#include <algorithm>

#include "rounding/threads.h"

namespace quip::generation {

int64_t lanes_for(const BoundStep& bound, int64_t tokens) {
  // So many bytes stay in the last-level cache. Reading more from memory takes many tokens to
  // repay.
  constexpr int64_t kCachedBytes = 16 << 20;
  const int64_t threads = aten_threads().count;
  if (bound.code_bytes <= kCachedBytes) return std::clamp<int64_t>(tokens / 4, 1, threads);
  return tokens >= 64 * threads ? threads : 1;
}

void run_lanes(const Step& step, std::deque<Pass>& lanes, size_t first, size_t last,
               const AttentionStage& add_keys, const AttentionStage& attend) {
  std::vector<Pass::Operands> operands(lanes.size());
  const Attention* pending = nullptr;
  for (size_t segment = first; segment < last || pending != nullptr; ++segment) {
    const auto run = [&](int64_t begin, int64_t end) {
      for (int64_t lane = begin; lane < end; ++lane) {
        if (pending != nullptr) attend(*pending, lane, operands[lane]);
        if (segment < last) lanes[lane].run(segment);
      }
    };
    lanes.size() == 1 ? run(0, 1) : at::parallel_for(0, std::ssize(lanes), 1, run);
    if (segment == last) break;
    const std::optional<Attention>& attention = step.segments[segment].attention;
    pending = attention ? &*attention : nullptr;
    for (size_t lane = 0; pending != nullptr && lane < lanes.size(); ++lane) {
      operands[lane] = lanes[lane].operands(*pending);
      if (pending->adds_keys) add_keys(*pending, lane, operands[lane]);
    }
  }
}

}  // namespace quip::generation
