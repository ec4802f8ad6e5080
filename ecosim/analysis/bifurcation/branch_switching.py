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
# A second point lies this many times as far, to show how the parameter grows with the distance.
_FARTHER = 10
# The parameter moves in proportion to the distance at a transcritical point, and to its square at
# a pitchfork. So the nearer point has moved by 0.1 or by 0.01 of the farther, and this parts them.
_LEAST_LINEAR_RATIO = 0.04
# At the nearer point, a change of the parameter's share under this is the corrector's error.
_NEAR_NOISE = 1e-12
# At the farther point the limit is 100 times that, since a pitchfork has moved 100 times as much.
_FAR_NOISE = 1e-10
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
    kind = None
    seeds: list[BranchSeed] = []
    for direction in (away, -away):
        near = correct(curve, position + SIDESTEP * direction, direction)
        if near is None or _has_negative_density(curve, near.position):
            continue
        far = correct(curve, position + _FARTHER * SIDESTEP * direction, direction)
        near_shift = abs(near.position[-1] - position[-1])
        far_shift = 0.0 if far is None else abs(far.position[-1] - position[-1])
        # On a line of equilibria both points are off by the same amount, the error of the position.
        moves = far is not None and abs(far_shift - near_shift) > _FAR_NOISE
        if moves:
            is_linear = near_shift > _LEAST_LINEAR_RATIO * far_shift
            kind = "transcritical" if is_linear else "pitchfork"
        elif not seeds:
            kind = "degenerate"
        if moves or near_shift > _NEAR_NOISE:
            start = np.where(abs(near.position) < _POSITION_NOISE, 0.0, near.position)
            seeds.append(BranchSeed(start, direction, origin=position))
    return BranchSwitch(kind, seeds)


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
