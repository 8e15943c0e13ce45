// One token's input stage cannot be shared out, so each task runs it for the layers whose rows it
// takes. No thread then waits for another's activations, or fetches them from its cache.
#include "kernels/cpu/one_token.h"

#include <algorithm>
#include <cstring>
#include <vector>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

// Work is counted in strips: one plane of a row of tiles. Wide and narrow codes then weigh fairly.
int64_t strips_of(const Layer& layer) { return row_tiles(layer.output.width) * layer.coding.bits; }

// The sums of so many stay in L1.
constexpr int64_t kMostStrips = 512;

template <typename T>
bool are_equal(const T* a, const T* b, int64_t count) {
  return a == b || (a != nullptr && b != nullptr && std::memcmp(a, b, count * sizeof(T)) == 0);
}

bool transform_alike(const Layer& a, const Layer& b) {
  const int64_t features = a.input.features;
  return are_equal(a.in_scale, b.in_scale, features) && are_equal(a.centre, b.centre, features) &&
         are_equal(a.fine_centre, b.fine_centre, features) &&
         (a.centre_output == nullptr) == (b.centre_output == nullptr) &&
         are_equal(a.mean_row, b.mean_row, features) &&
         are_equal(a.input.permutation, b.input.permutation, features) &&
         std::ranges::equal(a.input.factor_sizes, b.input.factor_sizes) &&
         are_equal(a.input.factors, b.input.factors, a.input.factor_entries());
}

// A small layer's vectors are out of cache, each on a page of its own. Asked for together, their
// misses overlap. The hardware's prefetcher follows on from the first lines.
template <typename... Vectors>
void prefetch_starts(const Vectors*... vectors) {
  constexpr int64_t kBytes = 4 * kCacheLine;
  for (int64_t offset = 0; offset < kBytes; offset += kCacheLine) {
    ((vectors ? __builtin_prefetch(reinterpret_cast<const char*>(vectors) + offset) : void()), ...);
  }
}

// One thread's part of a call.
class alignas(kCacheLine) Task {
 public:
  void forget_token() { prepared_input_ = nullptr; }

  // Writes the outputs of a layer's rows of tiles first .. last - 1.
  void run(const Stages& stages, const Layer& layer, int64_t first, int64_t last,
           const Tokens& token) {
    const int64_t row = first * kTileRows;
    const Layer rows = layer.output_range(row, std::min(last * kTileRows, layer.output.width));
    prefetch_starts(layer.input.factors, layer.centre, layer.in_scale, rows.row_scale,
                    rows.centre_output, rows.bias);
    prepare(stages, layer, token);

    const int64_t room = round_up(last - first, kGroupTiles) * kTileRows;
    uint32_t* sums = sums_.reserve(room);
    stages.multiply({.coding = layer.coding,
                     .codes = layer.codes + first * layer.tile_row_bytes(),
                     .row_tiles = last - first,
                     .column_tiles = column_tiles(layer.input.width),
                     .tokens = 1,
                     .activations = activations_.data(),
                     .scales = &scale_,
                     .sums = sums});
    stages.finish_output(rows, sums, scale_, Workspaces(workspace_, 1, room, nullptr)[0],
                         token.scalar, token.output_at(row));
  }

 private:
  void prepare(const Stages& stages, const Layer& layer, const Tokens& token) {
    if (prepared_input_ == token.input && transform_alike(*prepared_for_, layer)) return;
    const int64_t width = layer.input.width;
    const float* factors = expand_factors(stages, layer.input, /*transposed=*/false, factors_);
    scale_ = stages.prepare_input(layer, token, 0, Workspaces(workspace_, 1, width, factors)[0],
                                  activations_.reserve(round_up(width, kCacheLine)));
    prepared_for_ = &layer;
    prepared_input_ = token.input;
  }

  const Layer* prepared_for_ = nullptr;
  const void* prepared_input_ = nullptr;
  TokenScale scale_{};
  Buffer<int8_t> activations_;
  Buffer<float> factors_, workspace_;
  Buffer<uint32_t> sums_;
};

}  // namespace

void linear_of_one_token(const Stages& stages, std::span<const Layer> layers, const Tokens& token,
                         const Threads& threads, std::span<const Tokens> own_tokens) {
  int64_t strips = 0;
  for (const Layer& layer : layers) strips += strips_of(layer);
  const int64_t strip_bytes = column_tiles(layers[0].input.width) * kPlaneBytes;
  const Work work(threads, strips, strip_bytes, kMinTaskBytes, kMostStrips);
  const Borrowed<std::vector<Task>> borrowed;
  std::vector<Task>& tasks = *borrowed;
  if (std::ssize(tasks) < work.tasks()) tasks.resize(work.tasks());
  for (int64_t task = 0; task < work.tasks(); ++task) tasks[task].forget_token();

  work.share([&](int64_t task, int64_t first, int64_t last) {
    Tokens own = token;
    for (const Layer& layer : layers) {
      if (!own_tokens.empty()) own = own_tokens[&layer - layers.data()];
      // A row of tiles goes to the task that has its first strip.
      const auto tile_at = [&](int64_t strip) {
        return ceil_div(std::clamp<int64_t>(strip, 0, strips_of(layer)), layer.coding.bits);
      };
      if (tile_at(first) < tile_at(last)) {
        tasks[task].run(stages, layer, tile_at(first), tile_at(last), own);
      }
      first -= strips_of(layer);
      last -= strips_of(layer);
      own.output = own.output_at(layer.output.features);
    }
  });
}

}  // namespace quip::kernels::cpu
