"""Locating and naming the bifurcations of a landscape, from its leading eigenvalue alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from ecosim.analysis.bifurcation.landscape_curve import (
    LONGEST_PARAMETER_STEP,
    LandscapeCurve,
    LandscapePoint,
    LandscapeStep,
)
from ecosim.analysis.bifurcation.landscape_family import LandscapeFamily, SteadyPoint
from ecosim.analysis.equilibrium.landscape_search import row_units, try_trajectory
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import rare_growth
from ecosim.numerics.continuation import correct, narrow
from ecosim.numerics.eigenvalues import is_complex

# A bifurcation is located to this share of the range's span, which is just under 1e-7.
_RESOLUTION = LONGEST_PARAMETER_STEP / 2**18


# Two states lie on one branch if no population differs by more than this share of its size.
_CONTINUOUS = 0.15
# At a located bifurcation of a smooth model, the spectral radius is within this of 1. If it is
# farther, it has jumped at a kink.
_CRITICAL = 1e-3
# Toward a fold the radius rises like a square root, so at a located fold it is only within this of
# 1.
_NEAR_A_FOLD = 1e-2
# A peak of the radius has touched 1 if it is refined to within this. The limit is the tightest,
# because no change of stability confirms such a point.
_TOUCHING = 1e-4
# The radius is that near to 1 all along in a slow model, and where a tiny inflow rounds off the
# peak. So only this share of the gap at the neighboring points may be left.
_GAP_LEFT = 0.1
# A peak of the radius can reach 1 only if it rises by enough. With straight sides and steps that
# at most double, it lies under this many of its last rises above the highest point.
_RISES_TO_THE_PEAK = 3
# A population is vanishing if it is under this share of its largest size on the branch.
_VANISHING = 1e-3
# A patch is empty if it has under this share of the variable's largest density. Dispersal leaves
# traces, so an exact 0 cannot be asked for.
_EMPTY = 1e-2
# A disturbance concerns a patch if it is over this share of its own peak there, and no mere tail.
_CONCERNED = 0.5
# A state is moved by this share to see how its eigenvalue changes. That shows far above the error
# of the eigenvalue, while the second order is still small.
_PROBE = 1e-2
# A smaller rise of the radius in such a probe may be the error of the eigenvalue.
_LEAST_RISE = 1e-9
# A line of steady states is followed from the probe through this many doublings of the distance.
# That reaches 1e13 times the start, so that crowding shows even after a start from one founder.
_DOUBLINGS = 50
# Along such a line, the corrector's error moves the parameter by less than this share of its span.
_STANDING_STILL = 1e-8
# A parameter that has stood still and then moves by this share has passed the end of the line. Up
# to the 13th power of the distance, a smooth branch gains less in one doubling.
_SUDDEN_SHIFT = 1e-4


@dataclass(frozen=True)
class BranchChange:
    """The last point before a branch changes, and the steady state just beyond, if there is one."""

    before: SteadyPoint
    after: SteadyPoint | None
    #: For each variable, the largest total that it has had on the branch.
    sizes: Array
    family: LandscapeFamily

    @cached_property
    def is_continuous(self) -> bool:
        """Whether the state beyond is the same branch, or one that meets it, without a jump."""
        if self.after is None or not self.is_near:
            return False
        # A population that appears or vanishes in between has no size to measure a jump against.
        if not self.after.has_populations_of(self.before):
            return self._is_invasion or self._is_onset_of_supply
        value = (self.before.value + self.after.value) / 2
        state = (self.before.state + self.after.state) / 2
        return self.family.point(value, state).is_nearly_steady

    @cached_property
    def _is_invasion(self) -> bool:
        """Whether populations appear or vanish because their growth when rare passes 1."""
        return any(_crosses_threshold(present, absent) for present, absent in self._sides)

    @property
    def _is_onset_of_supply(self) -> bool:
        """Whether they appear or vanish together with a supply, such as a release."""
        sides = self._sides
        return all(_is_supplied(present, _only_in(present, absent)) for present, absent in sides)

    @property
    def _sides(self) -> list[tuple[SteadyPoint, SteadyPoint]]:
        assert self.after is not None
        return [(self.before, self.after), (self.after, self.before)]

    @property
    def is_near(self) -> bool:
        """Whether the state beyond differs little from that before."""
        if self.after is None:
            return False
        distances = abs(self.after.state - self.before.state).sum(axis=1)
        return bool((distances <= _CONTINUOUS * self.sizes).all())

    @property
    def is_uneventful(self) -> bool:
        """Whether the branch simply goes on."""
        return self.after is not None and self.after.is_like(self.before) and self.is_continuous

    @property
    def is_jump_on_a_limit(self) -> bool:
        """Whether a located change only sets a limit of the range apart from all other values.

        An empty landscape is stable under any quota but 0, and stays empty under no release but 0.
        """
        limits = (self.family.parameter.low, self.family.parameter.high)
        if not any(point and point.value in limits for point in (self.before, self.after)):
            return False
        is_false_fold = self.kind == "fold" and not is_critical(self.before)
        return is_false_fold or self.kind == "border_collision"

    @property
    def critical_point(self) -> SteadyPoint:
        """The point that stands for a located change. Where a population appears, it has none."""
        if self.after is not None and _only_in(self.before, self.after).any():
            return self.after
        return self.before

    @cached_property
    def kind(self) -> str:
        """The kind of bifurcation at a located change.

        It is "" where a population appears or vanishes without a bifurcation.
        """
        before = self.before
        after = self.after
        if after is not None and self.is_continuous:
            if after.has_populations_of(before):
                if before.is_unstable == after.is_unstable:
                    return _kind_of_invasion(self.family, before, after)
                return kind_at(self.family, max(before, after, key=lambda point: point.radius))
            if self._is_invasion:
                return "transcritical"
            return "" if before.is_unstable == after.is_unstable else "border_collision"
        if before.radius > 1 - _NEAR_A_FOLD:
            # Newton's method can get lost beside a transcritical point too.
            is_vanishing = (before.sizes > 0) & (before.sizes < _VANISHING * self.sizes)
            rest = replace(before, state=_without(before, is_vanishing))
            return "transcritical" if _crosses_threshold(before, rest) else "fold"
        # The state jumps or ends although no eigenvalue is near the unit circle.
        return "border_collision"


def _kind_of_invasion(family: LandscapeFamily, before: SteadyPoint, after: SteadyPoint) -> str:
    """The kind of point at which a species becomes able to invade a state that is unstable."""
    for growth in (*before.invasions, *after.invasions):
        if abs(growth.factor - 1) < _CRITICAL:
            return "degenerate" if _starts_a_line(family, before, growth.shape) else "transcritical"
    return "border_collision"


def _only_in(present: SteadyPoint, absent: SteadyPoint) -> Array:
    """For each row, whether it is occupied at the first point and empty at the second."""
    return (present.sizes > 0) & (absent.sizes == 0)


def _without(point: SteadyPoint, rows: Array) -> Array:
    """The state of the point, with the marked rows emptied."""
    return np.where(rows[:, None], 0.0, point.state)


def _is_supplied(point: SteadyPoint, rows: Array) -> bool:
    """Whether all the marked rows would fill again if they were emptied, as by a release.

    There is then no steady state without them that the branch could meet.
    """
    state = _without(point, rows)
    # A supply to one stage may take a period to reach each of the others.
    for _ in range(rows.sum()):
        frames = try_trajectory(point.map, state)
        if frames is None:
            return False
        state = frames[-1]
    return bool(state[rows].any(axis=1).all())


def _crosses_threshold(present: SteadyPoint, absent: SteadyPoint) -> bool:
    """Whether the populations that only `present` has can just invade, between the two values.

    The state without them then has an eigenvalue 1, which need not be the leading one. A growth
    that jumps over 1, as where an escapement starts, makes no such threshold.
    """
    rows = _only_in(present, absent)
    if _is_supplied(present, rows):
        return False
    growths = (rare_growth(point.map, absent.state, rows) for point in (present, absent))
    return all(abs(growth.factor - 1) < _NEAR_A_FOLD for growth in growths)


def kind_at(family: LandscapeFamily, point: SteadyPoint) -> str:
    """The kind of bifurcation at a point where the stability changes and the branch goes on."""
    if abs(point.radius - 1) > _CRITICAL:
        return "border_collision"
    if is_complex(point.eigenvalue):
        return "neimark_sacker"
    if point.eigenvalue.real < 0:
        return "flip"
    if any(_starts_a_line(family, point, sign * point.mode.real) for sign in (1, -1)):
        return "degenerate"
    # The mode of an invader may lie mostly in other rows, as when a few predators eat much prey.
    if any(abs(growth.factor - point.radius) < _TOUCHING for growth in point.invasions):
        return "transcritical"
    is_empty = abs(point.state) <= _EMPTY * row_units(point.state)
    invades = (abs(point.mode[is_empty]) > _CONCERNED).any()
    return "transcritical" if invades or _is_lopsided(point) else "pitchfork"


def _starts_a_line(family: LandscapeFamily, origin: SteadyPoint, mode: Array) -> bool:
    """Whether steady states lead away from a branch point along the mode, all at one value.

    The other branch is taken up as in `branch_switching.py`, at ever doubled distances, until
    either the parameter moves or the branch ends.
    """
    curve = LandscapeCurve(family, origin.state)
    offset = _PROBE * mode / abs(mode / curve.coordinates.scales[:, None]).max()
    values: list[float] = []
    for _ in range(_DOUBLINGS):
        state = origin.state + offset
        is_negative = (state < 0) & ~family.map.signed[:, None]
        if (is_negative & (state < -_EMPTY * row_units(offset))).any():
            break
        state[is_negative] = 0
        curve = LandscapeCurve(family, state)
        normal = np.append(offset / curve.coordinates.density_slopes(state), 0.0)
        guess = curve.coordinates.position(state, origin.value)
        corrected = correct(curve, guess, normal / np.linalg.norm(normal))
        if corrected is None:
            break
        point = corrected.linearization.point
        values.append(point.value)
        shift = abs(values[-1] - values[0]) / family.parameter.span_at(origin.value)
        if shift > _STANDING_STILL:
            return len(values) > 2 and shift > _SUDDEN_SHIFT
        offset = 2 * (point.state - origin.state)
    return len(values) > 1


def _is_lopsided(point: SteadyPoint) -> bool:
    """Whether the mode is no pattern, and grows on only one side of the state.

    That is the quadratic term of a transcritical point, which a pitchfork lacks.
    """
    mode = np.where(point.state != 0, point.mode.real, 0.0)
    is_pattern = (mode.min(axis=1) < -_EMPTY) & (mode.max(axis=1) > _EMPTY)
    if is_pattern.any() or not mode.any():
        return False
    push = _PROBE * mode / (abs(mode) / row_units(point.state)).max()
    push = np.clip(push, -abs(point.state) / 2, abs(point.state) / 2)
    above = replace(point, state=point.state + push).radius - point.radius
    below = replace(point, state=point.state - push).radius - point.radius
    # The radius cannot fall while an equal patch that the mode does not reach stays as it was.
    return max(above, below) > _LEAST_RISE and min(above, below) < max(above, below) / 2


def is_critical(point: SteadyPoint) -> bool:
    """Whether the leading eigenvalue is on the unit circle, as nearly as at a located fold."""
    return abs(point.radius - 1) < _NEAR_A_FOLD


def locate_within(curve: LandscapeCurve, step: LandscapeStep, change: BranchChange) -> BranchChange:
    """Narrow down a change within a smooth step, by bisecting along the curve.

    Newton's method from the state at one end could slide onto the other branch at a branch point.
    """

    def has_changed(point: LandscapePoint) -> bool:
        return not point.linearization.point.is_like(change.before)

    parameter = change.family.parameter
    length = _RESOLUTION * parameter.span_at(change.before.value) / parameter.width
    step = narrow(curve, step, has_changed, length)
    before = step.start.linearization.point
    return replace(change, before=before, after=step.end.linearization.point)


def locate_change(change: BranchChange, far_value: float) -> BranchChange:
    """Narrow down a change between `change.before` and `far_value`, by bisecting the parameter."""
    family = change.family
    while abs(far_value - change.before.value) > _RESOLUTION * family.parameter.span_at(far_value):
        value = (change.before.value + far_value) / 2
        if value in (change.before.value, far_value):
            break  # The range is so narrow that no float lies between.
        first_half = replace(change, after=family.solve(value, change.before.state))
        if first_half.after is not None and first_half.is_uneventful:
            change = replace(change, before=first_half.after)
        else:
            change = first_half
            far_value = value
    return change


def locate_approach(
    family: LandscapeFamily, before: SteadyPoint, middle: SteadyPoint, after: SteadyPoint
) -> tuple[SteadyPoint | None, bool]:
    """Where the spectral radius reaches 1 among three points on one side, and whether it passes 1.

    The point is None if it keeps away. Where one stable branch merges into another, as when a
    fragment of the habitat loses its population, the radius only touches 1 and falls again.
    """
    is_below = middle.radius < 1

    def gap(point: SteadyPoint) -> float:
        return 1 - point.radius if is_below else point.radius - 1

    rise = max(gap(before), gap(after)) - gap(middle)
    is_nearest = gap(before) >= gap(middle) < gap(after)
    has_turned = (middle.value - before.value) * (after.value - middle.value) <= 0
    if has_turned or not (is_nearest and 0 < gap(middle) < _RISES_TO_THE_PEAK * rise):
        return None, False
    tried = [middle]

    def distance_from_one(value: float) -> float:
        # From both sides, since Newton's method would not leave the simpler of two branches.
        solutions = [family.solve(value, end.state) for end in (before, after)]
        points = [point for point in solutions if point is not None]
        if not points:
            return 1.0
        tried.append(max(points, key=gap))
        return abs(gap(tried[-1]))

    accuracy = {"xatol": _RESOLUTION * family.parameter.span_at(middle.value)}
    minimize_scalar(distance_from_one, bounds=sorted([before.value, after.value]), options=accuracy)
    largest_gap = min(_TOUCHING, _GAP_LEFT * min(gap(before), gap(after)))
    beyond = min(tried, key=gap)
    if gap(beyond) <= -largest_gap and not beyond.is_like(middle):
        return beyond, True
    nearest = min(tried, key=lambda point: abs(gap(point)))
    return nearest if is_below and abs(gap(nearest)) < largest_gap else None, False
