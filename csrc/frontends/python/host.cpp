#include "frontends/python/host.h"

#include <ATen/core/dispatch/Dispatcher.h>
#include <quip/quantize.h>
#include <torch/library.h>

#include "options/json.h"

namespace quip::python {
namespace {

torch::jit::Stack call(const char* name, torch::jit::Stack arguments) {
  c10::Dispatcher::singleton().findSchemaOrThrow(name, "").callBoxed(&arguments);
  return arguments;
}

class HostCollective : public Collective {
 public:
  HostCollective(int64_t handle, std::vector<int64_t> rank_and_size)
      : handle_(handle), rank_and_size_(std::move(rank_and_size)) {}

  int64_t rank() const override { return rank_and_size_.at(0); }
  int64_t size() const override { return rank_and_size_.at(1); }
  void all_reduce(const at::Tensor& tensor) override {
    call("quip::_host_all_reduce", {handle_, tensor});
  }

 private:
  int64_t handle_;
  std::vector<int64_t> rank_and_size_;
};

}  // namespace

Host::Host(int64_t handle) : handle_(handle), interrupts_([] { call("quip::_host_poll", {}); }) {}

Options Host::options(const std::string& json) const {
  Options options = options_from_json(json);
  options.progress([handle = handle_](const Progress& now) {
    call("quip::_host_progress", {handle, now.stage, now.done, now.total, now.detail});
  });
  if (call("quip::_host_has_loss", {handle_}).front().toBool()) {
    options.loss([handle = handle_](const at::Tensor& output, const at::Tensor& dense) {
      return detail::result_tensor(call("quip::_host_loss", {handle, output, dense}).front());
    });
  }
  if (auto ranks = call("quip::_host_ranks", {handle_}).front().toIntVector(); !ranks.empty()) {
    options.collective(std::make_shared<HostCollective>(handle_, std::move(ranks)));
  }
  return options;
}

at::Tensor Host::run(size_t batch) const {
  return detail::result_tensor(
      call("quip::_host_run", {handle_, static_cast<int64_t>(batch)}).front());
}

void Host::bring(size_t block, bool away) const {
  call("quip::_host_bring", {handle_, static_cast<int64_t>(block), away});
}

at::Tensor Host::weight(size_t site) const {
  return call("quip::_host_weight", {handle_, static_cast<int64_t>(site)}).front().toTensor();
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_host_poll() -> ()");
  m.def("_host_progress(int host, str stage, int done, int total, str detail) -> ()");
  m.def("_host_run(int host, int batch) -> Tensor?");
  m.def("_host_bring(int host, int block, bool away) -> ()");
  m.def("_host_weight(int host, int site) -> Tensor");
  m.def("_host_ranks(int host) -> int[]");
  m.def("_host_all_reduce(int host, Tensor(a!) tensor) -> ()");
  m.def("_host_has_loss(int host) -> bool");
  m.def("_host_loss(int host, Tensor output, Tensor dense) -> Tensor?");
}

}  // namespace quip::python
