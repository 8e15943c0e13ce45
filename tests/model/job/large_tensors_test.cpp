#include "model/job/large_tensors.h"

#include <c10/core/CPUAllocator.h>

#include <fstream>

#include "tests/support.h"

namespace quip::testing {
namespace {

TEST(LargeTensors, FreedMemoryServesTheNextTensorAndTheHostGetsItsAllocatorBack) {
  c10::Allocator* const hosts = c10::GetCPUAllocator();
  at::Tensor survivor;
  {
    const model::RecycledMemory recycled;
    // So large that the C library would map new pages, which hold zeros.
    at::full({10'000'000}, 7.0);
    survivor = at::empty({9'999'000});
    EXPECT_EQ(survivor[5'000'000].item<double>(), 7);
    const model::RecycledMemory nested;
  }
  EXPECT_EQ(c10::GetCPUAllocator(), hosts);
  EXPECT_EQ(survivor.fill_(1).sum().item<double>(), 9'999'000);
}

#ifdef __linux__
TEST(LargeTensors, OnDiskTheyOutliveTheScopeAndLeaveNoFile) {
  const auto files_mapped = [] {
    std::ifstream maps("/proc/self/maps");
    int count = 0;
    for (std::string line; std::getline(maps, line);) count += line.find("/.quip-") != line.npos;
    return count;
  };
  const int before = files_mapped();
  at::Tensor tensor;
  {
    const model::MemoryOnDisk on_disk(std::filesystem::temp_directory_path());
    tensor = at::ones({1 << 20});
  }
  {
    const model::MemoryOnDisk no_such_folder("/proc/none");
    EXPECT_TRUE(at::ones({1 << 20}).equal(tensor));
  }
  EXPECT_EQ(files_mapped(), before + 1);
  tensor.reset();
  EXPECT_EQ(files_mapped(), before);
}
#endif

}  // namespace
}  // namespace quip::testing
