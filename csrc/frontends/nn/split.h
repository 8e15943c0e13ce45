// Gives a composite module its QuIPLinear children for as long as that may still be undone.
#pragma once

#include <quip/composite.h>

#include <algorithm>
#include <functional>

namespace quip::model {

/// Its end restores the dense module, unless `keep_if_quantized` has found a quantized child.
class Split {
 public:
  explicit Split(detail::Composite& composite)
      : composite_(composite), restore_(composite.snapshot()) {
    composite.split();
  }
  Split(const Split&) = delete;
  Split& operator=(const Split&) = delete;

  ~Split() {
    if (!is_kept_) restore_();
  }

  void keep_if_quantized() {
    is_kept_ = std::ranges::any_of(composite_.layers(),
                                   [](const QuIPLinear& layer) { return layer->is_quantized(); });
    if (is_kept_) composite_.release_dense();
  }

 private:
  detail::Composite& composite_;
  std::function<void()> restore_;
  bool is_kept_ = false;
};

}  // namespace quip::model
