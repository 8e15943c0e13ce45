#include "format/output_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <random>
#include <stdexcept>
#include <utility>

namespace quip::format {
namespace {

namespace fs = std::filesystem;

/// Follows any links, so that writing to one replaces its target, or makes it.
fs::path resolved(const std::string& given) {
  constexpr int kMostLinks = 40;
  std::error_code ignored;
  fs::path path = fs::absolute(given, ignored);
  // weakly_canonical stops at a link whose target does not exist.
  for (int links = 0; links < kMostLinks && fs::is_symlink(path, ignored); ++links) {
    path = path.parent_path() / fs::read_symlink(path, ignored);
  }
  const fs::path canonical = fs::weakly_canonical(path, ignored);
  return canonical.empty() ? path : canonical;
}

void copy_permissions(const fs::path& replaced, int file) {
  struct stat existing{};
  // Some file systems have no permissions to set.
  if (stat(replaced.c_str(), &existing) == 0) fchmod(file, existing.st_mode & 0777);
}

}  // namespace

bool write_all(int file, std::string_view content) {
  while (!content.empty()) {
    const ssize_t written = write(file, content.data(), content.size());
    if (written < 0 && errno != EINTR) return false;
    if (written > 0) content.remove_prefix(written);
  }
  return true;
}

OutputFile::OutputFile(std::string flag, const std::string& path,
                       const std::vector<std::string>& others, bool may_replace)
    : flag_(std::move(flag)), given_(path), path_(resolved(path)), may_replace_(may_replace) {
  std::error_code error;
  const fs::file_status status = fs::status(path_, error);
  if (error && error != std::errc::no_such_file_or_directory) fail(error.message());
  if (!path_.has_filename() || (fs::exists(status) && !fs::is_regular_file(status))) {
    fail("it is not a regular file");
  }
  if (fs::exists(status) && access(path_.c_str(), W_OK) != 0) fail(std::strerror(errno));
  for (const std::string& other : others) {
    if (resolved(other) == path_) fail("the command also uses that file for something else");
  }
  check_replacing();
  // Nothing stays on the disk during the long work, so an interrupt leaves nothing behind.
  stage({});
  discard();
}

OutputFile::~OutputFile() { discard(); }

void OutputFile::stage(const std::vector<std::string_view>& parts) {
  std::random_device random;
  const std::string name =
      path_.parent_path() / (".quip-" + std::to_string(random()) + std::to_string(random()));
  const int file = open(name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
  if (file < 0) fail(std::strerror(errno));
  staged_ = name;
  copy_permissions(path_, file);
  const auto write_part = [&](std::string_view part) { return write_all(file, part); };
  int cause = std::ranges::all_of(parts, write_part) && fsync(file) == 0 ? 0 : errno;
  if (close(file) != 0 && cause == 0) cause = errno;
  if (cause != 0) {
    discard();
    fail(std::strerror(cause));
  }
}

void OutputFile::commit() {
  check_replacing();  // The file may have appeared during the work.
  if (rename(staged_.c_str(), path_.c_str()) != 0) fail(std::strerror(errno));
  staged_.clear();
}

void OutputFile::check_replacing() const {
  std::error_code ignored;
  if (!may_replace_ && fs::exists(path_, ignored)) fail("it exists, and --overwrite was not given");
}

void OutputFile::discard() {
  if (!staged_.empty()) unlink(staged_.c_str());
  staged_.clear();
}

void OutputFile::fail(const std::string& cause) const {
  throw std::runtime_error(flag_ + " must be a file that can be written, got '" + given_ +
                           "': " + cause);
}

}  // namespace quip::format
