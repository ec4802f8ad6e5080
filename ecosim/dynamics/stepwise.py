"""One run of a model, or of one of its derivatives, step by step on a stepper."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.building import REFUGE_SHARE, ProgramBuilder
from ecosim.compiler.nodes import PATCH, SCALAR, Node
from ecosim.compiler.program import Check, PopulationTotal, Program
from ecosim.compiler.transforms import substituted, vjp
from ecosim.dynamics.courses import Courses, InputKinds, ModelSchedule
from ecosim.dynamics.map_program import MapProgram
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

# A search does not know how many steps it will take. The choice of engine then assumes this many:
# with more, smaller models would wait for the compiler; with fewer, larger ones would run on
# arrays.
_ASSUMED_STEPS = 1000


class StepwiseProgram:
    """The steppers for a model's step and for the programs derived from it, each made once.

    Seasons, functions of the step and changed values are all fed to a stepper as courses, which
    lets it take many steps without Python, and take them backward. See `ModelMap` for the
    arguments.
    """

    def __init__(
        self,
        source: MapProgram,
        columns: Sequence[int],
        optional_refuge: str | None,
        steps: int | None,
        passes: int,
    ) -> None:
        self._source = source
        self._snapshot = source.snapshot
        self._columns = columns
        self._optional_refuge = optional_refuge
        self._expected_steps = (steps or _ASSUMED_STEPS) * passes
        self.schedule = ModelSchedule(source.snapshot, steps)
        self._step_programs: dict[frozenset[str], Program] = {}
        self._steppers: dict[Hashable, Stepper] = {}
        # A stepper computes its constants again whenever a run brings another dictionary of values.
        self._no_values: dict[str, float] = {}

    def stepper(
        self, kinds: InputKinds, derive: Callable[..., Program] | None = None, *arguments: Hashable
    ) -> Stepper:
        """Return the stepper for the model's step, or else for `derive(step, *arguments)`."""
        key = (kinds, derive, arguments)
        if key not in self._steppers:
            if kinds.patchwise not in self._step_programs:
                self._step_programs[kinds.patchwise] = self._step(self._builder(kinds.patchwise))
            step = self._step_programs[kinds.patchwise]
            program = derive(step, *arguments) if derive else step
            if derive and program is step:
                self._steppers[key] = self.stepper(kinds)
            else:
                self._steppers[key] = self._fed_stepper(program, kinds)
        return self._steppers[key]

    def adjoint_stepper(
        self, kinds: InputKinds, inputs: Sequence[str], per_patch: Sequence[str]
    ) -> Stepper:
        """Return the stepper that takes a cotangent back by one step.

        For each of the `inputs` it observes two columns: the derivatives by adding to that input
        and by scaling it. For each parameter in `per_patch`, a further row of its state adds up the
        derivative by that parameter's value in each patch.
        """
        key = (kinds, tuple(inputs), tuple(per_patch))
        if key not in self._steppers:
            builder = self._builder(kinds.patchwise.union(per_patch))
            step = self._step(builder)
            graph = step.graph
            used_inputs = step.inputs()
            sums = []
            for address in inputs:
                # An input that the step does not read still gets its columns, which hold 0.
                input_key = ("parameter", address)
                node = used_inputs.get(input_key) or graph.input(input_key, SCALAR)
                # A derivative by scaling is that by adding, times the value itself.
                sums += [(node, graph.constant(1)), (node, node)]
            patch_values = [_value_in_each_patch(builder, address) for address in per_patch]
            self._steppers[key] = self._fed_stepper(vjp(step, sums, patch_values), kinds)
        return self._steppers[key]

    def advance(
        self,
        stepper: Stepper,
        runs: Runs,
        first: int,
        steps: int,
        inputs: Courses,
        record: Array | None = None,
    ) -> Array:
        """Take `steps` of a single run, and return its state `[row, patch]`, or raise its error."""
        runs.step = self._snapshot.step + first
        runs.values = self._no_values
        runs.fed = inputs
        stepper.advance(runs, steps, None if record is None else record[:, :, None])
        runs.raise_failure()
        return runs.state[:, 0]

    @staticmethod
    def recording(state: Array, steps: int, out: Array | None = None) -> tuple[Runs, Array]:
        """Return a run from this state, and the frames `[step, row, patch]` that it will fill."""
        frames = np.empty((steps + 1, *state.shape)) if out is None else out[: steps + 1]
        frames[0] = state
        runs = Runs(frames[0])
        runs.keep_in(frames[:, :, None])
        return runs, frames

    def _builder(self, patchwise: Collection[str]) -> ProgramBuilder:
        return ProgramBuilder(self._snapshot.spec, patchwise, optional=self._optional_refuge)

    def _step(self, builder: ProgramBuilder) -> Program:
        """Return one step, which observes the chosen columns and checks only for failures."""
        step = self._source.given_step or builder.program(self.schedule.rules)
        step = self._source.rewritten(step)
        effects = tuple(effect for effect in step.effects if not _is_advisory(effect))
        observed = tuple(step.observed[column] for column in self._columns)
        return replace(step, effects=effects, observed=observed)

    def _fed_stepper(self, program: Program, kinds: InputKinds) -> Stepper:
        """Return a stepper that reads each parameter from its course, if it has one."""
        graph = program.graph
        sources: dict[Node, Node] = {}
        for node in program.nodes():
            if node.is_input("parameter"):
                address = node.key.name
                kind = "fed" if address in kinds.fed else "parameter"
                axes = PATCH if address in kinds.patchwise else SCALAR
                sources[node] = graph.broadcast(graph.input((kind, address), axes), node.axes)
        return Stepper(
            self._snapshot.spec,
            self._snapshot.engine,
            program=substituted(program, sources),
            steps=self._expected_steps,
        )


def _is_advisory(effect: Check | Node) -> bool:
    """Tell whether this is a caution, or a check that a total of the series is finite.

    Searches try states that a run would never have. The model's own run gives these warnings.
    """
    if not isinstance(effect, Check):
        return False
    return effect.is_caution or isinstance(effect.target, PopulationTotal)


def _value_in_each_patch(builder: ProgramBuilder, address: str) -> Node:
    """Return the node of a parameter as rules receive it, which is with the values of refuges."""
    if address == REFUGE_SHARE:
        return builder.graph.input(("parameter", REFUGE_SHARE))
    return builder.parameter(address)
