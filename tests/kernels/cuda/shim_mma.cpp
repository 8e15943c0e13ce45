#include "tests/kernels/cuda/shim_mma.h"

#include <bit>
#include <deque>
#include <stdexcept>
#include <utility>
#include <vector>

#include "tests/kernels/cuda/shim.h"

namespace quip::kernels::cuda {
namespace {

struct Place {
  int row;
  int column;
};

// Where element i of a lane's fragment lies in its matrix, from "Matrix Fragments for mma.m16n8k32"
// in the PTX manual. With its fewer elements, m8n8k16 has the same formulas.

constexpr Place place_in_a(int lane, int i) {
  const bool upper = i < 4 || (8 <= i && i < 12);
  return {(lane >> 2) + (upper ? 0 : 8), lane % 4 * 4 + (i & 3) + (i < 8 ? 0 : 16)};
}
constexpr Place place_in_b(int lane, int i) {
  return {lane % 4 * 4 + (i & 3) + (i < 4 ? 0 : 16), lane >> 2};
}
constexpr Place place_in_c(int lane, int i) {
  return {(lane >> 2) + (i < 2 ? 0 : 8), lane % 4 * 2 + (i & 1)};
}

/// Those formulas turned round: which lane's register holds each four bytes along k.
struct Holders {
  struct Register {
    int lane;
    int index;
  };
  Register a[16][8];
  Register b[8][8];
};
constexpr Holders kHolders = [] {
  Holders holders{};
  for (int lane = 0; lane < kWarpSize; ++lane) {
    for (int index = 0; index < 4; ++index) {
      const Place place = place_in_a(lane, 4 * index);
      holders.a[place.row][place.column / 4] = {lane, index};
    }
    for (int index = 0; index < 2; ++index) {
      const Place place = place_in_b(lane, 4 * index);
      holders.b[place.column][place.row / 4] = {lane, index};
    }
  }
  return holders;
}();

/// What mma adds to element i of this lane's c, once each lane has offered its `a_registers` of A
/// and then those of B.
int32_t product(const shim::Offers& offers, int a_registers, int depth, int i) {
  const Place place = place_in_c(static_cast<int>(shim::position.thread.x % kWarpSize), i);
  int32_t sum = 0;
  for (int four = 0; four < depth / 4; ++four) {
    const Holders::Register in_a = kHolders.a[place.row][four];
    const Holders::Register in_b = kHolders.b[place.column][four];
    sum = dot_bytes(offers.word(in_a.lane, in_a.index),
                    offers.word(in_b.lane, a_registers + in_b.index), sum);
  }
  return sum;
}

shim::Offers exchange_rows(int offset, std::source_location site) {
  if (offset % kVectorBytes != 0) throw std::logic_error("ldmatrix needs rows aligned to 16 bytes");
  const auto own = static_cast<uint32_t>(offset);
  return shim::exchange({&own, 1}, site);
}

struct Wgmma {
  uint32_t rows[2][8];  // of A: those in which this lane has sums
  int offset;
  std::span<int32_t[4]> c;
};
thread_local std::vector<Wgmma> open_group;
thread_local std::deque<std::vector<Wgmma>> closed_groups;

// From "Shared Memory Matrix Layout": with a swizzle of 128 bytes, bits 4 to 6 of an address are
// XORed with bits 7 to 9.
void finish(const Wgmma& product) {
  for (int i = 0; i < 4 * std::ssize(product.c); ++i) {
    const Place place = place_in_c(static_cast<int>(shim::position.thread.x % kWarpSize), i % 4);
    for (int four = 0; four < 8; ++four) {
      const int address = product.offset + 128 * (i / 4 * 8 + place.column) + 4 * four;
      const unsigned char* b = shim::position.shared + (address ^ (address >> 3 & 0x70));
      int32_t& sum = product.c[i / 4][i % 4];
      sum =
          dot_bytes(product.rows[place.row / 8][four], *reinterpret_cast<const uint32_t*>(b), sum);
    }
  }
}

}  // namespace

bool has_wgmma() { return shim::device().limits.architecture == 90; }

void start_wgmma(const uint32_t (&a)[4], int offset, std::span<int32_t[4]> c,
                 std::source_location site) {
  const shim::Offers offers = shim::exchange(a, site);
  Wgmma product{.offset = offset, .c = c};
  for (int i = 0; i < 16; ++i) {
    const Holders::Register in_a =
        kHolders.a[shim::position.thread.x % kWarpSize / 4 + i / 8 * 8][i % 8];
    product.rows[i / 8][i % 8] = offers.word(in_a.lane, in_a.index);
  }
  open_group.push_back(product);
}

void close_wgmmas() { closed_groups.push_back(std::exchange(open_group, {})); }

void finish_wgmmas(size_t running) {
  for (; closed_groups.size() > running; closed_groups.pop_front()) {
    for (const Wgmma& product : closed_groups.front()) finish(product);
  }
}

bool has_m16n8k32() { return shim::device().limits.architecture >= 80; }

void mma_m16n8k32(const uint32_t (&a)[4], const uint32_t (&b)[2], int32_t (&c)[4],
                  std::source_location site) {
  if (!has_m16n8k32()) throw std::logic_error("Turing has no m16n8k32");
  const shim::Fragment swapped = shim::device().swapped_fragment;
  uint32_t words[] = {a[0], a[1], a[2], a[3], b[0], b[1]};
  if (swapped == shim::Fragment::kA) std::swap(words[1], words[2]);
  if (swapped == shim::Fragment::kB) std::swap(words[4], words[5]);
  const shim::Offers offers = shim::exchange(words, site);
  int32_t sums[4];
  for (int i = 0; i < 4; ++i) sums[i] = product(offers, 4, 32, i);
  if (swapped == shim::Fragment::kC) std::swap(sums[1], sums[2]);
  for (int i = 0; i < 4; ++i) c[i] += sums[i];
}

void mma_m8n8k16(uint32_t a, uint32_t b, int32_t& c0, int32_t& c1, std::source_location site) {
  const uint32_t words[] = {a, b};
  const shim::Offers offers = shim::exchange(words, site);
  c0 += product(offers, 1, 16, 0);
  c1 += product(offers, 1, 16, 1);
}

// From "Matrix Fragments for mma.m16n8k16 with floating point type": A[row][k] is element
// k % 2 + 2 (row / 8) + 4 (k / 8) of lane 4 (row % 8) + k % 8 / 2, and B[k][column] is element
// k % 2 + 2 (k / 8) of lane 4 column + k % 8 / 2.
void mma_bfloat16(const uint32_t (&a)[4], uint32_t b0, uint32_t b1, float (&c)[4],
                  std::source_location site) {
  if (!has_m16n8k32()) throw std::logic_error("Turing has no mma in bfloat16");
  const uint32_t words[] = {a[0], a[1], a[2], a[3], b0, b1};
  const shim::Offers offers = shim::exchange(words, site);
  for (int i = 0; i < 4; ++i) {
    const Place place = place_in_c(static_cast<int>(shim::position.thread.x % kWarpSize), i);
    double sum = c[i];
    for (int k = 0; k < 16; ++k) {
      const auto value = [&](int group, int word) -> double {
        return std::bit_cast<float>(offers.word(4 * group + k % 8 / 2, word) >> (k % 2 * 16) << 16);
      };
      sum += value(place.row % 8, place.row / 8 + k / 8 * 2) * value(place.column, 4 + k / 8);
    }
    c[i] = static_cast<float>(sum);
  }
}

// From "Warp-level matrix load instruction: ldmatrix": without .trans, lane 4g + t gets elements 2t
// and 2t + 1 of each matrix's row g.
void load_matrices(int offset, uint32_t (&b)[4], std::source_location site) {
  const shim::Offers offers = exchange_rows(offset, site);
  const auto lane = static_cast<int>(shim::position.thread.x % kWarpSize);
  for (int matrix = 0; matrix < 4; ++matrix) {
    const unsigned char* start = shim::position.shared + offers.word(8 * matrix + lane / 4, 0);
    b[matrix] = reinterpret_cast<const uint32_t*>(start)[lane % 4];
  }
}

void load_transposed(int offset, uint32_t (&b)[4], std::source_location site) {
  const shim::Offers offers = exchange_rows(offset, site);
  const auto lane = static_cast<int>(shim::position.thread.x % kWarpSize);
  for (int matrix = 0; matrix < 4; ++matrix) {
    const auto element = [&](int row) -> uint32_t {
      const unsigned char* start = shim::position.shared + offers.word(8 * matrix + row, 0);
      return reinterpret_cast<const uint16_t*>(start)[lane / 4];
    };
    b[matrix] = element(lane % 4 * 2) | element(lane % 4 * 2 + 1) << 16;
  }
}

}  // namespace quip::kernels::cuda
