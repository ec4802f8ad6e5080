"""The steady state of a landscape as a curve, whose Jacobian is known only by its products.

Unlike the map of one patch, that of a landscape cannot be evaluated at a negative density. So the
curve keeps its predictions within the possible states, and within the range of the parameter.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ecosim.analysis.bifurcation.coordinates import ScaledCoordinates
from ecosim.analysis.bifurcation.landscape_family import LandscapeFamily, SteadyPoint
from ecosim.analysis.equilibrium.landscape_search import (
    LEAST_SHARE_LEFT,
    RESIDUAL_TOLERANCE,
    row_units,
    try_trajectory,
)
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.numerics.continuation import (
    BorderedGmresSolver,
    Curve,
    CurvePoint,
    CurvePrediction,
    CurveStep,
    RefinedSolver,
    StoredJacobian,
    parameter_axis,
)
from ecosim.numerics.linear_solvers import LinearSolver, NoSolver
from ecosim.numerics.newton import SmallResidual

#: A step covers at most this share of the parameter's range, so that a drawn branch looks smooth.
LONGEST_PARAMETER_STEP = 1 / 40
# It is also predicted to change no density by more than this share of its scale or its size.
_LONGEST_DENSITY_STEP = 0.15
# A distance is a mean over the patches, and would hide that the corrector has taken a few of them
# to another branch. So it may move no single density by more than this share.
_LARGEST_DENSITY_CORRECTION = 0.03
# A prediction is given up if more than this share of its length lies below 0.
_LARGEST_OVERSHOOT = 0.1
# While the parameter makes up more than this of the tangent, the corrector holds it fixed. That
# saves derivatives by the parameter, and for a setting a new program in each iteration.
_MOSTLY_PARAMETER = 0.7
# A point within this share of the range from a narrow peak is on it, as near as the scan can tell.
_ON_A_PEAK = 1e-3
# At this coordinate a density is 80,000 times its scale, and the curve needs new scales.
_LARGEST_COORDINATE = 12

# Where one patch among n folds, the curve turns within a distance of about 1 / n. The shortest step
# is this share of that distance, so that it can follow the turn.
_SHORTEST_STEP_SHARE = 1e-3
# The shortest step stays within these limits. Shorter ones cost time at each end of a branch.
_SHORTEST_STEP_LIMITS = (1e-9, 1e-5)
# The corrector starts near the curve, so it is given up after any sign of trouble but the first.
_MOST_SETBACKS = 1
# Up to this many densities, a dense Jacobian takes no more products than GMRES does in a few steps.
_LARGEST_STORED = 150


class LandscapeLinearization:
    """F(x) - x at one position, in the units of the coordinates, with its derivatives."""

    def __init__(
        self,
        family: LandscapeFamily,
        coordinates: ScaledCoordinates,
        position: Array,
        stored: StoredJacobian | None,
    ) -> None:
        self._family = family
        self._coordinates = coordinates
        self._position = position
        self._stored = stored
        self._frames = None
        if 0 <= position[-1] <= 1:
            self._frames = try_trajectory(self.point.map, self.point.state)

    @cached_property
    def point(self) -> SteadyPoint:
        """The state and the value. It is steady only if the position is on the curve."""
        value = self._coordinates.value(self._position)
        state = self._coordinates.states(self._position)
        return self._family.point(value, state)

    @cached_property
    def residual(self) -> Array:
        if self._frames is None:
            return np.full(len(self._position) - 1, np.nan)
        state = self.point.state
        gaps = self._frames[-1] - state - self._totals.excess(state)
        return (gaps / self._density_slopes).ravel()

    @cached_property
    def units(self) -> Array | float:
        """Each variable is measured against its largest density, as in `find_steady_state`."""
        if self._frames is None:
            return 1.0
        largest = row_units(np.maximum(abs(self.point.state), abs(self._frames[-1])))
        return np.append(largest / self._density_slopes, 1.0)

    def bordered(self, normal: Array) -> LinearSolver:
        if self._frames is None:
            return NoSolver()
        if self._stored is not None:
            return RefinedSolver(self._product, normal, self._stored)
        return BorderedGmresSolver(self._product, normal)

    def _product(self, change: Array) -> Array:
        """The change of the residual that a change of the position makes."""
        densities = self._coordinates.entries(change) * self._density_slopes
        response = self._derivative.jvp(densities) - densities
        if self._totals:
            response -= self._totals.component(densities)
        if change[-1]:
            response += change[-1] * self._by_share
        return (response / self._density_slopes).ravel()

    @cached_property
    def _totals(self) -> ConservedTotals:
        """The conserved totals, with corrections that leave empty patches empty."""
        totals = self.point.totals
        return totals.sized_like(self.point.state) if totals else totals

    @cached_property
    def _density_slopes(self) -> Array:
        return self._coordinates.density_slopes(self.point.state)

    @cached_property
    def _derivative(self) -> TangentLinearModel:
        assert self._frames is not None
        return self.point.map.along(self._frames[:-1])

    @cached_property
    def _by_share(self) -> Array:
        """The derivative of F by the parameter's share of its range."""
        assert self._frames is not None
        image = self._frames[-1]
        by_value = self._family.parameter_derivative(self.point, image)
        # In a patch that stays empty, a formula such as n^p log(n) gives NaN for what is 0.
        by_value = np.where(np.isnan(by_value) & (image == 0), 0.0, by_value)
        by_value = by_value - self._family.totals.excess_derivative(self._totals, self.point.state)
        return by_value * self._family.parameter.width


LandscapePoint: TypeAlias = CurvePoint[LandscapeLinearization]
LandscapeStep: TypeAlias = CurveStep[LandscapeLinearization]


class LandscapeCurve(Curve[LandscapeLinearization]):
    """The steady states of a family, in coordinates that suit those near `state`.

    The densities are weighted so that a distance is a root mean square over the patches. A uniform
    landscape of any size then has the same curve as one of its patches.
    """

    def __init__(self, family: LandscapeFamily, state: Array) -> None:
        self._family = family
        patches = int(family.map.habitat.sum())
        is_present = state.any(axis=1, keepdims=True)
        scales = row_units(np.where(is_present, state, family.map.start))[:, 0]
        self.coordinates = ScaledCoordinates(family.parameter, scales, 1 / math.sqrt(patches))
        self.shortest_step = float(np.clip(_SHORTEST_STEP_SHARE / patches, *_SHORTEST_STEP_LIMITS))
        self._is_positive = np.append(np.repeat(~family.map.signed, state.shape[1]), False)
        self._can_store = state.size <= _LARGEST_STORED and bool(state.all())
        self._stored: StoredJacobian | None = None

    def store_jacobians(self) -> None:
        """From now on, solve with a stored Jacobian if the landscape is small and nowhere empty.

        GMRES needs many products where many patches are near a fold. But only it keeps empty
        patches exactly empty.
        """
        if self._can_store and self._stored is None:
            self._stored = StoredJacobian()

    def position_of(self, point: SteadyPoint) -> Array:
        return self.coordinates.position(point.state, point.value)

    def linearize(self, position: Array) -> LandscapeLinearization:
        return LandscapeLinearization(self._family, self.coordinates, position, self._stored)

    def stopping_rule(self) -> SmallResidual:
        return SmallResidual(RESIDUAL_TOLERANCE, _MOST_SETBACKS, _MOST_SETBACKS)

    def longest_step(self, point: LandscapePoint) -> float:
        parameter_speed = abs(point.tangent[-1]) / LONGEST_PARAMETER_STEP
        density_speed = self._largest_entry(point.tangent) / _LONGEST_DENSITY_STEP
        return 1 / max(parameter_speed, density_speed)

    def predict(self, point: LandscapePoint, step: float) -> CurvePrediction | None:
        change = step * point.tangent
        share = point.position[-1] + change[-1]
        share_in_range = float(np.clip(share, *self._bounds_of_step(point)))
        is_cut_short = share_in_range != share
        if is_cut_short:
            change *= (share_in_range - point.position[-1]) / change[-1]
        position = self.move(point.position, change)
        position[-1] = share_in_range

        overshoot = np.linalg.norm(position - (point.position + change))
        if overshoot > _LARGEST_OVERSHOOT * step:
            return None
        if self._largest_entry(position) > _LARGEST_COORDINATE:
            return None
        if is_cut_short or abs(point.tangent[-1]) > _MOSTLY_PARAMETER:
            return CurvePrediction(
                position, np.sign(point.tangent[-1]) * parameter_axis(len(position))
            )
        return CurvePrediction(position, point.tangent)

    def move(self, position: Array, change: Array) -> Array:
        moved = position + change
        return np.where(self._is_positive, np.maximum(moved, LEAST_SHARE_LEFT * position), moved)

    def is_resolved(self, start: LandscapePoint, end: LandscapePoint, step: float) -> bool:
        """Whether every single density has ended near the line of the tangent, without a jump."""
        chord = end.position - start.position
        # Against both tangents the parameter moves only over two folds, or onto another branch.
        if max(chord[-1] * start.tangent[-1], chord[-1] * end.tangent[-1]) < 0:
            return False
        correction = chord - (chord @ start.tangent) * start.tangent
        if self._largest_entry(correction) > _LARGEST_DENSITY_CORRECTION:
            return False
        halfway = CurveStep(start, end, is_jump=False).middle(self)
        halfway[-1] = np.clip(halfway[-1], 0, 1)
        return self.linearize(halfway).point.is_nearly_steady

    def _bounds_of_step(self, point: LandscapePoint) -> tuple[float, float]:
        """The shares that a step must not pass: the next narrow peaks, or the ends of the range."""
        # Otherwise the densities keep the steps short, and a fold may be near.
        if abs(point.tangent[-1]) <= _MOSTLY_PARAMETER:
            return 0.0, 1.0
        peaks = self._family.narrow_peaks
        distances = peaks - point.position[-1]
        below = peaks[distances < -_ON_A_PEAK].max(initial=0)
        above = peaks[distances > _ON_A_PEAK].min(initial=1)
        return below, above

    def _largest_entry(self, vector: Array) -> float:
        """The largest coordinate of a single density, without its weight."""
        return float(abs(vector[:-1]).max() / self.coordinates.weight)
