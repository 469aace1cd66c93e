// Loading the library registers the ops. Python then calls `lowprec_start`, before any of them
// runs.
#include <dlfcn.h>

#include "base/buffer.h"
#include "base/threads.h"
#include "simd/cpu.h"
#include "tf_ops/op.h"

namespace lowprec {
namespace {

#ifdef __APPLE__
constexpr const char* kTensorFlow = "@rpath/libtensorflow_framework.2.dylib";
#else
constexpr const char* kTensorFlow = "libtensorflow_framework.so.2";
#endif

std::shared_ptr<void> from_tensorflow(std::size_t bytes) {
  const auto size = static_cast<Index>(bytes);
  tf::Tensor* const tensor = tf::AllocateTensor(tf::kUint8, &size, 1, bytes);
  if (tensor == nullptr) throw std::bad_alloc();
  const std::shared_ptr<tf::Tensor> owner(tensor, tf::DeleteTensor);
  if (tf::TensorData(tensor) == nullptr) throw std::bad_alloc();
  return {owner, tf::TensorData(tensor)};
}

// Finds TensorFlow's C API and registers the ops. Returns the name of what is missing, or null.
const char* register_ops() noexcept {
  void* library = dlopen(kTensorFlow, RTLD_LAZY | RTLD_NOLOAD);
  if (library == nullptr) return kTensorFlow;
#define LOWPREC_FIND(name, ...) \
  tf::name = reinterpret_cast<decltype(tf::name)>(dlsym(library, "TF_" #name));
#define LOWPREC_REQUIRE(name, ...) \
  if (tf::name == nullptr) return "TF_" #name;
  LOWPREC_TF_FUNCTIONS(LOWPREC_FIND)
  LOWPREC_TF_VARIABLE_FUNCTIONS(LOWPREC_FIND)
  LOWPREC_TF_FUNCTIONS(LOWPREC_REQUIRE)
#undef LOWPREC_FIND
#undef LOWPREC_REQUIRE
  from_the_pool = from_tensorflow;
  for (const auto& ops : {rounding_ops(), product_ops(), layer_ops(), row_layer_ops(),
                          attention_ops(), update_ops()}) {
    for (const Op& op : ops) register_op(op);
  }
  return nullptr;
}

const char* const kMissing = register_ops();

}  // namespace
}  // namespace lowprec

#pragma GCC visibility push(default)
extern "C" {

const char* lowprec_missing() { return lowprec::kMissing; }

bool lowprec_reaches_variables() { return lowprec::tf::reaches_variables(); }

// Returns the name of an instruction set that this CPU can run, or null past the last. The fastest
// has the index 0.
const char* lowprec_supported(int index) {
  const auto all = lowprec::supported_sets();
  return static_cast<std::size_t>(index) < all.size() ? all[index].tiles->name : nullptr;
}

// Lets the benchmarks time the tile alone.
std::int64_t lowprec_run_tiles() { return lowprec::run_tiles(); }

// Takes an instruction set into use, if its tiles pass their check.
bool lowprec_start(int index, int threads) {
  if (lowprec_supported(index) == nullptr) return false;
  const lowprec::InstructionSet set = lowprec::supported_sets()[index];
  if (!lowprec::agrees_with_scalar(*set.tiles)) return false;
  lowprec::use(set);
  lowprec::set_threads(threads);
  return true;
}
}
#pragma GCC visibility pop
