#include <quip/options.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <iomanip>
#include <iostream>
#include <sstream>

namespace quip {
namespace {

class ProgressBar {
 public:
  explicit ProgressBar(bool log) : log_(log) {}

  void operator()(const Progress& now) {
    const bool on_terminal = isatty(STDERR_FILENO) != 0;
    if (now.stage == "estimate" && (on_terminal || log_)) {
      std::cerr << (on_terminal ? "\r\033[K" : "") << "This will need " << now.detail << ".\n";
    }
    if (now.total <= 0) return;
    if (now.stage != last_.stage || now.done < last_.done) {
      start_ = Clock::now();
      last_.done = 0;
    }
    if (on_terminal) {
      std::cerr << '\r' << line(now) << "\033[K" << (now.done == now.total ? "\n" : "")
                << std::flush;
    } else if (log_ && 10 * now.done / now.total > 10 * last_.done / now.total) {
      std::cerr << line(now) << '\n';
    }
    last_ = now;
  }

 private:
  using Clock = std::chrono::steady_clock;

  /// The bar's text stays under 80 columns, so that a terminal does not wrap it.
  std::string line(const Progress& now) const {
    constexpr int64_t kWidth = 20;
    constexpr size_t kNameWidth = 28;
    const int64_t filled = std::clamp<int64_t>(kWidth * now.done / now.total, 0, kWidth);
    const auto seconds =
        std::chrono::duration_cast<std::chrono::seconds>(Clock::now() - start_).count();
    std::ostringstream text;
    text << std::left << std::setw(12) << now.stage << '[' << std::string(filled, '#')
         << std::string(kWidth - filled, '.') << "] " << now.done << '/' << now.total << ' '
         << seconds / 60 << ':' << std::right << std::setfill('0') << std::setw(2) << seconds % 60;
    if (!now.detail.empty()) {
      text << ' ' << now.detail.substr(now.detail.size() - std::min(kNameWidth, now.detail.size()));
    }
    return text.str();
  }

  bool log_;
  Progress last_;
  Clock::time_point start_;
};

}  // namespace

ProgressCallback progress_bar(bool log) { return ProgressBar(log); }

}  // namespace quip
