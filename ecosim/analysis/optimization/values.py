"""The choice of values for bounded parameters, which may change from step to step."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import refuse_whole_seasons
from ecosim.analysis.optimization.decision import BestPoint, ScoredPoint
from ecosim.analysis.optimization.local_search import LocalSearch
from ecosim.analysis.optimization.multistart import Multistart
from ecosim.analysis.optimization.surface import Surface
from ecosim.analysis.optimization.trials import Criterion, Trials
from ecosim.analysis.sensitivities.adjoint import ObjectiveGradient
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array, Range, as_interval
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.courses import ByStep, Changes, ParameterInput, input_of
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.search.space import SearchSpace
from ecosim.parts.step_functions import StepValues

#: The user's (low, high) for one value, or a list with such a pair for each step.
ValueRanges: TypeAlias = tuple[float, float] | Sequence[tuple[float, float]]

# Half of a sample is spread over this many decades above the lower bounds. A user who does not know
# the size of a quota gives a range that is far too wide.
_DECADES = 4
# If the starts of two samples do not agree, all may lie on the flat ground of ruinous values. So
# every third sample reaches further down.
_DECADES_BY_SAMPLE = (_DECADES, _DECADES, 3 * _DECADES)
# A value between these shares of its range is searched on a logarithmic axis. With smaller ones a
# sample would have under two points in each decade, so they count as the least.
_TINY_SHARES = (1e-12, 1e-3)
# The later part of a schedule is delayed by each of these numbers of steps.
_DELAYS = (-1, 1, 2, 4)
# A value is arbitrary if, this share nearer to its lower bound, it gives the same objective. On a
# smooth peak that costs some 1e-4, far more than the share `_TIE`, which allows for rounding.
_TIE_REACH = 0.02
_TIE = 1e-12


@dataclass(frozen=True)
class _ChosenParameter:
    """One of the parameters whose value is to be chosen."""

    #: Its name as the user wrote it, and in full.
    key: str
    address: str
    input: ParameterInput
    #: Whether it takes a value for each step.
    is_schedule: bool
    #: The axes of a point that hold its values.
    axes: slice


class ValueDecision:
    """A `Decision` whose points lie in the unit cube, with an axis for each value to be chosen."""

    def __init__(
        self, snapshot: Snapshot, choose: Mapping[str, ValueRanges], steps: int | None
    ) -> None:
        self.trial_snapshot = snapshot
        self._parameters: list[_ChosenParameter] = []
        ranges: list[tuple[float, float]] = []
        for key, given in choose.items():
            address = self._checked_address(key, given, steps)
            allowed = snapshot.spec.addresses.entries[address].field.allowed
            new_ranges = _checked_ranges(key, given, allowed)
            axes = slice(len(ranges), len(ranges) + len(new_ranges))
            self._parameters.append(
                _ChosenParameter(
                    key, address, input_of(snapshot, address), _is_schedule(given), axes
                )
            )
            ranges += new_ranges
        self._schedules = [chosen.axes for chosen in self._parameters if chosen.is_schedule]
        self._low, self._high = np.array(ranges, float).T
        self._own_values = np.zeros(len(ranges))
        for chosen in self._parameters:
            self._own_values[chosen.axes] = np.mean(snapshot.spec.parameters.inputs[chosen.address])
        self._space = SearchSpace.between(self._low, self._high, self._hinted_scales())
        #: The inputs of a step by which a gradient must be taken, one for each parameter.
        self._inputs = [parameter.input.address for parameter in self._parameters]

    @property
    def has_schedule(self) -> bool:
        return bool(self._schedules)

    def _checked_address(self, key: str, given: ValueRanges, steps: int | None) -> str:
        """Return the full address of a parameter, or refuse one that cannot be chosen so."""
        spec = self.trial_snapshot.spec
        address = spec.addresses.numeric(key, "optimize")
        entry = spec.addresses.entries[address]
        if not _is_schedule(given):
            refuse_whole_seasons(spec, address, "optimize")
        elif len(given) != steps or entry.part_of:
            raise ConfigurationError(
                f'optimize: a schedule of "{key}" needs steps=, and one (low, high) for each step.'
            )
        if entry.field.whole or any(other.address == address for other in self._parameters):
            raise ConfigurationError(
                f'optimize: "{key}" is named twice, or takes only whole numbers. Name each '
                "parameter once, and compare whole numbers with es.sweep."
            )
        return address

    def _hinted_scales(self) -> Array:
        """Return the size of each value if it seems tiny beside its range, and else inf.

        The model's own value is one hint, and a lower bound such as 1e-9 is another. But for a
        schedule such a bound stands for a pause.
        """
        widths = self._high - self._low
        hints = np.array([self._own_values - self._low, self._low])
        for axes in self._schedules:
            hints[1, axes] = 0
        least, most = _TINY_SHARES
        is_tiny = (hints > 0) & (hints < most * widths)
        return np.maximum(np.where(is_tiny, hints, np.inf).min(axis=0), least * widths)

    def trial_map(self, criterion: Criterion, runs: int) -> ModelMap:
        return criterion.map_of(self.trial_snapshot, passes=runs)

    def random_point(self, rng: np.random.Generator) -> Array:
        return self._point(rng.uniform(self._low, self._high, len(self._low)))

    def changes(self, point: Array) -> Changes:
        values = self._values(point)
        changes: dict[str, float | ByStep] = {}
        for parameter in self._parameters:
            part = values[parameter.axes]
            changes[parameter.address] = ByStep(part) if parameter.is_schedule else part.item()
        return changes

    def search(
        self, trials: Trials, known: list[ScoredPoint], rng: np.random.Generator
    ) -> BestPoint:
        surface = Surface(trials, self.changes, self._inputs, self._slopes, known)
        local_search = LocalSearch(
            surface, [axes.stop - 1 for axes in self._schedules], self._shifted_schedules
        )
        decades = itertools.cycle(_DECADES_BY_SAMPLE)

        def sample(count: int) -> list[Array]:
            return self._sample(count, next(decades), rng)

        search = Multistart(surface, local_search, sample, self._other_rhythms, rng)
        return search.run(known, self._point(self._own_values))

    def arbitrary_values(self, point: Array, value_of: Callable[[Changes], float]) -> list[str]:
        """Name the values that lie on flat ground, where a change leaves the objective as it is."""
        values = self._values(point)
        objective = value_of(self.changes(point))
        least_change = _TIE_REACH * _TINY_SHARES[1] * (self._high - self._low)
        names = []
        for parameter in self._parameters:
            for axis in range(parameter.axes.start, parameter.axes.stop):
                lowered = point.copy()
                lowered[axis] *= 1 - _TIE_REACH
                # A value that is all but at its lower bound cannot be lowered.
                is_lower = values[axis] - self._values(lowered)[axis] > least_change[axis]
                if is_lower and math.isclose(
                    value_of(self.changes(lowered)), objective, rel_tol=_TIE
                ):
                    step = self.trial_snapshot.step + 1 + axis - parameter.axes.start
                    when = f" in step {step}" if parameter.is_schedule else ""
                    names.append(f'"{parameter.key}"{when}')
        return names

    def user_choice(self, point: Array) -> dict[str, float | pd.Series]:
        values = self._values(point)
        first_step = self.trial_snapshot.step + 1
        choice: dict[str, float | pd.Series] = {}
        for parameter in self._parameters:
            part = values[parameter.axes]
            if parameter.is_schedule:
                steps = pd.RangeIndex(first_step, first_step + len(part), name="step")
                choice[parameter.key] = pd.Series(part, steps, name=parameter.key)
            else:
                choice[parameter.key] = part.item()
        return choice

    def applied(self, point: Array) -> ModelSpec:
        new_values: dict[str, float | StepValues] = {}
        for key, value in self.user_choice(point).items():
            if isinstance(value, pd.Series):
                new_values[key] = StepValues(value.tolist(), self.trial_snapshot.step)
            else:
                new_values[key] = value
        return self.trial_snapshot.spec.changed(new_values)

    def _sample(self, count: int, decades: int, rng: np.random.Generator) -> list[Array]:
        """Draw `count` points in which each schedule is constant, and half as many with pulses.

        A schedule whose values are drawn one by one nearly always has one that is ruinous.
        """
        even = self._constant_points(count - count // 2, rng)
        by_decades = 10 ** (-decades * self._constant_points(count // 2, rng))
        families = [np.concatenate([even, by_decades])]
        if self._schedules:
            families.append(self._pulsed_points(len(even), rng))
        return families

    def _constant_points(self, count: int, rng: np.random.Generator) -> Array:
        """Return `[point, axis]`: a Latin hypercube with one value for each parameter."""
        lengths = [parameter.axes.stop - parameter.axes.start for parameter in self._parameters]
        return np.repeat(_latin_hypercube(count, len(lengths), rng), lengths, axis=1)

    def _pulsed_points(self, count: int, rng: np.random.Generator) -> Array:
        """Return points whose schedules rest at their lower bounds, between evenly spaced pulses.

        Where each action has a cost of its own, the best schedule is of this kind, and no climb
        from a constant one leads to it.
        """
        points = self._constant_points(count, rng)
        for point in points:
            for axes in self._schedules:
                steps = axes.stop - axes.start
                pulses = _evenly_spaced(0, steps - 1, int(rng.integers(1, steps // 2 + 2)))
                point[axes] *= np.isin(np.arange(steps), pulses)
        return points

    def _other_rhythms(self, point: Array) -> Iterator[Array]:
        """Yield the point with one pulse fewer and one more, for each schedule that has pauses."""
        for axes in self._schedules:
            pulses = axes.start + np.flatnonzero(point[axes])
            if not (np.diff(pulses) > 1).any():
                continue
            for count in (len(pulses) - 1, len(pulses) + 1):
                changed = point.copy()
                changed[pulses] = 0
                changed[_evenly_spaced(pulses[0], pulses[-1], count)] = np.median(point[pulses])
                yield changed

    def _shifted_schedules(self, point: Array) -> Iterator[Array]:
        """Yield the point with the later part of its schedules delayed or brought forward.

        A schedule that ends its harvest too early is a local optimum, which no single value mends.
        """
        schedules = self._schedules
        if not schedules:
            return
        steps = np.arange(schedules[0].stop - schedules[0].start)
        for pivot in np.unique(len(steps) * np.array([1, 2, 3]) // 4):
            for delay in _DELAYS:
                sources = np.where(steps <= pivot, steps, np.clip(steps - delay, pivot, steps[-1]))
                shifted = point.copy()
                for axes in schedules:
                    shifted[axes] = point[axes][sources]
                if (shifted != point).any():
                    yield shifted

    def _slopes(self, gradient: ObjectiveGradient, point: Array) -> Array:
        """Return the objective's derivative by each coordinate, from a gradient by `_inputs`."""
        derivatives = np.zeros(len(self._low))
        for index, parameter in enumerate(self._parameters):
            by_step = gradient.by_adding[parameter.input.steps, index]
            derivatives[parameter.axes] = by_step if parameter.is_schedule else by_step.sum()
        ends = self._space.high
        return np.asarray(derivatives * self._space.derivative(point * ends) * ends)

    def _values(self, point: Array) -> Array:
        # Rounding must not take a value past its bound, beyond which it may be forbidden.
        values = self._space.to_values(point * self._space.high)
        return np.asarray(np.clip(values, self._low, self._high))

    def _point(self, values: Array) -> Array:
        """Return the point of the unit cube that is nearest to these values."""
        return np.asarray(np.clip(self._space.to_coordinates(values) / self._space.high, 0, 1))


def _evenly_spaced(first: int, last: int, count: int) -> Array:
    return np.linspace(first, last, count).round().astype(int)


def _latin_hypercube(count: int, axes: int, rng: np.random.Generator) -> Array:
    """Return `[point, axis]`. SciPy's sampler would cost the slow import of scipy.stats."""
    strata = rng.permuted(np.tile(np.arange(count), (axes, 1)), axis=1).T
    return np.asarray((strata + rng.random((count, axes))) / count)


def _is_schedule(given: ValueRanges) -> bool:
    return np.ndim(given) == 2


def _checked_ranges(key: str, given: ValueRanges, allowed: Range) -> list[tuple[float, float]]:
    """Return the (low, high) of each of a parameter's values. Equal ends fix a schedule's step."""
    what = f'The range of "{key}"'
    if not _is_schedule(given):
        return [as_interval(what, given, allowed)]
    ranges = []
    for pair in given:
        ends = np.ravel(pair)
        if len(ends) == 2 and ends[0] == ends[1] and allowed.holds(ends[0]):
            ranges.append((ends[0], ends[1]))
        else:
            ranges.append(as_interval(what, pair, allowed))
    return ranges
