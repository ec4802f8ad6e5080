"""Repeating a program for many steps, with no model around it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.checks import census
from ecosim.engine.graph import Evaluator, ancestors
from ecosim.engine.native.kernel import Kernel
from ecosim.engine.stages import array_stages
from ecosim.engine.state import State
from ecosim.engine.tracing import Program
from ecosim.errors import SimulationError
from ecosim.values import Array


class Runner(Protocol):
    def advance(
        self, state: Array, values: Mapping[str, Any], steps: int, history: Array | None = None
    ) -> int:
        """Take `state` to its last good step, in place, and return the number of good steps.

        `history[step]` receives the totals of the program's counted rows.
        """


class ArrayRunner:
    def __init__(self, program: Program, plots: Sequence[Array]) -> None:
        self._program = program
        self._plots: list[Any] = [slice(None), *plots]
        self._evaluate = Evaluator([*program.outputs, *program.alarms])

    def advance(
        self, state: Array, values: Mapping[str, Any], steps: int, history: Array | None = None
    ) -> int:
        inputs, new = self._program.inputs(state, values), np.empty_like(state)
        counted = new.reshape(len(new), -1)[: self._program.counted]
        for step in range(steps):
            results = self._evaluate(inputs)
            for row in range(len(new)):
                new[row] = results[row]
            with np.errstate(all="ignore"):
                totals = np.concatenate([counted[:, plot].sum(axis=1) for plot in self._plots])
            if any(map(np.any, results[len(new) :])) or not np.isfinite(totals).all():
                return step
            state[...] = new
            if history is not None:
                history[step] = totals
        return steps


def runner(
    program: Program,
    layout: tuple[int, ...],
    engine: str = "auto",
    *,
    plots: Sequence[Array] = (),
    threads: int | None = None,
) -> Runner:
    """A kernel, unless the user asked for NumPy or a rule could not be traced.

    The counted rows are also summed over each of the `plots`, which are lists of positions.
    """
    if engine == "numpy" or any(node.op == "call" for node in ancestors(program.outputs)):
        return ArrayRunner(program, plots)
    return Kernel(program, layout, plots, threads)


def diagnose(blueprint: Blueprint, densities: Array, step: int) -> SimulationError:
    """The error that a model meets in the generation after `step`, where a program has failed."""
    state, rng = State(densities.copy()), np.random.default_rng(0)
    state.step = step
    state.begin()
    try:
        for stage in array_stages(blueprint):
            stage.run(state, blueprint.parameters.typical, rng)
        census(blueprint, state.now, step + 1)
    except SimulationError as error:
        return error
    return SimulationError(
        f"A density came within rounding of its limit at step {step + 1}.", step=step + 1
    )
