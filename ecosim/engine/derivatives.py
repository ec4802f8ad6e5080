"""Exact derivatives of a graph, by the chain rule from its inputs forward."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ecosim.engine.graph import Graph, Node, ancestors
from ecosim.engine.opaque import Slope
from ecosim.engine.tracer import Tracer


def _unless_still(change: Any, result: Any) -> Any:
    """What does not change has no effect, even where the slope is infinite."""
    return result if change.node.op == "constant" else np.where(change == 0, 0.0, result)


# For each argument: (its change, the result, the arguments) -> the change that it causes.
_EFFECTS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda d, y, a, b: d, lambda d, y, a, b: d),
    "subtract": (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    "multiply": (lambda d, y, a, b: d * b, lambda d, y, a, b: a * d),
    "divide": (lambda d, y, a, b: d / b, lambda d, y, a, b: -y * d / b),
    "negative": (lambda d, y, a: -d,),
    "power": (
        lambda d, y, a, b: _unless_still(d, b * a ** (b - 1) * d),
        lambda d, y, a, b: np.where(y == 0, 0.0, y * np.log(a)) * d,
    ),
    "exp": (lambda d, y, a: y * d,),
    "expm1": (lambda d, y, a: np.exp(a) * d,),
    "log": (lambda d, y, a: _unless_still(d, d / a),),
    "log1p": (lambda d, y, a: d / (1 + a),),
    "sqrt": (lambda d, y, a: _unless_still(d, d / (2 * y)),),
    "absolute": (lambda d, y, a: np.where(a < 0, -d, d),),
    "sin": (lambda d, y, a: np.cos(a) * d,),
    "cos": (lambda d, y, a: -np.sin(a) * d,),
    "tan": (lambda d, y, a: (1 + y * y) * d,),
    "arctan": (lambda d, y, a: d / (1 + a * a),),
    "sinh": (lambda d, y, a: np.cosh(a) * d,),
    "cosh": (lambda d, y, a: np.sinh(a) * d,),
    "tanh": (lambda d, y, a: d / np.cosh(a) ** 2,),
}


def differentiate(graph: Graph, outputs: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """The change in each output when each input in `seeds` changes by the value given for it."""
    changes = {node: Tracer(graph, seed) for node, seed in seeds.items()}
    for node in ancestors(outputs):
        sources = node.args[0].args if node.op == "item" else node.args
        if any(source in changes for source in sources):
            change = _change(Tracer(graph, node), sources, [changes.get(each) for each in sources])
            if change is not None:
                changes[node] = change
    return [changes[node].node if node in changes else graph.constant(0) for node in outputs]


def _change(result: Tracer, sources: Sequence[Node], changes: list[Tracer | None]) -> Any:
    node = result.node
    args = [Tracer(result.graph, source) for source in sources]
    moving = [(i, change) for i, change in enumerate(changes) if change is not None]
    if node.op in _EFFECTS:
        return sum(_EFFECTS[node.op][i](change, result, *args) for i, change in moving)
    if node.op in ("where", "minimum", "maximum"):
        first, second = (0.0 if change is None else change for change in changes[-2:])
        if node.op == "where":
            return np.where(args[0], first, second)
        a, b = args
        return np.where(a <= b if node.op == "minimum" else a >= b, first, second)
    if node.op == "move":
        return result.apply("move", changes[0], data=node.data)
    if node.op == "item":
        slopes = (result.apply("call", *args, data=Slope(node.args[0].data, i)) for i, _ in moving)
        return sum(
            result.apply("item", slope, data=node.data) * change
            for slope, (_, change) in zip(slopes, moving, strict=True)
        )
    return None  # Truth values and roundings are constant almost everywhere.
