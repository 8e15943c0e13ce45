#pragma once

#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

namespace quip::format {

/// Writes to a file descriptor. If that fails, errno says why.
bool write_all(int file, std::string_view content);

/// A file that appears whole or not at all.
class OutputFile {
 public:
  /// Throws unless `path` can be written and is none of `others`. `flag` names it in messages.
  OutputFile(std::string flag, const std::string& path, const std::vector<std::string>& others,
             bool may_replace = true);
  OutputFile(const OutputFile&) = delete;
  OutputFile& operator=(const OutputFile&) = delete;
  ~OutputFile();

  /// Writes the parts to the disk, under a temporary name.
  void stage(const std::vector<std::string_view>& parts);
  /// Renames the staged file to its path.
  void commit();

 private:
  void discard();
  void check_replacing() const;
  [[noreturn]] void fail(const std::string& cause) const;

  std::string flag_;
  std::string given_;
  std::filesystem::path path_;
  bool may_replace_;
  std::string staged_;
};

}  // namespace quip::format
