// A model without a front end, whose `run` each test writes for itself.
#pragma once

#include "model/sites/probe.h"
#include "model/survey/survey.h"
#include "tests/model/net.h"

namespace quip::testing {

struct ThreeSites : Seeded {
  ThreeSites() {
    for (const char* name : {"a", "b", "c"}) {
      subject.sites.push_back({name, {at::randn({kWidth, kWidth})}});
    }
    subject.batch_count = batches.size();
    subject.batch_numbers = {0, 1, 2, 3};
  }

  static at::Tensor call(size_t site, const at::Tensor& x) {
    return model::Probe::current()->call({site, model::kind_named("linear")}, x);
  }
  model::Survey survey(bool finds_residuals = true) {
    return model::survey(subject, finds_residuals, [](const Progress&) {});
  }

  std::vector<at::Tensor> batches = some_batches();
  model::Model subject;
};

}  // namespace quip::testing
