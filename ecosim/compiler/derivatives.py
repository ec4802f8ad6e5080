"""Automatic differentiation of a graph, in forward and in reverse mode (Griewank and Walther 2008).

The derivatives are new nodes of the same graph. The rule for each operation is in the table of
operations, and this module applies the chain rule to them.

Ecological maps often have a kink where a density is 0, as in `np.maximum(n, 0)` or a guard against
0/0. Only positive densities have a meaning, so the derivative there is the one-sided derivative
from the positive side. To find that side, all densities that are 0 are given a tangent of 1, the
"inward" tangent. A comparison whose two sides are equal is then decided by their inward tangents.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.compiler.calls import ElementwiseCall
from ecosim.compiler.finite_differences import NumericalPartial, NumericalProduct
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import PATCH, Node, ancestors, descendants, operands_of
from ecosim.compiler.operations.derivative_rules import (
    AcrossAxes,
    FiniteDifferences,
    NotDifferentiable,
    Piecewise,
    PiecewiseConstant,
    Smooth,
)
from ecosim.compiler.operations.table import (
    COMPARISONS,
    LOGIC,
    OPERATIONS,
    has_kink,
    is_rounding,
    zero_if_unchanged,
)
from ecosim.compiler.special_slopes import SpecialSlope, special_slope
from ecosim.compiler.terms import Term, where

# For choosing the side of a kink, a density up to this counts as 0. It is a few times the machine
# epsilon, below which a formula such as 1 - exp(-n) gives 0 too.
_ALMOST_ZERO = 1e-15
# In reverse mode this stands for an infinite slope, so that a factor of 0 further back cancels it
# and gives no NaN. The product of two of them is still finite.
_INF_SURROGATE = 1e150

#: The tangents of the nodes that have any. All other nodes have the tangent 0.
TangentsByNode: TypeAlias = dict[Node, Term]


class Derivatives:
    """The derivatives of the `outputs`.

    At a kink where one of the inputs `densities` is 0, they are those from its positive side.
    Without such inputs, the first direction given to `jvp` that meets a kink chooses its side, for
    all later calls too.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Node], densities: Collection[Node]) -> None:
        self._graph = graph
        self._outputs = outputs
        self._nodes = ancestors(outputs, stop=is_rounding)
        self._inward: TangentsByNode = {}
        #: For each condition, the truth values that it has just beside the point.
        self._sides: dict[Node, Term] = {}
        #: By call and argument. All products with these slopes share the memory of one object.
        self._partials: dict[tuple[Node, int], NumericalPartial] = {}
        if has_branches(self._nodes):
            seeds = {
                density: where(abs(self._term(density)) <= _ALMOST_ZERO, 1.0, 0.0).node
                for density in densities
            }
            self._inward = self._propagate(seeds)
            self._sides.clear()

    def jvp(self, seeds: Mapping[Node, Node]) -> list[Node]:
        """Return the tangent of each output, if each input in `seeds` has the tangent given.

        This is the product of the Jacobian with a vector.
        """
        tangents = self._propagate(seeds)
        zero = self._graph.constant(0)
        return [tangents[node].node if node in tangents else zero for node in self._outputs]

    def vjp(self, cotangents: Sequence[Node], sources: Collection[Node]) -> dict[Node, Term]:
        """Return the derivative of the sum of each output times its cotangent, by each source.

        This is the product of a vector with the Jacobian.
        """
        # Truth values have no derivative, so no change passes through them.
        numeric_nodes = [node for node in self._nodes if not node.boolean]
        active = descendants(sources, among=numeric_nodes)
        pending = _PendingCotangents()
        for output, cotangent in zip(self._outputs, cotangents, strict=True):
            if fills_all_patches(output, cotangent):
                pending.add_from_all_patches(output, self._term(cotangent))
            else:
                pending.add(output, self._term(cotangent))
        gradient = dict.fromkeys(sources, self._term(self._graph.constant(0)))
        # The nodes whose values may be unused, and then may be NaN without harm.
        inside_branches: set[Node] = set()
        for node in reversed(self._nodes):
            if node not in active or node not in pending:
                continue
            total = pending.pop(node)
            if node in gradient:
                gradient[node] = total
            if not node.args:
                continue
            operands = operands_of(node)
            if node in inside_branches or isinstance(OPERATIONS[node.op].derivative, Piecewise):
                inside_branches.update(operands)
            for index, operand in enumerate(operands):
                share = self._reverse(node, index, total) if operand in active else None
                if share is None:
                    continue
                if node in inside_branches and _slope_may_be_nan(node):
                    share = zero_if_unchanged(total, share)
                if _is_broadcast(operand, into=node):
                    pending.add_from_all_patches(operand, share)
                else:
                    pending.add(operand, share)
        return gradient

    # Forward mode

    def _propagate(self, seeds: Mapping[Node, Node]) -> TangentsByNode:
        """Return the tangents of all nodes that change with the `seeds`."""
        tangents = {node: self._term(seed) for node, seed in seeds.items()}
        # While the inward tangents are being found, the earlier ones decide the later kinks.
        inward = self._inward or tangents
        for node in self._nodes:
            if node.op == "call" or tangents.keys().isdisjoint(operands_of(node)):
                continue
            tangent = self._forward(node, tangents, inward)
            if tangent is not None:
                tangents[node] = tangent
        return tangents

    def _forward(self, node: Node, tangents: TangentsByNode, inward: TangentsByNode) -> Term | None:
        """Return the tangent of a node from those of its operands, or None if it is always 0."""
        operands = operands_of(node)
        result = self._term(node)
        args = [self._term(operand) for operand in operands]
        changing = [(i, tangents[arg]) for i, arg in enumerate(operands) if arg in tangents]
        match OPERATIONS[node.op].derivative:
            case Smooth(partials=rules) | AcrossAxes(forward=rules):
                effects = (rules[i](tangent, result, *args) for i, tangent in changing)
                return sum(effects, start=result.lift(0.0))
            case FiniteDifferences():
                effects = (self._through_call(node, i, tangent) for i, tangent in changing)
                return sum(effects, start=result.lift(0.0))
            case Piecewise() as piecewise:
                return self._forward_piecewise(piecewise, args, tangents, inward)
            case PiecewiseConstant():
                return None
            case refused:
                raise _no_derivative(refused)

    def _forward_piecewise(
        self,
        piecewise: Piecewise,
        args: list[Term],
        tangents: TangentsByNode,
        inward: TangentsByNode,
    ) -> Term:
        """Return the tangent of the branch that holds just beside the point."""
        condition = piecewise.condition(*args)
        first, second = piecewise.branches(*[tangents.get(arg.node, 0.0) for arg in args])
        at_point = where(condition, first, second)
        side = self._side(condition.node, inward)
        if side.node is condition.node:
            return at_point
        beside_point = where(side, first, second)
        if not piecewise.may_jump:
            return beside_point
        # The branch beside the point may be 0/0 at the point itself, which is why it is a branch.
        return where(np.isnan(beside_point), at_point, beside_point)

    # Reverse mode

    def _reverse(self, node: Node, index: int, cotangent: Term) -> Term | None:
        """Return what a node adds to the cotangent of one operand, or None if that is always 0."""
        result = self._term(node)
        args = [self._term(operand) for operand in operands_of(node)]
        match OPERATIONS[node.op].derivative:
            case Smooth() as smooth:
                share = smooth.partials[index](cotangent, result, *args)
                if index == 0 and smooth.is_steep_at_zero(*args):
                    return np.maximum(np.minimum(share, _INF_SURROGATE), -_INF_SURROGATE)
                return share
            case AcrossAxes(reverse=rules):
                return rules[index](cotangent, result, *args)
            case FiniteDifferences():
                return self._through_call(node, index, cotangent, is_reverse=True)
            case Piecewise() as piecewise:
                side = self._reverse_side(piecewise, args)
                alone = [cotangent if i == index else 0.0 for i in range(len(args))]
                return where(side, *piecewise.branches(*alone))
            case PiecewiseConstant():
                return None
            case refused:
                raise _no_derivative(refused)

    def _reverse_side(self, piecewise: Piecewise, args: list[Term]) -> Term:
        """Return where the first branch counts, by the same choice as `_forward_piecewise`."""
        condition = piecewise.condition(*args)
        side = self._side(condition.node, self._inward)
        if not piecewise.may_jump or side.node is condition.node:
            return side
        branches = piecewise.branches(*[self._inward.get(arg.node, 0.0) for arg in args])
        return where(np.isnan(where(side, *branches)), condition, side)

    # Both modes

    def _side(self, condition: Node, inward: TangentsByNode) -> Term:
        """Return the truth values of a condition just beside the point, in the inward direction."""
        if condition not in self._sides:
            side = self._term(condition)
            if condition.op in LOGIC:
                parts = [self._side(part, inward) for part in condition.args]
                side = side.apply(condition.op, *parts)
            elif condition.op in COMPARISONS and not inward.keys().isdisjoint(condition.args):
                side = self._break_ties(condition, inward)
            self._sides[condition] = side
        return self._sides[condition]

    def _break_ties(self, comparison: Node, inward: TangentsByNode) -> Term:
        """Return the comparison, made on the inward tangents where its two sides are equal."""
        at_point = self._term(comparison)
        left, right = (self._term(arg) for arg in comparison.args)
        left_tangent, right_tangent = (inward.get(arg, 0.0) for arg in comparison.args)
        is_tie = left == right
        # Unlike !=, this is false if a tangent is NaN.
        tangents_differ = (left_tangent < right_tangent) | (right_tangent < left_tangent)
        decided = is_tie & tangents_differ
        by_tangents = at_point.apply(comparison.op, left_tangent, right_tangent)
        return (decided & by_tangents) | (~decided & at_point)

    def _through_call(
        self, item: Node, index: int, change: Term, *, is_reverse: bool = False
    ) -> Term:
        """Return a change times the slope of one result of a Python function by one argument."""
        (call,) = item.args
        args = [self._term(arg) for arg in call.args]
        if isinstance(call.data, ElementwiseCall) and isinstance(call.data.function, SpecialSlope):
            return special_slope(call.data, index, *args) * change
        partial = self._partials.setdefault((call, index), NumericalPartial(call.data, index))
        if self._graph.patches == 1 or partial.is_local or not call.args[index].axes >= PATCH:
            slopes = change.apply("call", *args, data=partial, axes=call.axes)
            return change.apply("item", slopes, data=item.data) * change
        product = NumericalProduct(partial, item.data if is_reverse else None)
        effects = change.apply("call", *args, change, data=product, axes=call.axes)
        return change.apply("item", effects, data=0 if is_reverse else item.data)

    def _term(self, node: Node) -> Term:
        return Term(self._graph, node)


class _PendingCotangents:
    """The sums of what has so far been handed back to each node, in reverse mode."""

    def __init__(self) -> None:
        self._direct: dict[Node, Term] = {}
        # What a single number gets from each patch is kept apart, so that it is summed only once.
        self._by_patch: dict[Node, Term] = {}

    def __contains__(self, node: Node) -> bool:
        return node in self._direct or node in self._by_patch

    def add(self, node: Node, share: Term) -> None:
        self._direct[node] = self._direct.get(node, 0) + share

    def add_from_all_patches(self, node: Node, share: Term) -> None:
        self._by_patch[node] = self._by_patch.get(node, 0) + share

    def pop(self, node: Node) -> Term:
        """Return the whole cotangent of a node, after all nodes that use it have been visited."""
        if node not in self._by_patch:
            return self._direct.pop(node)
        return self._direct.pop(node, 0) + self._by_patch.pop(node).reduce("sum")


def fills_all_patches(output: Node, cotangent: Node) -> bool:
    """Whether an output is one number that goes to every patch, as a pool of larvae does.

    Its cotangent is then the sum of those of the patches.
    """
    return _is_broadcast(output, into=cotangent)


def _is_broadcast(node: Node, into: Node) -> bool:
    """Whether a node is one number for all patches, and meets one that has a number for each."""
    return into.axes >= PATCH and not node.axes >= PATCH


def has_branches(nodes: Sequence[Node]) -> bool:
    """Whether any of the nodes has a kink that depends on the state.

    The habitat and refuges branch too, but on fixed masks. Each node must follow its arguments.
    """
    dependent: set[Node] = set()
    for node in nodes:
        if node.is_input("state") or not dependent.isdisjoint(node.args):
            dependent.add(node)
    return any(map(has_kink, dependent))


def _slope_may_be_nan(node: Node) -> bool:
    """Whether the slope of the node depends on its operands, which may be NaN or infinite."""
    derivative = OPERATIONS[node.op].derivative
    if isinstance(derivative, Smooth):
        return not derivative.has_unit_slopes
    return isinstance(derivative, FiniteDifferences)


def _no_derivative(derivative: NotDifferentiable) -> ConfigurationError:
    return ConfigurationError(
        f"There is no derivative through {derivative.what}. "
        "For a model's means, use model.deterministic()."
    )
