"""Repeating a program for many steps, with no model around it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.checks import census
from ecosim.engine.graph import Evaluator
from ecosim.engine.stages import ClosingStage, RuleStage
from ecosim.engine.state import State
from ecosim.engine.tracing import Program
from ecosim.errors import SimulationError
from ecosim.values import Array


class Runner(Protocol):
    def advance(
        self, state: Array, values: Mapping[str, Any], steps: int, history: Array | None = None
    ) -> int:
        """Change `state` in place, and return how many steps went well; it ends at the last of them.

        `history[step]` receives the totals of the program's counted rows.
        """


class ArrayRunner:
    def __init__(self, program: Program) -> None:
        self._program = program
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
                totals = counted.sum(axis=1)
            if any(map(np.any, results[len(new) :])) or not np.isfinite(totals).all():
                return step
            state[...] = new
            if history is not None:
                history[step] = totals
        return steps


def runner(program: Program, layout: tuple[int, ...], engine: str = "auto") -> Runner:
    return ArrayRunner(program)


def diagnose(blueprint: Blueprint, densities: Array, step: int) -> SimulationError:
    """The error that a model meets in the generation after `step`, where a program has failed."""
    state, rng = State(densities.copy()), np.random.default_rng(0)
    state.step = step
    state.begin()
    try:
        for stage in (
            *(RuleStage(blueprint, r) for r in blueprint.equations),
            ClosingStage(blueprint),
        ):
            stage.run(state, blueprint.parameters.typical, rng)
        census(blueprint, state.now, step + 1)
    except SimulationError as error:
        return error
    return SimulationError(
        f"A density came within rounding of its limit at step {step + 1}.", step=step + 1
    )
