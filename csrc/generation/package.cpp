#include "generation/package.h"

#include <dlfcn.h>
#include <quip/compat.h>
#include <quip/ops.h>
#include <quip/version.h>

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <iomanip>
#include <iterator>
#include <map>
#include <memory>
#include <mutex>
#include <sstream>

#include "format/crc32.h"

#if QUIP_HAS_AOTI
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>
#endif

namespace quip::generation {

std::string versions() { return c10::str("torch " TORCH_VERSION ", quip ", version()); }

std::vector<std::string> cpu_features() {
  std::ifstream processors("/proc/cpuinfo");
  std::string line;
  while (std::getline(processors, line) && !line.starts_with("flags") &&
         !line.starts_with("Features")) {
  }
  std::istringstream words(line.substr(line.find(':') + 1));
  return {std::istream_iterator<std::string>(words), {}};
}

#if QUIP_HAS_AOTI

namespace {

/// A package asks for libtorch by name, and a host that linked only libtorch_cpu would find none,
/// or another version's. So the one beside that is opened first.
void open_libtorch() {
  Dl_info info{};
  if (dladdr(reinterpret_cast<void*>(&aoti_torch_get_dim), &info) == 0) return;
  const auto beside = std::filesystem::path(info.dli_fname).replace_filename("libtorch.so");
  dlopen(beside.c_str(), RTLD_LAZY);
}

/// The checksum that the file ends in, as eight hexadecimal digits.
std::string verified_checksum(const std::string& path) {
  constexpr size_t kDigits = 8;
  std::ifstream file(path, std::ios::binary);
  TORCH_CHECK_VALUE(file.is_open(), "quip: cannot load the package ", path, ": ",
                    std::strerror(errno));
  std::ostringstream content;
  content << file.rdbuf();
  const std::string_view bytes = content.view();
  std::ostringstream digits;
  digits << std::hex << std::setfill('0') << std::setw(kDigits)
         << format::crc32(bytes.substr(0, bytes.size() - kDigits));
  TORCH_CHECK_VALUE(bytes.ends_with(digits.view()), "quip: cannot load the package ", path,
                    ": it does not match its checksum, so it is damaged");
  return digits.str();
}

using Loader = torch::inductor::AOTIModelPackageLoader;

std::shared_ptr<Loader> open_package(const std::string& path) {
  // More calls at once than this wait their turn. An idle runner holds no memory to speak of.
  constexpr size_t kRunners = 16;
  open_libtorch();
  try {
    return std::make_shared<Loader>(path, "model", /*run_single_threaded=*/false, kRunners);
  } catch (const c10::Error& error) {
    TORCH_CHECK_VALUE(false, "quip: cannot load the package ", path, ": ",
                      error.what_without_backtrace());
  } catch (const std::runtime_error& error) {
    TORCH_CHECK_VALUE(false, "quip: cannot load the package ", path, ": ", error.what());
  }
}

}  // namespace

Package load_package(const std::string& path) {
  static std::mutex mutex;
  static std::map<std::string, std::weak_ptr<Loader>> loaded;  // by name and checksum
  const std::string key = std::filesystem::path(path).filename().string() + verified_checksum(path);
  const std::lock_guard lock(mutex);
  std::shared_ptr<Loader> loader = loaded[key].lock();
  if (!loader) loaded[key] = loader = open_package(path);
  return [loader](std::vector<at::Tensor> inputs) { return loader->boxed_run(std::move(inputs)); };
}

#else

Package load_package(const std::string& /*path*/) {
  TORCH_CHECK_VALUE(false,
                    "quip: a compiled step needs a torch with AOTInductor, got " TORCH_VERSION);
}

#endif

}  // namespace quip::generation
