#include "tf_ops/op.h"

#include <array>
#include <new>
#include <numeric>

#include "base/buffer.h"
#include "base/threads.h"

namespace lowprec {
namespace {

// An error that TensorFlow has given.
struct Failure : std::runtime_error {
  Failure(tf::Code code, const char* message) : std::runtime_error(message), code(code) {}
  tf::Code code;
};

std::string described(const Dims& dims) {
  std::string text;
  for (const Index size : dims) text += (text.empty() ? "" : ", ") + std::to_string(size);
  return "[" + text + "]";
}

std::string name_in(const char* definition) { return {definition, std::strchr(definition, ':')}; }

// Returns the name of an input or output. The last definition may be that of a list of them.
std::string name_at(const Definitions& definitions, std::size_t index) {
  return name_in(definitions[std::min(index, definitions.size() - 1)]);
}

void copy_tensor(tf::Context* /*context*/, tf::Tensor* from, tf::Tensor* to) {
  // A string or a variant cannot be copied as bytes, so it is skipped. The op then refuses it.
  if (tf::TensorByteSize(from) > 0 && tf::DataTypeSize(tf::TensorType(from)) > 0) {
    std::memcpy(tf::TensorData(to), tf::TensorData(from), tf::TensorByteSize(from));
  }
  tf::DeleteTensor(from);
  tf::DeleteTensor(to);
}

void* create(const Op& op, tf::Construction* construction) {
  auto* node = new Node{op, {}, {}};
  tf::Status* status = tf::NewStatus();
  for (const char* definition : op.attributes) {
    const std::string name = name_in(definition);
    if (name == "kernel") {
      std::array<char, 64> text{};
      tf::OpKernelConstruction_GetAttrString(construction, "kernel", text.data(), 63, status);
      node->kernel = text.data();
    } else if (std::string(definition).rfind(name + ": int", 0) == 0) {
      tf::OpKernelConstruction_GetAttrInt64(construction, name.c_str(), &node->attributes[name],
                                            status);
    }
    if (tf::GetCode(status) != tf::kOk) tf::OpKernelConstruction_Failure(construction, status);
  }
  tf::DeleteStatus(status);
  return node;
}

// The C API passes a kernel's constructor nothing of ours, so each op needs a function of its own.
constexpr std::size_t kMostOps = 32;
std::vector<Op>& registered() {
  static auto* const ops = new std::vector<Op>;
  return *ops;
}
template <std::size_t... kIndex>
auto constructors(std::index_sequence<kIndex...> /*indices*/) {
  return std::array{+[](tf::Construction* c) { return create(registered()[kIndex], c); }...};
}

void fail(tf::Context* context, tf::Code code, const std::string& message) {
  tf::Status* status = tf::NewStatus();
  tf::SetStatus(status, code, message.c_str());
  tf::OpKernelContext_Failure(context, status);
  tf::DeleteStatus(status);
}

void compute(void* state, tf::Context* context) {
  const auto& node = *static_cast<const Node*>(state);
  const auto named = [&](const char* message) {
    return node.op.name + std::string(": ") + message;
  };
  const FlushToZero flush;
  try {
    OpRun run(node, context);
    node.op.compute(run);
  } catch (const Failure& error) {
    fail(context, error.code, error.what());
  } catch (const std::invalid_argument& error) {
    fail(context, tf::kInvalidArgument, named(error.what()));
  } catch (const std::bad_alloc&) {
    fail(context, tf::kResourceExhausted, named("there is not enough memory for its buffers"));
  } catch (const std::exception& error) {
    fail(context, tf::kResourceExhausted, named(error.what()));
  }
}

// Returns the same windows with a stride and a dilation of at most twice the input's size. The
// kernels copy an image with all the padding that its windows reach, which would otherwise have no
// bound.
Axis compacted(Axis axis) {
  const Index in = std::max<Index>(axis.in, 1);
  axis.stride = std::min(axis.stride, in);  // With a larger one there is only one window.
  if (axis.dilation <= 2 * in) return axis;
  // Only one tap can ever meet the input. It keeps its place, and the others move closer to it.
  const Index tap = std::min((axis.before + in - 1) / axis.dilation, axis.taps - 1);
  const Index place = std::max(axis.source(0, tap), -in);
  axis.dilation = 2 * in;
  axis.before = tap * axis.dilation - place;
  return axis;
}

}  // namespace

Dims dims_in(const Tensor& shape) {
  return {shape.of_rank(1).integers(), shape.integers() + shape.size};
}

Philox philox_in(const Tensor& state) {
  Philox found{};
  std::memcpy(&found, state.shaped({3, 2}).integers(), sizeof found);
  return found;
}

Index checked_product(const Dims& factors) {
  constexpr Index kMost = Index{1} << 44;
  Index product = 1;
  bool is_empty = false;
  for (const Index factor : factors) {
    if (factor < 0 || factor > kMost / product) {
      throw std::invalid_argument("the sizes " + described(factors) + " are " +
                                  (factor < 0 ? "negative" : "too large"));
    }
    product *= std::max<Index>(factor, 1);
    is_empty |= factor == 0;
  }
  return is_empty ? 0 : product;
}

Tensor::Tensor(tf::Tensor* owned, std::string name) : name_(std::move(name)) {
  if (owned == nullptr) throw std::invalid_argument("`" + name_ + "` does not exist");
  tensor_.reset(owned, tf::DeleteTensor);
  for (int axis = 0; axis < tf::NumDims(owned); ++axis) dims.push_back(tf::Dim(owned, axis));
  size = checked_product(dims);
  if (size > 0 && tf::TensorData(owned) == nullptr) refuse("be initialized");
}

void Tensor::refuse(const std::string& wanted) const {
  throw std::invalid_argument("`" + name_ + "` of shape " + described(dims) + " must " + wanted);
}

const Tensor& Tensor::shaped(const Dims& wanted) const {
  if (dims != wanted) refuse("have the shape " + described(wanted));
  return *this;
}

const Tensor& Tensor::of_rank(std::size_t rank) const {
  if (dims.size() != rank) refuse("have " + std::to_string(rank) + " axes");
  return *this;
}

const Tensor& Tensor::with_size(Index wanted) const {
  if (size != wanted) refuse("have " + std::to_string(wanted) + " values");
  return *this;
}

void* Tensor::data_of(tf::DataType type) const {
  if (tf::TensorType(tensor_.get()) != type) refuse("have another dtype");
  return tf::TensorData(tensor_.get());
}

Target Tensor::target() const {
  switch (tf::TensorType(tensor_.get())) {
    case tf::kInt8:
      return {data_of(tf::kInt8), Type::kInt8};
    case tf::kInt16:
      return {data_of(tf::kInt16), Type::kInt16};
    case tf::kInt32:
      return {integers(), Type::kInt32};
    default:
      return {floats(), Type::kFloat};
  }
}

Exponents Tensor::exponents(Index count) const {
  if (size != 1) with_size(count);
  return {integers(), size};
}

SideList Tensor::side_list(Index values) const {
  const auto* first = static_cast<const Outlier*>(of_rank(1).data_of(tf::kInt64));
  const SideList list = {first, first + size};
  Index before = -1;
  for (const Outlier one : list) {
    if (one.position() <= before || one.position() >= values)
      refuse("have rising positions from 0 to " + std::to_string(values - 1));
    before = one.position();
  }
  return list;
}

Decoder Tensor::decoder(const Tensor& exponents, const Tensor& outliers, bool by_row) const {
  require(size == 0 || (exponents.size > 0 && size % exponents.size == 0),
          "the number of exponents must divide that of the mantissas");
  return {target().values(),
          {exponents.integers(), exponents.size},
          outliers.side_list(size),
          by_row && size > 0 ? size / exponents.size : 1};
}

Shape Tensor::view(Index pixels_from, Index channels_from) const {
  if (pixels_from > channels_from || channels_from > static_cast<Index>(dims.size())) {
    refuse("have the axes that `pixels_from` and `channels_from` name");
  }
  const auto pixels = dims.begin() + pixels_from, channels = dims.begin() + channels_from;
  return {checked_product({dims.begin(), pixels}), checked_product({pixels, channels}),
          checked_product({channels, dims.end()})};
}

OpRun::OpRun(const Node& node, tf::Context* context)
    : node_(node),
      context_(context),
      status_(tf::NewStatus(), tf::DeleteStatus),
      locks_(nullptr, tf::ReleaseVariableInputLockHolder) {}

void OpRun::check_status() const {
  const tf::Code code = tf::GetCode(status_.get());
  if (code != tf::kOk) throw Failure(code, tf::Message(status_.get()));
}

Index OpRun::attribute(const std::string& name, Index least, Index most) const {
  const Index value = node_.attributes.at(name);
  if (value >= least && value <= most) return value;
  throw std::invalid_argument("`" + name + "` must be from " + std::to_string(least) + " to " +
                              std::to_string(most) + ", and is " + std::to_string(value));
}

Shape OpRun::view(const Tensor& tensor) const {
  constexpr Index kMostAxes = 254;
  return tensor.view(attribute("pixels_from", 0, kMostAxes),
                     attribute("channels_from", 0, kMostAxes));
}

Dims OpRun::exponent_dims(const Tensor& tensor) const {
  if (per() == Per::kTensor) return {};
  Dims dims = tensor.dims;
  const auto rank = static_cast<Index>(dims.size());
  const auto at = [&](const char* name) { return dims.begin() + attribute(name, 0, rank); };
  if (per() == Per::kRow) std::fill(at("pixels_from"), dims.end(), 1);
  if (per() == Per::kChannel) std::fill(dims.begin(), at("channels_from"), 1);
  return dims;
}

Format OpRun::format(Type type) const {
  const bool dither = flag("dither");
  const Index most = type == Type::kInt8 ? 8 : type == Type::kInt16 || dither ? 16 : 24;
  return {static_cast<int>(attribute("bits", 3, most)), per(), dither,
          static_cast<int>(attribute("outliers", 0, kChannelShare))};
}

Axis OpRun::axis(const std::string& name, Index in, Index taps) const {
  enum Padding { kValid, kSame, kCausal };
  Axis axis = {in,
               0,
               taps,
               attribute("stride_" + name, 1, kMostStep),
               attribute("dilation_" + name, 1, kMostStep),
               0};
  require(taps > 0, "the kernel has no taps");
  const Index reach = checked_product({taps - 1, axis.dilation}),
              padding = attribute("padding", kValid, kCausal);
  require(padding != kValid || in >= reach, "the kernel is larger than the input");
  axis.out = ceil_div(padding == kValid ? in - reach : in, axis.stride);
  if (padding == kSame) axis.before = std::max<Index>(axis.span(axis.out) - in, 0) / 2;
  if (padding == kCausal) axis.before = reach;
  return compacted(axis);
}

Tensor OpRun::input(int index) {
  tf::Tensor* tensor = nullptr;
  tf::GetInput(context_, index, &tensor, status_.get());
  check_status();
  return {tensor, name_at(node_.op.inputs, index)};
}

Tensor OpRun::output(int index, const Dims& dims) {
  const tf::DataType type = tf::ExpectedOutputDataType(context_, index);
  const std::size_t bytes = checked_product(dims) * tf::DataTypeSize(type);
  tf::Tensor* tensor = tf::AllocateOutput(context_, index, type, dims.data(),
                                          static_cast<int>(dims.size()), bytes, status_.get());
  check_status();
  prefer_huge_pages(tf::TensorData(tensor), bytes);
  return {tensor, name_at(node_.op.outputs, index)};
}

void OpRun::output_outliers(int index, const OutliersByTask& parts) {
  Index count = 0;
  for (const auto& part : parts) count += static_cast<Index>(part.size());
  auto* to = static_cast<Outlier*>(output(index, {count}).data_of(tf::kInt64));
  for (const auto& part : parts) to = std::copy(part.begin(), part.end(), to);
}

Tensor OpRun::output_over(int index, int input_index) {
  const Dims dims = input(input_index).dims;
  int taken = -1;
  tf::Tensor* tensor =
      tf::ForwardInputOrAllocateOutput(context_, &input_index, 1, index, dims.data(),
                                       static_cast<int>(dims.size()), &taken, status_.get());
  check_status();
  if (taken < 0) prefer_huge_pages(tf::TensorData(tensor), tf::TensorByteSize(tensor));
  return {tensor, name_at(node_.op.outputs, index)};
}

std::vector<Tensor> OpRun::copies(int first, int first_output) {
  std::vector<Tensor> found;
  for (int index = first; index < tf::NumInputs(context_); ++index) {
    const Tensor given = input(index);
    const Target from = given.target();
    const Tensor& copy = found.emplace_back(output(first_output + index - first, given.dims));
    if (given.size > 0)
      std::memcpy(copy.target().data, from.data, given.size * bytes_of(from.type));
  }
  return found;
}

std::vector<Tensor> OpRun::variables(int first) {
  require(tf::reaches_variables(), "this TensorFlow lets no library reach its variables");
  std::vector<int> indices(tf::NumInputs(context_) - first);
  std::iota(indices.begin(), indices.end(), first);
  for (const int index : indices) {  // An empty tensor of handles would crash the lookup.
    tf::Tensor* handle = nullptr;
    tf::GetInput(context_, index, &handle, status_.get());
    check_status();
    Tensor(handle, "variables").of_rank(0);
  }
  tf::Locks* locks = nullptr;
  tf::MaybeLockVariableInputMutexesInOrder(context_, true, false, indices.data(), indices.size(),
                                           copy_tensor, &locks, status_.get());
  locks_.reset(locks);
  check_status();
  std::vector<Tensor> found;
  for (const int index : indices) {
    tf::Tensor* tensor = nullptr;
    tf::GetInputTensorFromVariable(context_, index, true, false, false, copy_tensor, &tensor,
                                   status_.get());
    check_status();
    found.emplace_back(tensor, "variables[" + std::to_string(index - first) + "]");
  }
  return found;
}

void register_op(const Op& op) {
  registered().reserve(kMostOps);  // Nodes refer to the entries, so they must not move.
  const auto constructor =
      constructors(std::make_index_sequence<kMostOps>{}).at(registered().size());
  registered().push_back(op);
  tf::OpBuilder* builder = tf::NewOpDefinitionBuilder(op.name);
  for (const char* input : op.inputs) tf::OpDefinitionBuilderAddInput(builder, input);
  for (const char* output : op.outputs) tf::OpDefinitionBuilderAddOutput(builder, output);
  for (const char* attribute : op.attributes) tf::OpDefinitionBuilderAddAttr(builder, attribute);
  tf::OpDefinitionBuilderSetShapeInferenceFunction(builder,
                                                   tf::ShapeInferenceContextSetUnknownShape);
  tf::Status* status = tf::NewStatus();
  tf::RegisterOpDefinition(builder, status);
  const auto destroy = [](void* node) { delete static_cast<Node*>(node); };
  tf::RegisterKernelBuilder(
      op.name, tf::NewKernelBuilder(op.name, "CPU", constructor, compute, destroy), status);
  tf::DeleteStatus(status);
}

}  // namespace lowprec
