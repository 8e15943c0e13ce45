// ggml, driven as llama.cpp drives it: weights in the first special buffer type that takes them,
// which repacks them, one lasting thread pool, and float32 inputs that the product converts.
#include "bench/parts.h"

#ifdef QUIP_HAS_GGML

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <ggml-cpp.h>
#include <ggml-cpu.h>

#include <map>
#include <memory>

namespace quip::bench {
namespace {

ggml_type find_ggml_type(const std::string& name) {
  for (const ggml_type type :
       {GGML_TYPE_Q2_K, GGML_TYPE_TQ2_0, GGML_TYPE_IQ2_XXS, GGML_TYPE_Q4_0}) {
    if (name == ggml_type_name(type)) return type;
  }
  TORCH_CHECK_VALUE(false, "the benchmark has no ggml type '", name, "'");
}

ggml_context_ptr new_context(size_t bytes) {
  return ggml_context_ptr(ggml_init({.mem_size = bytes, .mem_buffer = nullptr, .no_alloc = true}));
}

ggml_backend_dev_t cpu_device() { return ggml_backend_reg_dev_get(ggml_backend_cpu_reg(), 0); }

/// A backend with ATen's number of threads. It lasts as long as the program.
ggml_backend_t cpu_backend() {
  static std::map<int, ggml_backend_t> backends;
  const int threads = at::get_num_threads();
  ggml_backend_t& backend = backends[threads];
  if (backend == nullptr) {
    backend = ggml_backend_cpu_init();
    ggml_threadpool_params pool = ggml_threadpool_params_default(threads);
    ggml_backend_cpu_set_n_threads(backend, threads);
    ggml_backend_cpu_set_threadpool(backend, ggml_threadpool_new(&pool));
  }
  return backend;
}

ggml_backend_buffer_type_t choose_buffer_type(ggml_type type, int64_t columns, int64_t rows) {
  const auto special_types =
      reinterpret_cast<ggml_backend_dev_get_extra_bufts_t>(ggml_backend_reg_get_proc_address(
          ggml_backend_cpu_reg(), "ggml_backend_dev_get_extra_bufts"));
  for (ggml_backend_buffer_type_t* kind = special_types(cpu_device()); *kind != nullptr; ++kind) {
    const ggml_context_ptr context = new_context(3 * ggml_tensor_overhead());
    const ggml_backend_buffer_ptr buffer(ggml_backend_buft_alloc_buffer(*kind, 0));
    ggml_tensor* weight = ggml_new_tensor_2d(context.get(), type, columns, rows);
    ggml_tensor* input = ggml_new_tensor_2d(context.get(), GGML_TYPE_F32, columns, 512);
    weight->buffer = buffer.get();
    if (ggml_backend_dev_supports_op(cpu_device(), ggml_mul_mat(context.get(), weight, input))) {
      return *kind;
    }
  }
  return ggml_backend_cpu_buffer_type();
}

class GgmlLayer {
 public:
  /// `rows` holds the quantized rows as bytes.
  GgmlLayer(ggml_type type, int64_t in_features, const at::Tensor& rows)
      : context_(new_context(ggml_tensor_overhead())),
        weight_(ggml_new_tensor_2d(context_.get(), type, in_features, rows.size(0))),
        buffer_(ggml_backend_alloc_ctx_tensors_from_buft(
            context_.get(), choose_buffer_type(type, in_features, rows.size(0)))) {
    ggml_backend_tensor_set(weight_, rows.data_ptr(), 0, rows.nbytes());
  }

  ggml_tensor* weight() const { return weight_; }

 private:
  ggml_context_ptr context_;
  ggml_tensor* weight_;
  ggml_backend_buffer_ptr buffer_;
};

/// The product for one batch size. As in a model, all layers share it and its output's memory.
class GgmlGraph {
 public:
  GgmlGraph(ggml_tensor* weight, int64_t batch)
      : context_(new_context(2 * ggml_tensor_overhead() + ggml_graph_overhead_custom(4, false))),
        input_(ggml_new_tensor_2d(context_.get(), GGML_TYPE_F32, weight->ne[0], batch)),
        product_(ggml_mul_mat(context_.get(), weight, input_)),
        graph_(ggml_new_graph_custom(context_.get(), 4, false)),
        output_(at::empty({batch, weight->ne[1]})) {
    product_->data = output_.data_ptr();
    ggml_build_forward_expand(graph_, product_);
  }

  at::Tensor run(ggml_tensor* weight, const at::Tensor& input) {
    product_->src[0] = weight;
    input_->data = input.data_ptr();
    TORCH_CHECK(ggml_backend_graph_compute(cpu_backend(), graph_) == GGML_STATUS_SUCCESS,
                "ggml's product failed");
    return output_;
  }

 private:
  ggml_context_ptr context_;
  ggml_tensor* input_;
  ggml_tensor* product_;
  ggml_cgraph* graph_;
  at::Tensor output_;
};

/// Throws unless the first outputs of `forward` are those of the quantized rows `block`.
void check_outputs(const cli::Forward& forward, ggml_type type, const at::Tensor& block,
                   int64_t in_features) {
  const at::Tensor weight = at::empty({block.size(0), in_features});
  ggml_get_type_traits(type)->to_float(block.data_ptr(), weight.data_ptr<float>(), weight.numel());
  const at::Tensor input = at::randn({1, in_features});
  const at::Tensor expected = at::linear(input, weight);
  const at::Tensor error = forward(input).narrow(1, 0, block.size(0)) - expected;
  TORCH_CHECK(error.norm().item<double>() < 0.05 * expected.norm().item<double>(), "ggml's ",
              ggml_type_name(type), " product is wrong");
}

}  // namespace

MaybeLayers ggml_layers(const std::string& type_name, int64_t in_features, int64_t out_features) {
  constexpr int64_t kDistinctRows = 16;
  ggml_log_set([](ggml_log_level /*level*/, const char* /*text*/, void* /*data*/) {}, nullptr);
  const ggml_type type = find_ggml_type(type_name);
  if (in_features % ggml_blck_size(type) != 0 || out_features < kDistinctRows) return std::nullopt;

  const auto row_bytes = static_cast<int64_t>(ggml_row_size(type, in_features));
  const at::Tensor block = at::empty({kDistinctRows, row_bytes}, at::kByte);
  const at::Tensor values = at::randn({kDistinctRows, in_features});
  const at::Tensor importance = at::ones({in_features});
  ggml_quantize_chunk(type, values.data_ptr<float>(), block.data_ptr(), 0, kDistinctRows,
                      in_features, importance.data_ptr<float>());

  const at::Tensor rows = cli::repeat_rows(block, out_features);
  const auto graphs = std::make_shared<std::map<int64_t, GgmlGraph>>();
  const auto make = [=]() -> cli::Forward {
    const auto layer = std::make_shared<GgmlLayer>(type, in_features, rows);
    const cli::Forward forward = [layer, graphs](const at::Tensor& input) {
      const int64_t batch = input.size(0);
      return graphs->try_emplace(batch, layer->weight(), batch)
          .first->second.run(layer->weight(), input);
    };
    if (graphs->empty()) check_outputs(forward, type, block, in_features);
    return forward;
  };
  return cli::Layers{row_bytes * out_features, make};
}

}  // namespace quip::bench

#endif
