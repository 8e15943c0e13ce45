// The subcommands. Each prints its result, or throws.
#pragma once

#include <quip/options.h>

#include <cstdint>
#include <string>

namespace quip::cli {

struct QuantizeArguments {
  std::string model;
  std::string calibration;
  std::string method = "forward";
  std::string output;
  std::string report;
  bool overwrite = false;
  bool quiet = false;
  Options options;
};

struct InspectArguments {
  std::string model;
  bool json = false;
};

struct BenchArguments {
  int64_t in_features = 4096;
  int64_t out_features = 4096;
  int64_t batch = 1;
  int64_t bits = 2;
};

void run_quantize(QuantizeArguments arguments);
void run_inspect(const InspectArguments& arguments);
void run_bench(const BenchArguments& arguments);
void run_doctor();

}  // namespace quip::cli
