"""Which weights each op of a converted file can be reading, according to the traced graph.

The converter names an op's result after the TensorFlow nodes that it fused into the op. So the
name leads back to those nodes, and the graph leads from them to the weights.
"""

import collections
import graphlib
import re
from typing import Any, NamedTuple

import tensorflow as tf

# The converter never fuses two of these into one op, so the search for weights stops at them.
_PRODUCTS = re.compile(r"MatMul|Conv[23]D|Einsum|Gather")


class _Value(NamedTuple):
    """The weights behind a node's result, and whether that result is known before any input."""

    weights: frozenset[int]
    is_constant: bool


_INPUT = _Value(frozenset(), False)


class Provenance:
    """Follows weights through a graph and its functions. A weight goes by its `id`.

    Args:
        graph_def: The traced graph.
        weights: The weight that a node reads, by the node's name.
        outputs: The node that makes each output, by the output's name.
        captured: The placeholders that stand for fixed tensors.
    """

    def __init__(
        self,
        graph_def: tf.compat.v1.GraphDef,
        weights: dict[str, int],
        outputs: dict[str, str],
        captured: list[str],
    ) -> None:
        self._by_name: dict[str, set[int]] = collections.defaultdict(set)
        self._products: set[str] = set()
        functions = {function.signature.name: function for function in graph_def.library.function}
        known = dict.fromkeys(captured, _Value(frozenset(), True))
        known |= {name: _Value(frozenset([key]), True) for name, key in weights.items()}
        self._follow(graph_def.node, known, functions)
        for name, node in outputs.items():
            self._by_name[name] |= known[node].weights

    def weights_of(self, result: str) -> set[int]:
        """Those that can feed the op whose result has this name."""
        # The converter appends a number to a name that is taken.
        nodes = {result} | {
            name[:end]
            for name in result.split(";")
            for end in range(len(name.rstrip("0123456789")), len(name) + 1)
        }
        # Nodes that were fused in ahead of a product lead to the weights of earlier layers.
        nodes = nodes & self._products or nodes
        return {key for name in nodes for key in self._by_name.get(name, ())}

    def _follow(self, nodes: Any, known: dict[str, _Value], functions: dict[str, Any]) -> None:
        """Adds the value of each node to `known`."""
        by_name = {node.name: node for node in nodes}
        sources = {name: _sources(node) for name, node in by_name.items()}
        for name in graphlib.TopologicalSorter(sources).static_order():
            if name in known:
                continue
            node, inputs = by_name[name], [known[source] for source in sources[name]]
            is_constant = node.op != "Placeholder" and all(x.is_constant for x in inputs)
            if called := [functions[f] for f in _called(node) if f in functions]:
                inputs = [y for f in called for y in self._call(f, inputs, functions)]
            else:
                fixed = [x for x in inputs if x.is_constant and x.weights]
                if is_product := bool(fixed and _PRODUCTS.search(node.op)):
                    self._products.add(name)
                # An op has one chain of nodes fused into it. Following all branches would gather
                # every earlier weight along a residual stream.
                varying = [x for x in inputs if not x.is_constant and x.weights]
                inputs = fixed if is_product else fixed + varying[:1]
            known[name] = _Value(frozenset().union(*(x.weights for x in inputs)), is_constant)
            self._by_name[name] |= known[name].weights

    def _call(self, function: Any, inputs: list[_Value], functions: dict[str, Any]) -> list[_Value]:
        """The values that a function returns."""
        arguments = [argument.name for argument in function.signature.input_arg]
        # They are paired from the end, because a conditional keeps its first input for itself.
        given = zip(reversed(arguments), reversed(inputs), strict=False)
        known = dict.fromkeys(arguments, _INPUT) | dict(given)
        self._follow(function.node_def, known, functions)
        return [known[result.split(":")[0]] for result in function.ret.values()]


def _sources(node: tf.compat.v1.NodeDef) -> list[str]:
    """The nodes or arguments whose values it reads, without control dependencies."""
    return [name.split(":")[0] for name in node.input if not name.startswith("^")]


def _called(node: tf.compat.v1.NodeDef) -> list[str]:
    attributes = [] if node.op == "Const" else node.attr.values()
    return [function.name for value in attributes for function in (value.func, *value.list.func)]
