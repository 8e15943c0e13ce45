#include "generation/sampling.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <functional>
#include <limits>
#include <numeric>
#include <span>
#include <vector>

namespace quip::generation {
namespace {

struct Candidate {
  float weight;  // its probability over the best token's
  int32_t token;
};
using Candidates = std::vector<Candidate>;

std::span<const float> values_of(const at::Tensor& vector) {
  return {vector.data_ptr<float>(), static_cast<size_t>(vector.numel())};
}

double total_weight(std::span<const Candidate> candidates) {
  const auto add = [](double sum, const Candidate& next) { return sum + next.weight; };
  return std::accumulate(candidates.begin(), candidates.end(), 0.0, add);
}

Candidates likeliest(std::span<const float> scores, float best, const Sampling& sampling) {
  std::vector<float> top(sampling.top_k);
  std::ranges::partial_sort_copy(scores, top, std::greater());
  const float least = top.back();
  Candidates candidates;
  for (size_t token = 0; token < scores.size(); ++token) {
    if (scores[token] < least) continue;
    const double weight = std::exp((scores[token] - best) / sampling.temperature);
    candidates.push_back({static_cast<float>(weight), static_cast<int32_t>(token)});
  }
  return candidates;
}

Candidates at_least(std::span<const float> weights, float least) {
  Candidates candidates(1 +
                        std::ranges::count_if(weights, [&](float own) { return own >= least; }));
  size_t count = 0;
  for (size_t token = 0; token < weights.size(); ++token) {
    candidates[count] = {weights[token], static_cast<int32_t>(token)};
    count += weights[token] >= least ? 1 : 0;  // A branch would often be mispredicted.
  }
  candidates.pop_back();
  return candidates;
}

/// Orders the likelier first, and of two that tie the earlier token.
uint64_t rank_of(const Candidate& candidate) {
  return uint64_t{~std::bit_cast<uint32_t>(candidate.weight)} << 32 |
         static_cast<uint32_t>(candidate.token);
}

/// The rank of the last among the fewest that have the weight `wanted`. Each round halves the range
/// in which it lies.
uint64_t nucleus_end(Candidates candidates, double wanted) {
  auto kept = candidates.begin();
  auto dropped = candidates.end();
  while (dropped - kept > 1) {
    const auto middle = kept + (dropped - kept) / 2;
    std::nth_element(kept, middle, dropped, [](const Candidate& one, const Candidate& other) {
      return rank_of(one) < rank_of(other);
    });
    const double weight = total_weight({kept, middle});
    if (weight >= wanted) {
      dropped = middle;
    } else {
      kept = middle;
      wanted -= weight;
    }
  }
  return rank_of(*kept);
}

}  // namespace

int64_t sample(const at::Tensor& scores, const Sampling& sampling, double draw) {
  TORCH_CHECK_VALUE(scores.is_cpu() && scores.scalar_type() == at::kFloat && scores.numel() > 0,
                    "quip: scores must be float32 on the CPU and not empty, got ",
                    scores.toString(), scores.sizes());
  TORCH_CHECK_VALUE(
      sampling.temperature > 0 && sampling.top_p >= 0 && sampling.min_p <= 1,
      "quip: temperature must be positive, top_p at least 0 and min_p at most 1, got ",
      sampling.temperature, ", ", sampling.top_p, " and ", sampling.min_p);
  const at::Tensor all = scores.contiguous();
  const auto best = all.max().item<float>();
  TORCH_CHECK_VALUE(std::isfinite(best), "quip: the largest score must be finite, got ", best);

  Candidates candidates;
  double total = 0;
  if (0 < sampling.top_k && sampling.top_k < all.numel()) {
    candidates = likeliest(values_of(all), best, sampling);
    total = total_weight(candidates);
  } else {
    const double divisor =
        std::max<double>(sampling.temperature, std::numeric_limits<float>::min());
    const at::Tensor weights = (all - best).div_(divisor).exp_();
    total = weights.sum().item<double>();
    // All the lighter tokens together weigh less than what top_p drops.
    const double least = std::min((1 - sampling.top_p) * total / double(all.numel()), 1.0);
    candidates = at_least(values_of(weights), static_cast<float>(std::max(least, sampling.min_p)));
  }
  const uint64_t end =
      sampling.top_p < 1 ? nucleus_end(candidates, sampling.top_p * total) : UINT64_MAX;
  std::erase_if(candidates, [&](const Candidate& own) {
    return rank_of(own) > end || own.weight < sampling.min_p || own.weight == 0;
  });

  // They are still in the vocabulary's order, so a draw does not depend on how the others went.
  double left = draw * total_weight(candidates);
  for (const Candidate& candidate : candidates) {
    left -= candidate.weight;
    if (left < 0) return candidate.token;
  }
  return candidates.back().token;
}

}  // namespace quip::generation
