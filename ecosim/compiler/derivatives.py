"""Exact derivatives of a graph, by the chain rule from its inputs forward."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ecosim.compiler.calls import Slope
from ecosim.compiler.graph import COMPARISONS, LOGIC, Graph, Node, ancestors
from ecosim.compiler.terms import Term, where

# For the side from which a derivative is taken, this counts as zero, as it does in 1 - exp(-n).
_ALMOST_ZERO = 1e-15


def _unless_still(change: Any, result: Any) -> Any:
    """What does not change has no effect, even where the slope is infinite."""
    return result if change.node.op == "constant" else where(change == 0, 0.0, result)


# For each argument: (its change, the result, the arguments) -> the change that it causes. Each is
# linear in the change, so a reverse derivative can use the same table.
_EFFECTS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda d, y, a, b: d, lambda d, y, a, b: d),
    "subtract": (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    "multiply": (lambda d, y, a, b: d * b, lambda d, y, a, b: a * d),
    "divide": (
        lambda d, y, a, b: d / b if b.node.axes else d * (1 / b),
        lambda d, y, a, b: -y * d / b,
    ),
    "negative": (lambda d, y, a: -d,),
    "power": (
        lambda d, y, a, b: _unless_still(d, b * a ** (b - 1) * d),
        lambda d, y, a, b: where(y == 0, 0.0, y * np.log(a)) * d,
    ),
    "exp": (lambda d, y, a: y * d,),
    "expm1": (lambda d, y, a: np.exp(a) * d,),
    "log": (lambda d, y, a: _unless_still(d, d / a),),
    "log1p": (lambda d, y, a: d / (1 + a),),
    "sqrt": (lambda d, y, a: _unless_still(d, d / (2 * y)),),
    "sin": (lambda d, y, a: np.cos(a) * d,),
    "cos": (lambda d, y, a: -np.sin(a) * d,),
    "tan": (lambda d, y, a: (1 + y * y) * d,),
    "arctan": (lambda d, y, a: d / (1 + a * a),),
    "sinh": (lambda d, y, a: np.cosh(a) * d,),
    "cosh": (lambda d, y, a: np.sinh(a) * d,),
    "tanh": (lambda d, y, a: d / np.cosh(a) ** 2,),
}
_BRANCHES = ("where", "minimum", "maximum", "absolute")


class Derivatives:
    """Of `outputs`. At a kink where one of the inputs `densities` is 0, from its positive side."""

    def __init__(self, graph: Graph, outputs: Sequence[Node], densities: Collection[Node]) -> None:
        self._graph, self._outputs, self._nodes = graph, outputs, ancestors(outputs)
        self._inward: dict[Node, Any] = {}
        self._sides: dict[Node, Any] = {}
        if has_branches(self._nodes):
            seeds = {n: where(Term(graph, n) <= _ALMOST_ZERO, 1.0, 0.0).node for n in densities}
            self._inward = self._changes(seeds)
            self._sides.clear()

    def jvp(self, seeds: Mapping[Node, Node]) -> list[Node]:
        """The change in each output when each input in `seeds` changes by the value given."""
        changes, zero = self._changes(seeds), self._graph.constant(0)
        return [changes[node].node if node in changes else zero for node in self._outputs]

    def _changes(self, seeds: Mapping[Node, Node]) -> dict[Node, Any]:
        changes = {node: Term(self._graph, seed) for node, seed in seeds.items()}
        # While the inward changes are being found, the earlier ones decide the later kinks.
        inward = self._inward or changes
        for node in self._nodes:
            sources = node.args[0].args if node.op == "item" else node.args
            if any(source in changes for source in sources):
                moving = [changes.get(each) for each in sources]
                if (change := self._change(node, sources, moving, inward)) is not None:
                    changes[node] = change
        return changes

    def _change(self, node: Node, sources: Sequence[Node], changes: list[Any], inward: Any) -> Any:
        result, args = Term(self._graph, node), [Term(self._graph, each) for each in sources]
        moving = [(i, change) for i, change in enumerate(changes) if change is not None]
        if node.op in _EFFECTS:
            return sum(_EFFECTS[node.op][i](change, result, *args) for i, change in moving)
        if node.op in _BRANCHES:
            return self._branch(node.op, args, changes, inward)
        if node.op == "broadcast":
            return changes[0]
        if node.op == "move" or (node.op == "reduce" and node.data.kind == "sum"):
            return result.apply(node.op, changes[0], data=node.data)
        if node.op == "reduce":
            extreme = (args[0] == result).number()
            return (extreme * changes[0]).reduce("sum") / extreme.reduce("sum")
        if node.op == "item":
            call = node.args[0]
            slopes = (
                result.apply("call", *args, data=Slope(call.data, i), axes=call.axes)
                for i, _ in moving
            )
            return sum(
                result.apply("item", slope, data=node.data) * change
                for slope, (_, change) in zip(slopes, moving, strict=True)
            )
        return None  # Truth values and roundings are constant almost everywhere.

    def _branch(self, op: str, args: list[Any], changes: list[Any], inward: Any) -> Any:
        if op == "absolute":
            condition, first, second = args[0] < 0, -changes[0], changes[0]
        else:
            first, second = (0.0 if change is None else change for change in changes[-2:])
            a, b = args[:2]
            condition = a if op == "where" else a <= b if op == "minimum" else a >= b
        plain, side = where(condition, first, second), self._side(condition.node, inward)
        if side.node is condition.node:
            return plain
        inner = where(side, first, second)
        if op != "where":
            return inner
        # The branch beside the point may be 0/0 at the point itself, which is why it is a branch.
        return where(inner != inner, plain, inner)

    def _side(self, condition: Node, inward: Any) -> Any:
        """The condition just inside the region where densities are not negative."""
        if condition not in self._sides:
            side: Any = Term(self._graph, condition)
            if condition.op in LOGIC:
                side = side.apply(condition.op, *(self._side(a, inward) for a in condition.args))
            elif condition.op in COMPARISONS and not inward.keys().isdisjoint(condition.args):
                a, b = (Term(self._graph, arg) for arg in condition.args)
                da, db = (inward.get(arg, 0.0) for arg in condition.args)
                decided = (a == b) & ((da < db) | (db < da))
                side = (decided & side.apply(condition.op, da, db)) | (~decided & side)
            self._sides[condition] = side
        return self._sides[condition]


def has_branches(nodes: Sequence[Node]) -> bool:
    """Whether a branch depends on a density, as opposed to the habitat or a refuge."""
    dependent: set[Node] = set()
    for node in nodes:
        if (node.op == "input" and node.data[0] == "state") or not dependent.isdisjoint(node.args):
            dependent.add(node)
    kinks = (*COMPARISONS, "minimum", "maximum", "absolute")
    return any(node.op in kinks for node in dependent)
