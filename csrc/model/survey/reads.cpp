#include "model/survey/reads.h"

#include "model/survey/operator_watch.h"

namespace quip::model {

std::string read_elsewhere(const std::string& reader) {
  return "its parameters are also read by " + reader;
}

void note_reads(const at::RecordFunction& call, std::vector<Site>& sites) {
  for_each_tensor(arguments(call), [&](const at::Tensor& tensor) {
    for (Site& site : sites) {
      const bool is_read = overlap(tensor, site.weight) || overlap(tensor, site.bias);
      if (is_read && site.dense_reason.empty()) site.dense_reason = read_elsewhere(call.name());
    }
  });
}

}  // namespace quip::model
