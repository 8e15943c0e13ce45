#include "model/job/identity.h"

#include <ATen/ATen.h>

#include <iomanip>
#include <sstream>

#include "base/interrupt.h"
#include "format/crc32.h"
#include "options/table.h"

namespace quip::model {

uint32_t checksum_of(const Model& model) {
  uint32_t crc = 0;
  for (const Site& site : model.sites) {
    InterruptScope::check();
    crc = format::crc32(site.name, crc);
    for (const at::Tensor& tensor : {site.weight, site.bias}) {
      if (!tensor.defined() || tensor.layout() != at::kStrided || tensor.is_meta()) continue;
      const at::Tensor values = tensor.detach().cpu().contiguous();
      crc = format::crc32({static_cast<const char*>(values.data_ptr()), values.nbytes()}, crc);
    }
  }
  return crc;
}

uint32_t checksum_of(const Options& options) {
  std::ostringstream text;
  text << std::setprecision(17) << options.bits() << ' ' << options.head_bits() << ' '
       << options.size().value_or(0) << ' ' << options.seed() << ' ' << options.recipe();
  for (const std::string& pattern : options.skip()) text << " skip " << std::quoted(pattern);
  for (const auto& [pattern, bits] : options.layer_bits()) text << std::quoted(pattern) << bits;
  Options overrides = options;
  // Tuning comes after the rounding, so its budget may change between runs.
  overrides.tune_steps(std::nullopt).tune_seconds(std::nullopt);
  for_each_override(overrides, [&](const char* name, const auto& value, const char*) {
    if (value) text << ' ' << name << '=' << *value;
  });
  return format::crc32(text.str());
}

}  // namespace quip::model
