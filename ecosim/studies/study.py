"""Computing and measuring runs at given parameter values and seeds.

There are three ways, which give the same numbers. From the fastest to the most general:

1. All runs go side by side through one shared program.
2. Each run builds its own model, and goes through that model's program.
3. Each run goes through its Mesa model. Agents, reporters and users' measures need that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ecosim.basics.values import Array, DropCachesOnPickle
from ecosim.compiler.late_state import LateStateError
from ecosim.compiler.spec.addresses import UnknownKeyError
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper
from ecosim.studies.dispatch import in_batches
from ecosim.studies.factory import ModelFactory
from ecosim.studies.measures import CompiledMeasure, Measure
from ecosim.studies.rows import Row, ok_row, row_of_error
from ecosim.studies.seeds import generators
from ecosim.studies.shared_program import SharedProgram, shared_program
from ecosim.studies.sharing import LeftoverCheck, can_share_values, needs_own_model
from ecosim.studies.threads import StepperPerThread


class PlannedRun(NamedTuple):
    """A run that is still to be made."""

    #: Its row in the table.
    number: int
    #: The values that it gives to parameters, or to the arguments of a builder.
    point: dict[str, object]
    seed: int


class Study(DropCachesOnPickle):
    """A `Job` whose tasks are planned runs. `source` is a model at step 0, or makes the models."""

    def __init__(self, source: Ecosystem | ModelFactory, measure: Measure, run_count: int) -> None:
        self.source = source
        self.run_count = run_count
        self.shared: SharedProgram | None = None
        self.releases_gil = False
        # Whether each run must call the functions of the step for itself.
        self._takes_turns = False
        self._measure = measure
        self._compiled_measure = measure if isinstance(measure, CompiledMeasure) else None

    def try_to_share_program(
        self, model: Ecosystem, points: Sequence[Mapping[str, object]]
    ) -> None:
        """Use this model's program for all these points, if they and the measure allow it."""
        snapshot = snapshot_of(model)
        steps = self._measure.steps
        if self._can_bypass_mesa(snapshot) and not needs_own_model(model, steps):
            self.shared = shared_program(snapshot, points)
            self._takes_turns = self.run_count == 1 or not can_share_values(snapshot, steps)

    @property
    def capacity(self) -> int:
        if self.shared is None or self._takes_turns:
            return 1
        return self._steppers.original.capacity

    def __call__(self, runs: Sequence[PlannedRun]) -> dict[int, Row]:
        rows = {} if self.shared is None else self._side_by_side(self.shared, runs)
        return {run.number: rows.get(run.number) or self._alone(run) for run in runs}

    def as_failed(self, task: PlannedRun, row: Row) -> dict[int, Row]:
        return {task.number: row}

    def build(self, run: PlannedRun) -> Ecosystem:
        if isinstance(self.source, ModelFactory):
            return self.source(run.point, run.seed)
        return self.source.with_parameters(run.point, rng=run.seed)

    def _can_bypass_mesa(self, snapshot: Snapshot) -> bool:
        if snapshot.custom_logic or snapshot.reporters:
            return False
        return self._compiled_measure is not None

    def _new_stepper(self, snapshot: Snapshot, varied: Sequence[str] = ()) -> Stepper:
        assert self._compiled_measure is not None
        return Stepper(
            snapshot.spec,
            snapshot.engine,
            self._compiled_measure.attach,
            varied=varied,
            steps=self._measure.steps,
            runs=self.run_count,
            can_start_again=True,
            threads=1,  # The cores are shared out among the runs, not within one.
        )

    @cached_property
    def _steppers(self) -> StepperPerThread:
        assert self.shared is not None
        varied = list(self.shared.addresses.values())
        return StepperPerThread(self._new_stepper(self.shared.snapshot, varied))

    @cached_property
    def _leftovers(self) -> LeftoverCheck:
        if isinstance(self.source, ModelFactory):
            return LeftoverCheck(self._measure.steps, self.source.builder)
        leftovers = LeftoverCheck(self._measure.steps)
        leftovers.note_model(self.source)
        return leftovers

    def _side_by_side(self, shared: SharedProgram, runs: Sequence[PlannedRun]) -> dict[int, Row]:
        """The rows of these runs, except for those with a value outside its parameter's range."""
        spec = shared.snapshot.spec
        values = {
            address: np.array([run.point[key] for run in runs], float)
            for key, address in shared.addresses.items()
        }
        in_range = np.ones(len(runs), bool)
        for address, column in values.items():
            in_range &= spec.addresses.entries[address].field.allowed.holds(column)

        stepper = self._steppers.get()
        rows: dict[int, Row] = {}
        for indices in in_batches(np.flatnonzero(in_range).tolist(), self.capacity):
            batch = [runs[index] for index in indices]
            batch_values = {address: column[indices] for address, column in values.items()}
            rngs = generators([run.seed for run in batch]) if spec.noisy else []
            self._leftovers.check(partial(self.build, batch[0]))
            try:
                batch_rows = self._on_stepper(
                    stepper, shared.snapshot, len(batch), batch_values, rngs
                )
            except LateStateError:  # From now on, the runs take turns.
                return self._side_by_side(shared, runs)
            rows.update(zip([run.number for run in batch], batch_rows, strict=True))
        return rows

    def _alone(self, run: PlannedRun) -> Row:
        """Build the run's own model. A failure is its row, so that the other runs go on."""
        build = partial(self.build, run)
        self._leftovers.check(build)
        try:
            model = build()
            self._leftovers.note_model(model)
            snapshot = snapshot_of(model)
            if self._can_bypass_mesa(snapshot):
                stepper = self._new_stepper(snapshot)
                # A builder's function of the step may read the very model that it made, which must
                # then take the steps itself.
                if stepper.is_self_contained:
                    rngs = [model.rng] if snapshot.spec.noisy else []
                    return self._on_stepper(stepper, snapshot, 1, {}, rngs)[0]
            self.releases_gil = False
            return self._measure.of_model(model)
        except UnknownKeyError:  # A misspelled key would fail in every run.
            raise
        except Exception as error:
            return row_of_error(error)

    def _on_stepper(
        self,
        stepper: Stepper,
        start: Snapshot,
        count: int,
        values: Mapping[str, Array],
        rngs: Sequence[np.random.Generator],
    ) -> list[Row]:
        """The rows of `count` runs from one start. `values` has a number for each run."""
        assert self._compiled_measure is not None
        runs = Runs.copies(start.state, count, step=start.step, values=values, generators=rngs)
        columns = self._compiled_measure.of_runs(stepper, runs)
        self.releases_gil = stepper.engine == "compiled" and stepper.is_fully_fused
        by_run = zip(*columns.values(), strict=True)
        rows = [ok_row(dict(zip(columns, measured, strict=True))) for measured in by_run]
        for index, error in runs.errors.items():
            rows[index] = row_of_error(error)
        return rows
