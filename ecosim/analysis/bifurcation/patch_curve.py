"""An equilibrium or a cycle of one patch as a curve, with a dense Jacobian.

A cycle is written by multiple shooting: all its visits are unknown, and each must map to the next.
That stays well conditioned where the cycle is very unstable. An equilibrium has one visit. Where
the model conserves totals, the equations are those of the deflated map that holds them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ecosim.analysis.bifurcation.coordinates import ScaledCoordinates
from ecosim.analysis.bifurcation.held_totals import HeldTotals
from ecosim.analysis.bifurcation.rare_multipliers import corrected_multipliers
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_equations import chain_rule
from ecosim.analysis.equilibrium.verdict import Verdict, checked_verdict, patch_stability
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.fixed_point_check import return_tolerance
from ecosim.dynamics.flows import Flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.continuation import Curve, CurvePoint, CurveStep
from ecosim.numerics.eigenvalues import eigenvalues, finite_slopes, growth_rates
from ecosim.numerics.linear_solvers import LUSolver
from ecosim.numerics.newton import SmallStep

# The corrector stops at a step this short, far under the 1e-7 to which bifurcations are located.
_TOLERANCE = 1e-10
# With finite differences for derivatives it converges only linearly, so it stops sooner.
_INEXACT_TOLERANCE = 1e-8
# A correction this long changes a density sevenfold, and has left the curve.
_LONGEST_CORRECTION = 2

# A step covers at most this share of the parameter's range, so that a drawn branch looks smooth.
_LONGEST_PARAMETER_STEP = 0.02
# A step changes the densities of a visit by about this share at most, which keeps a steep branch
# smooth too.
_LONGEST_STATE_STEP = 0.1
# No multiplier may change by more than this share in a step, lest it cross the border and return.
_LARGEST_MULTIPLIER_CHANGE = 0.25
# A mode whose growth rate is within this of 0 is also looked at halfway along each step. One that
# is farther off would have to turn sharply to cross the border and return.
_NEAR_THE_BORDER = 0.05
# A mode whose growth rate is nearer to 0 than this neither grows nor fades. These are the margins
# of the verdict of stability.
_MARGIN = 1e-7
_INEXACT_MARGIN = 1e-5
# In a step this short, the eigenvalues of a flow may change by any share.
_SHORT_STEP = 1e-3
# Stands for an infinite multiplier. It is beyond all finite ones, and its square is finite.
_HUGE_MULTIPLIER = 1e50
# Halfway along a step, the cubic through its ends may be off the curve by this share of the step. A
# smooth curve that turns as much as a step allows stays within that. A jump in a rule does not,
# unless it is under about 1e-5 of the density.
_LARGEST_DEFECT = 1e-4
# The rounding error of that distance, which does not shrink with the step.
_DEFECT_NOISE = 1e-12

#: At this coordinate a density is a million times its scale, where models are mostly power laws.
FAR_COORDINATE = 14.5
# So from there on, a step may change the densities e-fold.
_LONGEST_FAR_STEP = 1.0
# A coordinate within this of 0, or of an end of the range, is there. It is ten times the error of
# the corrector.
_ON_THE_BORDER = 1e-9
# A density that is nearing 0 has no size of its own left. It is right if it is within this share of
# its scale, which is a few hundred rounding errors.
_ROUNDING_OF_SCALE = 1e-13
# Changes are located to 1e-7, so two within this are one.
_RESOLUTION = 1e-6
# Finite differences reach across a kink or a jump from 1e-5 away, and this is clear of that.
_INEXACT_RESOLUTION = 1e-4


class MultiplierSource(Enum):
    """Where the multipliers of a curve come from. Each takes far longer than the one before."""

    JACOBIAN = auto()
    #: The growth of absent populations comes from plain steps.
    RARE_GROWTH = auto()
    #: All comes from the checked verdict.
    VERDICT = auto()


@dataclass(frozen=True)
class CycleLinearization:
    """The equations of a cycle at one position, each in units of the density that it gives."""

    #: How far the image of each visit is from the next visit, in the order of a position.
    residual: Array
    #: The derivatives of the residual by the position.
    matrix: Array
    #: The Jacobian of the model at each visit, `[visit, row, column]`.
    jacobians: Array
    curve: CycleCurve
    position: Array
    #: The multipliers, if they were found together with those of other points.
    known_multipliers: Array | None = None
    units = 1.0

    @property
    def is_flow(self) -> bool:
        return self.curve.map.is_flow

    def bordered(self, normal: Array) -> LUSolver:
        matrix = np.vstack([self.matrix, normal])
        pinned = self.curve.pinned(self.position)
        if pinned.size:
            # Each of these gets an equation of its own, so no rounding error reaches it.
            matrix[pinned] = 0
            matrix[:, pinned] = 0
            matrix[pinned, pinned] = 1
        return LUSolver(matrix[None])

    @cached_property
    def multipliers(self) -> Array:
        """The eigenvalues of one whole turn, with the one that decides stability first."""
        if self.curve.source is MultiplierSource.VERDICT:
            return self.verdict.eigenvalues
        known = self.known_multipliers
        if known is None and self.curve.source is MultiplierSource.RARE_GROWTH:
            (known,) = self.curve.rare_multipliers([self])
        if known is not None:
            return known
        return eigenvalues(chain_rule(self.jacobians), continuous=self.is_flow)

    @cached_property
    def verdict(self) -> Verdict:
        return self.curve.verdict_at(self.position)

    @property
    def stable(self) -> bool | None:
        if self.curve.source is MultiplierSource.VERDICT:
            return self.verdict.stable
        return patch_stability(self.curve.map, self.multipliers).stable

    @cached_property
    def finite_multipliers(self) -> Array:
        """The multipliers with huge numbers for infinite ones and 0 for NaN, for arithmetic."""
        if np.isfinite(self.multipliers).all():
            return self.multipliers
        return np.nan_to_num(self.multipliers, posinf=_HUGE_MULTIPLIER, neginf=-_HUGE_MULTIPLIER)


CyclePoint: TypeAlias = CurvePoint[CycleLinearization]
CycleStep: TypeAlias = CurveStep[CycleLinearization]


def _successors(visits: Array) -> Array:
    """The next visit for each of `visits[row, visit]`. This is far quicker than `np.roll`."""
    return np.concatenate([visits[:, 1:], visits[:, :1]], axis=1)


def curve_of(point: CyclePoint) -> CycleCurve:
    return point.linearization.curve


@dataclass(frozen=True, eq=False)
class CycleCurve(Curve[CycleLinearization]):
    """The cycles of a map, or the equilibria of a flow. The position's length sets the period."""

    patch: OnePatch
    coordinates: ScaledCoordinates
    totals: HeldTotals
    #: The rows that are held at 0.
    absent: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    source: MultiplierSource = MultiplierSource.JACOBIAN

    # Ten times the corrector's tolerance.
    shortest_step = 1e-9

    @property
    def map(self) -> ModelMap:
        return self.patch.map

    @property
    def resolution(self) -> float:
        """The distance within which two changes cannot be told apart."""
        return _RESOLUTION if self.map.is_exact else _INEXACT_RESOLUTION

    @property
    def margin(self) -> float:
        """The growth rate within which a mode neither grows nor fades."""
        return _MARGIN if self.map.is_exact else _INEXACT_MARGIN

    def on_face_of(self, position: Array) -> CycleCurve:
        """The curve on which the populations that are absent at this position stay exactly 0.

        If they do not stay absent by themselves, as with immigration, nothing is held.
        """
        absent = np.flatnonzero(~self.coordinates.entries(position).any(axis=1))
        face = CycleCurve(self.patch, self.coordinates, self.totals, absent)
        pinned = face.pinned(position)
        local = face.linearize(position)
        if local.residual[pinned].any() or np.delete(local.matrix[pinned], pinned, axis=1).any():
            return self.unpinned()
        return face

    def unpinned(self) -> CycleCurve:
        return CycleCurve(self.patch, self.coordinates, self.totals)

    def pinned(self, position: Array) -> Array:
        """The indices of the coordinates that are held at 0."""
        period = self.period(position)
        return (period * self.absent[:, None] + np.arange(period)).ravel()

    def map_at(self, position: Array) -> ModelMap:
        address = self.coordinates.parameter.address
        return self.map.with_values({address: self.coordinates.value(position)})

    def linearize(self, position: Array) -> CycleLinearization:
        parameter = self.coordinates.parameter
        model_map = self.map_at(position)
        states = self.coordinates.states(position)
        size, period = states.shape
        visits = np.arange(period)
        following = (visits + 1) % period
        with np.errstate(all="ignore"):
            units = self.coordinates.density_slopes(states)
            following_units = units[:, following]
            jacobians = model_map.jacobian(states)
            by_value = model_map.parameter_derivative(states, parameter.address)
            if self.totals:
                jacobians = jacobians - self.deflation(model_map)
                by_value = by_value - self._deflation_by_value(model_map, states)
            # [row of the equation, its visit, row of the unknown, its visit]
            by_states = np.zeros((size, period, size, period))
            scaled = jacobians * units.T[:, None, :] / following_units.T[:, :, None]
            by_states[:, visits, :, visits] = scaled
            if not model_map.is_flow:
                by_states[:, visits, :, following] -= np.eye(size)
            by_share = by_value / following_units * parameter.width
            residual = self._residual(model_map, states)
        matrix = np.column_stack([by_states.reshape(size * period, -1), by_share.ravel()])
        return CycleLinearization(residual, matrix, jacobians, self, position)

    def _residual(self, model_map: ModelMap, states: Array) -> Array:
        """It is NaN where the rows that are held at 0 would not stay there."""
        gaps = model_map(states)
        if gaps[self.absent].any():
            return np.full(states.size, np.nan)
        if self.totals:
            gaps = gaps - self.deflation(model_map) @ (states - model_map.start)
        targets = _successors(states)
        if not model_map.is_flow:
            gaps = gaps - targets
        return (gaps / self.coordinates.density_slopes(targets)).ravel()

    def distance(self, position: Array, nearby: CycleLinearization) -> float:
        """About how far a position is from the curve, by the slopes of a point nearby."""
        with np.errstate(all="ignore"):
            residual = self._residual(self.map_at(position), self.coordinates.states(position))
            distances = abs(residual) / np.linalg.norm(finite_slopes(nearby.matrix), axis=1)
        return float(distances.max(where=residual != 0, initial=0))

    def move(self, position: Array, change: Array) -> Array:
        moved = position + change
        moved[self.pinned(position)] = 0
        # With one year class, a stage is empty at some visits only. Rounding must not make it
        # negative there, which would end the branch.
        entries = self.coordinates.entries(moved)
        rounding = _ROUNDING_OF_SCALE * entries.max(axis=1, keepdims=True)
        is_empty = (-rounding < entries) & (entries < 0) & ~self.map.signed[:, None]
        moved[np.flatnonzero(is_empty)] = 0
        return moved

    def stopping_rule(self) -> SmallStep:
        tolerance = _TOLERANCE if self.map.is_exact else _INEXACT_TOLERANCE
        return SmallStep(tolerance, longest=_LONGEST_CORRECTION)

    def longest_step(self, point: CyclePoint) -> float:
        by_states = _LONGEST_STATE_STEP * np.sqrt(self.period(point.position))
        if abs(point.position[:-1]).max() > FAR_COORDINATE:
            by_states = _LONGEST_FAR_STEP
        parameter_speed = abs(point.tangent[-1])
        if parameter_speed * by_states > _LONGEST_PARAMETER_STEP:
            return _LONGEST_PARAMETER_STEP / parameter_speed
        return by_states

    def is_resolved(self, start: CyclePoint, end: CyclePoint, step: float) -> bool:
        """Whether the step passes over no kink or jump, and over no turn of a multiplier."""
        middle = CurveStep(start, end, is_jump=False).middle(self)
        defect = self.distance(middle, start.linearization)
        if not defect <= _LARGEST_DEFECT * step + _DEFECT_NOISE:
            return False
        if self._passes_an_inflow(start.position, end.position):
            return False
        if self.map.is_flow and step < _SHORT_STEP:
            # An eigenvalue that passes 0 has no size of its own to be measured against.
            return True
        before = start.linearization.finite_multipliers
        after = end.linearization.finite_multipliers
        unit = abs(before).max() if self.map.is_flow else 1
        gaps = abs(before[:, None] - after) / np.maximum(abs(after), unit or 1)
        largest_change = max(gaps.min(axis=0).max(), gaps.min(axis=1).max())
        if not largest_change <= _LARGEST_MULTIPLIER_CHANGE:
            return False
        return not self._crosses_and_returns(before, middle, after, unit or 1)

    def _passes_an_inflow(self, start: Array, end: Array) -> bool:
        """Whether a step has made densities negative that an inflow keeps above 0 at both its ends.

        A small inflow splits a transcritical point into two curves that nearly touch. Neither
        passes through 0, so such a step has gone from one to the other.
        """
        rows = (self.coordinates.entries(end) < 0).all(axis=1) & ~self.map.signed
        if not rows.any():
            return False
        rounding = _ROUNDING_OF_SCALE * self.coordinates.scales[rows, None]
        for position in (start, end):
            emptied = np.where(rows[:, None], 0.0, self.coordinates.states(position))
            if not (self.map_at(position)(emptied)[rows] > rounding).any():
                return False
        return True

    def _crosses_and_returns(self, before: Array, middle: Array, after: Array, unit: float) -> bool:
        """Whether a mode changes its stability twice within a step, as between two close folds.

        `before` and `after` are the multipliers at the ends, and `middle` is the position halfway.
        Each growth rate is taken to follow the parabola through these three.
        """

        def rates(multipliers: Array) -> Array:
            return growth_rates(multipliers, continuous=self.map.is_flow) / unit

        first = rates(before)
        last = rates(after)
        nearest = np.minimum(abs(first), abs(last))
        is_watched = (np.sign(first) == np.sign(last)) & (nearest < _NEAR_THE_BORDER)
        is_watched &= nearest > self.margin
        if not is_watched.any():
            return False
        halfway = rates(self.linearize(middle).finite_multipliers)
        with np.errstate(all="ignore"):
            curvature = 2 * (first - 2 * halfway + last)
            vertex = np.clip((first - last + curvature) / (2 * curvature), 0, 1)
            extreme = first + vertex * (last - first) - curvature * vertex * (1 - vertex)
            return bool((is_watched & (extreme * np.sign(first) < -self.margin)).any())

    def period(self, position: Array) -> int:
        return (len(position) - 1) // self.map.size

    # Conserved totals.

    def deflation(self, model_map: ModelMap) -> Array:
        """The matrix that holds the totals, if it is taken off the Jacobian of this map."""
        if self.totals.weights_vary:
            return self._deflation_rate * self._sized(model_map).projector()
        return self._fixed_deflation

    @cached_property
    def _fixed_deflation(self) -> Array:
        return self._deflation_rate * self._sized(self.map).projector()

    def _deflation_by_value(self, model_map: ModelMap, states: Array) -> Array | float:
        if not self.totals.weights_vary:
            return 0.0
        return self._deflation_rate * self.totals.excess_derivative(self._sized(model_map), states)

    def _sized(self, model_map: ModelMap) -> ConservedTotals:
        """The totals, with corrections that leave the absent rows alone."""
        sizes = self.coordinates.scales.copy()
        sizes[self.absent] = 0
        return self.totals.at(model_map).sized_like(sizes)

    @cached_property
    def _deflation_rate(self) -> float:
        """How fast an excess of a total is made to fade. For a flow it is a usual rate."""
        if not self.map.is_flow:
            return 1.0
        slopes = finite_slopes(self.map.jacobian(self.coordinates.scales))
        return float(abs(np.linalg.eigvals(slopes)).max()) or 1.0

    # What the model itself says about a position.

    def with_exact_zeros(self, position: Array) -> Array:
        """The position without the traces that the corrector leaves of absent populations."""
        entries = self.coordinates.entries(position)
        is_trace = (abs(entries) < _ON_THE_BORDER).all(axis=1, keepdims=True)
        return np.append(np.where(is_trace, 0.0, entries), position[-1])

    def is_feasible(self, position: Array) -> bool:
        """Whether the parameter is within its range, and the model can step from the states."""
        if not -_ON_THE_BORDER <= position[-1] <= 1 + _ON_THE_BORDER:
            return False
        states = self.coordinates.states(self.with_exact_zeros(position))
        return bool(self.map_at(position).is_feasible(states).all())

    def holds_orbit(self, position: Array) -> bool:
        """Whether the position is feasible, and a step takes each of its states to the next.

        The states must also have the totals of the start.
        """
        entries = self.coordinates.entries(position)
        is_signed = self.map.signed[:, None]
        if (~is_signed & (entries < 0)).any() or not self.is_feasible(position):
            return False
        with np.errstate(all="ignore"):
            misses = abs(self._residual(self.map_at(position), self.coordinates.states(position)))
        if isinstance(self.map, Flow):
            misses *= self.map.step_size
        # The residual is in units of hypot(density, scale). This is the density in those units.
        sizes = np.where(is_signed, 1, np.tanh(_successors(entries))).ravel()
        return bool((misses <= return_tolerance(self.map) * sizes + _ROUNDING_OF_SCALE).all())

    def verdict_at(self, position: Array) -> Verdict:
        patch = replace(self.patch, map=self.map_at(position))
        return checked_verdict(patch, self.coordinates.states(position), self.totals.at(patch.map))

    def rare_multipliers(self, points: Sequence[CycleLinearization]) -> list[Array | None]:
        """The multipliers at points of this curve, or None where the Jacobians are right."""
        absent = np.isin(np.arange(self.map.size), self.absent) & ~self.map.signed
        if not absent.any():
            return [None] * len(points)
        values = np.array([self.coordinates.value(point.position) for point in points])
        return corrected_multipliers(
            self.map.with_values({self.coordinates.parameter.address: values}),
            np.column_stack([self.coordinates.states(point.position)[:, 0] for point in points]),
            self.period(points[0].position),
            absent,
            np.array([chain_rule(point.jacobians) for point in points]),
        )
