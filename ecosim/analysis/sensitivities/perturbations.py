"""The objective in plain runs with slightly other parameters and starts.

They make up the `Neighborhood` in which the table or a map of a `Sensitivity` is checked.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecosim.analysis.sensitivities.differences import Neighborhood
from ecosim.analysis.sensitivities.forward import ObjectiveRun
from ecosim.analysis.sensitivities.smoothness import is_smooth
from ecosim.analysis.sensitivities.steady import SteadyMethod, steady_state_after_change
from ecosim.basics.values import Array, Range
from ecosim.compiler.building import step_program
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.courses import ByStep
from ecosim.dynamics.model_map import ModelMap

# A function of the step is changed by way of all its values in all steps and patches. With more
# than this many (80 MB), it is left unchecked.
_LONGEST_COURSE = 10**7
# The repair of wrong derivatives may take this many densities times steps, which is some seconds.
_REPAIR_WORK = 10**9
# Whatever that allows, its runs lie between these limits. The first is enough for most tables.
_REPAIR_RUNS = (200, 2000)
# The search for a steady state costs about as much as this many periods.
_PERIODS_IN_A_SEARCH = 1000


@dataclass(frozen=True)
class Direction:
    """A way to change one address: by adding to all its values, or by scaling them."""

    address: str
    is_scaling: bool = False

    @property
    def name(self) -> str:
        """How messages name it."""
        return f'a factor on "{self.address}"' if self.is_scaling else f'"{self.address}"'


@dataclass(frozen=True)
class _Values:
    """The numbers of a parameter, of one of its seasons, or of a start."""

    #: `[step or row, patch]`. An axis along which they are given only once has the length 1.
    numbers: Array
    #: Which of the numbers have a derivative, in the same shape.
    is_used: Array
    allowed: Range

    @property
    def used(self) -> Array:
        return np.asarray(self.numbers[self.is_used])

    def room(self) -> tuple[Array, Array]:
        """Return how far each number may rise and fall. Most rules take 0 for a lower bound."""
        lowest = np.where(self.numbers >= 0, 0, self.allowed.minimum)
        lowest = np.maximum(lowest, self.allowed.minimum)
        return self.allowed.maximum - self.numbers, self.numbers - lowest


class Perturbations:
    """Repeats an `ObjectiveRun` with changes.

    At a steady state, that state conserves the `totals` and is found again by the `method`.
    """

    def __init__(
        self, run: ObjectiveRun, totals: ConservedTotals | None, method: SteadyMethod
    ) -> None:
        self._totals = totals
        self._run = run
        self._map = run.model_map
        self._spec = run.model_map.spec
        self._method = method
        self._known_values: dict[str, _Values] = {}

    def single_value(self, address: str) -> float | None:
        """Return the value of an address, or None if it differs among patches or steps."""
        used = self._all_used(address)
        return float(used[0]) if used.size and used.min() == used.max() else None

    def holds_zeros(self, address: str) -> bool:
        """Tell whether some values of an address are 0 to mark that nothing lives there."""
        return any(
            self._spec.addresses.entries[part].field.zero_allowed
            and ((self._values(part).numbers == 0) & where).any()
            for part, where in self._parts_in_force(address).items()
            if not self._is_too_long(part, len(where))
        )

    def along(self, directions: Sequence[Direction]) -> Neighborhood:
        """Return the neighborhood with one coordinate for each direction."""
        patterns = [self._patterns(direction) for direction in directions]

        def shifts(amounts: Array) -> dict[str, Array]:
            total: dict[str, Array] = {}
            for amount, pattern_by_part in zip(amounts, patterns, strict=True):
                for part, pattern in pattern_by_part.items():
                    total[part] = total.get(part, 0) + amount * pattern
            return total

        limits = np.array([self._limits(direction) for direction in directions]).reshape(-1, 3)
        return self._neighborhood(shifts, *limits.T)

    def by_patch(self, address: str) -> Neighborhood:
        """Return the neighborhood with one coordinate for a start or parameter in each patch."""
        patches = self._map.start.shape[1]
        in_force = {
            part: where
            for part, where in self._parts_in_force(address).items()
            if not self._is_too_long(part, patches)
        }
        magnitude = np.zeros(patches)
        above = np.full(patches, np.inf)
        below = np.full(patches, np.inf)
        is_used = np.zeros(patches, bool)
        for part, where in in_force.items():
            values = self._values(part)
            counts = values.is_used & where
            room_above, room_below = values.room()
            magnitude = np.maximum(magnitude, np.where(counts, abs(values.numbers), 0).max(axis=0))
            above = np.minimum(above, np.where(counts, room_above, np.inf).min(axis=0))
            below = np.minimum(below, np.where(counts, room_below, np.inf).min(axis=0))
            is_used |= counts.any(axis=0)

        def shifts(amounts: Array) -> dict[str, Array]:
            return {part: amounts * self._values(part).is_used for part in in_force}

        return self._neighborhood(
            shifts, magnitude, np.where(is_used, above, 0), np.where(is_used, below, 0)
        )

    def _neighborhood(
        self,
        shifts: Callable[[Array], Mapping[str, Array]],
        magnitude: Array,
        room_above: Array,
        room_below: Array,
    ) -> Neighborhood:
        # A parameter at 0 may be a density, a rate per density or a pure number.
        densities = abs(self._run.start).max(axis=1)
        densities = densities[densities > 0]
        span = max(densities.max(initial=1), 1 / densities.max()) if densities.size else 1.0
        scale_at_zero = np.minimum(span, np.maximum(room_above, room_below))
        return Neighborhood(
            change=lambda amounts: self._change(shifts(amounts)),
            scale=np.where(magnitude > 0, magnitude, scale_at_zero),
            least_scale=np.where(magnitude > 0, magnitude, 1 / span),
            room_above=room_above,
            room_below=room_below,
            size=self._run.size,
            precision=self._run.horizon.precision,
            is_smooth=self._is_smooth,
            is_searched=self._run.horizon.is_steady,
        )

    @cached_property
    def _is_smooth(self) -> bool:
        if self._method is not SteadyMethod.SEARCH_NEARBY:
            return False  # It may lie at a bifurcation, where even a smooth model has a kink.
        objective = self._run.objective
        return is_smooth(step_program(self._spec)) and (objective is None or objective.is_smooth)

    # The values that an address stands for.

    def _parts(self, address: str) -> list[str]:
        """Return the addresses of its seasons, or else itself."""
        return self._spec.parameters.seasons.get(address, [address])

    def _parts_in_force(self, address: str) -> dict[str, Array]:
        """Return the parts of a rule's value and of refuges', with the patches where each acts."""
        remaining = self._map.habitat.copy()
        in_force = {}
        for layer in reversed(self._spec.parameters.declared.get(address, [])[1:]):
            where = np.zeros(len(remaining), bool)
            where[layer.positions] = remaining[layer.positions]
            in_force.update(dict.fromkeys(self._parts(layer.address), where))
            remaining &= ~where
        return in_force | dict.fromkeys(self._parts(address), remaining)

    def _all_used(self, address: str) -> Array:
        return np.concatenate([self._values(part).used for part in self._parts(address)])

    def _values(self, part: str) -> _Values:
        if part not in self._known_values:
            self._known_values[part] = self._look_up(part)
        return self._known_values[part]

    def _look_up(self, part: str) -> _Values:
        entry = self._spec.addresses.entries[part]
        if entry.start_of:
            rows = rows_of_start(self._map, entry.start_of)
            numbers = self._map.start[rows]
            allowed = self._spec.allowed(rows[0])
            return _Values(numbers, np.broadcast_to(self._map.habitat, numbers.shape), allowed)

        parameters = self._spec.parameters
        if self._is_too_long(part, np.size(parameters.inputs[part])):
            return _Values(np.zeros((1, 1)), np.zeros((1, 1), bool), entry.field.allowed)
        if part in parameters.functions_of_the_step:
            steps = self._map.snapshot.step + np.arange(self._run.horizon.steps)
            by_step = [np.ravel(parameters.at(step)[part]) for step in steps.tolist()]
            numbers = np.array(np.broadcast_arrays(*by_step))
        else:
            numbers = np.reshape(parameters.inputs[part], (1, -1))
        is_used = np.ones(numbers.shape, bool)
        if numbers.shape[1] > 1:
            is_used &= self._map.habitat
            if entry.refuge:
                is_used &= entry.refuge.mask.ravel()
        if entry.field.zero_allowed:
            # A capacity of 0 marks a place or time where nothing lives.
            is_used &= numbers != 0
        return _Values(numbers, is_used, entry.field.allowed)

    def _is_too_long(self, part: str, patches: int) -> bool:
        is_course = part in self._spec.parameters.functions_of_the_step
        return is_course and self._run.horizon.steps * patches > _LONGEST_COURSE

    def _patterns(self, direction: Direction) -> dict[str, Array]:
        """Return what one unit of a direction adds to each of its parts."""
        patterns = {}
        for part in self._parts(direction.address):
            values = self._values(part)
            pattern = values.numbers if direction.is_scaling else 1.0
            if values.is_used.any():
                patterns[part] = np.where(values.is_used, pattern, 0.0)
        return patterns

    def _limits(self, direction: Direction) -> tuple[float, float, float]:
        """Return the magnitude of a direction's coordinate, and how far it may rise and fall."""
        used = self._all_used(direction.address)
        if not used.size:
            return 1.0, 0.0, 0.0
        allowed = self._values(self._parts(direction.address)[0]).allowed
        if direction.is_scaling:
            above = allowed.maximum / used.max() - 1 if used.max() > 0 else math.inf
            return 1.0, above, 1.0
        above, below = _Values(used, np.ones(used.shape, bool), allowed).room()
        return abs(used).max(), above.min(), below.min()

    # Runs.

    def _change(self, shifts: Mapping[str, Array]) -> float:
        """Return the change of the objective with these amounts added, as a `Neighborhood` does."""
        start = self._map.start.copy()
        changes: dict[str, Array | ByStep] = {}
        for part, shift in shifts.items():
            numbers = self._values(part).numbers + shift
            population = self._spec.addresses.entries[part].start_of
            if population:
                start[rows_of_start(self._map, population)] = numbers
            elif len(numbers) > 1:
                changes[part] = ByStep(numbers)
            else:
                changes[part] = numbers[0]
        changed_map = self._map.with_values(changes)
        if not self._run.horizon.is_steady:
            return self._run.change_in(changed_map, start)
        state = steady_state_after_change(
            changed_map, start, self._run.start, self._totals, self._method
        )
        return math.nan if state is None else self._run.change_in(changed_map, state)


def affordable_runs(run: ObjectiveRun) -> int:
    """Return how often a run may be repeated to repair wrong derivatives."""
    steps = run.horizon.steps * (_PERIODS_IN_A_SEARCH if run.horizon.is_steady else 1)
    return int(np.clip(_REPAIR_WORK // (steps * run.start.size), *_REPAIR_RUNS))


def rows_of_start(model_map: ModelMap, population: str) -> list[int]:
    """Return the rows of the state that the address "<population>.initial" stands for."""
    rows = model_map.spec.rows_of_start(population)
    # At step 0, lags copy the start. Later they are a history of their own.
    return rows if model_map.snapshot.step == 0 else rows[:1]
