#include "kernels/cpu/kv_cache.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <limits>
#include <vector>

#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

// So many queries run over a page while it is in L1. Every kernel's block of queries divides it.
constexpr int64_t kTileQueries = 24;

// The results of PageAttention for some queries, on each of a head's pages. Threads write whole
// cache lines of them.
struct Partials {
  float* memory;
  int64_t queries;
  int64_t width;

  int64_t page_floats() const {
    return round_up(queries * (width + 2), kCacheLine / sizeof(float));
  }
  float* mixture(int64_t page, int64_t query) const {
    return memory + page * page_floats() + query * width;
  }
  float* peaks(int64_t page) const { return mixture(page, queries); }
  float* totals(int64_t page) const { return peaks(page) + queries; }

  // One softmax over all the pages.
  void merge(int64_t pages, int64_t query, std::span<float> output) const {
    float peak = -std::numeric_limits<float>::infinity();
    for (int64_t page = 0; page < pages; ++page) peak = std::max(peak, peaks(page)[query]);
    float total = 0;
    std::ranges::fill(output, 0.F);
    for (int64_t page = 0; page < pages; ++page) {
      if (totals(page)[query] == 0) continue;
      const float share = std::exp(peaks(page)[query] - peak);
      total += share * totals(page)[query];
      const float* values = mixture(page, query);
      for (size_t i = 0; i < output.size(); ++i) output[i] += share * values[i];
    }
    const float inverse = 1 / total;
    for (float& value : output) value *= inverse;
  }
};

}  // namespace

// One call of `attend`. Each head's queries, [group, tokens], are cut into tiles.
class KvCache::Call {
 public:
  Call(const KvCache& cache, const float* queries, Scoring scoring, float* output)
      : cache_(cache),
        shape_(cache.shape_),
        queries_(queries),
        scoring_(scoring),
        output_(output),
        pages_(ceil_div(cache.size_, kPagePositions)),
        head_queries_(shape_.group * cache.tokens_),
        head_tiles_(ceil_div(head_queries_, kTileQueries)),
        tiles_(shape_.heads * head_tiles_),
        page_bytes_(ceil_div(2 * cache.page_halves() * cache.size_, pages_ * kPagePositions)) {}

  // One token has too few tiles for the threads, so they share out each tile's pages.
  void share_pages(const Threads& threads) const {
    const Borrowed<Buffer<float>> buffer;
    float* memory = buffer->reserve(tiles_ * tile_floats());
    const int64_t items = tiles_ * pages_;
    Work(threads, items, page_bytes_, kMinTaskBytes / 2, /*most=*/items)
        .share([&](int64_t /*task*/, int64_t first, int64_t last) {
          for (int64_t item = first; item < last; ++item) {
            attend(item / pages_, item % pages_, partials(memory, item / pages_));
          }
        });
    for (int64_t tile = 0; tile < tiles_; ++tile) merge(tile, partials(memory, tile));
  }

  void share_tiles(const Threads& threads) const {
    const Work work(threads, tiles_, pages_ * page_bytes_ * kTileQueries, kMinTaskBytes, tiles_);
    const Borrowed<Buffer<float>> buffer;
    float* memory = buffer->reserve(work.tasks() * tile_floats());
    work.share([&](int64_t task, int64_t first, int64_t last) {
      for (int64_t tile = first; tile < last; ++tile) {
        for (int64_t page = 0; page < pages_; ++page) attend(tile, page, partials(memory, task));
        merge(tile, partials(memory, task));
      }
    });
  }

 private:
  Partials layout() const {
    return {nullptr, std::min(head_queries_, kTileQueries), cache_.value_strips() * kStripWidth};
  }
  int64_t tile_floats() const { return pages_ * layout().page_floats(); }
  Partials partials(float* memory, int64_t index) const {
    return {memory + index * tile_floats(), layout().queries, layout().width};
  }

  // Among the queries of all heads.
  int64_t first_query(int64_t tile) const {
    return tile / head_tiles_ * head_queries_ + tile % head_tiles_ * kTileQueries;
  }
  int64_t query_count(int64_t tile) const {
    return std::min(kTileQueries, head_queries_ - tile % head_tiles_ * kTileQueries);
  }

  void attend(int64_t tile, int64_t index, const Partials& results) const {
    const int64_t first = first_query(tile);
    const int64_t count = query_count(tile);
    Span seen[kTileQueries];
    const auto within_page = [&](int64_t position) {
      return static_cast<int>(
          std::clamp<int64_t>(position - index * kPagePositions, 0, kPagePositions));
    };
    for (int64_t query = 0; query < count; ++query) {
      const int64_t end = cache_.size_ - cache_.tokens_ + (first + query) % cache_.tokens_ + 1;
      seen[query] = {within_page(end - std::min(end, shape_.window)), within_page(end)};
    }
    const Page& page = cache_.pages_[index * shape_.heads + tile / head_tiles_];
    cache_.stages_.attend({.queries = count,
                           .key_width = shape_.key_width,
                           .value_strips = cache_.value_strips(),
                           .seen = seen,
                           .query = queries_ + first * shape_.key_width,
                           .scoring = scoring_,
                           .keys = page.halves.data(),
                           .values = page.halves.data() + cache_.key_halves(),
                           .key_scales = page.scales.data(),
                           .value_scales = page.scales.data() + kPagePositions,
                           .peaks = results.peaks(index),
                           .totals = results.totals(index),
                           .mixtures = results.mixture(index, 0)});
  }

  void merge(int64_t tile, const Partials& results) const {
    for (int64_t query = 0; query < query_count(tile); ++query) {
      const auto [head, token] = std::div(first_query(tile) + query, cache_.tokens_);
      float* output = output_ + (token * shape_.heads * shape_.group + head) * shape_.value_width;
      results.merge(pages_, query, {output, static_cast<size_t>(shape_.value_width)});
    }
  }

  const KvCache& cache_;
  const AttentionShape& shape_;
  const float* queries_;
  Scoring scoring_;
  float* output_;
  int64_t pages_;  // of each head
  int64_t head_queries_;
  int64_t head_tiles_;
  int64_t tiles_;
  int64_t page_bytes_;  // in use, on average
};

void KvCache::attend(const float* queries, Scoring scoring, float* output,
                     const Threads& threads) const {
  if (tokens_ == 0) return;
  const Call call(*this, queries, scoring, output);
  tokens_ == 1 ? call.share_pages(threads) : call.share_tiles(threads);
}

void KvCache::append(const float* keys, const float* values, int64_t tokens) {
  const auto [heads, group, key_width, value_width, window] = shape_;
  for (; size_ + 1 - kPagePositions >= window; size_ -= kPagePositions) {
    pages_.erase(pages_.begin(), pages_.begin() + heads);
  }
  for (int64_t token = 0; token < tokens; ++token, ++size_) {
    if (size_ % kPagePositions == 0) add_pages();
    for (int64_t head = 0; head < heads; ++head, keys += key_width, values += value_width) {
      store(pages_[size_ / kPagePositions * heads + head], keys, values);
    }
  }
  tokens_ = tokens;
}

void KvCache::add_pages() {
  std::vector<Page> fresh(shape_.heads);
  for (Page& page : fresh) {
    // The products read whole strips, and so positions that are still unused.
    std::fill_n(page.halves.reserve(page_halves()), page_halves(), uint16_t{0});
    std::fill_n(page.scales.reserve(2 * kPagePositions), 2 * kPagePositions, 0.F);
  }
  std::ranges::move(fresh, std::back_inserter(pages_));
}

void KvCache::store(const Page& page, const float* key, const float* value) {
  const auto [heads, group, key_width, value_width, window] = shape_;
  const int64_t position = size_ % kPagePositions;
  uint16_t* row = row_.reserve(std::max(key_width, value_width));
  float* scales = page.scales.data() + position;

  scales[0] = stages_.narrow(key, key_width, row);
  const int64_t lane = position % kStripWidth;
  uint16_t* keys = page.halves.data() + (position - lane) * key_width + lane;
  for (int64_t i = 0; i < key_width; ++i) keys[i * kStripWidth] = row[i];

  scales[kPagePositions] = stages_.narrow(value, value_width, row);
  uint16_t* values = page.halves.data() + key_halves() + position * kStripWidth;
  for (int64_t i = 0; i < value_width; i += kStripWidth) {
    std::copy_n(row + i, std::min(kStripWidth, value_width - i), values + i * kPagePositions);
  }
}

}  // namespace quip::kernels::cpu
