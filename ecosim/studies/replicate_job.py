"""Running the replicates of one scenario, and keeping their totals and where they occur."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array, DropCachesOnPickle
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.model.access import set_replicate, snapshot_of, spec_of, state_of, use_engine
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.failures import series_totals
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper, engine_for_replicates
from ecosim.studies.factory import ModelFactory, ModelSource, as_factory
from ecosim.studies.rows import Row, failed_row, row_of_error
from ecosim.studies.seeds import generators
from ecosim.studies.sharing import LeftoverCheck, can_share_values, needs_own_model
from ecosim.studies.threads import StepperPerThread

# On this many patches, a step spends little of its time in Python even if it must go there.
_MANY_PATCHES = 2000


class OccupancyQuery(NamedTuple):
    """A patch is occupied if the sum of these `rows` is above the `threshold` after `steps`."""

    rows: tuple[int, ...]
    threshold: float
    steps: int


class ReplicateBlock(NamedTuple):
    """Consecutive replicates that are computed together."""

    #: The number of its first replicate.
    first: int
    seeds: Array


@dataclass
class BlockResult:
    #: `[step, column, replicate]`. A replicate that has failed has NaN from then on.
    totals: Array
    #: For each query, in how many of the replicates each patch is occupied.
    occupied: dict[OccupancyQuery, Array] = field(default_factory=dict)
    #: The replicates that failed, by their places in the block.
    failures: dict[int, Row] = field(default_factory=dict)


@dataclass
class ReplicateJob(DropCachesOnPickle):
    """A `Job` whose tasks are blocks of replicates of one scenario."""

    factory: ModelFactory
    #: The user's model, or the first that the user's builder makes.
    example: Snapshot
    #: The columns of the series that hold numbers.
    columns: list[str]
    steps: int
    #: Whether all replicates are runs of the example's program. If not, each is a Mesa model.
    shares_program: bool
    #: The maps of occupancy that are counted on the way.
    queries: Sequence[OccupancyQuery] = ()
    releases_gil: bool = False

    @classmethod
    def of(cls, source: ModelSource, steps: int, first_seed: int) -> ReplicateJob:
        is_model = isinstance(source, Ecosystem)
        if isinstance(source, Ecosystem):
            model = source
            # The user may go on with the original, and replays must not follow it.
            factory = as_factory(copy.deepcopy(source), "ensemble")
        else:
            factory = as_factory(source, "ensemble")
            model = factory({}, first_seed)
        example = snapshot_of(model)
        columns = list(example.spec.columns)
        if example.reporters:
            columns = list(model.series.select_dtypes(["number", "bool"]))
        shares_program = is_model and not (
            example.custom_logic or example.reporters or needs_own_model(model, steps)
        )
        if shares_program:
            # The engine must not depend on the size of the ensemble, or a replicate's last digits
            # would. Which replicate the spec names is of no account: each run brings its own seed.
            spec = example.spec.as_replicate(0)
            engine = engine_for_replicates(spec, example.engine)
            example = replace(example, spec=spec, engine=engine)
        return cls(factory, example, columns, steps, shares_program)

    @property
    def capacity(self) -> int:
        """A block is as large as can go side by side already."""
        return 1

    def blocks(self, seeds: Array) -> list[ReplicateBlock]:
        size = 1
        if self.shares_program and can_share_values(self.example, self.steps):
            size = self._steppers.original.capacity
        firsts = range(0, len(seeds), size)
        return [ReplicateBlock(first, seeds[first : first + size]) for first in firsts]

    def build(self, seed: int) -> Ecosystem:
        """The Mesa model of the replicate with this seed, before its run."""
        model = self.factory({}, seed)
        set_replicate(model, seed)
        if self.shares_program:
            use_engine(model, self.example.engine)
        return model

    def __call__(self, blocks: Sequence[ReplicateBlock]) -> dict[int, BlockResult]:
        compute = self._side_by_side if self.shares_program else self._through_mesa
        return {block.first: compute(block.seeds) for block in blocks}

    def as_failed(self, task: ReplicateBlock, row: Row) -> dict[int, BlockResult]:
        count = len(task.seeds)
        totals = np.full(self._shape_of_totals(count), np.nan)
        return {task.first: BlockResult(totals, failures=dict.fromkeys(range(count), row))}

    @cached_property
    def _steppers(self) -> StepperPerThread:
        return StepperPerThread(Stepper(self.example.spec, self.example.engine, threads=1))

    @cached_property
    def _leftovers(self) -> LeftoverCheck:
        return LeftoverCheck(self.steps, self.factory.builder)

    def _shape_of_totals(self, count: int) -> tuple[int, int, int]:
        return self.steps + 1, len(self.columns), count

    def _side_by_side(self, seeds: Array) -> BlockResult:
        stepper = self._steppers.get()
        start = self.example
        spec = start.spec
        # Other noise follows from the seed and the step. Only a rule that takes `rng` needs more.
        needs_generators = any(rule.takes_rng for rule in spec.bound_rules)
        rngs = generators(seeds.tolist()) if needs_generators else []
        runs = Runs.copies(
            start.state, len(seeds), step=start.step, generators=rngs, replicates=seeds
        )
        result = BlockResult(np.empty(self._shape_of_totals(len(seeds))))
        result.totals[0] = np.array(series_totals(spec, start.state, start.step))[:, None]

        for stop in self._stops():
            taken = runs.step - start.step
            stepper.advance(runs, stop - taken, result.totals[taken + 1 :])
            if len(runs.active):
                state = runs.state.reshape(len(runs.state), len(runs.active), -1)
                result.occupied |= self._count_occupied(state, stop)

        runs.raise_non_numerical()
        good_steps = runs.last_steps() - start.step
        for replicate, error in runs.errors.items():
            result.totals[good_steps[replicate] + 1 :, :, replicate] = np.nan
            result.failures[replicate] = row_of_error(error)
        self.releases_gil = _runs_mostly_in_machine_code(stepper)
        return result

    def _through_mesa(self, seeds: Array) -> BlockResult:
        """A block of one replicate. If that fails, its series is kept as far as it came."""
        result = BlockResult(np.full(self._shape_of_totals(1), np.nan))
        build = partial(self.build, int(seeds[0]))
        self._leftovers.check(build)
        try:
            model = build()
            self._leftovers.note_model(model)
            self._require_like_the_example(model)
        except Exception as error:
            result.failures[0] = row_of_error(error)
            return result
        try:
            self._run_model(model, result)
        except Exception as error:
            result.failures[0] = row_of_error(error)
        series = model.series.loc[self.example.step :, self.columns].to_numpy(float)
        result.totals[: len(series), :, 0] = series
        return result

    def _run_model(self, model: Ecosystem, result: BlockResult) -> None:
        """Take all the steps, and add the maps of occupancy or an early stop to `result`."""
        for stop in self._stops():
            target = self.example.step + stop
            model.run(target - model.steps)
            if model.steps < target:
                message = f"The model stopped itself at step {model.steps}."
                result.failures[0] = failed_row("stopped", message)
                return
            state = state_of(model)
            result.occupied |= self._count_occupied(state.reshape(len(state), 1, -1), stop)

    def _require_like_the_example(self, model: Ecosystem) -> None:
        spec = spec_of(model)
        if (
            spec.columns != self.example.spec.columns
            or spec.landscape.shape != self.example.spec.landscape.shape
            or model.steps != self.example.step
        ):
            raise ConfigurationError(
                "The builder made a model with other populations, refuges or another size than "
                "its first, or at another step."
            )

    def _stops(self) -> list[int]:
        """The numbers of steps after which a run pauses: for each query, and at its end."""
        return sorted({self.steps, *(query.steps for query in self.queries)})

    def _count_occupied(self, state: Array, steps: int) -> dict[OccupancyQuery, Array]:
        """Answer the queries that are due after this many steps, for `state[row, run, patch]`."""
        # The counts of a large map may travel between processes, so they take few bytes.
        count_type = np.min_scalar_type(state.shape[1])
        counts = {}
        for query in self.queries:
            if query.steps == steps:
                is_occupied = state[list(query.rows)].sum(axis=0) > query.threshold
                counts[query] = is_occupied.sum(axis=0, dtype=count_type)
        return counts


def _runs_mostly_in_machine_code(stepper: Stepper) -> bool:
    if stepper.engine != "compiled":
        return False
    if stepper.is_fully_fused:
        return True
    return stepper.is_traced and stepper.spec.patch_index.size >= _MANY_PATCHES
