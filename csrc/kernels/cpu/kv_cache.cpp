#include "kernels/cpu/kv_cache.h"

#include <algorithm>
#include <atomic>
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
  void merge(int64_t pages, int64_t query, float sink, std::span<float> output) const {
    float peak = sink;
    for (int64_t page = 0; page < pages; ++page) peak = std::max(peak, peaks(page)[query]);
    float total = std::exp(sink - peak);
    std::ranges::fill(output, 0.F);
    for (int64_t page = 0; page < pages; ++page) {
      if (totals(page)[query] == 0) continue;
      const float share = std::exp(peaks(page)[query] - peak);
      total += share * totals(page)[query];
      const float* values = mixture(page, query);
      for (size_t i = 0; i < output.size(); ++i) output[i] += share * values[i];
    }
    const float inverse = total == 0 ? 0 : 1 / total;  // Padding may see no key.
    for (float& value : output) value *= inverse;
  }
};

}  // namespace

// One call of `attend`. Each head's queries, [group, tokens], are cut into tiles.
class KvCache::Call {
 public:
  Call(const KvCache& cache, const Queries& queries, Scoring scoring, float* output)
      : cache_(cache),
        shape_(cache.shape_),
        queries_(queries),
        scoring_(scoring),
        output_(output),
        pages_(ceil_div(cache.size_, kPagePositions)),
        head_queries_(shape_.group * queries.count),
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
      return static_cast<int>(std::clamp<int64_t>(
          std::min(position, cache_.size_) - index * kPagePositions, 0, kPagePositions));
    };
    const int64_t first_position = cache_.size_ - queries_.back;
    const int64_t reach =
        std::min(shape_.window, cache_.size_ + std::abs(queries_.back) + queries_.count);
    const int64_t ahead = queries_.is_causal ? 0 : reach - 1;
    for (int64_t query = 0; query < count; ++query) {
      const int64_t own = first_position + (first + query) % queries_.count;
      seen[query] = {within_page(own + 1 - reach), within_page(own + 1 + ahead)};
    }
    const Page& page = *cache_.pages_[index * shape_.heads + tile / head_tiles_];
    cache_.stages_->attend({.queries = count,
                            .key_width = shape_.key_width,
                            .value_strips = cache_.value_strips(),
                            .seen = seen,
                            .query = queries_.values + first * shape_.key_width,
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
      const auto [head, token] = std::div(first_query(tile) + query, queries_.count);
      const float sink = queries_.sinks == nullptr ? -std::numeric_limits<float>::infinity()
                                                   : queries_.sinks[head];
      float* output = output_ + (token * shape_.heads * shape_.group + head) * shape_.value_width;
      results.merge(pages_, query, sink, {output, static_cast<size_t>(shape_.value_width)});
    }
  }

  const KvCache& cache_;
  const AttentionShape& shape_;
  Queries queries_;
  Scoring scoring_;
  float* output_;
  int64_t pages_;  // of each head
  int64_t head_queries_;
  int64_t head_tiles_;
  int64_t tiles_;
  int64_t page_bytes_;  // in use, on average
};

void KvCache::attend(const Queries& queries, Scoring scoring, float* output,
                     const Threads& threads) const {
  if (queries.count == 0) return;
  const Call call(*this, queries, scoring, output);
  queries.count == 1 ? call.share_pages(threads) : call.share_tiles(threads);
}

template <typename Visit>
void KvCache::for_each_half(const Page& page, int64_t position, const Visit& visit) const {
  const auto [heads, group, key_width, value_width, window] = shape_;
  const int64_t lane = position % kStripWidth;
  uint16_t* keys = page.halves.data() + (position - lane) * key_width + lane;
  for (int64_t i = 0; i < key_width; ++i) visit(keys[i * kStripWidth], i);
  uint16_t* values = page.halves.data() + key_halves() + position * kStripWidth;
  for (int64_t strip = 0; strip < value_width; strip += kStripWidth) {
    const int64_t count = std::min(kStripWidth, value_width - strip);
    for (int64_t i = 0; i < count; ++i) {
      visit(values[strip * kPagePositions + i], key_width + strip + i);
    }
  }
}

void KvCache::append(const float* keys, const float* values, int64_t tokens) {
  const auto [heads, group, key_width, value_width, window] = shape_;
  const Borrowed<Buffer<uint16_t>> buffer;
  uint16_t* row = buffer->reserve(key_width + value_width);
  for (int64_t token = 0; token < tokens; ++token, ++size_) {
    const int64_t position = size_ % kPagePositions;
    if (token == 0 || position == 0) make_last_pages_writable();
    for (int64_t head = 0; head < heads; ++head, keys += key_width, values += value_width) {
      const Page& page = *pages_[size_ / kPagePositions * heads + head];
      float* scales = page.scales.data() + position;
      scales[0] = stages_->narrow(keys, key_width, row);
      scales[kPagePositions] = stages_->narrow(values, value_width, row + key_width);
      for_each_half(page, position, [row](uint16_t& half, int64_t index) { half = row[index]; });
    }
  }
}

void KvCache::forget() {
  for (; size_ + 1 - kPagePositions >= shape_.window; size_ -= kPagePositions) {
    pages_.erase(pages_.begin(), pages_.begin() + shape_.heads);
  }
}

void KvCache::read(int64_t count, Stored keys, Stored values) const {
  const int64_t key_width = shape_.key_width;
  for (int64_t at = std::max<int64_t>(0, size_ - count); at < size_; ++at) {
    const int64_t position = at % kPagePositions;
    for (int64_t head = 0; head < shape_.heads; ++head) {
      const Page& page = *pages_[at / kPagePositions * shape_.heads + head];
      const int64_t row = (at - size_ + count) * shape_.heads + head;
      keys.scales[row] = page.scales.data()[position];
      values.scales[row] = page.scales.data()[kPagePositions + position];
      for_each_half(page, position, [&](uint16_t half, int64_t index) {
        (index < key_width ? keys.halves[row * key_width + index]
                           : values.halves[row * shape_.value_width + index - key_width]) = half;
      });
    }
  }
}

std::shared_ptr<KvCache::Page> KvCache::new_page(const Page* source) const {
  auto page = std::make_shared<Page>();
  uint16_t* halves = page->halves.reserve(page_halves());
  float* scales = page->scales.reserve(2 * kPagePositions);
  if (source == nullptr) {
    // The products read whole strips, and so positions that are still unused.
    std::fill_n(halves, page_halves(), uint16_t{0});
    std::fill_n(scales, 2 * kPagePositions, 0.F);
  } else {
    std::copy_n(source->halves.data(), page_halves(), halves);
    std::copy_n(source->scales.data(), 2 * kPagePositions, scales);
  }
  return page;
}

void KvCache::make_last_pages_writable() {
  const int64_t first = size_ / kPagePositions * shape_.heads;
  for (int64_t index = first; index < first + shape_.heads; ++index) {
    if (index == std::ssize(pages_)) {
      pages_.push_back(new_page(nullptr));
    } else if (pages_[index].use_count() > 1) {
      pages_[index] = new_page(pages_[index].get());
    }
  }
  // Another thread may just have finished copying a page that is now this cache's alone.
  std::atomic_thread_fence(std::memory_order_acquire);
}

}  // namespace quip::kernels::cpu
