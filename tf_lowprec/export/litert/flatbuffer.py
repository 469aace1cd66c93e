"""A `.tflite` file as objects that can be changed."""

import dataclasses
import hashlib
from collections.abc import Collection
from typing import Any, NamedTuple

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from tf_lowprec.export.litert import validation


class Kernel(NamedTuple):
    """The axis of a kernel's output channels, and which input of its op is the bias."""

    axis: int
    bias: int


# The ops whose second input is a kernel with a scale for each channel.
KERNELS = {
    "FULLY_CONNECTED": Kernel(0, 2),
    "CONV_2D": Kernel(0, 2),
    "DEPTHWISE_CONV_2D": Kernel(3, 2),
    "TRANSPOSE_CONV": Kernel(0, 3),
}
PRODUCTS = (*KERNELS, "BATCH_MATMUL", "CONV_3D", "CONV_3D_TRANSPOSE")
_CODES = {name: code for code, name in validation.TYPES.items()}
_ALIGNMENT = 16


class _Builder(flatbuffers.Builder):
    """Writes equal vectors once. Zero points would otherwise take 16 bytes for each channel."""

    def __init__(self) -> None:
        super().__init__()
        self._written: dict[tuple[str, bytes], int] = {}

    def CreateNumpyVector(self, x: np.ndarray) -> int:
        if x.dtype == np.uint8:  # A buffer. The schema aligns those, and its Python code does not.
            self.Prep(_ALIGNMENT, x.nbytes)
            return super().CreateNumpyVector(x)
        if (key := (x.dtype.str, x.tobytes())) not in self._written:
            self._written[key] = super().CreateNumpyVector(x)
        return self._written[key]


class File:
    def __init__(self, content: bytes) -> None:
        self.model = validation.parsed(content)
        self.graphs = [Graph(self.model, graph) for graph in self.model.subgraphs]
        (self.signature,) = self.model.signatureDefs
        self.main = self.graphs[self.signature.subgraphIndex]

    def keep_names(self, inputs: list[str], outputs: list[str]) -> None:
        """Gives the input and output tensors the signature's names, in the model's order."""
        for side, names in [("outputs", outputs), ("inputs", inputs)]:
            indices = {entry.name: entry.tensorIndex for entry in getattr(self.signature, side)}
            is_same = set(indices) == {name.encode() for name in names}
            validation.require(is_same, f"its {side} are {list(indices)}, and should be {names}")
            setattr(self.main.graph, side, [indices[name.encode()] for name in names])
            for name in names:
                self.main.tensors[indices[name.encode()]].name = name.encode()

    def cut_at(self, results: list[int]) -> None:
        """Keeps only what computes these tensors. Each becomes an output, named by its index."""
        graph = self.main.graph
        graph.operators, graph.outputs = self.main.upstream(results), results
        self.model.subgraphs, self.graphs, self.signature.subgraphIndex = [graph], [self.main], 0
        self.signature.outputs = [schema.TensorMapT() for _ in results]
        for entry, index in zip(self.signature.outputs, results, strict=True):
            entry.name, entry.tensorIndex = str(index).encode(), index

    def packed(self) -> bytes:
        """The content, with equal buffers shared, and without what nothing refers to any more."""
        model, old = self.model, self.model.buffers
        model.buffers, known = [schema.BufferT()], dict[bytes, int]()
        for graph in self.graphs:
            graph.drop_unused_tensors()
            for tensor in graph.tensors:
                buffer, tensor.buffer = old[tensor.buffer], 0
                if buffer.data is not None:
                    digest = hashlib.sha256(buffer.data).digest()
                    tensor.buffer = known.setdefault(digest, len(model.buffers))
                    model.buffers[tensor.buffer : tensor.buffer + 1] = [buffer]
        ops = [op for graph in model.subgraphs for op in graph.operators]
        used = sorted({op.opcodeIndex for op in ops})
        model.operatorCodes = [model.operatorCodes[i] for i in used]
        for op in ops:
            op.opcodeIndex = used.index(op.opcodeIndex)
        model.metadata = model.metadataBuffer = None  # It describes the converter's own file.
        builder = _Builder()
        builder.Finish(model.Pack(builder), b"TFL3")
        return bytes(builder.Output())


@dataclasses.dataclass
class Graph:
    """One subgraph. Tensors go by their indices."""

    model: Any
    graph: Any

    @property
    def ops(self) -> list[Any]:
        return self.graph.operators

    @property
    def tensors(self) -> list[Any]:
        return self.graph.tensors

    def kind(self, op: schema.OperatorT) -> str:
        return str(validation.kind_of(self.model, op))

    def is_product(self, op: schema.OperatorT) -> bool:
        return self.kind(op) in PRODUCTS

    def upstream(self, results: list[int], stop: Collection[str] = ()) -> list[Any]:
        """The ops that lead to these tensors, in order, back to ops of the kinds in `stop`."""
        needed, found = set(results), []
        for op in reversed(self.ops):
            if needed.intersection(op.outputs) and self.kind(op) not in stop:
                needed.update(op.inputs)
                found.append(op)
        return found[::-1]

    def name(self, index: int) -> str:
        return self.tensors[index].name.decode(errors="replace")

    def dtype(self, index: int) -> str | None:
        return validation.TYPES.get(self.tensors[index].type)

    def constant(self, index: int) -> np.ndarray | None:
        """The stored values of a constant that is float32 or an integer of at most 32 bits."""
        data = None if index < 0 else self.model.buffers[self.tensors[index].buffer].data
        if data is None or (dtype := self.dtype(index)) is None:
            return None
        return np.frombuffer(data, dtype).reshape(self.tensors[index].shape)

    def scales(self, index: int) -> np.ndarray | None:
        """The scales of a quantized tensor, or `None` for any other."""
        scales = getattr(self.tensors[index].quantization, "scale", None)
        return None if scales is None or not len(scales) else np.asarray(scales, float)

    def range(self, index: int) -> tuple[float, float]:
        """The least and greatest value that calibration saw, or zeros if it recorded none."""
        ends = [getattr(self.tensors[index].quantization, end, None) for end in ("min", "max")]
        low, high = (0.0 if end is None or not len(end) else float(end[0]) for end in ends)
        return low, high

    def width(self, index: int) -> float:
        """That of an activation's int8 range, which includes zero. It is 0 for any other tensor."""
        low, high = self.range(index)
        return max(high, 0) - min(low, 0)

    def set_range(self, index: int, low: float, high: float) -> None:
        parameters = self.tensors[index].quantization = schema.QuantizationParametersT()
        parameters.min, parameters.max = np.array([low], np.float32), np.array([high], np.float32)

    def store(self, index: int, values: np.ndarray) -> None:
        buffer = schema.BufferT()
        buffer.data = np.frombuffer(values.tobytes(), np.uint8)
        self.tensors[index].buffer = len(self.model.buffers)
        self.set_dtype(index, values.dtype.name)
        self.model.buffers.append(buffer)

    def set_dtype(self, index: int, dtype: str) -> None:
        self.tensors[index].type = _CODES[dtype]

    def set_scales(self, index: int, scales: Any, axis: int = 0, zero: int = 0) -> None:
        parameters = self.tensors[index].quantization = schema.QuantizationParametersT()
        parameters.scale = np.ravel(scales).astype(np.float32)
        parameters.zeroPoint = np.full(len(parameters.scale), zero, np.int64)
        parameters.quantizedDimension = axis if len(parameters.scale) > 1 else 0

    def add_tensor(self, like: int, dtype: str, last_size: int | None = None) -> int:
        """A tensor with the name and shape of another, or with another size of the last axis."""
        old, new = self.tensors[like], schema.TensorT()
        new.name, new.type, new.hasRank = old.name, _CODES[dtype], old.hasRank
        for field in ("shape", "shapeSignature"):
            if (sizes := getattr(old, field)) is not None:
                setattr(new, field, [*sizes[:-1], last_size] if last_size else list(sizes))
        self.tensors.append(new)
        return len(self.tensors) - 1

    def add_constant(self, like: int, values: np.ndarray) -> int:
        index = self.add_tensor(like, values.dtype.name)
        self.tensors[index].shape, self.tensors[index].shapeSignature = list(values.shape), None
        self.store(index, values)
        return index

    def add_op(self, at: int, kind: str, version: int, inputs: list[int], output: int) -> Any:
        op = schema.OperatorT()
        op.opcodeIndex, op.inputs, op.outputs = self._code(kind, version), inputs, [output]
        if kind == "MUL":
            op.builtinOptionsType = schema.BuiltinOptions.MulOptions
            op.builtinOptions = schema.MulOptionsT()
        elif kind == "SUB":
            op.builtinOptionsType = schema.BuiltinOptions.SubOptions
            op.builtinOptions = schema.SubOptionsT()
        self.graph.operators.insert(at, op)
        return op

    def set_version(self, op: schema.OperatorT, version: int) -> None:
        op.opcodeIndex = self._code(self.kind(op), version)

    def _code(self, kind: str, version: int) -> int:
        codes, number = self.model.operatorCodes, getattr(schema.BuiltinOperator, kind)
        for i, code in enumerate(codes):
            if (code.builtinCode, code.version) == (number, version):
                return i
        code = schema.OperatorCodeT()
        code.builtinCode, code.version = number, version
        code.deprecatedBuiltinCode = min(number, 127)  # One byte, which older runtimes read.
        codes.append(code)
        return len(codes) - 1

    def drop_unused_tensors(self) -> None:
        """Renumbers the tensors that are in use, and shortens each name to its first part."""
        index = next(i for i, g in enumerate(self.model.subgraphs) if g is self.graph)
        lists = [
            (owner, field)
            for owner in (self.graph, *self.ops)
            for field in ("inputs", "outputs", "intermediates")
            if getattr(owner, field, None) is not None
        ]
        used = sorted({int(i) for owner, field in lists for i in getattr(owner, field)} - {-1})
        new = {old: i for i, old in enumerate(used)} | {-1: -1}
        self.graph.tensors = [self.tensors[i] for i in used]
        for owner, field in lists:
            setattr(owner, field, [new[i] for i in getattr(owner, field)])
        for signature in self.model.signatureDefs:
            for entry in [*signature.inputs, *signature.outputs]:
                if signature.subgraphIndex == index:
                    entry.tensorIndex = new[entry.tensorIndex]
        for tensor in self.tensors:
            tensor.name = tensor.name.split(b";")[0]
