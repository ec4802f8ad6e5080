"""Rewriting formulas so that their slopes are right at and near a density of zero.

Rules are often singular at zero as they are written, though not in what they mean. The chain rule
then subtracts numbers that are nearly equal. Three forms are rewritten before a derivative is
taken, and the steps of a model never are:

| Form                   | Example            | Near u = 0 it becomes                       |
|------------------------|--------------------|---------------------------------------------|
| 0/0                    | -expm1(-u) / u     | The ratio of the two mean slopes            |
| A difference that is 0 | 1 - exp(-u)        | u times the mean slope                      |
| 0 times a singular f   | u * exp(-u ** 0.1) | u times the limit of f, at zero only        |

A double zero, as in (u + expm1(-u)) / u ** 2, is cancelled twice. The inside of an untraced rule
cannot be rewritten. It is wrapped in `GuardedAtZero`. A parameter that a rule guards at 0 is
treated like a density (see `parameter_guards.py`).

`vanishing.py` recognizes the forms by their values. That only proposes a rewriting: the new formula
tests its conditions on the real numbers at each point, and is the old one where they fail.
"Near" is decided by the formula's own curvature (see `rays.py`), so the unit of density is free.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ecosim.compiler.finite_differences import GuardedAtZero
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import Node, ancestors, descendants, in_order
from ecosim.compiler.operations.table import OPERATIONS
from ecosim.compiler.parameter_guards import (
    Guards,
    as_exponentials,
    beyond_guard,
    guards_on_parameters,
)
from ecosim.compiler.rays import NEGLIGIBLE, Ray, is_elementwise, without_kink
from ecosim.compiler.rule_calls import RuleCall
from ecosim.compiler.terms import Term, where
from ecosim.compiler.vanishing import VANISHED, is_singular_at_zero, near_zero, singular_argument

# How many of the nearest parts of a formula are tried for u. A functional response has about ten.
# The limit keeps the work in proportion to the size of the program.
_NEAREST_PARTS = 24
# A factor counts as guarded up to this many operations after its guard, as in 1 - exp(-a * guard).
_GUARD_REACH = 4
# Four times the machine epsilon: the share of its terms that is left of a difference which is 0.
_ROUNDING_ERROR = 2.0**-50
# A guard may give a difference another value at 0 than beside it. So its new value must be the old
# one within this share of its terms. That allows for the rounding of (1 + u / k) ** k up to a k of
# a million.
_SAME_VALUE = 1e-9
# The operations whose result can be 0 by the cancellation of larger numbers.
_CANCELLING = ("add", "subtract", "log")

# An analysis takes many derivatives of one program. Its replacements last as long as its graph.
_REWRITTEN: WeakKeyDictionary[Graph, dict[tuple[Node, ...], dict[Node, Node]]] = WeakKeyDictionary()


def without_singularities(graph: Graph, outputs: Sequence[Node]) -> dict[Node, Node]:
    """Return equal nodes that keep their digits and slopes near zero, for those that need them.

    The keys are among the outputs and the nodes that they depend on.
    """
    known = _REWRITTEN.setdefault(graph, {})
    if tuple(outputs) not in known:
        known[tuple(outputs)] = _replacements(graph, ancestors(outputs))
    return known[tuple(outputs)]


def _replacements(graph: Graph, nodes: Sequence[Node]) -> dict[Node, Node]:
    with np.errstate(all="ignore"):
        guards = guards_on_parameters(nodes)
        if changed := as_exponentials(graph, nodes, guards):
            later = _replacements(graph, ancestors(changed.get(node, node) for node in nodes))
            return later | {old: later.get(new, new) for old, new in changed.items()}
        sources = {node for node in nodes if node.is_input("state")}.union(*guards.values())
        varying = descendants(sources, among=nodes)
        if not any(_may_be_irregular(node, varying) for node in nodes):
            return {}
        # The lost digits of a difference do harm only where something magnifies them again.
        if not is_singular_at_zero(nodes, sources):
            rewriting = _Rewriting(graph, varying, guards, differences=False)
            replacements = rewriting.of(nodes)
            if not rewriting.has_met_zero_over_zero:
                return replacements
        return _Rewriting(graph, varying, guards, differences=True).of(nodes)


class _Factored(NamedTuple):
    """A formula as u ** order times a cofactor, and where that form holds and is needed."""

    order: int
    cofactor: Term
    holds: Term


class _Rewriting:
    """One pass through a graph.

    `varying` holds its nodes that depend on the state, or on a parameter of one of the `guards`.
    """

    def __init__(
        self, graph: Graph, varying: Collection[Node], guards: Guards, *, differences: bool
    ) -> None:
        self._graph = graph
        self._varying = varying
        self._guards = guards
        self._differences = differences
        self.has_met_zero_over_zero = False
        #: For each node of the old graph, the one that takes its place.
        self._new: dict[Node, Node] = {}
        #: The old nodes that are products of quotients, as a new numerator and denominator.
        self._fractions: dict[Node, tuple[Term, Term]] = {}
        #: The old nodes that may be roots of something that vanishes, or that depend on one.
        self._rooted: set[Node] = set()
        #: For old nodes, the number of operations since a choice between two formulas.
        self._after_guard: dict[Node, float] = {}
        #: The new nodes that a rewriting has gone around. They no longer govern what follows them.
        self._bypassed: set[Node] = set()

    def of(self, nodes: Sequence[Node]) -> dict[Node, Node]:
        """Return the replacements of the nodes that change. Each must follow its arguments."""
        for node in nodes:
            self._new[node] = self._with_new_arguments(node)
            if node not in self._varying or not is_elementwise(node):
                continue
            if self._is_root(node) or not self._rooted.isdisjoint(node.args):
                self._rooted.add(node)
            nearest = min(self._after_guard.get(arg, math.inf) for arg in node.args)
            self._after_guard[node] = 0 if _is_guard(node, self._varying) else nearest + 1
            better = self._quotient(node) or self._difference(node) or self._product(node)
            if node in self._guards:
                better = beyond_guard(self._graph, self._new[node], self._guards[node])
            if better is not None:
                self._new[node] = better
        return {old: new for old, new in self._new.items() if new is not old}

    def _with_new_arguments(self, node: Node) -> Node:
        args = tuple(self._new[arg] for arg in node.args)
        data = GuardedAtZero(node.data) if _is_untraced_rule(node) else node.data
        if args == node.args and data is node.data:
            return node
        return self._graph.apply(node.op, *args, data=data, axes=node.axes)

    def _quotient(self, node: Node) -> Node | None:
        """Return a quotient of two things that vanish together with their common zero cancelled."""
        fraction = self._as_fraction(node)
        if fraction is None:
            return None
        parts = [part.node for part in fraction]
        trials, outside = self._nearest_parts(node)
        top, bottom = near_zero(parts, [[trial] for trial in trials], outside)
        vanishes = (abs(top) < VANISHED) & (abs(bottom) < VANISHED)
        for origin in itertools.compress(trials, vanishes):
            numerator, denominator = (self._factored(part, origin, outside) for part in parts)
            if numerator is None or denominator is None or numerator.order < denominator.order:
                continue
            ratio = numerator.cofactor / denominator.cofactor
            if numerator.order > denominator.order:
                ratio = ratio * self._term(origin)
            self._bypassed.update(Ray(self._graph, parts, [origin]).path)
            self.has_met_zero_over_zero = True
            return self._either(numerator.holds & denominator.holds, ratio, self._new[node])
        self._fractions[node] = fraction
        return None

    def _factored(self, part: Node, origin: Node, outside: Collection[Node]) -> _Factored | None:
        """Return a node that vanishes with the origin as the origin, or its square, times the rest.

        This is l'Hôpital's rule with mean slopes. It gives None for any other kind of zero.
        """
        unit_speed = [self._term(self._graph.constant(1))]
        vanishes = unit_speed[0].truth()
        for order in (1, 2):
            ray = Ray(self._graph, [part], [origin])
            at_zero = ray.values(0)
            if part not in at_zero:
                return None
            vanishes = vanishes & (at_zero[part] == 0)
            cofactor, is_straight = ray.mean_slope(part, unit_speed)
            slope = ray.slope_at_zero(part, unit_speed)
            if near_zero([slope.node], [[origin]], outside).all():
                return _Factored(order, cofactor, vanishes & is_straight)
            part = cofactor.node
        return None

    def _as_fraction(self, node: Node) -> tuple[Term, Term] | None:
        """Return a node as one numerator over a denominator that varies, if it has one.

        So a product such as (h / u) * (1 - exp(-u)) is seen to be 0/0 too.
        """
        args = [self._term(self._new[arg]) for arg in node.args]
        one = args[0].lift(1.0)
        first, *others = [
            self._fractions.get(old, (new, one)) for old, new in zip(node.args, args, strict=True)
        ]
        if node.op == "divide" and node.args[1] in self._varying:
            return first[0], first[1] * args[1]
        if node.op == "power" and node.args[1].constant == -1:
            return one, args[0]
        if self._fractions.keys().isdisjoint(node.args):
            return None
        match node.op:
            case "divide":
                self._fractions[node] = (first[0] / args[1], first[1])
            case "negative":
                self._fractions[node] = (-first[0], first[1])
            case "where":
                numerators, denominators = zip(*others, strict=True)
                self._fractions[node] = (where(args[0], *numerators), where(args[0], *denominators))
            case "multiply":
                return first[0] * others[0][0], first[1] * others[0][1]
        return None

    def _difference(self, node: Node) -> Node | None:
        """Return a difference of two things that meet at zero as the integral of its slope."""
        if not self._differences or node.op not in _CANCELLING:
            return None
        difference = self._new[node]
        if difference.op != node.op:
            return None
        term = difference.args[0]
        trials, outside = self._nearest_parts(node)
        # Two causes may have to vanish together, as in 1 - exp(-u) * exp(-v).
        groups = [*itertools.combinations(trials, 1), *itertools.combinations(trials, 2)]
        rest, size = near_zero([difference, term], groups, outside)
        cancels = (abs(rest) <= _ROUNDING_ERROR * abs(size)) & (abs(size) > VANISHED)
        # Beside a pole, a logarithm is far smaller than its argument too.
        for origins in itertools.compress(groups, cancels & (abs(size) < 1 / VANISHED)):
            ray = Ray(self._graph, [difference], origins)
            at_zero = ray.values(0)
            if difference not in at_zero:
                continue
            integral, is_straight = ray.mean_slope(difference, list(map(self._term, origins)))
            size_at_zero = abs(at_zero.get(term, self._term(term)))
            vanishes = abs(at_zero[difference]) <= _ROUNDING_ERROR * size_at_zero
            agrees = abs(integral - self._term(difference)) <= _SAME_VALUE * size_at_zero
            self._bypassed.update(ray.path)
            return self._either(vanishes & is_straight & agrees, integral, difference)
        return None

    def _product(self, node: Node) -> Node | None:
        """Return a product with the limit of one factor, where the other vanishes.

        The slope of u * f(u) at 0 is the limit of f.
        """
        product = self._new[node]
        if node.op not in ("multiply", "divide") or product.op != node.op:
            return None
        for side in (1, 0) if node.op == "multiply" else (1,):
            is_guarded = self._after_guard.get(node.args[side], math.inf) <= _GUARD_REACH
            is_rooted = node.args[side] in self._rooted
            if not (is_guarded or is_rooted):
                continue
            factor = product.args[side]
            other = product.args[1 - side]
            trials, outside = self._nearest_parts(node)
            (others,) = near_zero([other], [[trial] for trial in trials], outside)
            origins = list(itertools.compress(trials, abs(others) < VANISHED))
            limit = factor
            if is_guarded and node.op == "multiply":
                limit = self._beyond_guard(factor, other, origins, outside)
            if is_rooted:
                limit = self._without_roots(limit, other, origins)
            if limit is not factor:
                return self._graph.apply(node.op, other, limit)
        return None

    def _beyond_guard(
        self, factor: Node, other: Node, origins: Sequence[Node], outside: Collection[Node]
    ) -> Node:
        """Return a factor that follows its formula into zero, where a guard has another value."""
        if not origins:
            return factor
        groups = [[origin] for origin in origins]
        (beside,) = near_zero([factor], groups, outside)
        (at_zero,) = near_zero([factor], groups, outside, near=0.0)
        jumps = ~np.isclose(beside, at_zero) & (abs(beside) < 1 / VANISHED)
        for origin in itertools.compress(origins, jumps):
            limit = Ray(self._graph, [factor], [origin]).beside.get(factor)
            if limit is not None:
                return self._either((self._term(other) == 0) & np.isfinite(limit), limit, factor)
        return factor

    def _without_roots(self, factor: Node, other: Node, origins: Sequence[Node]) -> Node:
        """Return a factor that has its limit at a negligible density, if it is steep there.

        A root such as u ** 0.05 is far from 0 at any number that stands for "just above zero".
        """
        for origin in origins:
            ray = Ray(self._graph, [factor, other], [origin])
            at_zero = ray.values(0)
            has_root = any(OPERATIONS[node.op].is_power for node in ray.path)
            if not has_root or factor not in at_zero or other not in at_zero:
                continue
            limit = at_zero[factor]
            is_steep = ~np.isfinite(ray.slope_at_zero(factor, [limit.lift(1.0)]))
            # In sqrt(u) * sqrt(u), a limit of 0 would meet an infinite slope.
            is_regular = (at_zero[other] == 0) & (limit != 0) & np.isfinite(limit)
            is_negligible = abs(self._term(origin)) <= NEGLIGIBLE
            return self._either(is_steep & is_regular & is_negligible, limit, factor)
        return factor

    def _either(self, holds: Term, new: Term, old: Node) -> Node:
        """Return the new formula where its conditions hold, and the equal old one elsewhere."""
        return where(without_kink(holds), new, self._term(old)).node

    def _is_root(self, node: Node) -> bool:
        """Whether this may be a root of something that varies and can be 0."""
        if not OPERATIONS[node.op].is_power or singular_argument(node) not in self._varying:
            return False
        trials, outside = self._nearest_parts(node)
        leaves = [trial for trial in trials if trial in outside]
        (base,) = near_zero([self._new[node.args[0]]], [leaves], outside)
        return bool(abs(base[0]) < VANISHED)

    def _nearest_parts(self, node: Node) -> tuple[list[Node], set[Node]]:
        """Return the new nodes to try for u, the latest first, and those where the search ended."""
        parts = [node]
        ends = set()
        for part in parts:
            if len(parts) > _NEAREST_PARTS or not is_elementwise(part):
                ends.add(self._new[part])
                continue
            parts += [
                arg for arg in dict.fromkeys(part.args) if arg in self._varying and arg not in parts
            ]
        latest_first = reversed(in_order(parts[1:]))
        numbers = [
            self._new[part] for part in latest_first if not (part.boolean or part.op == "call")
        ]
        return [number for number in numbers if number not in self._bypassed], ends

    def _term(self, node: Node) -> Term:
        return Term(self._graph, node)


def _may_be_irregular(node: Node, varying: Collection[Node]) -> bool:
    """Whether the node can make any rewriting needed. Most programs have no such node."""
    is_singular = singular_argument(node) in varying
    return is_singular or _is_guard(node, varying) or _is_untraced_rule(node)


def _is_guard(node: Node, varying: Collection[Node]) -> bool:
    return node.op == "where" and node.args[0] in varying


def _is_untraced_rule(node: Node) -> bool:
    return isinstance(node.data, RuleCall)
