// What an op sees of one of its runs. Every check throws, and TensorFlow gets that as an error.
#pragma once

#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "../products.h"
#include "../rounding.h"
#include "api.h"

namespace lowprec {

using Dims = std::vector<Index>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The values of a vector of sizes.
Dims dims_in(const class Tensor& shape);

// The product, if no part of it comes near overflow.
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
  [[nodiscard]] std::int32_t* integers() const {
    return static_cast<std::int32_t*>(data_of(tf::kInt32));
  }
  [[nodiscard]] void* data_of(tf::DataType type) const;
  // One, or `count` of them.
  [[nodiscard]] Exponents exponents(Index count) const;
  // Its axes in three stretches: rows up to `pixels_from`, and channels from `channels_from`.
  [[nodiscard]] Shape view(Index pixels_from, Index channels_from) const;

  Dims dims;
  Index size = 0;

 private:
  [[noreturn]] void refuse(const std::string& wanted) const;

  std::shared_ptr<tf::Tensor> tensor_;
  std::string name_;
};

// Inputs, outputs and attributes are in the syntax of TensorFlow's op definitions.
struct Op {
  const char* name;
  std::vector<const char*> inputs, outputs, attributes;
  void (*compute)(class OpRun&);
};

class OpRun {
 public:
  OpRun(const Op& op, const std::map<std::string, Index>& attributes, tf::Context* context);

  // An attribute of type int, if it is in this range.
  [[nodiscard]] Index attribute(const std::string& name, Index least, Index most) const;
  [[nodiscard]] bool flag(const std::string& name) const { return attribute(name, 0, 1) != 0; }
  [[nodiscard]] Per per() const { return static_cast<Per>(attribute("per", 0, 2)); }
  // `Tensor::view`, by the attributes of those names.
  [[nodiscard]] Shape view(const Tensor& tensor) const;
  // Where a window of so many taps lies, by `padding`, and `stride_` and `dilation_` with this
  // name.
  [[nodiscard]] Axis axis(const std::string& name, Index in, Index taps) const;

  Tensor input(int index);
  Tensor output(int index, const Dims& dims);
  // Of the shape of an input, and in its memory if nothing else holds that. Call it before `input`.
  Tensor output_over(int index, int input_index);
  // The variables of all inputs from `first`, locked for this run and safe to write.
  std::vector<Tensor> variables(int first);
  // Copies of all inputs from `first`, as the outputs from `first_output`.
  std::vector<Tensor> copies(int first, int first_output);

 private:
  void check_status() const;

  const Op& op_;
  const std::map<std::string, Index>& attributes_;
  tf::Context* context_;
  std::unique_ptr<tf::Status, void (*)(tf::Status*)> status_;
  std::unique_ptr<tf::Locks, void (*)(tf::Locks*)> locks_;
};

void register_op(const Op& op);

std::vector<Op> rounding_ops();
std::vector<Op> product_ops();
std::vector<Op> layer_ops();
std::vector<Op> update_ops();

}  // namespace lowprec
