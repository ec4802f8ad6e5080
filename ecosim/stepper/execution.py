"""A plan, bound to its engines for a given number of runs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calls import RunContext
from ecosim.compiler.nodes import InputKind, Node
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.stepper.failures import diagnose
from ecosim.stepper.plan import Plan, Segment
from ecosim.stepper.runs import Runs
from ecosim.stepper.shocks import ShockSampler

#: One step's values of the parameters that are functions of the step, by address.
ScheduledValues: TypeAlias = Mapping[str, float | Array]


class SegmentEngine(Protocol):
    """Computes one segment.

    `values` has an array `[run, patch]` for each given node, and receives those of the results.
    """

    #: Machine code takes the state and the memory from the runs, and not from `values`.
    is_machine_code: bool

    def compute(
        self, values: dict[Node, Array], runs: Runs, run_context: RunContext
    ) -> Array | None:
        """Compute it once. Return a mask of the runs that fail a check, or None if none does."""

    def finish(
        self, values: dict[Node, Array], runs: Runs, run_context: RunContext, record: Array
    ) -> Array | None:
        """Compute the last segment once, into the runs' spare arrays and `record[0]`."""

    def repeat(
        self,
        values: dict[Node, Array],
        by_step: Mapping[Node, Array],
        runs: Runs,
        run_context: RunContext,
        steps: int,
        record: Array | None,
    ) -> int:
        """Take up to `steps` with this as the only segment, and return how many were taken.

        It stops before the first step that fails a check, and leaves the runs' state and memory
        there. `by_step` has the inputs that differ by step, each `[step, run, patch]`.
        """


class Execution:
    """Takes the steps of `count` runs by one plan.

    A plan of one segment is repeated by its engine, many steps in one call. Any other plan, and
    any step that fails a check, goes part by part. The texts of the cautions that it gives on the
    way are added to `cautions_given`.
    """

    def __init__(
        self,
        plan: Plan,
        count: int,
        engines: Mapping[Segment, SegmentEngine],
        spec: ModelSpec,
        shock_sampler: ShockSampler,
        cautions_given: set[str],
    ) -> None:
        self.plan = plan
        self.count = count
        self._engines = engines
        self._last_engine = engines[plan.segments[-1]]
        self._spec = spec
        self._shock_sampler = shock_sampler
        self._cautions_given = cautions_given
        self.run_context = RunContext(spec.patch_index.size, count, generators=(), errors={})
        self._unrecorded = np.zeros((1, len(plan.program.observed), count))

        def inputs(kind: InputKind) -> list[tuple[Node, Any]]:
            """Return the step's inputs of one kind, each with its row, address or label."""
            return [(node, node.key.name) for node in plan.step_inputs if node.is_input(kind)]

        self._state_inputs = inputs("state")
        self._before_inputs = inputs("before")
        self._memory_inputs = inputs("memory")
        self._fed_inputs = inputs("fed")
        self._scheduled_inputs = inputs("parameter")
        self._shock_inputs = [(node, shock_sampler.rows[name]) for node, name in inputs("shock")]

        # The present value of each node that passes between parts.
        self._values: dict[Node, Array] = {}
        # What the invariants were last computed from: the runs' mapping, and each input as it was
        # given and as an array. Changes are recognized by identity, which costs nothing.
        self._varied: Mapping[Hashable, object] | None = None
        self._inputs_as_given: dict[Node, object] = {}
        self._input_arrays: dict[Node, Array] = {}

    def take(
        self, runs: Runs, steps: int, scheduled: ScheduledValues | None, record: Array | None
    ) -> None:
        """Take at least one of `steps`, and stop after one that fails a check."""
        self._allocate(runs)
        if runs.values is not self._varied:
            self._update_invariants(runs.values)
        if scheduled:
            for node, address in self._scheduled_inputs:
                self._values[node] = _same_in_all_runs(scheduled[address])
        self.run_context.generators = runs.generators

        is_one_segment = self.plan.is_one_segment
        is_machine_code = self._last_engine.is_machine_code
        done = 0
        if is_one_segment and is_machine_code:
            # This stays outside `errstate`, which takes longer than a small step in machine code.
            done = self._repeat(runs, steps, record)
            if done == steps:
                return
        with np.errstate(all="ignore"):
            # NumPy's loop keeps no states on the way, and gains nothing on a single step.
            if is_one_segment and not is_machine_code and steps > 1 and runs.trajectory is None:
                self._load_step_inputs(runs)
                done = self._repeat(runs, steps, record)
            for step in range(done, steps):
                unfilled = self._unrecorded if record is None else record[step:]
                if not self._step_part_by_part(runs, unfilled):
                    return

    def _allocate(self, runs: Runs) -> None:
        """Give the runs the arrays that they lack."""
        if runs.spare is None:
            runs.spare = np.empty_like(runs.state)
        if runs.memory is None:
            blank = np.array(self.plan.program.initial_memory, float)
            runs.memory = np.repeat(blank[:, None], self.count, axis=1)
        if runs.spare_memory.shape != runs.memory.shape:
            runs.spare_memory = np.empty_like(runs.memory)

    def _repeat(self, runs: Runs, steps: int, record: Array | None) -> int:
        """Let the only segment's engine take up to `steps`, and return how many it took."""
        by_step = {}
        if runs.shocks is not None:
            for node, rows in self._shock_inputs:
                by_step[node] = runs.shocks[:, rows].swapaxes(1, 2)
        for node, label in self._fed_inputs:
            by_step[node] = runs.fed[label]
        for node, values in by_step.items():
            self._values[node] = values[0]
        done = self._last_engine.repeat(
            self._values, by_step, runs, self.run_context, steps, record
        )
        runs.move_on(done)
        return done

    def _step_part_by_part(self, runs: Runs, record: Array) -> bool:
        """Take one step, end the runs that fail in it, and return whether it passed all checks."""
        self._load_step_inputs(runs)
        values = self._values
        run_context = self.run_context
        errors: dict[int, Exception] = {}
        run_context.errors = errors
        passed = True
        for part in self.plan.parts:
            if not isinstance(part, Segment):
                values[part] = self._run_in_python(part)
            else:
                if part.is_last:
                    failing = self._last_engine.finish(values, runs, run_context, record)
                else:
                    failing = self._engines[part].compute(values, runs, run_context)
                if failing is not None:
                    passed = False
                    self._diagnose(part, failing, runs.step, errors)
            if len(errors) == self.count:
                break
        if errors:
            runs.fail(errors)
        if len(runs.active):
            runs.exchange()
            runs.move_on(1)
        return passed and not errors

    def _load_step_inputs(self, runs: Runs) -> None:
        """Give each input its value for the next step, as a view of the runs' arrays."""
        values = self._values
        state = runs.state.reshape(len(runs.state), self.count, -1)
        for node, row in self._state_inputs:
            values[node] = state[row]
        if runs.before is not None:
            for node, row in self._before_inputs:
                values[node] = runs.before[row].reshape(1, -1)
        for node, item in self._memory_inputs:
            values[node] = runs.memory[item, :, None]
        if runs.shocks is not None:
            for node, rows in self._shock_inputs:
                values[node] = runs.shocks[0, rows].T
        for node, label in self._fed_inputs:
            values[node] = runs.fed[label][0]

    def _run_in_python(self, node: Node) -> Any:
        """Return the value of a draw, a call, one of a call's results, or a Fourier transform."""
        args = [arg.data if arg.op == "constant" else self._values[arg] for arg in node.args]
        if node.op == "item":
            return args[0][node.data]
        if node.op == "move":
            return node.data.apply(args[0])
        if node.op == "draw":
            return self._shock_sampler.draw(node.data, self.run_context, args)
        return node.data(self.run_context, *args)

    def _diagnose(
        self, segment: Segment, failing: Array, step: int, errors: dict[int, Exception]
    ) -> None:
        """Add an error for each failing run that has none yet. A caution gives only a warning."""
        positions = [run for run in np.flatnonzero(failing).tolist() if run not in errors]
        values = {node: self._values[node] for node in segment.given}
        for node, value in values.items():
            if np.ndim(value) and len(value) == self.count:
                values[node] = value[positions]
        causes = diagnose(self._spec, segment, values, len(positions), step, self._cautions_given)
        for index, error in causes.items():
            errors[positions[index]] = error

    def _update_invariants(self, varied: Mapping[Hashable, object]) -> None:
        """Compute those invariants anew that depend on a value that has changed."""
        self._varied = varied
        changed = set()
        for node in self.plan.invariant_inputs:
            name = node.key.name
            is_parameter = node.is_input("parameter")
            is_varied = is_parameter and name in varied
            if is_varied:
                value = varied[name]
            elif is_parameter:
                value = self._spec.parameters.inputs.get(name)
            else:
                value = self.plan.program.graph.fixed[node.key]
            if node in self._inputs_as_given and self._inputs_as_given[node] is value:
                continue

            changed.add(node)
            self._inputs_as_given[node] = value
            if is_varied:
                self._input_arrays[node] = _one_for_each_run(value, self.count)
            elif is_parameter:
                self._input_arrays[node] = _same_in_all_runs(value)
            else:
                self._input_arrays[node] = np.asarray(value)
        invariants, evaluate = self.plan.invariants_depending_on(frozenset(changed))
        with np.errstate(all="ignore"):
            results = evaluate(
                [self._input_arrays[node] for node in evaluate.given], self.run_context
            )
        self._values.update(zip(invariants, results, strict=True))


def _same_in_all_runs(value: object) -> Array:
    """Return a number as an array without axes, and a map as `[1, patch]`."""
    array = np.asarray(value, float)
    return array.reshape(1, -1) if array.ndim else array


def _one_for_each_run(value: object, count: int) -> Array:
    """Return a number, or one for each of `count` runs, as `[run, 1]`."""
    column = np.asarray(value, float).reshape(-1, 1)
    return np.full((count, 1), column) if column.size < count else column
