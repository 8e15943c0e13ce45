// Causal attention for a dense model in eager mode, while it writes its samples or is calibrated.
// On a CPU, torch's takes longer than all the layers of a small model.
#include <ATen/ATen.h>
#include <quip/compat.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "base/bands.h"
#include "kernels/cpu/kv_cache.h"
#include "ops/registration.h"
#include "rounding/linear_algebra.h"
#include "rounding/threads.h"

namespace quip::generation {
namespace {

at::Tensor plain_floats(const at::Tensor& values) {
  return values.to(at::kFloat, /*non_blocking=*/false, /*copy=*/true, at::MemoryFormat::Contiguous);
}

void attend_whole_texts(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                        float gain, const at::Tensor& output) {
  const int64_t tokens = query.size(2);
  for (int64_t text = 0; text < query.size(0); ++text) {
    kernels::cpu::KvCache cache(kernels::cpu::fastest_kernel(),
                                {.heads = key.size(1),
                                 .group = query.size(1) / key.size(1),
                                 .key_width = key.size(3),
                                 .value_width = value.size(3),
                                 .window = tokens});
    cache.append(plain_floats(key[text].transpose(0, 1)).data_ptr<float>(),
                 plain_floats(value[text].transpose(0, 1)).data_ptr<float>(), tokens);
    cache.attend({plain_floats(query[text]).data_ptr<float>(), tokens, tokens}, {gain},
                 output[text].data_ptr<float>(), aten_threads());
  }
}

void attend_last_tokens(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                        float gain, const at::Tensor& output) {
  const int64_t heads = key.size(1);
  const int64_t positions = key.size(2);
  const int64_t width = key.size(3);
  const int64_t group = query.size(1) / heads;
  const auto by_position = [&](const at::Tensor& states) {
    return states.stride(3) == 1 && states.stride(2) == width ? states : states.contiguous();
  };
  const at::Tensor queries = plain_floats(query);
  const at::Tensor keys = by_position(key);
  const at::Tensor values = by_position(value);
  const auto start_of = [&](const at::Tensor& states, int64_t index) {
    return static_cast<const char*>(states.data_ptr()) +
           (index / heads * states.stride(0) + index % heads * states.stride(1)) *
               states.element_size();
  };
  const kernels::Scalar scalar = key.scalar_type() == at::kFloat  ? kernels::Scalar::kFloat32
                                 : key.scalar_type() == at::kHalf ? kernels::Scalar::kFloat16
                                                                  : kernels::Scalar::kBFloat16;
  at::parallel_for(0, query.size(0) * heads, 1, [&](int64_t first, int64_t last) {
    std::vector<float> scores(positions + kernels::cpu::kSlack);
    for (int64_t index = first; index < last; ++index) {
      kernels::cpu::fastest_kernel().stages.attend_last(
          {.scalar = scalar,
           .queries = group,
           .positions = positions,
           .width = width,
           .gain = gain,
           .query = queries.data_ptr<float>() + index * group * width,
           .keys = start_of(keys, index),
           .values = start_of(values, index),
           .scores = scores.data(),
           .output = output.data_ptr<float>() + index * group * width});
    }
  });
}

at::Tensor attend(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                  double gain) {
  const at::Tensor output = at::empty({query.size(0), query.size(2), query.size(1), query.size(3)},
                                      query.options().dtype(at::kFloat));
  (query.size(2) == key.size(2) ? attend_whole_texts : attend_last_tokens)(
      query, key, value, static_cast<float>(gain), output);
  return output.to(query.scalar_type());
}

/// One head of keys and values, (tokens, width), with its queries, (tokens, group, width).
struct Head {
  at::Tensor query;
  at::Tensor key;
  at::Tensor value;
};

/// Adds to `gradients`. The scores are made again, for a few tokens at a time.
void go_back(const Head& head, const at::Tensor& output_gradient, double gain, bool may_round,
             const Head& gradients) {
  using rounding::add_product;
  const int64_t group = head.query.size(1);
  const int64_t step = std::max<int64_t>(32, 256 / group);
  const at::Tensor future =
      at::full({step, step}, -INFINITY, head.key.options()).triu_(1).repeat_interleave(group, 0);
  const rounding::ProductOptions plain{.may_round = may_round};
  const rounding::ProductOptions scaled{.factor = gain, .may_round = may_round};
  for_each_band(0, head.key.size(0), step, [&](int64_t first, int64_t last) {
    const auto asking = [&](const at::Tensor& all) {
      return all.slice(0, first, last).flatten(0, 1);
    };
    const auto seen = [&](const at::Tensor& all) { return all.slice(0, 0, last); };
    const at::Tensor scores = rounding::product(asking(head.query), seen(head.key).t(), scaled);
    scores.slice(1, first).add_(future.slice(0, 0, scores.size(0)).slice(1, 0, last - first));
    // Tiny shares would make subnormal products, which are slow.
    const at::Tensor shares = at::threshold(scores.softmax(1), 1e-12, 0);
    const at::Tensor at_scores = at::_softmax_backward_data(
        rounding::product(asking(output_gradient), seen(head.value).t(), plain), shares, 1,
        at::kFloat);
    add_product(seen(gradients.value), shares.t(), asking(output_gradient), plain);
    add_product(seen(gradients.key), at_scores.t(), asking(head.query), scaled);
    add_product(asking(gradients.query), at_scores, seen(head.key), scaled);
  });
}

struct WithGradient : torch::autograd::Function<WithGradient> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& query,
                            const at::Tensor& key, const at::Tensor& value, double gain) {
    context->save_for_backward({query, key, value});
    context->saved_data["gain"] = gain;
    return attend(query, key, value, gain);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& given) {
    const torch::autograd::variable_list saved = context->get_saved_variables();
    const ExactMath exact;
    const at::DisableRecordFunctionGuard unwatched;
    const int64_t texts = saved[1].size(0);
    const int64_t heads = saved[1].size(1);
    const auto by_head = [&](const at::Tensor& queries) {
      return plain_floats(queries.unflatten(1, {heads, queries.size(1) / heads}).transpose(2, 3));
    };
    const Head all{by_head(saved[0]), plain_floats(saved[1]), plain_floats(saved[2])};
    const at::Tensor output_gradient = by_head(given[0].transpose(1, 2));
    const Head gradients{at::zeros_like(all.query), at::zeros_like(all.key),
                         at::zeros_like(all.value)};
    const at::ScalarType type = saved[0].scalar_type();
    for (int64_t index = 0; index < texts * heads; ++index) {
      const auto own = [&](const at::Tensor& whole) { return whole[index / heads][index % heads]; };
      go_back({own(all.query), own(all.key), own(all.value)}, own(output_gradient),
              context->saved_data["gain"].toDouble(), type == at::kBFloat16,
              {own(gradients.query), own(gradients.key), own(gradients.value)});
    }
    return {gradients.query.to(type).transpose(2, 3).flatten(1, 2), gradients.key.to(type),
            gradients.value.to(type), at::Tensor()};
  }
};

/// Takes (texts, heads, tokens, width), for either all tokens or only the last. Returns nothing for
/// any other case, which is then left to torch.
Optional<at::Tensor> attend_causally(const at::Tensor& query, const at::Tensor& key,
                                     const at::Tensor& value, double gain) {
  const auto is_plain = [&](const at::Tensor& states) {
    return states.is_cpu() && states.dim() == 4 && states.numel() > 0 &&
           states.dtype() == query.dtype() && states.is_floating_point() &&
           states.element_size() > 1 && states.scalar_type() != at::kDouble;
  };
  if (!is_plain(query) || !is_plain(key) || !is_plain(value) || key.sizes() != value.sizes() ||
      query.size(0) != key.size(0) || query.size(1) % key.size(1) != 0 ||
      query.size(3) != key.size(3)) {
    return {};
  }
  const bool is_whole = query.size(2) == key.size(2);
  if (ops::needs_gradient({query, key, value})) {
    if (!is_whole) return {};
    return WithGradient::apply(query, key, value, gain).transpose(1, 2);
  }
  const bool is_last =
      query.size(2) == 1 && key.size(3) % kernels::cpu::LastAttention::kWidthStep == 0;
  if (!is_whole && !is_last) return {};
  return attend(query, key, value, gain).transpose(1, 2);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_attend_causally(Tensor query, Tensor key, Tensor value, float gain) -> Tensor?",
        &attend_causally);
}

}  // namespace quip::generation
