"""The mean of an objective over a run, with what a pass back through that run needs.

Keeping every state would take memory in proportion to the steps. So the run keeps one state at the
start of each segment, and the pass back recomputes the rest of a segment when it gets there. With
segments as long as the square root of the steps, memory grows only as fast, for the cost of one
more run. This is checkpointing (Griewank and Walther 2008).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecosim.analysis.sensitivities.objectives import Objective
from ecosim.analysis.sensitivities.small_totals import with_small_totals_settled
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.model_map import ModelMap

# A segment may always hold this many numbers (2 MB). Shorter ones would only add calls.
_FREE_NUMBERS = 2**18
# The relative error of an objective in a run: some 500 rounding errors.
_RUN_PRECISION = 1e-13
# That at a steady state, which is found only to a residual of a tenth of this.
_STEADY_PRECISION = 1e-11


@dataclass(frozen=True)
class Horizon:
    """The steps over which an objective is averaged: those from `transient` + 1 to `steps`."""

    steps: int
    transient: int
    #: Whether the steps are one period of a steady state, rather than a run from the present.
    is_steady: bool

    @classmethod
    def of(cls, snapshot: Snapshot, steps: int | None, transient: int) -> Horizon:
        """Check the user's arguments. Without `steps`, the horizon is the steady state."""
        transient = check_count("transient", transient)
        if steps is not None:
            steps = check_count("steps", steps, 1)
        if transient and (steps is None or transient >= steps):
            raise ConfigurationError(
                f"A transient of {transient} needs steps=, and steps must be larger than that."
            )
        if steps is None:
            horizon = cls(snapshot.spec.parameters.period, transient, is_steady=True)
        else:
            horizon = cls(steps, transient, is_steady=False)
        horizon._require_memory(snapshot.state)
        return horizon

    @property
    def run_length(self) -> int | None:
        """The most steps that a map must take. The search for a steady state has no such limit."""
        return None if self.is_steady else self.steps

    @property
    def precision(self) -> float:
        """The error of an objective's value, as a share of its size."""
        return _STEADY_PRECISION if self.is_steady else _RUN_PRECISION

    def segment_length(self, state: Array) -> int:
        """Return the steps from one checkpoint to the next, for states of this size."""
        if self.is_steady:
            return self.steps  # The derivative of a steady state needs its whole period at once.
        square_root = math.ceil(math.sqrt(self.steps))
        return min(max(square_root, _FREE_NUMBERS // state.size), self.steps)

    def counted_steps(self, snapshot: Snapshot) -> Array:
        """Return the model's own numbers of the steps that are averaged."""
        return snapshot.step + np.arange(self.transient + 1, self.steps + 1)

    def _require_memory(self, state: Array) -> None:
        length = self.segment_length(state)
        states_kept = length + self.steps // length
        require_memory(
            states_kept * state.nbytes,
            f"A derivative over {self.steps:,} steps",
            "Use fewer steps.",
        )


@dataclass(frozen=True)
class ObjectiveRun:
    """One run of a model, and the objective along it. Its derivatives need nothing else."""

    #: The objective's name.
    name: str
    #: The positions of the columns of the series that the objective reads and the map records.
    columns: list[int]
    model_map: ModelMap
    horizon: Horizon
    #: The objective in each step after the transient.
    series: Array
    #: `[step, column]`: the totals that the objective reads, after each step.
    totals: Array
    #: `[step, column]`: the derivative of `value` by each of those totals. It need not be finite.
    weights: Array
    #: The state at the start of each segment, by its step, in the order of time.
    checkpoints: dict[int, Array]
    #: The objective itself, which a pickle does not keep.
    objective: Objective | None = None
    #: The totals that a steady state keeps from the start, if they have been looked for.
    conserved: ConservedTotals | None = None

    @property
    def value(self) -> float:
        """The mean of the objective."""
        return float(self.series.mean())

    @property
    def start(self) -> Array:
        """The first state, which for a steady horizon is the steady state."""
        return self.checkpoints[0]

    @cached_property
    def finite_weights(self) -> Array:
        """The weights, with 0 for those that are not finite.

        The square root of a closed season's catch has no slope, but no parameter moves that catch
        from 0. If one does, the check by plain runs finds its derivative wrong.
        """
        return np.where(np.isfinite(self.weights), self.weights, 0)

    @cached_property
    def size(self) -> float:
        """The magnitude of the objective and of the terms in it. It is above 0."""
        size = max(abs(self.finite_weights * self.totals).sum(), abs(self.series).mean())
        # If its populations are absent, it gets the size that the others would give it.
        borrowed = abs(self.finite_weights).sum() * abs(self.start).sum(axis=1).max()
        return float(size or borrowed or 1.0)

    def change_in(self, model_map: ModelMap, start: Array) -> float:
        """Return how much larger the objective is in a plain run of a slightly different map."""
        totals, _ = _record(model_map, self.horizon, start, self.columns)
        if self.objective is None:
            has_moved = totals != self.totals
            return float(self.weights[has_moved] @ (totals - self.totals)[has_moved])
        counted_steps = self.horizon.counted_steps(model_map.snapshot)
        series = self.objective.values(counted_steps, totals[self.horizon.transient :])
        return float((series - self.series).mean())

    def from_start(self, periods: int) -> ObjectiveRun:
        """Return a run from the model's start, whose last period stands for this steady state."""
        period = self.horizon.steps
        horizon = Horizon(periods * period, (periods - 1) * period, is_steady=False)
        totals, checkpoints = _record(self.model_map, horizon, self.model_map.start, self.columns)
        weights = np.zeros(totals.shape)
        weights[-period:] = self.weights
        return replace(
            self, horizon=horizon, totals=totals, weights=weights, checkpoints=checkpoints
        )


def run_objective(
    model_map: ModelMap,
    objective: Objective,
    horizon: Horizon,
    start: Array,
    conserved: ConservedTotals | None = None,
) -> ObjectiveRun:
    """Run from the state `start[row, patch]`, on a map that records the objective's columns.

    If the model fails or the objective is not finite, this raises a `SimulationError`.
    """
    totals, checkpoints = _record(model_map, horizon, start, objective.columns)
    counted_steps = horizon.counted_steps(model_map.snapshot)
    counted_totals = totals[horizon.transient :]
    series = objective.values(counted_steps, counted_totals)
    weights = np.zeros(totals.shape)
    weights[horizon.transient :] = objective.derivatives(counted_steps, counted_totals)
    weights /= len(series)
    return ObjectiveRun(
        name=objective.name,
        columns=objective.columns,
        model_map=model_map,
        horizon=horizon,
        series=series,
        totals=totals,
        weights=weights,
        checkpoints=checkpoints,
        objective=objective,
        conserved=conserved,
    )


def _record(
    model_map: ModelMap, horizon: Horizon, start: Array, columns: list[int]
) -> tuple[Array, dict[int, Array]]:
    """Run, and return the totals `[step, column]` and the state at the start of each segment."""
    if horizon.is_steady:
        start = with_small_totals_settled(model_map, start, columns)
    totals = np.empty((horizon.steps, len(columns)))
    checkpoints = {}
    length = horizon.segment_length(start)
    state = start
    for first in range(0, horizon.steps, length):
        checkpoints[first] = state
        steps = min(length, horizon.steps - first)
        state = model_map.run(state, steps, first=first, record=totals[first:])
    return totals, checkpoints
