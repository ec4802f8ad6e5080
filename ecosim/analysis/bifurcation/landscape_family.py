"""A landscape at any value of one parameter, and its steady states there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.signal import find_peaks

from ecosim.analysis.bifurcation.coordinates import ParameterRange
from ecosim.analysis.bifurcation.held_totals import HeldTotals
from ecosim.analysis.common.applicability import refuse_whole_seasons
from ecosim.analysis.equilibrium.landscape_search import (
    TRACE,
    find_steady_state,
    newton_steady_state,
    row_units,
    try_trajectory,
)
from ecosim.analysis.equilibrium.landscape_spectrum import LandscapeStability, landscape_stability
from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array, Range, as_interval
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.fixed_point_check import return_error
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_growth import RareGrowth, rare_growth
from ecosim.dynamics.rare_map import RareMap
from ecosim.numerics.eigenvalues import oscillates, stability

# A branch has about this many points, which bears on whether the model is worth compiling.
_EXPECTED_POINTS = 100
# The least excess over 1 that counts as growth. It is far tighter than the margin of a verdict,
# because it sets the accuracy with which a bifurcation is located.
_LEAST_GROWTH = 1e-9
# An unstable state is pushed along its eigenvector by this share of the smallest population.
_PUSH = 0.05
# Halfway between two neighbors on a branch, a period changes no density by more than this share of
# its population's largest. A jump in a rule changes it by half the jump. A tighter limit would show
# smaller jumps, but would stop at the kink of each single patch.
_LARGEST_DEFECT = 5e-4
# A density is still declining if a period takes this share off it, which is more than rounding.
_FADING = 1e-9
# A setting changes by this share of itself in a finite difference. The derivative only predicts.
_DIFFERENCE_STEP = 1e-6
# The parameter's effect is scanned at this many values, ten in each of a branch's longest steps.
_SCANNED_VALUES = 401
# A peak is narrow if it covers up to this many of those at half its height. A branch has several
# points on a wider one anyway.
_NARROW_PEAK = 30
# A peak counts if it is this share of the total high, which is far above rounding.
_LEAST_PEAK = 1e-6


@dataclass(frozen=True, eq=False)
class SteadyPoint:
    """A steady state `[row, patch]` at one value. Its eigenvalue is found when first needed."""

    value: float
    state: Array
    map: ModelMap
    totals: ConservedTotals

    @cached_property
    def stability(self) -> LandscapeStability:
        return landscape_stability(self.map, self.state, totals=self.totals)

    @cached_property
    def invasions(self) -> list[RareGrowth]:
        """How each absent species grows when it is rare."""
        absent = ~self.state.any(axis=1) & ~self.map.signed
        if not absent.any():
            return []
        groups = [absent] if absent.sum() == 1 else RareMap(self.map, self.state, absent).groups()
        return [rare_growth(self.map, self.state, rows) for rows in groups]

    @property
    def invaders(self) -> list[RareGrowth]:
        """Those of the `invasions` that succeed. They show although another eigenvalue leads."""
        if not self.is_unstable:
            return []
        return [
            growth for growth in self.invasions if growth.factor - 1 > _LEAST_GROWTH + growth.error
        ]

    @property
    def eigenvalue(self) -> complex:
        """The leading eigenvalue."""
        return complex(self.stability.eigenpairs.values[0])

    @property
    def radius(self) -> float:
        return self.stability.spectral_radius

    @property
    def mode(self) -> Array:
        """The leading eigenvector `[row, patch]`, whose largest entry is 1."""
        vector = self.stability.eigenpairs.vectors[0]
        return vector / abs(vector).max()

    @property
    def is_unstable(self) -> bool:
        """Whether the radius is over 1 by more than its error, and by more than rounding."""
        return self._is_stable(margin=_LEAST_GROWTH) is False

    @property
    def is_attracting(self) -> bool:
        """Whether the radius is under 1 by more than its error.

        Very near 1, a point is neither attracting nor unstable.
        """
        return self._is_stable(margin=0.0) is True

    @property
    def oscillates(self) -> bool:
        return oscillates(self.stability.eigenpairs.values)

    @property
    def sizes(self) -> Array:
        """For each variable, the sum of its absolute densities."""
        return abs(self.state).sum(axis=1)

    @property
    def is_nearly_steady(self) -> bool:
        """For a state halfway between two steady ones: whether no jump lies between those."""
        return return_error(self.map, self.state) <= _LARGEST_DEFECT

    @property
    def has_fading_traces(self) -> bool:
        """Whether some density still declines, although it is too small for a search to notice.

        In a river, such a trace upstream can feed full patches downstream until it has gone.
        """
        image = self.map.run(self.state, self.map.period)
        return bool((image < (1 - _FADING) * self.state)[~self.map.signed].any())

    def has_populations_of(self, other: SteadyPoint) -> bool:
        return np.array_equal(self.state.any(axis=1), other.state.any(axis=1))

    def is_like(self, other: SteadyPoint) -> bool:
        """Whether both have the same populations, the same stability and as many invaders."""
        if not self.has_populations_of(other) or self.is_unstable != other.is_unstable:
            return False
        return len(self.invaders) == len(other.invaders)

    def _is_stable(self, margin: float) -> bool | None:
        """The verdict of stability, with a narrower margin than that of the one shown to users."""
        pairs = self.stability.eigenpairs
        return stability(pairs.values, error=pairs.error, margin=margin).stable


class LandscapeFamily:
    """The maps of a landscape over a range of a parameter. They share one compiled program."""

    def __init__(self, snapshot: Snapshot, parameter: ParameterRange) -> None:
        self.parameter = parameter
        #: The map at the model's own value.
        self.map = ModelMap(snapshot, passes=_EXPECTED_POINTS)
        #: The value within the range that is nearest to the model's own.
        self.first_value = parameter.clip(snapshot.spec.addresses.entries[parameter.address].value)
        self.totals = HeldTotals(self.map_at, parameter)

    @cached_property
    def narrow_peaks(self) -> Array:
        """The shares of the range at which the parameter's effect has a narrow peak or trough.

        A branch could pass these within a step, as it could the few days of a year on which a
        parasitoid finds hosts. The effect is that on the totals after one period, with every
        population present.
        """
        start = self.map.start
        state = np.where((start == 0) & self.map.habitat, row_units(start), start)
        totals = {}
        for share in np.linspace(0, 1, _SCANNED_VALUES):
            frames = try_trajectory(self.map_at(self.parameter.value(share)), state)
            if frames is not None:
                totals[share] = frames[-1].sum(axis=1)
        peaks: set[int] = set()
        for effect in np.transpose(list(totals.values())):
            for heights in (effect, -effect):
                least = _LEAST_PEAK * abs(effect)
                peaks.update(find_peaks(heights, prominence=least, width=(0, _NARROW_PEAK))[0])
        return np.array(list(totals))[sorted(peaks)]

    def point(self, value: float, state: Array) -> SteadyPoint:
        """A state at a value, which need not be steady."""
        model_map = self.map_at(value)
        return SteadyPoint(value, state, model_map, self.totals.at(model_map))

    def map_at(self, value: float) -> ModelMap:
        return self.map.with_values({self.parameter.address: value})

    def parameter_derivative(self, point: SteadyPoint, image: Array) -> Array:
        """dF/dp at a point whose state F takes to `image`."""
        return point.map.parameter_derivative(point.state, self.parameter.address)

    def solve(self, value: float, start: Array) -> SteadyPoint | None:
        """The steady state at this value to which Newton's method leads from the start."""
        model_map = self.map_at(value)
        totals = self.totals.at(model_map)
        state = newton_steady_state(model_map, start, totals)
        return None if state is None else SteadyPoint(value, state, model_map, totals)

    def search(self, value: float, start: Array, *, settling: bool = False) -> SteadyPoint | None:
        """The steady state at this value that `find_steady_state` finds from the start."""
        model_map = self.map_at(value)
        totals = self.totals.at(model_map)
        try:
            state = find_steady_state(model_map, start, settling=settling, totals=totals)
        except SimulationError:
            return None
        return SteadyPoint(value, state, model_map, totals)

    def settled(self, point: SteadyPoint) -> SteadyPoint:
        """The point itself or, if a disturbance grows steadily from it, where that leads."""
        for invader in point.invaders:
            rows = invader.shape.any(axis=1)
            for other in self._states_after_push(point, self._within_reach(invader.shape)):
                if other.state[rows].any():
                    return self._with_gaps_filled(other)
        if point.is_unstable and not point.oscillates:
            for other in self._states_after_push(point, point.mode.real):
                filled = self._with_gaps_filled(other)
                if filled.radius < point.radius - _LEAST_GROWTH:
                    return filled
        return point

    def _within_reach(self, shape: Array) -> Array:
        """An invader's shape, or its start if that is elsewhere. It may be unable to move."""
        start = self.map.start * shape.any(axis=1, keepdims=True)
        is_elsewhere = start.any() and not (start.any(axis=0) & shape.any(axis=0)).any()
        return start if is_elsewhere else shape

    def _with_gaps_filled(self, point: SteadyPoint) -> SteadyPoint:
        """The point, or the state in which a population also holds the patches that it can invade.

        Where it does not move, equal patches share one eigenvalue, and a single eigenvector may
        reach only one of them. The model's start tells which patches it has.
        """
        largest = point.state.max(axis=1, keepdims=True)
        is_gap = (abs(point.state) < TRACE * largest) & (self.map.start > 0)
        if not is_gap.any() or not point.is_unstable:
            return point
        is_growing = (is_gap & (abs(point.mode) > TRACE)).any(axis=1, keepdims=True)
        if not is_growing.any():
            return point
        filled = np.where(is_gap & is_growing, largest, point.state)
        for find in (self.solve, partial(self.search, settling=True)):
            other = find(point.value, filled)
            if other is not None and other.radius < point.radius - _LEAST_GROWTH:
                return other
        return point

    def _states_after_push(self, point: SteadyPoint, mode: Array) -> Iterator[SteadyPoint]:
        """The steady states that are found from a point that is disturbed, the cheapest first."""
        start = self.map.start
        growing_row = abs(mode).max(axis=1).argmax()
        if not start[growing_row].any() and not point.state[growing_row].any():
            return  # The user has left this population out.
        is_present = point.state.any(axis=1, keepdims=True)
        smallest_population = row_units(np.where(is_present, point.state, start)).min()
        pushed = point.state + _PUSH * smallest_population * mode / abs(mode).max()
        pushed = np.where(point.state >= 0, np.maximum(pushed, point.state / 2), pushed)
        for find in (self.solve, self.search):
            other = find(point.value, pushed)
            if other is not None:
                yield other


class SettingFamily(LandscapeFamily):
    """A family along a setting, such as a kernel's distance. Each value needs its own program."""

    def __init__(self, snapshot: Snapshot, parameter: ParameterRange) -> None:
        # Newton's method often asks for one value several times in a row.
        self._last_value = math.nan
        super().__init__(snapshot, parameter)
        # A scan would need hundreds of programs.
        self.narrow_peaks = np.empty(0)

    def map_at(self, value: float) -> ModelMap:
        if value != self._last_value:
            self._last_value = value
            self._last_map = self._new_map(value)
        return self._last_map

    def parameter_derivative(self, point: SteadyPoint, image: Array) -> Array:
        """dF/dp by a finite difference, taken toward the middle of the range."""
        toward_middle = 0.5 - self.parameter.share(point.value)
        step = math.copysign(_DIFFERENCE_STEP * point.value, toward_middle)
        frames = try_trajectory(self._new_map(point.value + step), point.state)
        if frames is None:
            return np.full(image.shape, np.nan)
        return (frames[-1] - image) / step

    def _new_map(self, value: float) -> ModelMap:
        snapshot = self.map.snapshot
        return ModelMap(
            replace(snapshot, spec=snapshot.spec.changed({self.parameter.address: value}))
        )


def landscape_family(
    snapshot: Snapshot, parameter: str, limits: tuple[float, float], caller: str
) -> LandscapeFamily:
    """Check a user's parameter and its limits, and make the family along it."""
    address = snapshot.spec.addresses.resolve(parameter, caller)
    refuse_whole_seasons(snapshot.spec, address, caller)
    entry = snapshot.spec.addresses.entries[address]
    if entry.start_of or not isinstance(entry.value, float):
        raise ConfigurationError(f'{caller}: "{parameter}" must be one number in this model.')
    is_setting = entry.field.is_setting
    allowed = Range(0, positive=True) if is_setting else entry.field.allowed
    low, high = as_interval(f'The range of "{address}"', limits, allowed)
    family = SettingFamily if is_setting else LandscapeFamily
    return family(snapshot, ParameterRange(address, low, high))
