"""The step at which a run first loses a population: its time to quasi-extinction."""

from __future__ import annotations

import copy
import functools
import math
import operator
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import SimulationError, warn
from ecosim.basics.values import Array
from ecosim.compiler.program import Program
from ecosim.compiler.terms import where
from ecosim.compiler.transforms import accumulate
from ecosim.model.access import snapshot_of, state_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper
from ecosim.studies.factory import ModelSource, as_factory
from ecosim.studies.measures import Total
from ecosim.studies.rows import Row, ok_row
from ecosim.studies.sharing import (
    USE_A_BUILDER,
    needs_own_model,
    warn_of_shared_chance,
    warn_of_shared_state,
)
from ecosim.studies.study import PlannedRun, Study
from ecosim.studies.workers import DaskClient, execute

# Runs that are lost are taken out at intervals. Taking them out costs a return to Python and a
# copy, and leaving them in costs their steps. An interval holds about this many steps of one patch.
_PATCH_STEPS_PER_INTERVAL = 2**17
# An interval has at least this many steps, so that large states are not copied at every step.
_SHORTEST_INTERVAL = 4
# It has at most this many steps, so that a few small runs do not go on long after they are lost.
_LONGEST_INTERVAL = 256

# A run's memory: 1 until it is lost and 0 from then on, and the steps that it began as 1.
_MEMORY_AT_THE_START = (1.0, 0.0)


@dataclass(frozen=True)
class FirstLoss:
    """A measure: the steps until a group's total is at or under the threshold, or infinity."""

    #: Each group lists the indices of the populations whose totals are added up.
    groups: list[list[int]]
    threshold: float
    steps: int

    def time_in(self, model: Ecosystem) -> float:
        """Run this model through Mesa until the loss, or for all the steps."""

        def is_lost(model: Ecosystem) -> bool:
            return bool(self._is_lost([row.sum() for row in state_of(model)]))

        start = model.steps
        model.run(self.steps, until=is_lost)
        if is_lost(model):
            return model.steps - start
        if model.steps - start < self.steps:
            warn(
                "The model stopped itself before the population was lost. That counts as "
                "persistence, though the remaining steps were never taken.",
                code="stopped_early",
            )
        return math.inf

    def of_model(self, model: Ecosystem) -> Row:
        return ok_row({"time": self.time_in(model)})

    def attach(self, program: Program) -> Program:
        def update(memory: list[Total], totals: list[Total]) -> list[Total]:
            persists, time = memory
            return [where(self._is_lost(totals), 0.0, persists), time + persists]

        return accumulate(program, _MEMORY_AT_THE_START, update)

    def of_runs(self, stepper: Stepper, runs: Runs) -> dict[str, list[float]]:
        """All runs have the same start. A failure after a run's loss does not count as one."""
        if self._is_lost(runs.state[:, 0].sum(axis=1)):
            return {"time": [0] * runs.count}
        end = runs.step + self.steps
        runs.memory = np.repeat(np.array(_MEMORY_AT_THE_START)[:, None], runs.count, axis=1)
        while runs.step < end and len(runs.active):
            interval = _PATCH_STEPS_PER_INTERVAL // runs.state[0].size
            interval = min(max(interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
            stepper.advance(runs, min(interval, end - runs.step))
            if len(runs.active) and runs.step < end:
                lost = runs.memory[0] == 0
                if lost.any():
                    runs.end(lost)
        persists, time = runs.last_memories()
        runs.errors = {run: error for run, error in runs.errors.items() if persists[run]}
        return {"time": np.where(persists == 0, time, math.inf).tolist()}

    def _is_lost(self, totals: Sequence[Total] | Array) -> Total:
        """Whether any group is lost. Symbols have `|`, but no `or`."""
        lost = (sum(totals[row] for row in group) <= self.threshold for group in self.groups)
        return functools.reduce(operator.or_, lost)


def first_loss(model: Ecosystem, measure: FirstLoss) -> float:
    """The time of the loss in one copy of the model, with its generator as it stands."""
    start = snapshot_of(model)
    if start.custom_logic or start.reporters or needs_own_model(model, measure.steps):
        return measure.time_in(copy.deepcopy(model))
    rngs = [copy.deepcopy(model.rng)] if start.spec.noisy else []
    runs = Runs.copies(start.state, step=start.step, generators=rngs)
    stepper = Stepper(start.spec, start.engine, measure.attach)
    (time,) = measure.of_runs(stepper, runs)["time"]
    runs.raise_failure()
    return int(time) if time < math.inf else time


def first_losses(
    source: ModelSource,
    measure: FirstLoss,
    seeds: Sequence[int],
    executor: Executor | DaskClient | None,
) -> Array:
    """The time of the loss in the replicate with each of these seeds."""
    count = len(seeds)
    runs = [PlannedRun(number, {}, seed) for number, seed in enumerate(seeds)]
    study = Study(as_factory(source, "quasi_extinction"), measure, count)
    if isinstance(source, Ecosystem):
        if count > 1:
            warn_of_shared_chance(source, measure.steps, USE_A_BUILDER)
            warn_of_shared_state(source, measure.steps, USE_A_BUILDER)
        study.try_to_share_program(source, [{}])
    rows: dict[int, Row] = {}
    for finished in execute(study, runs, executor):
        rows.update(finished)
    times = []
    for run in runs:
        row = rows[run.number]
        if row["status"] != "ok":
            raise SimulationError(
                f"The replicate with seed {run.seed} failed before its fate was known. "
                f"{row['message']}",
                kind=row["status"],
            )
        times.append(row["measured"]["time"])
    return np.array(times)
