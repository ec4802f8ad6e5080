"""Formulas along the ray from 0 to the value of a node, and their mean slopes there.

If f(0) = 0, then f(u) is u times the mean slope of f between 0 and u (Hadamard's lemma). Where f
is nearly straight, Simpson's rule gives that mean to full precision, though f(u) itself may have
lost all its digits. `singularities.py` rewrites formulas in this way.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import Node, ancestors, descendants
from ecosim.compiler.operations.derivative_rules import Piecewise, Smooth
from ecosim.compiler.operations.entries import ElementwiseOperation
from ecosim.compiler.operations.table import OPERATIONS, is_rounding
from ecosim.compiler.terms import Term, where

#: A density that stands for "just above zero". It is far below any density that a model tells from
#: zero, and yet its fifth power does not underflow.
BESIDE_ZERO = 1e-60
#: A number up to this size is taken for `BESIDE_ZERO`, after the factors of a few rules.
NEGLIGIBLE = 1e-45

# A formula counts as straight if its slope changes by no more than this share s. Simpson's rule
# then gives the slope of a quotient to about s³, or s²/10 if the formula has no curvature at 0. The
# quotient rule, which serves beyond that, is off by the machine epsilon over s², or 2e-10.
_STRAIGHT = 1e-3


class Ray:
    """The `targets` as functions of t, when each of the `origins` is multiplied by t.

    Only elementwise operations follow t. Each branch stays the one that holds at t = 1, or just
    above 0 for an origin that is 0 there, so that the functions are smooth.
    """

    def __init__(self, graph: Graph, targets: Sequence[Node], origins: Collection[Node]) -> None:
        self._graph = graph
        self._origins = [Term(graph, origin) for origin in origins]
        #: The nodes by which the targets depend on the origins.
        self.path = _nodes_between(origins, targets)
        self._values: dict[float, dict[Node, Term]] = {}
        #: What those nodes are at t = 1, or just above 0 where an origin is 0.
        self.beside: dict[Node, Term] = {}
        for origin in self._origins:
            self.beside[origin.node] = origin + without_kink(origin == 0) * BESIDE_ZERO
        for node in self.path:
            self.beside[node] = self._origins[0].apply(node.op, *self._args(node, self.beside))

    def values(self, t: float) -> dict[Node, Term]:
        """Return what each number that depends on the origins is at `t`."""
        if t not in self._values:
            self._values[t] = self._computed_values(t)
        return self._values[t]

    def _computed_values(self, t: float) -> dict[Node, Term]:
        values = {origin.node: origin * t if t else origin.lift(0.0) for origin in self._origins}
        for node in self.path:
            args = self._args(node, values)
            match OPERATIONS[node.op].derivative:
                case Smooth():
                    values[node] = args[0].apply(node.op, *args)
                case Piecewise() as piecewise:
                    values[node] = self._branch(node, piecewise, args)
        return values

    def mean_slope(self, target: Node, speeds: Sequence[Term]) -> tuple[Term, Term]:
        """Return a target's mean slope, and where it is straight enough for that to be exact."""
        start, middle, end = (self.slope(target, speeds, t) for t in (0, 0.5, 1))
        bend = abs(middle - start) + abs(end - start)
        is_straight = (bend <= _STRAIGHT * abs(start)) & (bend < math.inf)
        return (start + 4 * middle + end) / 6, is_straight

    def slope(self, target: Node, speeds: Sequence[Term], t: float) -> Term:
        """Return the change of a target at `t`, if each origin changes by its speed."""
        values = self.values(t)
        zero = speeds[0].lift(0.0)
        slopes = {origin.node: speed for origin, speed in zip(self._origins, speeds, strict=True)}
        for node in self.path:
            if slopes.keys().isdisjoint(node.args):
                continue
            match OPERATIONS[node.op].derivative:
                case Smooth(partials=partials):
                    args = self._args(node, values)
                    effects = [
                        partial(slopes[arg], values[node], *args)
                        for partial, arg in zip(partials, node.args, strict=True)
                        if arg in slopes
                    ]
                    slopes[node] = sum(effects, start=zero)
                case Piecewise() as piecewise:
                    changes = [slopes.get(arg, zero) for arg in node.args]
                    slopes[node] = self._branch(node, piecewise, changes)
        return slopes.get(target, zero)

    def _branch(self, node: Node, piecewise: Piecewise, args: Sequence[Term]) -> Term:
        """Return the branch that holds at t = 1. It is linear, so `args` may be slopes too."""
        condition = piecewise.condition(*self._args(node, self.beside))
        return where(condition, *piecewise.branches(*args))

    def _args(self, node: Node, known: Mapping[Node, Term]) -> list[Term]:
        return [known[arg] if arg in known else Term(self._graph, arg) for arg in node.args]


def without_kink(condition: Term) -> Term:
    """Return 1 and 0 for truth values, at whose change derivatives need not look for a side.

    They do not look beyond a rounding, which also spares them much work.
    """
    return condition.apply("floor", condition.number())


def is_elementwise(node: Node) -> bool:
    """Whether the node is an operation on each element by itself, and so no leaf."""
    return isinstance(OPERATIONS.get(node.op), ElementwiseOperation)


def _nodes_between(origins: Collection[Node], targets: Sequence[Node]) -> list[Node]:
    """Return the nodes by which the targets depend on the origins elementwise, each in its turn."""
    first = min(origin.index for origin in origins)

    def is_outside(node: Node) -> bool:
        return node.index <= first or not is_elementwise(node) or is_rounding(node)

    inside = [node for node in ancestors(targets, stop=is_outside) if not is_outside(node)]
    reached = descendants(origins, among=inside)
    return [node for node in inside if node in reached and node not in origins]
