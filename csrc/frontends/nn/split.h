// Gives a composite module its QuIPLinear children for as long as that may still be undone.
#pragma once

#include <quip/composite.h>

#include <algorithm>
#include <functional>
#include <vector>

namespace quip::model {

/// Its end restores the dense module, unless it is kept.
class Split {
 public:
  explicit Split(detail::Composite& composite)
      : composite_(composite), restore_(composite.snapshot()) {
    composite.split();
    layers_ = composite.layers();
  }
  Split(const Split&) = delete;
  Split& operator=(const Split&) = delete;

  ~Split() {
    if (!is_kept_) restore_();
  }

  /// Gives the module its final form, in evaluation mode: whole again, if no child is quantized.
  void settle() {
    const bool is_quantized =
        std::ranges::any_of(layers_, [](const QuIPLinear& layer) { return layer->is_quantized(); });
    is_quantized ? composite_.release_dense() : restore_();
    dynamic_cast<torch::nn::Module&>(composite_).eval();
  }
  void keep() { is_kept_ = true; }

 private:
  detail::Composite& composite_;
  std::function<void()> restore_;
  /// Others point at them, even after the module has let them go.
  std::vector<QuIPLinear> layers_;
  bool is_kept_ = false;
};

}  // namespace quip::model
