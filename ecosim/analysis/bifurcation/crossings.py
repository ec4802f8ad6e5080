"""Where, within a step along a branch of one patch, a multiplier crosses the border of stability.

Each kind of crossing has a test function, whose sign changes there (Kuznetsov 2004). Bisection
along the step locates that change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache

import numpy as np

from ecosim.analysis.bifurcation.patch_curve import CyclePoint, CycleStep, curve_of
from ecosim.basics.values import Array
from ecosim.numerics.continuation import narrow

# Around a center a test is 0 all along, and signs that differ within this are rounding errors.
_NEGLIGIBLE_TEST = 1e-9
# Stands for a test of exactly 0, which then counts for one of the two steps that meet there.
_TINY_TEST = 1e-300
# Bisection stops at this share of the step. The secant through what is left is off by its square.
_BISECTED_SHARE = 1e-5


class CrossingKind(Enum):
    #: A multiplier passes 1, or an eigenvalue of a flow passes 0.
    PLUS_ONE = auto()
    #: A multiplier passes -1.
    MINUS_ONE = auto()
    #: Two complex multipliers pass the unit circle, or two eigenvalues the imaginary axis.
    COMPLEX_PAIR = auto()


@dataclass(frozen=True)
class Crossing:
    kind: CrossingKind
    point: CyclePoint


def crossings(step: CycleStep) -> list[Crossing]:
    """The crossings within a step, in their order along it."""
    curve = curve_of(step.start)
    if np.isnan([point.linearization.multipliers for point in (step.start, step.end)]).any():
        return []
    located = []
    for kind in CrossingKind:
        if kind is CrossingKind.MINUS_ONE and curve.map.is_flow:
            continue
        if kind is CrossingKind.COMPLEX_PAIR and curve.map.size == 1:
            continue
        before = crossing_test(kind, step.start)
        after = crossing_test(kind, step.end)
        if before * after < 0 and max(abs(before), abs(after)) > _NEGLIGIBLE_TEST:
            located.append(Crossing(kind, _locate(step, kind)))
    return sorted(located, key=lambda crossing: crossing.point.position @ step.chord)


def _factors(kind: CrossingKind, point: CyclePoint) -> Array:
    """Numbers of which one is 0 at a crossing of this kind: one for each multiplier, or pair."""
    values = point.linearization.finite_multipliers
    is_flow = point.linearization.is_flow
    if kind is CrossingKind.PLUS_ONE:
        return values if is_flow else values - 1
    if kind is CrossingKind.MINUS_ONE:
        return values + 1
    first, second = _pairs(len(values))
    if is_flow:
        return values[first] + values[second]
    return values[first] * values[second] - 1


@cache
def _pairs(count: int) -> tuple[Array, ...]:
    """The indices of the first and of the second member of each pair among `count` items."""
    return np.triu_indices(count, 1)


def crossing_test(kind: CrossingKind, point: CyclePoint) -> float:
    """The size of the smallest factor, with the sign of their product.

    The product is the textbook test function, but may overflow. This has the same zeros and signs.
    """
    factors = _factors(kind, point)
    sizes = abs(factors)
    smallest = sizes.min()
    if smallest == 0:
        return _TINY_TEST
    return math.copysign(smallest, (factors / sizes).prod().real)


def _locate(step: CycleStep, kind: CrossingKind) -> CyclePoint:
    """The point within a step at which the test function of this kind changes its sign."""
    before = crossing_test(kind, step.start)

    def has_changed(point: CyclePoint) -> bool:
        return (crossing_test(kind, point) > 0) != (before > 0)

    curve = curve_of(step.start)
    step = narrow(curve, step, has_changed, _BISECTED_SHARE * step.length)
    # At the low end of a range that covers decades, that may still be longer than the value itself.
    span = curve.coordinates.span_share(step.start.position)
    step = narrow(curve, step, has_changed, _BISECTED_SHARE * span)
    first = crossing_test(kind, step.start)
    share = first / (first - crossing_test(kind, step.end))
    return replace(step.start, position=step.start.position + share * step.chord)


def has_complex_pair(point: CyclePoint) -> bool:
    """Whether the pair of multipliers that is nearest to crossing is a complex one.

    Two real multipliers whose product passes 1 make no bifurcation.
    """
    multipliers = point.linearization.multipliers
    nearest = np.argmin(abs(_factors(CrossingKind.COMPLEX_PAIR, point)))
    first_of_pairs, _ = _pairs(len(multipliers))
    return bool(multipliers[first_of_pairs[nearest]].imag)
