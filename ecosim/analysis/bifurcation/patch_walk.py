"""Following a branch of one patch in one direction, and finding out why it ends.

The continuation in `numerics/` takes the smooth pieces. Where it stops, the rule has a kink or a
jump. A branch goes on around a kink, at any angle, and ends at a jump. It also ends where a plain
step of the model no longer returns its states, as when a density would be negative.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ecosim.analysis.bifurcation.branch_switching import SIDESTEP
from ecosim.analysis.bifurcation.patch_curve import (
    FAR_COORDINATE,
    CycleCurve,
    CyclePoint,
    CycleStep,
    curve_of,
)
from ecosim.basics.values import Array
from ecosim.numerics.continuation import (
    CurveStep,
    beyond_corner,
    correct,
    follow,
    narrow,
    parameter_axis,
)
from ecosim.numerics.eigenvalues import finite_slopes

# A walk is cut off at this many points, which bounds the time for one that winds without end.
_MOST_POINTS = 3000
# A closed loop takes more steps than this, since each turns by about 11 degrees at most.
_FEWEST_STEPS_OF_A_LOOP = 20
# The halves of a cycle have merged if a step leaves no more than this share of their difference.
_MERGED_SHARE = 1e-6
# The edge of the possible states is located to the tolerance of the corrector.
_EDGE_ACCURACY = 1e-10
# Far out, a branch has reached its asymptote if the parameter's share changes by less than this
# while a density grows e-fold. What is left of that change is of the same order.
_ASYMPTOTIC_SPEED = 5e-9
# Rounding of the parameter may stop the continuation before that. This speed is then low enough.
_NEARLY_ASYMPTOTIC_SPEED = 1e-6
# At this coordinate a density is 1e130 times its scale, and its square is about to overflow.
_LARGEST_COORDINATE = 300
# At this distance beyond its end, a branch of a smooth model would be off by the distance squared.
# If it is off by more than this share of the distance, the rule has a kink or a jump.
_LEAST_KINK = 1e-2


class WalkEnd(Enum):
    END_OF_RANGE = auto()
    #: It has come back to its start.
    LOOP = auto()
    #: A cycle is about to shrink onto one of half its period. Beyond that it repeats itself.
    HALVED_PERIOD = auto()
    #: It has met a jump in a rule, or the edge of the possible states.
    BORDER = auto()
    INFINITY = auto()
    #: The branch goes on, but could not be followed.
    LOST = auto()


@dataclass(frozen=True)
class Walk:
    """A branch from a `start` in one direction.

    A step that is a jump leads around a corner, or up to the end.
    """

    start: CyclePoint
    steps: list[CycleStep]
    end: WalkEnd
    #: If the last step was cut short where the branch ends, this is the whole of it.
    overshoot: CycleStep | None = None

    @property
    def points(self) -> list[CyclePoint]:
        return [self.start, *(step.end for step in self.steps)]

    @property
    def last(self) -> CyclePoint:
        return self.steps[-1].end if self.steps else self.start

    @property
    def is_vertical(self) -> bool:
        """Whether the parameter has stood still all along, as on a line of equilibria."""
        shares = [point.position[-1] for point in self.points]
        return bool(np.ptp(shares) < curve_of(self.start).resolution)

    def paths(self) -> list[tuple[CycleCurve, Array]]:
        """For each piece of the walk, its curve and its positions in rows."""
        return [
            (curve, np.array([point.position for point in points]))
            for curve, points in itertools.groupby(self.points, key=curve_of)
        ]


def walk_from(start: CyclePoint) -> Walk:
    """Follow the branch from a point in the direction of its tangent, as far as it goes."""
    walk = _walk(start)
    if walk.end is WalkEnd.LOST and _is_asymptotic(walk.last, _NEARLY_ASYMPTOTIC_SPEED):
        walk = replace(walk, end=WalkEnd.INFINITY)
    if walk.end in (WalkEnd.BORDER, WalkEnd.INFINITY, WalkEnd.LOST):
        # What happens right on an end of the range, such as a capacity of 0, is not within it.
        if _is_at_end_of_range(walk.last):
            walk = replace(walk, end=WalkEnd.END_OF_RANGE)
    return walk


def _walk(start: CyclePoint) -> Walk:
    steps: list[CycleStep] = []
    point = start
    while True:
        curve = curve_of(point)
        for step in follow(curve, point, first_step=2 * SIDESTEP):
            if step.is_jump:
                break
            if _halves_its_period(step):
                return Walk(start, steps, WalkEnd.HALVED_PERIOD)
            if not curve.holds_orbit(step.end.position):
                inside, end = _cut_short(step)
                return Walk(start, [*steps, inside], end, overshoot=step)
            steps.append(step)
            point = step.end
            reason = _reason_to_stop(start, step, len(steps))
            if reason is not None:
                return Walk(start, steps, reason)

        approach = _approach(start, steps, point)
        onward = [] if _is_at_end_of_range(point) else _points_beyond(approach)
        if len(onward) != 1 or len(steps) >= _MOST_POINTS:
            return Walk(start, [*steps, approach], _end_at_corner(start, approach.end))
        point = onward[0]
        steps += [approach, CurveStep(approach.end, point, is_jump=True)]


def _reason_to_stop(start: CyclePoint, step: CycleStep, count: int) -> WalkEnd | None:
    """Why a walk should end after this step, which is its `count`-th, or None if it goes on."""
    curve = curve_of(step.end)
    is_far_enough = count > _FEWEST_STEPS_OF_A_LOOP
    if is_far_enough and step.holds(curve, start.position):
        return WalkEnd.LOOP
    if _is_asymptotic(step.end, _ASYMPTOTIC_SPEED):
        return WalkEnd.INFINITY
    if count >= _MOST_POINTS or abs(step.end.position).max() > _LARGEST_COORDINATE:
        return WalkEnd.LOST
    return None


def _is_asymptotic(point: CyclePoint, speed: float) -> bool:
    """Whether a density is far out and growing, while the parameter moves at less than `speed`."""
    is_far = abs(point.position) > FAR_COORDINATE
    is_growing = point.position * point.tangent > 0
    return bool((is_far & is_growing).any() and abs(point.tangent[-1]) < speed)


def _is_at_end_of_range(point: CyclePoint) -> bool:
    share = point.position[-1]
    return bool(min(share, 1 - share) < curve_of(point).resolution)


def _cut_short(step: CycleStep) -> tuple[CycleStep, WalkEnd]:
    """The part of a step that lies within the range and the possible states, and what ends it."""
    curve = curve_of(step.start)
    share = step.end.position[-1]
    if not 0 <= share <= 1 and step.chord[-1]:
        remaining = np.clip(share, 0, 1) - step.start.position[-1]
        guess = step.start.position + step.chord * remaining / step.chord[-1]
        last = correct(curve, guess, np.sign(step.chord[-1]) * parameter_axis(len(guess)))
        if last is not None and curve.holds_orbit(last.position):
            return replace(step, end=last), WalkEnd.END_OF_RANGE

    if curve.is_feasible(step.end.position):
        # The model can be in that state, and yet does not stay in it.
        return CurveStep(step.start, step.start, is_jump=True), WalkEnd.LOST
    edge = narrow(curve, step, lambda point: not curve.is_feasible(point.position), _EDGE_ACCURACY)
    last = replace(edge.start, position=curve.with_exact_zeros(edge.start.position))
    return replace(step, end=last), WalkEnd.BORDER


def _approach(start: CyclePoint, steps: list[CycleStep], corner: CyclePoint) -> CycleStep:
    """Take the ever shorter steps toward a corner off the list, and return one in their place.

    Finite differences reach across the corner from there. So the corner gets the derivatives of the
    last point that is clear of it.
    """
    resolution = curve_of(corner).resolution
    while steps and not steps[-1].is_jump:
        if np.linalg.norm(steps[-1].end.position - corner.position) > resolution:
            break
        steps.pop()
    clear = steps[-1].end if steps else start
    return CurveStep(clear, replace(clear, position=corner.position), is_jump=True)


def _points_beyond(approach: CycleStep) -> list[CyclePoint]:
    """The first points of the pieces that go on from a corner, where others may be absent."""
    corner = approach.end
    curve = curve_of(corner).unpinned()
    points = []
    for point in beyond_corner(curve, corner.position, corner.tangent, curve.resolution):
        position = curve.with_exact_zeros(point.position)
        on_face = correct(curve.on_face_of(position), position, point.tangent)
        if on_face is not None and curve.holds_orbit(on_face.position):
            points.append(on_face)
    return points


def _end_at_corner(start: CyclePoint, corner: CyclePoint) -> WalkEnd:
    """Tell a branch that the model ends from one that the continuation has merely lost."""
    curve = curve_of(corner)
    ahead = corner.position + curve.resolution * corner.tangent
    # The slopes at the corner may be infinite, as for a square root, and hide the distance.
    distances = [curve.distance(ahead, point.linearization) for point in (start, corner)]
    is_smooth = all(distance < _LEAST_KINK * curve.resolution for distance in distances)
    # Where the states beyond form a continuum, only the slopes show the kink.
    slopes = finite_slopes(corner.linearization.matrix)
    slopes_ahead = finite_slopes(curve.linearize(ahead).matrix)
    is_smooth &= bool(abs(slopes_ahead - slopes).max() <= _LEAST_KINK * abs(slopes).max())
    return WalkEnd.LOST if is_smooth and curve.is_feasible(ahead) else WalkEnd.BORDER


def halves(curve: CycleCurve, position: Array) -> list[Array]:
    """The coordinates `[row, visit]` of the first and of the second half of a cycle."""
    return np.split(curve.coordinates.entries(position), 2, axis=1)


def _halves_its_period(step: CycleStep) -> bool:
    curve = curve_of(step.start)
    if curve.period(step.start.position) % 2:
        return False
    before = np.subtract(*halves(curve, step.start.position))
    after = np.subtract(*halves(curve, step.end.position))
    return bool(np.vdot(before, after) <= _MERGED_SHARE * np.vdot(before, before))
