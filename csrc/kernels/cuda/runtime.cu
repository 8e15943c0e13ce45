// What the host asks of the CUDA runtime.
#include <sstream>
#include <stdexcept>

#include "kernels/cuda/device.cuh"

namespace quip::kernels::cuda {
namespace {

void check(cudaError_t status, const char* action) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // so that it is not blamed on a later call
  throw std::runtime_error(std::string("quip: CUDA could not ") + action + ": " +
                           cudaGetErrorString(status));
}

int attribute(cudaDeviceAttr name, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, name, device), "read a device attribute");
  return value;
}

/// Always asks for the device's maximum, so that two host threads cannot undo each other's request.
void opt_in_to_shared_memory(const void* kernel) {
  int device = 0;
  check(cudaGetDevice(&device), "name the current device");
  check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                             attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device)),
        "raise a kernel's shared memory");
}

__global__ void empty_kernel() {}

int running_architecture() {
  cudaFuncAttributes attributes{};
  check(cudaFuncGetAttributes(&attributes, empty_kernel), "load quip's kernels");
  return attributes.ptxVersion;
}

}  // namespace

DeviceLimits device_limits(int device) {
  return {.multiprocessors = attribute(cudaDevAttrMultiProcessorCount, device),
          .threads_per_block = attribute(cudaDevAttrMaxThreadsPerBlock, device),
          .shared_bytes_per_block = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device),
          .l2_bytes = attribute(cudaDevAttrL2CacheSize, device),
          .architecture = running_architecture()};
}

bool is_capturing(Stream stream) {
  cudaStreamCaptureStatus status{};
  check(cudaStreamIsCapturing(stream, &status), "ask whether a stream is being captured");
  return status != cudaStreamCaptureStatusNone;
}

std::vector<std::string> describe_devices() {
  int count = 0;
  int driver = 0;
  check(cudaGetDeviceCount(&count), "count the devices");
  check(cudaDriverGetVersion(&driver), "read the driver's version");
  std::vector<std::string> lines;
  for (int device = 0; device < count; ++device) {
    cudaDeviceProp properties{};
    check(cudaGetDeviceProperties(&properties, device), "read a device's properties");
    std::ostringstream line;
    line << properties.name << ", sm_" << properties.major << properties.minor << ", "
         << properties.multiProcessorCount << " multiprocessors, "
         << (properties.totalGlobalMem >> 20) << " MiB, a driver for CUDA " << driver / 1000 << '.'
         << driver % 1000 / 10;
    lines.push_back(line.str());
  }
  return lines;
}

void launch_untyped(const void* kernel, const Grid& grid, void* argument, Stream stream) {
  if (grid.shared_bytes > kDefaultSharedBytes) opt_in_to_shared_memory(kernel);
  cudaLaunchAttribute early{.id = cudaLaunchAttributeProgrammaticStreamSerialization};
  early.val.programmaticStreamSerializationAllowed = 1;
  const cudaLaunchConfig_t config{.gridDim = dim3(grid.blocks),
                                  .blockDim = dim3(grid.threads),
                                  .dynamicSmemBytes = static_cast<size_t>(grid.shared_bytes),
                                  .stream = stream,
                                  .attrs = &early,
                                  .numAttrs = grid.starts_early ? 1U : 0U};
  check(cudaLaunchKernelExC(&config, kernel, &argument), "launch a kernel");
}

}  // namespace quip::kernels::cuda
