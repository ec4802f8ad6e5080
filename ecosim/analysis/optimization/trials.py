"""Scoring choices by running the model, within a budget of runs."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ecosim.analysis.equilibrium.landscape_search import find_steady_state
from ecosim.analysis.equilibrium.landscape_settling import (
    colonized_steady_state,
    end_of_run,
    lies_on_a_continuum,
)
from ecosim.analysis.sensitivities.adjoint import ObjectiveGradient, differentiate
from ecosim.analysis.sensitivities.doubts import CHAOTIC, doubt_about
from ecosim.analysis.sensitivities.forward import Horizon, ObjectiveRun, run_objective
from ecosim.analysis.sensitivities.objectives import Objective
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals
from ecosim.dynamics.courses import Changes
from ecosim.dynamics.model_map import ModelMap


class OutOfRunsError(Exception):
    """The search has used up its runs."""


@dataclass(frozen=True)
class Criterion:
    """What makes one choice better than another."""

    objective: Objective
    horizon: Horizon
    #: 1 if the objective should be large, and -1 if it should be small.
    sign: int
    #: Whether steady states form a continuum, so that only a run can tell which one is reached.
    runs_to_rest: bool = False

    def suited_to(self, model_map: ModelMap) -> Criterion:
        """Return the criterion for a model of which this map is an ordinary choice."""
        if self.horizon.is_steady:
            with contextlib.suppress(SimulationError):
                run = self.run(model_map)
                assert run.conserved is not None
                if lies_on_a_continuum(model_map, run.start, run.conserved):
                    return replace(self, runs_to_rest=True)
        return self

    def map_of(
        self, snapshot: Snapshot, *, optional_refuge: str | None = None, passes: int = 1
    ) -> ModelMap:
        """Return a map of the model that `run` can take. The keywords are those of `ModelMap`."""
        return ModelMap(
            snapshot,
            columns=self.objective.columns,
            steps=self.horizon.run_length,
            optional_refuge=optional_refuge,
            passes=passes,
        )

    def run(
        self,
        model_map: ModelMap,
        start: Array | None = None,
        conserved: ConservedTotals | None = None,
    ) -> ObjectiveRun:
        """Evaluate the objective from the present state, or from another `start`.

        A steady state keeps the `conserved` totals, which are looked for unless they are given.
        """
        if start is None:
            start = model_map.start
        if self.horizon.is_steady:
            if conserved is None:
                conserved = conserved_totals(model_map, start)
            start = self._steady_state(model_map, start, conserved)
        return run_objective(model_map, self.objective, self.horizon, start, conserved)

    def _steady_state(self, model_map: ModelMap, start: Array, totals: ConservedTotals) -> Array:
        """Return the one that the start leads to, which need not be the nearest."""
        end = end_of_run(model_map, start) if self.runs_to_rest else None
        if end is not None:
            return end
        state = find_steady_state(model_map, start, settling=True, totals=totals)
        colonized = colonized_steady_state(model_map, state, totals)
        return state if colonized is None else colonized

    def value(self, model_map: ModelMap, start: Array | None = None) -> float:
        """Return the mean of the objective in such a run, or NaN if the run fails."""
        try:
            return self.run(model_map, start).value
        except SimulationError:
            return math.nan


class Trials:
    """Runs of one model with changed parameters. Going over the budget raises `OutOfRunsError`.

    A score is the objective times the criterion's sign, so a higher score is always better.
    """

    def __init__(self, model_map: ModelMap, criterion: Criterion, budget: int) -> None:
        self.criterion = criterion
        #: The runs so far. A pass backward counts as one.
        self.runs = 0
        #: Those of them that have failed, or have found no steady state.
        self.failures = 0
        #: The lowest and the highest score of the runs that have not failed.
        self._lowest = math.inf
        self._highest = -math.inf
        self._budget = budget
        self._model_map = model_map
        self._last_run: ObjectiveRun | None = None
        #: The totals that the last of the ordinary choices has conserved.
        self._usual_totals: ConservedTotals | None = None

    @property
    def runs_left(self) -> int:
        return self._budget - self.runs

    @property
    def is_flat(self) -> bool:
        """Whether all runs so far have had the same score, unless they failed."""
        return math.isclose(self._lowest, self._highest, rel_tol=self.criterion.horizon.precision)

    @property
    def last_size(self) -> float:
        """The magnitude of the objective in the last run, or 1 if that failed."""
        return self._last_run.size if self._last_run else 1.0

    def score(self, changes: Changes) -> float:
        """Run the model with these values, and return its score, or -inf if the run fails."""
        self._count_run()
        model_map = self._model_map.with_values(changes)
        try:
            self._last_run = self.criterion.run(model_map, conserved=self._conserved(model_map))
        except SimulationError:
            self._last_run = None
            self.failures += 1
            return -math.inf
        score = self.criterion.sign * self._last_run.value
        self._lowest = min(self._lowest, score)
        self._highest = max(self._highest, score)
        return score

    def last_gradient(
        self, *, inputs: Sequence[str] = (), per_patch: Sequence[str] = ()
    ) -> ObjectiveGradient | None:
        """Differentiate the objective of the last run, or return None if that run failed."""
        if self._last_run is None:
            return None
        self._count_run()
        return differentiate(self._last_run, inputs=inputs, per_patch=per_patch)

    def is_chaotic(self, gradient: ObjectiveGradient) -> bool:
        """Tell whether the last run, which has this gradient, is chaotic."""
        assert self._last_run is not None
        return doubt_about(self._last_run, gradient) is CHAOTIC

    def _conserved(self, model_map: ModelMap) -> ConservedTotals | None:
        """Return the totals of a trial at a steady state. A search for them costs a trial's time.

        If one ordinary choice conserves nothing, others will not either. But a value of 0 or 1,
        such as no harvest, may close a population.
        """
        if not self.criterion.horizon.is_steady:
            return None
        if any(
            isinstance(value, float) and value in (0, 1) for value in model_map.changes.values()
        ):
            return conserved_totals(model_map)
        known = self._usual_totals
        if known is not None:
            known = known.at(model_map)
        self._usual_totals = conserved_totals(model_map) if known is None else known
        return self._usual_totals

    def _count_run(self) -> None:
        if self.runs >= self._budget:
            raise OutOfRunsError
        self.runs += 1
