"""Where, within a step along a branch of one patch, a multiplier crosses the border of stability.

Each kind of crossing has a test function, whose sign changes there (Kuznetsov 2004).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from ecosim.analysis.bifurcation.patch_curve import CycleCurve, CyclePoint, CycleStep
from ecosim.basics.values import Array
from ecosim.numerics.continuation import correct

# Around a center a test is 0 all along, and signs that differ within this are rounding errors.
_NEGLIGIBLE_TEST = 1e-9
# Stands for a test of exactly 0, which then counts for one of the two steps that meet there.
_TINY_TEST = 1e-300

# The corrector is singular at a branch point, so a crossing is never corrected itself. It is
# interpolated between points at these offsets from its estimate, in units of the spacing.
_OFFSETS = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])
# At least this many of those points must have been corrected, which gives a cubic.
_FEWEST_POINTS = 4
# The spacing starts at this share of the step, so that the points span half of the step.
_FIRST_SPACING = 0.1
# Once the crossing lies among the points, the spacing shrinks by this factor. The new points then
# span one old spacing.
_REFINEMENT = 5
# If too few points could be corrected, the spacing shrinks by this factor, which brings them nearer
# to the estimate.
_RETREAT = 3
# A good estimate needs two rounds. The rest allow for retreats and for a poor first estimate.
_MOST_ROUNDS = 8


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
    #: How far along the step it lies, from 0 to 1.
    share: float
    position: Array


def crossings(curve: CycleCurve, step: CycleStep) -> list[Crossing]:
    """The crossings within a step, in their order along it."""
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
            crossing = _locate(curve, step, kind, share=before / (before - after))
            if crossing is not None:
                located.append(crossing)
    return sorted(located, key=lambda crossing: crossing.share)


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


def _locate(
    curve: CycleCurve, step: CycleStep, kind: CrossingKind, share: float
) -> Crossing | None:
    """Refine a first estimate of the share, by polynomials through ever closer points around it.

    It stops once the root lies between the two middle points at a refined spacing, or else after
    `_MOST_ROUNDS`, with its last estimate. It gives None for two real multipliers whose product
    passes 1, which is no bifurcation.
    """
    spacing = _FIRST_SPACING
    for _ in range(_MOST_ROUNDS):
        points = _points_around(curve, step, share, spacing)
        if len(points) < _FEWEST_POINTS:
            spacing /= _RETREAT
            continue
        offsets = np.array(list(points))
        root = _nearest_root(offsets, [crossing_test(kind, point) for point in points.values()])
        share = float(np.clip(share + spacing * root, 0, 1))

        lies_in_the_middle = abs(root) < abs(_OFFSETS).min()
        if lies_in_the_middle and spacing < _FIRST_SPACING:
            neighbors = [points[offset] for offset in sorted(points, key=abs)[:2]]
            if kind is CrossingKind.COMPLEX_PAIR and not all(map(_has_complex_pair, neighbors)):
                return None
            positions = np.array([point.position for point in points.values()])
            return Crossing(kind, share, _lagrange_weights(offsets, root) @ positions)
        if abs(root) < _OFFSETS[-2:].mean():
            spacing /= _REFINEMENT
    return Crossing(kind, share, step.interpolate(share))


def _points_around(
    curve: CycleCurve, step: CycleStep, share: float, spacing: float
) -> dict[float, CyclePoint]:
    """The points of the curve around a share of the step that can be corrected, by offset."""
    points = {}
    for offset in _OFFSETS.tolist():
        point = correct(curve, step.interpolate(share + spacing * offset), step.chord)
        if point is not None:
            points[offset] = point
    return points


def _nearest_root(offsets: Array, values: list[float]) -> float:
    """The real part of the root nearest to 0 of the polynomial through these values."""
    roots: Array = Polynomial.fit(offsets, values, len(offsets) - 1).trim().roots()
    if not roots.size:
        return 0.0  # The values are all equal, so the estimate stays where it is.
    return float(roots[np.argmin(abs(roots))].real)


def _lagrange_weights(offsets: Array, at: float) -> Array:
    """The weights with which values at the offsets give their polynomial at another offset."""
    return np.linalg.solve(np.vander(offsets).T, np.vander([at], len(offsets))[0])


def _has_complex_pair(point: CyclePoint) -> bool:
    """Whether the pair of multipliers that is nearest to crossing is a complex one."""
    multipliers = point.linearization.multipliers
    nearest = np.argmin(abs(_factors(CrossingKind.COMPLEX_PAIR, point)))
    first_of_pairs, _ = _pairs(len(multipliers))
    return bool(multipliers[first_of_pairs[nearest]].imag)
