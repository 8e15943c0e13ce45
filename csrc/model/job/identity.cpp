#include "model/job/identity.h"

#include <ATen/ATen.h>

#include "base/interrupt.h"
#include "format/crc32.h"
#include "options/recipe.h"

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

uint32_t checksum_of(const Options& options) { return format::crc32(Job(options).describe()); }

}  // namespace quip::model
