// Gives an op its inputs, outputs and attributes. A check that fails throws an exception, which
// reaches TensorFlow as an error.
#pragma once

#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "base/broadcast.h"
#include "conv/products.h"
#include "nn/dropout.h"
#include "quantize/decoding.h"
#include "quantize/rounding.h"
#include "tf_ops/api.h"

namespace lowprec {

using Dims = std::vector<Index>;

constexpr Index kMostStep = 1 << 20;  // The largest stride or dilation.

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Reads the sizes that a vector of int32 holds.
Dims dims_in(const class Tensor& shape);

// Reads the state of a generator: its key and its counter, as pairs of int32.
Philox philox_in(const class Tensor& state);

// Multiplies sizes, and refuses those that are negative or come near an overflow.
Index checked_product(const Dims& factors);

class Tensor {
 public:
  Tensor(tf::Tensor* owned, std::string name);

  // Each returns the tensor, if it is as required.
  const Tensor& shaped(const Dims& wanted) const;
  const Tensor& of_rank(std::size_t rank) const;
  const Tensor& with_size(Index wanted) const;

  [[nodiscard]] Target target() const;
  [[nodiscard]] float* floats() const { return static_cast<float*>(data_of(tf::kFloat)); }
  [[nodiscard]] std::uint8_t* bytes() const {
    return static_cast<std::uint8_t*>(data_of(tf::kUint8));
  }
  [[nodiscard]] std::int32_t* integers() const {
    return static_cast<std::int32_t*>(data_of(tf::kInt32));
  }
  [[nodiscard]] void* data_of(tf::DataType type) const;
  // Returns the tensor as exponents, of which there must be one or `count`.
  [[nodiscard]] Exponents exponents(Index count) const;
  // Returns the tensor as the side list of one with `values` values, after checking its positions.
  [[nodiscard]] SideList side_list(Index values) const;
  // Returns the tensor as mantissas. It holds neither itself nor the two others.
  [[nodiscard]] Decoder decoder(const Tensor& exponents, const Tensor& outliers,
                                bool by_row = false) const;
  // Merges its axes into three: rows before `pixels_from`, and channels from `channels_from` on.
  [[nodiscard]] Shape view(Index pixels_from, Index channels_from) const;
  // Returns the tensor as one that broadcasts against these four sizes, and has all of the last.
  template <class T>
  [[nodiscard]] Broadcast<T> broadcast(tf::DataType type, Dims against) const {
    for (int axis = 0; axis < 3; ++axis)
      against[axis] = of_rank(4).dims[axis] == 1 ? 1 : against[axis];
    Broadcast<T> found = {static_cast<const T*>(shaped(against).data_of(type)), {}};
    for (Index axis = 2, stride = size == 0 ? 0 : dims[3]; axis >= 0; stride *= dims[axis--])
      found.strides[axis] = dims[axis] == 1 ? 0 : stride;
    return found;
  }

  Dims dims;
  Index size = 0;

 private:
  [[noreturn]] void refuse(const std::string& wanted) const;

  std::shared_ptr<tf::Tensor> tensor_;
  std::string name_;
};

// Inputs, outputs or attributes, in the syntax of TensorFlow's op definitions.
using Definitions = std::vector<const char*>;

inline Definitions joined(Definitions first, const Definitions& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

struct Op {
  const char* name;
  Definitions inputs, outputs, attributes;
  void (*compute)(class OpRun&);
};

// An op in a graph, with the values of its attributes. The only string attribute is `kernel`.
struct Node {
  const Op& op;
  std::map<std::string, Index> attributes;
  std::string kernel;
};

class OpRun {
 public:
  OpRun(const Node& node, tf::Context* context);

  // Returns the entry of `table` that the attribute `kernel` names.
  template <class Entry>
  [[nodiscard]] const Entry& kernel(const std::vector<Entry>& table) const {
    for (const Entry& entry : table) {
      if (entry.name == node_.kernel) return entry;
    }
    throw std::invalid_argument("`kernel` names no native kernel");
  }
  // Returns an attribute of type int, which must be in this range.
  [[nodiscard]] Index attribute(const std::string& name, Index least, Index most) const;
  [[nodiscard]] bool flag(const std::string& name) const { return attribute(name, 0, 1) != 0; }
  [[nodiscard]] Per per() const { return static_cast<Per>(attribute("per", 0, 2)); }
  // Returns `tensor.view` of the attributes `pixels_from` and `channels_from`.
  [[nodiscard]] Shape view(const Tensor& tensor) const;
  // Returns the shape of the exponents that `per` and `view` describe. It broadcasts against the
  // tensor, and is that of a scalar if they are per tensor.
  [[nodiscard]] Dims exponent_dims(const Tensor& tensor) const;
  // Returns the format that `bits`, `per`, `dither` and `outliers` describe, for a target's type.
  [[nodiscard]] Format format(Type type) const;
  // Places a window of `taps` taps along an axis, by the attributes `padding`, `stride_<name>` and
  // `dilation_<name>`.
  [[nodiscard]] Axis axis(const std::string& name, Index in, Index taps) const;

  Tensor input(int index);
  Tensor output(int index, const Dims& dims);
  void output_outliers(int index, const OutliersByTask& parts);
  // Makes an output of an input's shape, in the input's memory if nothing else holds that. Call it
  // before `input`, which would hold it.
  Tensor output_over(int index, int input_index);
  // Returns the variables of all inputs from `first` on, locked for this run and safe to write.
  std::vector<Tensor> variables(int first);
  // Copies all inputs from `first` on to the outputs from `first_output` on, and returns those.
  std::vector<Tensor> copies(int first, int first_output);

 private:
  void check_status() const;

  const Node& node_;
  tf::Context* context_;
  std::unique_ptr<tf::Status, void (*)(tf::Status*)> status_;
  std::unique_ptr<tf::Locks, void (*)(tf::Locks*)> locks_;
};

void register_op(const Op& op);

std::vector<Op> rounding_ops();
std::vector<Op> product_ops();
std::vector<Op> layer_ops();
std::vector<Op> row_layer_ops();
std::vector<Op> attention_ops();
std::vector<Op> update_ops();

}  // namespace lowprec
