"""A formula as a graph of elementary operations, and its evaluation on arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecosim.values import Array

#: Operations named as in NumPy, by whether they give a number or a truth value.
ARITHMETIC = (
    *("add", "subtract", "multiply", "divide", "negative", "power", "minimum", "maximum"),
    *("exp", "expm1", "log", "log1p", "sqrt", "absolute", "floor", "ceil", "rint"),
    *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh"),
)
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_xor", "logical_not")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in (*ARITHMETIC, *COMPARISONS, *LOGIC, "where")
}


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One value. Beside the NumPy operations, `op` can be:

    - "constant": the number in `data`;
    - "input": whatever is supplied under the key in `data`;
    - "move": its argument, carried along the route in `data`;
    - "call": all results of the Python function in `data`, and "item": the one numbered `data`.
    """

    op: str
    args: tuple[Node, ...]
    data: Any
    index: int
    spatial: bool

    @property
    def boolean(self) -> bool:
        mask = self.op == "input" and self.data[0] == "mask"
        return mask or self.op in COMPARISONS or self.op in LOGIC


class Graph:
    """Makes nodes, and each only once, so that equal subexpressions are shared."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        #: The arrays that belong to the landscape, by their input keys.
        self.fixed: dict[Hashable, Array] = {}

    def constant(self, value: float) -> Node:
        return self._node("constant", (), float(value), False)

    def input(self, key: Hashable, spatial: bool = True) -> Node:
        return self._node("input", (), key, spatial)

    def array(self, array: Array) -> Node:
        known = [key for key, each in self.fixed.items() if each is array]
        key = known[0] if known else ("mask" if array.dtype == bool else "fixed", len(self.fixed))
        self.fixed[key] = array
        return self.input(key)

    def apply(self, op: str, *args: Node, data: Any = None) -> Node:
        numbers = [arg.data if arg.op == "constant" else None for arg in args]
        if op in ARITHMETIC and None not in numbers:
            with np.errstate(all="ignore"):
                return self.constant(_FUNCTIONS[op](*numbers))
        neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}.get(op)
        if neutral is not None and numbers[1] == neutral:
            return args[0]
        if op in ("add", "multiply") and numbers[0] == neutral:
            return args[1]
        return self._node(op, args, data, op == "move" or any(arg.spatial for arg in args))

    def _node(self, op: str, args: tuple[Node, ...], data: Any, spatial: bool) -> Node:
        key = (op, args, repr(data) if op == "constant" else data, spatial)
        return self._nodes.setdefault(key, Node(op, args, data, len(self._nodes), spatial))


def ancestors(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """The roots and all that they depend on, each after its arguments."""
    seen, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            if not (stop and stop(node)):
                waiting.extend(node.args)
    return sorted(seen, key=lambda node: node.index)


class Evaluator:
    """Computes `outputs` with NumPy from a mapping of inputs."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        nodes = ancestors(outputs)
        slot = {node: index for index, node in enumerate(nodes)}
        last_use = {arg: node for node in nodes for arg in node.args}
        self._blank = [node.data if node.op == "constant" else None for node in nodes]
        self._inputs = [(slot[node], node.data) for node in nodes if node.op == "input"]
        self._outputs = [slot[node] for node in outputs]
        kept = set(outputs)
        self._steps = [
            (
                slot[node],
                _function(node),
                [slot[arg] for arg in node.args],
                [slot[arg] for arg in node.args if last_use[arg] is node and arg not in kept],
            )
            for node in nodes
            if node.args
        ]

    def __call__(self, inputs: Mapping[Any, Any]) -> list[Any]:
        values: list[Any] = self._blank.copy()
        for slot, key in self._inputs:
            values[slot] = inputs[key]
        with np.errstate(all="ignore"):
            for slot, function, args, spent in self._steps:
                values[slot] = function(*[values[arg] for arg in args])
                for arg in spent:
                    values[arg] = None
        return [values[slot] for slot in self._outputs]


def _function(node: Node) -> Callable[..., Any]:
    if node.op == "item":
        return lambda results: results[node.data]
    if node.op == "move":
        return lambda sent: node.data(np.broadcast_to(sent, node.data.shape))
    return node.data if node.op == "call" else _FUNCTIONS[node.op]
