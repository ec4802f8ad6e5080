"""Advancing runs of a model."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.building import ProgramBuilder
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.late_state import LateStateError
from ecosim.compiler.program import Program
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.traceability import traceability
from ecosim.compiler.transforms import batch
from ecosim.stepper import engines
from ecosim.stepper.arrays import ArraySegment
from ecosim.stepper.compiled import CompiledSegment
from ecosim.stepper.execution import Execution, ScheduledValues, SegmentEngine
from ecosim.stepper.plan import Plan, Segment
from ecosim.stepper.retracing import TraceMonitor
from ecosim.stepper.runs import Runs
from ecosim.stepper.shocks import ShockSampler

# Python sees Ctrl-C only between calls, so one call of an engine has at most this many patch steps.
_MAX_PATCH_STEPS = 2**24
# This many runs of a model of one patch go side by side, and stay in a core's own cache.
_RUNS_AT_ONCE = 1024
# On a landscape, the runs side by side have about this many patches in all, for the same reason.
_PATCHES_AT_ONCE = 2**15
# For NumPy, an operation on about this many numbers costs as much as the call itself.
_NUMBERS_PER_CALL = 500


class StepInputs(NamedTuple):
    """What varies in one generation of a single run."""

    scheduled: ScheduledValues | None
    #: `[1, shock, 1]`
    shocks: Array | None


class _GeneratorMark(NamedTuple):
    """The state of a single run's generator before it drew for this step."""

    state: Mapping[str, Any]
    step: int


def _unchanged(program: Program) -> Program:
    return program


class Stepper:
    """Steps the program that `transform` makes of a model's own. It serves one thread.

    - `varied` names the parameters whose values come with the runs.
    - `steps` and `runs` tell the size of the whole job, which bears on the choice of engine.
    - `threads` limits the threads of machine code.
    - `literal` marks a model's own run, between whose steps users' code may act. It follows
      changes to what rules read from outside, and with `engine="numpy"` it traces nothing.
    - `can_start_again` says that the caller makes the runs anew after a `LateStateError`.
    - `bound_rules` are those of a part of the generation, which `ends` it or not.
    - A `program` takes the place of the model's own.
    """

    def __init__(
        self,
        spec: ModelSpec,
        engine: str = "auto",
        transform: Callable[[Program], Program] = _unchanged,
        *,
        varied: Collection[Hashable] = (),
        steps: int = 0,
        runs: int = 1,
        threads: int | None = None,
        literal: bool = False,
        can_start_again: bool = False,
        bound_rules: Sequence[BoundRule] | None = None,
        ends: bool = True,
        program: Program | None = None,
    ) -> None:
        self.spec = spec
        self.ends = ends
        self.engine, self.engine_reason = engines.choose(spec, engine)
        self._transform = transform
        self._varied = varied
        self._threads = threads
        self._can_start_again = can_start_again or literal
        self._program = program
        self._is_whole_generation = bound_rules is None
        self._rules = spec.bound_rules if bound_rules is None else bound_rules
        self._has_drawing_rule = any(rule.takes_rng for rule in self._rules)
        self._shock_sampler = ShockSampler(spec, may_compile=engine != "numpy")
        self._scheduled = _scheduled_addresses(spec, program)
        self._may_change_formula = bool(self._scheduled) and any(
            parameter.is_users_function
            for rule in self._rules
            if rule.rule._variant is not None
            for address in rule.fields
            for parameter in spec.parameters.declared[address]
        )

        # What users' rules read from outside, as it is now.
        self._captured = {
            rule.name: rule.convention.captured.refreshed()
            for rule in self._rules
            if not rule.convention.built_in
        }
        # The names of the rules that are called as they are written, though they could be traced.
        self._called: set[str] = set()
        self._monitor: TraceMonitor | None = None
        if literal and engine == "numpy":
            self._called = {rule.name for rule in self._rules}
        elif literal:
            self._follow_outside_data()

        # The program depends on which inputs are arrays, and a function of the step may return a
        # number at one step and an array at the next. So there is a plan for each such set.
        self._arrays = spec.parameters.arrays() - set(varied)
        self._plans: dict[frozenset[str], Plan] = {}
        self._execution: Execution | None = None
        # Each caution is given once, and then left out of the program.
        self._cautions_given: set[str] = set()
        if steps and self.engine == "numpy":
            self._reconsider_engine(engine, steps, runs)

    def _follow_outside_data(self) -> None:
        """Decide how each rule that reads outside data keeps up with changes to it."""
        watched = []
        for rule in self._rules:
            if rule.name not in self._captured or not self._captured[rule.name].inventory.has_data:
                continue
            if self.engine == "numpy" and not rule.convention.by_patch:
                # On arrays a call costs little more than the trace, and is always up to date.
                self._called.add(rule.name)
            else:
                watched.append(rule)
        if watched:
            self._monitor = TraceMonitor(self.spec, watched)

    def _reconsider_engine(self, asked: str, steps: int, runs: int) -> None:
        """Choose again by the size of the job, if machine code could do all of it."""
        plan = self._plan()
        if not plan.is_one_segment:
            return
        calls_per_operation: float = runs
        if self._varied:  # The runs go side by side.
            calls_per_operation = 1 + runs * self.spec.patch_index.size / _NUMBERS_PER_CALL
        work = steps * plan.node_count * calls_per_operation
        self.engine, self.engine_reason = engines.choose(self.spec, asked, work)

    # What callers need to know.

    @property
    def capacity(self) -> int:
        """How many runs should go side by side."""
        # Runs that took turns would share out one stream, or one variable, in another way.
        if any(rule.convention.stateful for rule in self._rules):
            return 1
        if any(captured.may_draw for captured in self._captured.values()):
            return 1
        if not self.spec.parameters.repeatable:
            return 1
        size = self.spec.patch_index.size
        if size > 1 and self.engine == "compiled":  # The patches already fill its vectors.
            return 1
        return min(max(_PATCHES_AT_ONCE // size, 1), _RUNS_AT_ONCE)

    @property
    def is_fully_fused(self) -> bool:
        """Whether an engine can take many steps with no Python between them."""
        return self._plan().is_one_segment and not self._scheduled

    @property
    def is_traced(self) -> bool:
        """Whether no step calls the code of users."""
        return not (self.spec.parameters.functions or any(map(self.calls, self._rules)))

    @property
    def is_self_contained(self) -> bool:
        """Whether no step can depend on the Mesa model, or on anything that keeps pace with it."""
        if self._scheduled:
            return False
        return not any(captured.reaches_objects() for captured in self._captured.values())

    def calls(self, rule: BoundRule) -> bool:
        """Return whether this rule runs as it is written, and not by its trace."""
        return rule.name in self._called or bool(traceability(self.spec, rule).why_untraceable)

    def clone(self) -> Stepper:
        """Return a stepper for another thread, which shares this one's plan.

        A model's own stepper is never cloned, so there is no monitor to copy.
        """
        self._plan()
        clone = copy.copy(self)
        clone._execution = None
        clone._shock_sampler = copy.copy(self._shock_sampler)
        clone._cautions_given = set(self._cautions_given)
        return clone

    # Many steps.

    def advance(self, runs: Runs, steps: int, record: Array | None = None) -> None:
        """Take `steps`. A run that fails ends at its last good step, with its error in `runs`.

        `record[step, column, run]` receives what the program observes. It must be contiguous.
        """
        first_step = runs.step
        last_step = first_step + steps
        # A single run's generator may be a model's own, which must survive a failure too.
        keeps_generator = runs.count == 1 and len(runs.generators) > 0
        mark = None
        while runs.step < last_step and len(runs.active):
            if keeps_generator and not runs.shocks_in_hand:
                mark = _GeneratorMark(runs.generators[0].bit_generator.state, runs.step)
            try:
                scheduled = self.spec.parameters.at(runs.step) if self._scheduled else None
            except Exception as error:
                runs.fail(dict.fromkeys(range(len(runs.active)), error))
                return

            count = self._steps_in_one_call(runs, last_step - runs.step)
            if self._shock_sampler.count:
                count = self._draw_shocks(runs, count)
            # Draws that happen within a step can be undone only from a mark at that very step.
            if keeps_generator and (self._has_drawing_rule or not self._shock_sampler.count):
                count = 1

            unfilled = None if record is None else record[runs.step - first_step :]
            if unfilled is None or len(runs.active) == runs.count:
                self._take(runs, count, scheduled, unfilled)
            else:
                self._take_with_survivors(runs, count, scheduled, unfilled)
        if mark is not None and not len(runs.active):
            self._rewind_generator(runs, mark)

    def _steps_in_one_call(self, runs: Runs, remaining: int) -> int:
        if self._scheduled:
            return 1
        patches = len(runs.active) * self.spec.patch_index.size
        return min(remaining, max(_MAX_PATCH_STEPS // patches, 1))

    def _draw_shocks(self, runs: Runs, steps: int) -> int:
        """See that the runs have shocks in hand, and return for how many of `steps` they last."""
        if not runs.shocks_in_hand:
            sampler = self._shock_sampler
            runs.shocks = sampler.draw_ahead(runs.generators, runs.step, steps, runs.replicates)
        return min(steps, runs.shocks_in_hand)

    def _take_with_survivors(
        self, runs: Runs, steps: int, scheduled: ScheduledValues | None, record: Array
    ) -> None:
        """Take steps after some runs have ended, and fill the others' places in the record."""
        going = runs.active
        packed = np.empty((steps, record.shape[1], len(going)))
        self._take(runs, steps, scheduled, packed)
        record[:steps, :, going] = packed

    def _rewind_generator(self, runs: Runs, mark: _GeneratorMark) -> None:
        """Put the generator of a single run that has failed back to its last good step."""
        runs.generators[0].bit_generator.state = mark.state
        good_steps = runs.step - mark.step
        if self._shock_sampler.count and good_steps:
            self._shock_sampler.draw_ahead(runs.generators, mark.step, good_steps)

    # One step of a model's own run, which agents may cut into several parts.

    def feed(self, step: int, generator: np.random.Generator) -> StepInputs:
        """Return what varies in the generation after `step`, for all steppers that share it."""
        scheduled = self.spec.parameters.at(step) if self._scheduled else None
        shocks = None
        if self._shock_sampler.count:
            shocks = self._shock_sampler.draw_ahead([generator], step, 1)
        return StepInputs(scheduled, shocks)

    def step(self, runs: Runs, inputs: StepInputs, record: Array) -> None:
        """Take one step of a single run, and raise its error if it fails."""
        runs.shocks = inputs.shocks
        self._take(runs, 1, inputs.scheduled, record)
        if runs.errors:
            runs.raise_failure()

    # Plans and engines.

    def _take(
        self, runs: Runs, steps: int, scheduled: ScheduledValues | None, record: Array | None
    ) -> None:
        """Take up to `steps` with the plan that fits them. A failure or a caution stops it."""
        if scheduled:
            per_patch = [key for key, value in scheduled.items() if isinstance(value, np.ndarray)]
            self._arrays = self._arrays.difference(self._scheduled).union(per_patch)
            if self._may_change_formula:
                self._prepare_rules(scheduled)
        plan = self._plan()
        execution = self._execution
        if execution is None or execution.plan is not plan or execution.count != len(runs.active):
            execution = self._execution = self._new_execution(plan, len(runs.active))
        caution_count = len(self._cautions_given)
        first_step = runs.step
        try:
            execution.take(runs, steps, scheduled, record)
        except LateStateError:
            self._plans = {}
            if runs.count > 1:
                raise
            # A single run needs only a new program, in which no trace holds the variable.
            done = runs.step - first_step
            self._take(runs, steps - done, scheduled, None if record is None else record[done:])
        if len(self._cautions_given) > caution_count:
            self._plans = {}

    def _prepare_rules(self, scheduled: ScheduledValues) -> None:
        """Give each rule a formula that is safe for what the functions of the step now return."""
        values_of = partial(self.spec.parameters.extremes_among, scheduled)
        rules = [rule.prepared_for(values_of) for rule in self._rules]
        if rules != list(self._rules):
            self._rules = rules
            self._plans = {}

    def _plan(self) -> Plan:
        """Return the plan for the present arrays and outside values, building it if need be."""
        if self._monitor is not None and self._monitor.find_stale_traces():
            self._called |= self._monitor.given_up
            self._plans = {}
        plan = self._plans.get(self._arrays)
        if plan is None:
            program = batch(self._transform(self._program or self._build_program()), self._varied)
            plan = self._plans[self._arrays] = Plan(program, self._scheduled)
        return plan

    def _build_program(self) -> Program:
        builder = ProgramBuilder(self.spec, self._arrays, self._called, self._cautions_given)
        return builder.program(self._rules, ends=self.ends, whole=self._is_whole_generation)

    def _new_execution(self, plan: Plan, count: int) -> Execution:
        """Bind the plan to the engine for `count` runs. If compiling fails, NumPy takes over."""
        on_arrays = {segment: ArraySegment.of(segment, plan.program) for segment in plan.segments}
        segment_engines: dict[Segment, SegmentEngine] = dict(on_arrays)
        if self.engine == "compiled":
            assert count == 1 or self.spec.patch_index.size == 1
            try:
                segment_engines.update(self._compile(plan, count))
            except MemoryError:
                raise
            except Exception as error:
                self.engine, self.engine_reason = engines.fall_back(error)
        execution = Execution(
            plan, count, segment_engines, self.spec, self._shock_sampler, self._cautions_given
        )
        execution.run_context.can_start_again = self._can_start_again
        return execution

    def _compile(self, plan: Plan, count: int) -> dict[Segment, CompiledSegment]:
        """Compile the segments. On a landscape, one that computes only single numbers is not."""
        size = self.spec.patch_index.size
        return {
            segment: CompiledSegment(segment, plan.program, count * size, self._threads)
            for segment in plan.segments
            if size == 1 or segment.is_last or segment.varies_by_patch
        }


def _scheduled_addresses(spec: ModelSpec, program: Program | None) -> list[str]:
    """Return the addresses of the functions of the step that the program takes as inputs."""
    addresses = [parameter.address for parameter in spec.parameters.scheduled]
    if program is None or not addresses:
        return addresses
    inputs = program.inputs()
    return [address for address in addresses if ("parameter", address) in inputs]


def engine_for_replicates(
    spec: ModelSpec, asked: Literal["auto", "numpy", "compiled"]
) -> Literal["numpy", "compiled"]:
    """Return the engine for many runs with chance.

    Machine code takes the runs of a landscape one by one. Where Python comes between its steps,
    small landscapes are faster side by side on arrays.
    """
    if asked != "auto":
        return asked
    is_small_landscape = 1 < spec.patch_index.size < engines.MANY_PATCHES
    if is_small_landscape and not Stepper(spec, "numpy").is_fully_fused:
        return "numpy"
    return "compiled"
