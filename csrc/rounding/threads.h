#pragma once

#include <ATen/Parallel.h>

#include "kernels/cpu/cpu.h"

namespace quip {

/// ATen's pool, so that the host's set_num_threads holds and no second pool competes with it.
inline kernels::cpu::Threads aten_threads() {
  return {.count = at::in_parallel_region() ? 1 : at::get_num_threads(),
          .run = [](int64_t tasks, kernels::cpu::Threads::Task task, void* context) {
            at::parallel_for(0, tasks, 1, [&](int64_t first, int64_t last) {
              for (int64_t index = first; index < last; ++index) task(context, index);
            });
          }};
}

}  // namespace quip
