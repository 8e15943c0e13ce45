// What QuIPEmbedding, QuIPConv1d, QuIPConv2d and QuIPMultiheadAttention have in common. Each is
// torch's own module while it is dense. Once quantized, it has a QuIPLinear child for each matrix.
#pragma once

#include <quip/linear.h>

#include <functional>
#include <string>
#include <utility>
#include <vector>

namespace quip::detail {

class Composite {
 public:
  struct Matrix {
    at::Tensor weight;  // Its first dimension is the outputs.
    at::Tensor bias;
  };

  virtual ~Composite() = default;

  bool is_quantized() const { return !layers().empty(); }
  /// The children that hold the matrices, of which some may be dense. Empty until quantized.
  std::vector<QuIPLinear> layers() const;

  // The rest is for quip::quantize and quip::load.

  /// What the child of each matrix is called.
  virtual std::vector<std::string> layer_names() const { return {"matrix"}; }
  /// Views of the dense parameters.
  virtual std::vector<Matrix> matrices() const = 0;
  /// Why the module must stay dense, or nothing.
  virtual std::string obstacle() const { return {}; }
  /// Registers a dense layer for each matrix, in place of the parameters.
  void split();
  /// Lets go of the parameters that `split` replaced.
  void release_dense();
  /// The reverse of `split`, with new random parameters of the same type and on the same device.
  virtual void make_dense() = 0;
  /// A function that puts back the module's present parameters and children.
  virtual std::function<void()> snapshot() = 0;

 protected:
  /// What torch's class registers and `split` takes away.
  virtual std::vector<std::string> dense_names() const = 0;
  /// The parameters that no layer takes over.
  virtual std::vector<std::pair<std::string, at::Tensor*>> kept() { return {}; }
  /// Makes the module's public tensors mirror its layers' `weight` and `bias`.
  virtual void mirror(const std::vector<QuIPLinear>& layers) = 0;

  /// Unregisters everything, and calls `register_own`. Then it puts back what a subclass had.
  void register_anew(const std::function<void()>& register_own);
  void clone_layers(const Optional<at::Device>& device);
  bool is_split_in(torch::serialize::InputArchive& archive) const;
  void refresh();

 private:
  torch::nn::Module others();
  void register_layers(const std::vector<QuIPLinear>& layers);
};

/// `Stock` is torch's class. Its way of cloning a child assigns only that part of the object, so
/// `Self` must keep all that it learns there.
template <typename Self, typename Stock>
// NOLINTNEXTLINE(bugprone-crtp-constructor-accessibility): it passes on torch's constructors.
class StandIn : public Stock, public Composite {
 public:
  using Stock::Stock;

  /// Makes the module dense, with new random parameters.
  void reset() override {
    register_anew([this] { Stock::reset(); });
  }

  void make_dense() final {
    const at::Tensor like = layers().at(0)->weight;
    register_anew([&] {
      Stock::reset();
      Stock::to(like.device(), like.scalar_type());
    });
  }

  std::function<void()> snapshot() final {
    Stock& stock = *this;
    return [&stock, saved = stock] { stock = saved; };
  }

  std::shared_ptr<torch::nn::Module> clone(const Optional<at::Device>& device = {}) const override {
    const auto copy = std::make_shared<Self>(static_cast<const Self&>(*this));
    if (is_quantized()) {
      copy->clone_layers(device);
    } else {
      static_cast<Stock&>(*copy) = dynamic_cast<const Stock&>(*Stock::clone(device));
    }
    return copy;
  }

  /// Loads a dense or a quantized checkpoint, regardless of what the module holds now.
  void load(torch::serialize::InputArchive& archive) override {
    const bool is_split = is_split_in(archive);
    if (is_split && !is_quantized()) split();
    if (!is_split && is_quantized()) make_dense();
    Stock::load(archive);
    refresh();
  }

  void to(at::Device device, at::ScalarType dtype, bool non_blocking = false) override {
    Stock::to(device, dtype, non_blocking);
    refresh();
  }
  void to(at::ScalarType dtype, bool non_blocking = false) override {
    Stock::to(dtype, non_blocking);
    refresh();
  }
  void to(at::Device device, bool non_blocking = false) override {
    Stock::to(device, non_blocking);
    refresh();
  }
};

}  // namespace quip::detail
