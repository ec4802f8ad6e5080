"""Formulas along the ray from 0 to the value of a node, and their mean slopes there.

If f(0) = 0, then f(u) is u times the mean slope (f(u) - f(0)) / u. That divided difference has a
chain rule, which gives it to full precision, though f(u) itself may have lost all its digits (Reps
and Rall 2003, "Computational divided differencing and divided-difference arithmetics").
`singularities.py` rewrites formulas in this way.

The mean slope is built one operation at a time, so that it equals the quotient for all values of
the other variables, and has its derivatives by them too. A quadrature of the whole formula would
not: u + p * g(u) is straight where p is 0, but its derivative by p is not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ecosim.compiler.calls import ElementwiseCall, Interpolation
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import Node, ancestors, descendants, operands_of
from ecosim.compiler.operations.derivative_rules import FiniteDifferences, Piecewise, Smooth
from ecosim.compiler.operations.entries import ElementwiseOperation
from ecosim.compiler.operations.table import OPERATIONS, is_rounding
from ecosim.compiler.special_slopes import special_slope
from ecosim.compiler.terms import Term, where

#: A density that stands for "just above zero". It is far below any density that a model tells from
#: zero, and yet its fifth power does not underflow.
BESIDE_ZERO = 1e-60
#: A number up to this size is taken for `BESIDE_ZERO`, after the factors of a few rules.
NEGLIGIBLE = 1e-45

# A function counts as straight if its slope changes by no more than about this share s. Simpson's
# rule then gives the derivative of its mean slope to about s³. The quotient rule, which serves
# beyond that, is off by the machine epsilon over s², or 2e-10.
_STRAIGHT = 1e-3
# For these operations, the partial derivatives are mean slopes if they are taken with the result
# and the first argument at the start of the ray, and the second argument at its end.
_RATIONAL = ("add", "subtract", "negative", "multiply", "divide")
# Simpson's rule is exact for the slopes of these powers.
_LOW_DEGREES = (2, 3, 4)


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
        self._values: dict[int, dict[Node, Term]] = {}
        #: What those nodes are at t = 1, or just above 0 where an origin is 0.
        self.beside: dict[Node, Term] = {}
        for origin in self._origins:
            self.beside[origin.node] = origin + without_kink(origin == 0) * BESIDE_ZERO
        for node in self.path:
            self.beside[node] = _applied(node, self._args(node, self.beside))

    def values(self, t: int) -> dict[Node, Term]:
        """Return what each number that depends on the origins is at `t`, 0 or 1."""
        if t not in self._values:
            self._values[t] = self._computed_values(t)
        return self._values[t]

    def _computed_values(self, t: int) -> dict[Node, Term]:
        values = {origin.node: origin if t else origin.lift(0.0) for origin in self._origins}
        for node in self.path:
            args = self._args(node, values)
            match OPERATIONS[node.op].derivative:
                case Smooth() | FiniteDifferences():
                    values[node] = _applied(node, args)
                case Piecewise() as piecewise:
                    values[node] = self._branch(node, piecewise, args)
        return values

    def mean_slope(self, target: Node, speeds: Sequence[Term]) -> tuple[Term, Term]:
        """Return a target's mean slope from t = 0 to 1, and where the target is nearly straight.

        Only there is the mean slope needed. Elsewhere its own terms may cancel.
        """
        start = self.slope_at_zero(target, speeds)
        mean = self._chain_rule(target, speeds, self._mean_effect)
        bend = abs(mean - start)
        return mean, (bend <= _STRAIGHT * abs(start)) & (bend < math.inf)

    def slope_at_zero(self, target: Node, speeds: Sequence[Term]) -> Term:
        """Return the change of a target at t = 0, if each origin changes by its speed."""
        return self._chain_rule(target, speeds, self._effect_at_zero)

    def _chain_rule(
        self, target: Node, speeds: Sequence[Term], effect: Callable[[Node, int, Term], Term]
    ) -> Term:
        """Return a target's change, from the `effect(node, index, change)` of each argument."""
        zero = speeds[0].lift(0.0)
        slopes = {origin.node: speed for origin, speed in zip(self._origins, speeds, strict=True)}
        for node in self.path:
            changing = [
                (i, slopes[arg]) for i, arg in enumerate(operands_of(node)) if arg in slopes
            ]
            if not changing:
                continue
            match OPERATIONS[node.op].derivative:
                case Smooth() | FiniteDifferences():
                    slopes[node] = sum((effect(node, *change) for change in changing), start=zero)
                case Piecewise() as piecewise:
                    changes = [slopes.get(arg, zero) for arg in node.args]
                    slopes[node] = self._branch(node, piecewise, changes)
        return slopes.get(target, zero)

    def _effect_at_zero(self, node: Node, index: int, change: Term) -> Term:
        at_zero = self.values(0)
        return _partial(node, index, change, at_zero[node], self._args(node, at_zero))

    def _mean_effect(self, node: Node, index: int, change: Term) -> Term:
        """Return the share of one argument in a node's mean slope. The arguments move in turn."""
        starts = self._args(node, self.values(0))
        ends = self._args(node, self.values(1))
        if node.op in _RATIONAL:
            return _partial(node, index, change, self.values(0)[node], [starts[0], *ends[1:]])
        before = [*starts[: index + 1], *ends[index + 1 :]]
        return _divided_difference(node, index, before, ends[index]) * change

    def _branch(self, node: Node, piecewise: Piecewise, args: Sequence[Term]) -> Term:
        """Return the branch that holds at t = 1. It is linear, so `args` may be slopes too."""
        condition = piecewise.condition(*self._args(node, self.beside))
        return where(condition, *piecewise.branches(*args))

    def _args(self, node: Node, known: Mapping[Node, Term]) -> list[Term]:
        return [known[arg] if arg in known else Term(self._graph, arg) for arg in operands_of(node)]


def _applied(node: Node, args: Sequence[Term]) -> Term:
    """Return the operation of a node, applied to other operands."""
    if node.op == "item":
        call = args[0].apply("call", *args, data=node.args[0].data)
        return call.apply("item", call, data=node.data)
    return args[0].apply(node.op, *args)


def _partial(node: Node, index: int, change: Term, result: Term, args: Sequence[Term]) -> Term:
    """Return the effect of a change in one argument on a smooth operation with these values."""
    if node.op == "item":
        return special_slope(node.args[0].data, index, *args) * change
    rule = OPERATIONS[node.op].derivative
    assert isinstance(rule, Smooth)
    return change.lift(rule.partials[index](change, result, *args))


def _divided_difference(node: Node, index: int, args: Sequence[Term], end: Term) -> Term:
    """Return the mean slope of one operation, while one of its `args` moves on to `end`."""
    start = args[index]
    results = []
    slopes = []
    for point in (start, (start + end) / 2, end):
        moved = [*args[:index], point, *args[index + 1 :]]
        results.append(_applied(node, moved))
        slopes.append(_partial(node, index, point.lift(1.0), results[-1], moved))
    # In this form it is exactly the first slope if the argument does not move.
    by_simpson = slopes[0] + (4 * (slopes[1] - slopes[0]) + (slopes[2] - slopes[0])) / 6
    if node.op == "power" and node.args[1].constant in _LOW_DEGREES:
        return by_simpson
    if node.op == "item" and isinstance(node.args[0].data.function, Interpolation):
        # The argument of a table may have any unit.
        bend = abs(slopes[1] - slopes[0]) + abs(slopes[2] - slopes[0])
        is_short = bend <= _STRAIGHT * abs(slopes[0])
    else:
        is_short = abs(end - start) <= _STRAIGHT * _bending_length(node.op, index, args)
    return where(without_kink(is_short), by_simpson, (results[2] - results[0]) / (end - start))


def _bending_length(op: str, index: int, args: Sequence[Term]) -> Term | float:
    """Return about how far an argument must move to change the operation's slope by its size."""
    if op == "power":
        base, exponent = args
        if index == 0:
            return base.lift(abs(base) / (1 + abs(exponent)))
        return base.lift(1 / abs(np.log(base)))
    if op in ("sqrt", "log"):
        return args[0]
    return 1 + args[0] if op == "log1p" else 1.0


def without_kink(condition: Term) -> Term:
    """Return 1 and 0 for truth values, at whose change derivatives need not look for a side.

    They do not look beyond a rounding, which also spares them much work.
    """
    return condition.apply("floor", condition.number())


def is_elementwise(node: Node) -> bool:
    """Whether the node acts on each element by itself, and so is no leaf."""
    if node.op in ("call", "item"):
        call = node.args[0] if node.op == "item" else node
        return isinstance(call.data, ElementwiseCall)
    return isinstance(OPERATIONS.get(node.op), ElementwiseOperation)


def _nodes_between(origins: Collection[Node], targets: Sequence[Node]) -> list[Node]:
    """Return the nodes by which the targets depend on the origins elementwise, each in its turn."""
    first = min(origin.index for origin in origins)

    def is_outside(node: Node) -> bool:
        return node.index <= first or not is_elementwise(node) or is_rounding(node)

    inside = [node for node in ancestors(targets, stop=is_outside) if not is_outside(node)]
    reached = descendants(origins, among=inside)
    # A call is followed together with its item.
    return [
        node for node in inside if node in reached and node not in origins and node.op != "call"
    ]
