// Every tensor and container takes memory from operator new, so counting its calls finds them all.
#include <c10/core/InferenceMode.h>

#include <atomic>
#include <cstdlib>
#include <new>

#include "format/random_state.h"
#include "ops/kernel.h"
#include "tests/support.h"

namespace {
std::atomic<int64_t> allocation_count = 0;
}

void* operator new(size_t size) {
  ++allocation_count;
  void* memory = std::malloc(size == 0 ? 1 : size);
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, size_t /*size*/) noexcept { std::free(memory); }

namespace quip::testing {
namespace {

/// Counts a second call, since the first may set things up.
template <typename Call>
int64_t count_allocations(const Call& call) {
  call();
  const int64_t before = allocation_count;
  call();
  return allocation_count - before;
}

TEST(Allocations, LinearAllocatesNothingButItsOutput) {
  if (ops::chosen_kernel() == nullptr) GTEST_SKIP() << "the reference path unpacks the codes";
  const c10::InferenceMode inference;
  const int64_t one_tensor = count_allocations([] { at::empty({1, 500}); });
  EXPECT_GT(one_tensor, 0);
  for (const char* recipe : {"default", "paper"}) {
    const LayerState state = format::random_state(768, 500, Options().recipe(recipe));
    for (const at::Tensor& input : {at::randn({1, 768}), at::randn({2, 20, 768}, at::kBFloat16)}) {
      EXPECT_EQ(count_allocations([&] { quip::linear(input, state.tensors, state.header); }),
                one_tensor)
          << recipe << ", " << input.sizes();
    }
  }
}

}  // namespace
}  // namespace quip::testing
