#include "model/survey/residual.h"

#include <algorithm>
#include <array>
#include <string_view>
#include <utility>

#include "model/sites/model.h"
#include "model/survey/operator_watch.h"

namespace quip::model {
namespace {

bool is_called(const at::RecordFunction& call, std::string_view name) {
  return name == call.name();
}

}  // namespace

bool computes_nothing(const at::RecordFunction& call) {
  constexpr std::array kNames = {
      "aten::_reshape_alias", "aten::_unsafe_view", "aten::alias",     "aten::as_strided",
      "aten::contiguous",     "aten::dropout",      "aten::dropout_",  "aten::flatten",
      "aten::reshape",        "aten::size",         "aten::squeeze",   "aten::to",
      "aten::type_as",        "aten::unflatten",    "aten::unsqueeze", "aten::view",
      "aten::view_as",        "quip::_leave_block"};
  return std::ranges::any_of(kNames, [&](const char* name) { return is_called(call, name); });
}

at::Tensor stream_of(const at::RecordFunction& call, const at::Tensor& output) {
  if (!is_called(call, "aten::add") && !is_called(call, "aten::add_")) return {};
  const auto inputs = arguments(call);
  const bool is_plain_sum = inputs.size() == 3 && inputs[0].isTensor() && inputs[1].isTensor() &&
                            inputs[2].isScalar() && inputs[2].toScalar().equal(1);
  if (!is_plain_sum) return {};

  at::Tensor own = inputs[0].toTensor();
  at::Tensor stream = inputs[1].toTensor();
  if (!overlap(own, output)) std::swap(own, stream);
  const bool fits = overlap(own, output) && !overlap(stream, output) && !stream.is_nested() &&
                    stream.layout() == at::kStrided && own.sizes() == stream.sizes() &&
                    own.numel() == output.numel() && own.is_contiguous() && output.is_contiguous();
  return fits ? stream.reshape(output.sizes()) : at::Tensor();
}

void ResidualFinder::after_site(size_t site, const at::Tensor& input, const at::Tensor& output) {
  std::erase_if(added_, [](const Output& each) { return each.storage.expired(); });
  note_read(input);
  ++calls_[site];
  site_ = site;
  output_ = output.is_nested() ? at::Tensor() : output;
}

void ResidualFinder::before_operator(const at::RecordFunction& call) {
  if (computes_nothing(call)) return;
  const at::Tensor output = std::exchange(output_, {});
  // An addition of two types copies one of its arguments.
  if (!is_called(call, "aten::_to_copy") && !is_called(call, "aten::copy_")) {
    for_each_tensor(arguments(call), [&](const at::Tensor& tensor) { note_read(tensor); });
  }
  if (!output.defined() || !stream_of(call, output).defined()) return;
  ++sums_[site_];
  const bool becomes_sum =
      is_called(call, "aten::add_") && overlap(arguments(call)[0].toTensor(), output);
  if (!becomes_sum) added_.push_back({site_, output.storage().getWeakStorageImpl()});
}

void ResidualFinder::note_read(const at::Tensor& tensor) {
  if (!tensor.has_storage()) return;
  std::erase_if(added_, [&](const Output& each) {
    const bool is_read =
        each.storage._unsafe_get_target() == tensor.storage().unsafeGetStorageImpl();
    if (is_read) --sums_[each.site];
    return is_read;
  });
}

}  // namespace quip::model
