"""Stepping from a branch point of one patch onto the other branch through it (Keller 1977).

At a branch point the Jacobian has a second null vector besides the tangent. The corrector is
started a little way along that, in the plane perpendicular to it, which the old branch misses.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ecosim.analysis.bifurcation.patch_curve import CycleCurve
from ecosim.basics.values import Array
from ecosim.numerics.continuation import correct

#: The distance from a branch point at which the other branch is taken up. Nearer, the corrector is
#: too close to singular. Farther, the next bifurcation might be skipped.
SIDESTEP = 1e-4
# Further points at these distances show which way the parameter moves. The first mostly does. But
# under crowding such as 1 / (1 + n^8), it moves only by the eighth power of the distance.
_FARTHER = 10 * SIDESTEP * 2.0 ** np.arange(10)
# At the nearest point, a change of the parameter's share under this is the corrector's error.
_NEAR_NOISE = 1e-12
# Farther off the limit is 100 times that, since a pitchfork has moved 100 times as much.
_FAR_NOISE = 1e-10
# A share that has stood still and then moves by more than this has passed the end of a line of
# equilibria. Up to the 13th power of the distance, a smooth branch gains less in one doubling.
_SUDDEN_SHIFT = 1e-6
# An entry of the null vector under this is the SVD's rounding error where a population is absent.
_DIRECTION_NOISE = 1e-9
# An entry of the corrected position under this is rounding error too, and is set to 0.
_POSITION_NOISE = 1e-13
# Stands for an infinite slope, which the SVD would refuse.
_HUGE_SLOPE = 1e30


@dataclass(frozen=True)
class BranchSeed:
    """A position near a branch that has yet to be followed, and the direction to go in."""

    position: Array
    direction: Array
    #: The bifurcation from which it leads away. Without one, it is followed both ways.
    origin: Array | None = None


@dataclass(frozen=True)
class BranchSwitch:
    """`kind` is "transcritical", "pitchfork", or "degenerate" if the parameter does not move.

    It is None if no other branch was found, as where the model has no derivative.
    """

    kind: str | None
    seeds: list[BranchSeed]


def switch_branch(curve: CycleCurve, position: Array, tangent: Array) -> BranchSwitch:
    """Find both halves of the branch that crosses the one with this tangent, and name the point."""
    away = _other_null_vector(curve, position, tangent)
    shifts = []
    seeds = []
    for direction in (away, -away):
        near = correct(curve, position + SIDESTEP * direction, direction)
        if near is None or _has_negative_density(curve, near.position):
            continue
        shift = _parameter_shift(curve, position, near.position, direction)
        shifts.append(shift)
        if shift or abs(near.position[-1] - position[-1]) > _NEAR_NOISE:
            start = np.where(abs(near.position) < _POSITION_NOISE, 0.0, near.position)
            seeds.append(BranchSeed(start, direction, origin=position))
    return BranchSwitch(_kind(shifts), seeds)


def _parameter_shift(curve: CycleCurve, origin: Array, near: Array, direction: Array) -> float:
    """The first change of the parameter's share onward from `near`. On a line of equilibria, 0."""
    noise = _FAR_NOISE
    # Small values are known more exactly, but 0 only as well as the model's other rates.
    if abs(near[-1]) > _FAR_NOISE:
        noise *= curve.coordinates.span_share(origin)
    for distance in _FARTHER:
        far = correct(curve, near + distance * direction, direction)
        if far is None:
            # The whole branch may be shorter than the first distance.
            return float(near[-1] - origin[-1]) if distance == _FARTHER[0] else 0.0
        shift = float(far.position[-1] - near[-1])
        if abs(shift) > noise:
            return shift if distance == _FARTHER[0] or abs(shift) < _SUDDEN_SHIFT else 0.0
    return 0.0


def _kind(shifts: list[float]) -> str | None:
    """The name of a branch point, from the shifts along the feasible halves of the other branch."""
    if not shifts:
        return None
    if not any(shifts):
        return "degenerate"
    is_on_one_side = len(shifts) == 2 and shifts[0] * shifts[1] > 0
    return "pitchfork" if is_on_one_side else "transcritical"


def _has_negative_density(curve: CycleCurve, position: Array) -> bool:
    entries = curve.coordinates.entries(curve.with_exact_zeros(position))
    return bool((entries[~curve.map.signed] < 0).any())


def _other_null_vector(curve: CycleCurve, position: Array, tangent: Array) -> Array:
    """The unit vector perpendicular to the tangent along which the equations change least."""
    matrix = curve.linearize(position).matrix
    matrix = np.nan_to_num(matrix, posinf=_HUGE_SLOPE, neginf=-_HUGE_SLOPE)
    perpendicular = null_space(tangent[None])
    _, _, right_vectors = np.linalg.svd(matrix @ perpendicular)
    null_vector = perpendicular @ right_vectors[-1]
    return np.where(abs(null_vector) < _DIRECTION_NOISE, 0.0, null_vector)
