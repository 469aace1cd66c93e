// The part of TensorFlow's C API that the ops use.
//
// It is looked up in the TensorFlow that the process has loaded. So the build needs no TensorFlow,
// and one binary serves all versions.
#pragma once

#include <cstddef>
#include <cstdint>

namespace lowprec::tf {

struct Status;
struct Tensor;
struct Context;
struct Construction;
struct KernelBuilder;
struct OpBuilder;
struct ShapeContext;
struct ShapeHandle;
struct Locks;

enum DataType : int {
  kFloat = 1,
  kInt32 = 3,
  kUint8 = 4,
  kInt16 = 5,
  kInt8 = 6,
  kInt64 = 9,
  kBool = 10
};
enum Code : int { kOk = 0, kInvalidArgument = 3, kResourceExhausted = 8 };

using Copy = void (*)(Context*, Tensor*, Tensor*);

// clang-format off
#define LOWPREC_TF_FUNCTIONS(F) \
  F(NewStatus, Status*) \
  F(DeleteStatus, void, Status*) \
  F(SetStatus, void, Status*, Code, const char*) \
  F(GetCode, Code, const Status*) \
  F(Message, const char*, const Status*) \
  F(AllocateTensor, Tensor*, DataType, const std::int64_t*, int, std::size_t) \
  F(DeleteTensor, void, Tensor*) \
  F(TensorType, DataType, const Tensor*) \
  F(NumDims, int, const Tensor*) \
  F(Dim, std::int64_t, const Tensor*, int) \
  F(TensorData, void*, const Tensor*) \
  F(TensorByteSize, std::size_t, const Tensor*) \
  F(DataTypeSize, std::size_t, DataType) \
  F(NumInputs, int, Context*) \
  F(GetInput, void, Context*, int, Tensor**, Status*) \
  F(ExpectedOutputDataType, DataType, Context*, int) \
  F(AllocateOutput, Tensor*, Context*, int, DataType, const std::int64_t*, int, std::size_t, Status*) \
  F(ForwardInputOrAllocateOutput, Tensor*, Context*, const int*, int, int, const std::int64_t*, int, int*, Status*) \
  F(OpKernelContext_Failure, void, Context*, Status*) \
  F(OpKernelConstruction_Failure, void, Construction*, Status*) \
  F(OpKernelConstruction_GetAttrInt64, void, Construction*, const char*, std::int64_t*, Status*) \
  F(OpKernelConstruction_GetAttrString, void, Construction*, const char*, char*, std::size_t, Status*) \
  F(NewKernelBuilder, KernelBuilder*, const char*, const char*, void* (*)(Construction*), void (*)(void*, Context*), void (*)(void*)) \
  F(RegisterKernelBuilder, void, const char*, KernelBuilder*, Status*) \
  F(NewOpDefinitionBuilder, OpBuilder*, const char*) \
  F(OpDefinitionBuilderAddInput, void, OpBuilder*, const char*) \
  F(OpDefinitionBuilderAddOutput, void, OpBuilder*, const char*) \
  F(OpDefinitionBuilderAddAttr, void, OpBuilder*, const char*) \
  F(OpDefinitionBuilderSetShapeInferenceFunction, void, OpBuilder*, void (*)(ShapeContext*, Status*)) \
  F(RegisterOpDefinition, void, OpBuilder*, Status*) \
  F(ShapeInferenceContextSetUnknownShape, void, ShapeContext*, Status*)

// TensorFlow 2.20 and 2.21 do not export these.
#define LOWPREC_TF_VARIABLE_FUNCTIONS(F) \
  F(MaybeLockVariableInputMutexesInOrder, void, Context*, bool, bool, const int*, std::size_t, Copy, Locks**, Status*) \
  F(ReleaseVariableInputLockHolder, void, Locks*) \
  F(GetInputTensorFromVariable, void, Context*, int, bool, bool, bool, Copy, Tensor**, Status*)
// clang-format on

#define LOWPREC_DECLARE(name, Result, ...) inline Result (*name)(__VA_ARGS__) = nullptr;
LOWPREC_TF_FUNCTIONS(LOWPREC_DECLARE)
LOWPREC_TF_VARIABLE_FUNCTIONS(LOWPREC_DECLARE)
#undef LOWPREC_DECLARE

inline bool reaches_variables() {
  return MaybeLockVariableInputMutexesInOrder != nullptr &&
         ReleaseVariableInputLockHolder != nullptr && GetInputTensorFromVariable != nullptr;
}

}  // namespace lowprec::tf
