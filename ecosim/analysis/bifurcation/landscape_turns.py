"""Points at which the parameter turns back along a landscape's branch: folds and pitchforks.

At both, the Jacobian J has an eigenvalue 1. At a fold, dF/dp is not in the range of J - I. At a
pitchfork, as at any branch point, it is (Keller 1977). A bordered system tells which holds, even if
that eigenvalue is not the leading one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ecosim.analysis.bifurcation.landscape_curve import (
    LandscapeCurve,
    LandscapePoint,
    LandscapeStep,
)
from ecosim.analysis.bifurcation.landscape_family import SteadyPoint
from ecosim.analysis.equilibrium.landscape_search import TRACE, row_units
from ecosim.numerics.continuation import CurveStep, correct, parameter_axis

# A turn is located to this share of its step. The error of the value is about the square of that.
_TURN_ACCURACY = 1e-6
# A point at which the corrector fails is approached by so many halvings, to a thousandth of a step.
_APPROACHES = 10
# Only the sign and the rough size of the test function count.
_TEST_TOLERANCE = 1e-6
# The test function has its pole at the turn if it has grown so many times. At a located pitchfork
# it has grown by hundreds or more, and at a fold that only lies near a branch point hardly at all.
_GROWTH_AT_A_POLE = 10
# A density has vanished if a step leaves under this share of it. Around a fold, even a far tail
# changes much less.
_EMPTIED = 1e-4

# Newton's method finds a double root to the square root of its tolerance, so the eigenvalue there
# is off by about 1e-6. This leaves room for a sharp fold.
_AT_A_TURN = 1e-4
# Around a possible turn, the curve is probed where a density differs by this share of its scale.
# A turn that lies outside the range by about the square of that still counts as on its end.
_PROBE = 1e-3
# A probe has left the end of the range if it is further from it than rounding could take it. If it
# is further than the probe's own length, it has reached another branch.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class BranchTurn:
    point: SteadyPoint
    #: "fold", "pitchfork" or "transcritical".
    kind: str


def locate_turn(curve: LandscapeCurve, step: LandscapeStep) -> BranchTurn:
    """Find and name the point within a step at which the parameter turns back."""
    turn = _slowest_point(curve, step)
    if _empties_a_patch(step):
        return BranchTurn(turn.linearization.point, "transcritical")
    kind = "pitchfork" if _is_branch_point(step, turn) else "fold"
    return BranchTurn(turn.linearization.point, kind)


def turn_at_end_of_range(curve: LandscapeCurve, end: SteadyPoint) -> str:
    """The kind of turn that lies right on an end of the range, or "" if there is none.

    No step passes such a turn. But the curve then comes back into the range on both sides of it.
    """
    if abs(end.eigenvalue - 1) > _AT_A_TURN:
        return ""
    position = curve.position_of(end)
    middle = correct(curve, position, parameter_axis(len(position)))
    if middle is None or not middle.tangent[:-1].any():
        return ""
    entries = middle.tangent[:-1] / abs(middle.tangent[:-1]).max()
    offset = np.append(_PROBE * curve.coordinates.weight * entries, 0.0)
    sides = []
    for change in (-offset, offset):
        side = correct(curve, curve.move(position, change), offset)
        if side is None or not _ROUNDING < abs(side.position[-1] - position[-1]) < _PROBE:
            return ""
        sides.append(side)
    step = CurveStep(sides[0], sides[1], is_jump=False)
    if not step.turns_back:
        return ""
    return locate_turn(curve, step).kind


class _CorrectorFailedError(Exception):
    """Ends a search along a step. Its argument is the share of the step that failed."""


def _slowest_point(curve: LandscapeCurve, step: LandscapeStep) -> LandscapePoint:
    """The point within a step at which the parameter stands still, by Brent's method.

    The corrector may fail right beside a pitchfork. This is then the nearest point that it finds.
    """
    points = {0.0: step.start, 1.0: step.end}

    def parameter_speed(share: float) -> float:
        if share not in points:
            point = correct(curve, step.interpolate(share), step.chord)
            if point is None:
                raise _CorrectorFailedError(share)
            points[share] = point
        return float(points[share].tangent[-1])

    try:
        brentq(parameter_speed, 0.0, 1.0, xtol=_TURN_ACCURACY, disp=False)
    except _CorrectorFailedError as failure:
        (failed,) = failure.args
        reached = min(points, key=lambda share: abs(share - failed))
        for _ in range(_APPROACHES):
            middle = (reached + failed) / 2
            try:
                parameter_speed(middle)
                reached = middle
            except _CorrectorFailedError:
                failed = middle
    return min(points.values(), key=lambda point: abs(point.tangent[-1]))


def _empties_a_patch(step: LandscapeStep) -> bool:
    """Whether the step has left a stable branch for one that lacks a population in some patch.

    At the top of a river, the two meet at so sharp an angle that it looks like a fold.
    """
    before = step.start.linearization.point
    after = step.end.linearization.point
    traces = TRACE * row_units(before.state)
    is_emptied = (before.state > traces) & (abs(after.state) < _EMPTIED * before.state)
    return before.is_attracting and bool(is_emptied.any())


def _is_branch_point(step: LandscapeStep, turn: LandscapePoint) -> bool:
    """Whether dF/dp is in the range of J - I at the turn within this step.

    At the turn, the curve runs along the null vector v of J - I. Let w be the left null vector.
    Any solution of (J - I) x + q dF/dp = v then has q = w.v / w.dF/dp. So q is smooth at a fold,
    and changes its sign through a pole at a branch point. That needs no threshold for "zero", which
    would depend on how many of the patches take part.
    """
    right_side = np.append(turn.tangent[:-1], 0.0)[None]

    def test_function(point: LandscapePoint) -> float:
        solver = point.linearization.bordered(point.tangent)
        return float(solver.solve(right_side, _TEST_TOLERANCE).x[0, -1])

    before = test_function(step.start)
    after = test_function(step.end)
    if not before * after < 0:
        return False
    # The sign may also have changed through 0, or elsewhere. Right on the pole the result is NaN.
    return not abs(test_function(turn)) < _GROWTH_AT_A_POLE * min(abs(before), abs(after))
