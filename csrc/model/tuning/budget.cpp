#include "model/tuning/budget.h"

#include <algorithm>
#include <functional>

namespace quip::model::tuning {

double least_bytes(const std::vector<Ladder>& ladders) {
  double total = 0;
  for (const Ladder& ladder : ladders) total += ladder.front().bytes;
  return total;
}

std::vector<int64_t> spend(const std::vector<Ladder>& ladders, double budget) {
  struct Step {
    size_t ladder;
    int64_t from;
    int64_t to;
    double bytes;
    double saving_per_byte;
  };
  std::vector<Step> steps;
  std::vector<int64_t> widths;
  for (const Ladder& ladder : ladders) {
    for (size_t rung = 1; rung < ladder.size(); ++rung) {
      const Rung& below = ladder[rung - 1];
      const Rung& above = ladder[rung];
      const double bytes = above.bytes - below.bytes;
      steps.push_back(
          {widths.size(), below.bits, above.bits, bytes, (below.loss - above.loss) / bytes});
    }
    widths.push_back(ladder.front().bits);
  }

  std::ranges::stable_sort(steps, std::greater(), &Step::saving_per_byte);
  double spent = least_bytes(ladders);
  for (const Step& step : steps) {
    if (widths[step.ladder] != step.from || spent + step.bytes > budget) continue;
    spent += step.bytes;
    widths[step.ladder] = step.to;
  }
  return widths;
}

}  // namespace quip::model::tuning
