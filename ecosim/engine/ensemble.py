"""Many runs of a one-patch model side by side, each with parameter values of its own."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.derivatives import differentiate
from ecosim.engine.running import diagnose, runner
from ecosim.engine.tracer import Tracer
from ecosim.engine.tracing import Program, generation
from ecosim.errors import SimulationError
from ecosim.values import Array

#: So many runs stay in a core's own cache, and are worth the setting up of a kernel.
BATCH = 1024
_BLANK = {"mean": 0.0, "squares": 0.0, "min": np.inf, "max": -np.inf}


@dataclass(frozen=True)
class Outcome:
    """Each array has one entry per run in its last axis."""

    #: `[visit, variable]`: the last states. A failed run stands still at its last good one.
    states: Array
    good_steps: Array
    #: For each population its mean, min, max, and sum of "squares" about the mean.
    statistics: dict[str, Array]
    exponents: Array


class Ensemble:
    """The runs take the place of patches, and what is measured takes further rows of the state."""

    def __init__(
        self,
        blueprint: Blueprint,
        swept: Collection[str],
        engine: str,
        *,
        statistics: bool = False,
        exponent: bool = False,
    ) -> None:
        self._blueprint, self._engine = blueprint, engine
        self._size = size = len(blueprint.variables)
        step = generation(blueprint, swept)
        graph = self._graph = step.graph
        self._outputs: list[Any] = []
        self._blank: list[float] = []
        alarms = [Tracer(graph, alarm) for alarm in step.alarms]
        new: list[Any] = [Tracer(graph, node) for node in step.outputs]
        failed = functools.reduce(np.logical_or, alarms, new[0].lift(False))
        for row in range(size):
            self._outputs.append(np.where(failed, self._row(0), new[row]))
        steps = self._row(0)
        self._outputs.append(np.where(failed, steps, steps + 1))
        self._first_statistic = len(self._outputs)
        if statistics:
            self._add_statistics(new[: len(blueprint.names)])
        self._first_tangent = len(self._outputs)
        if exponent:
            self._add_exponent(step)
        self._program = Program(graph, [each.node for each in self._outputs])

    def run(
        self, start: Array, values: Mapping[str, Array], transient: int, steps: int, keep: int = 1
    ) -> Outcome:
        """Measure for `steps` after the `transient`, and keep the last so many states."""
        size, count = self._size, len(next(iter(values.values()), [0]))
        given = {**self._blueprint.parameters.in_first_patch(), **values}
        blank = np.array(self._blank, float)[:, None]
        state = np.repeat(blank, count, axis=1)
        state[:size] = start[:, None]
        advance = runner(self._program, (count,), self._engine, threads=1).advance
        advance(state, given, transient)
        measured = slice(self._first_statistic, self._first_tangent + 1)
        state[measured] = blank[measured]
        kept = np.empty((keep, size, count))
        for visit in range(keep):
            advance(state, given, 1 if visit else steps - keep + 1)
            kept[visit] = state[:size]
        rows = state[self._first_statistic + 1 : self._first_tangent].reshape(
            -1, len(_BLANK), count
        )
        statistics = dict(zip(_BLANK, rows.swapaxes(0, 1), strict=True))
        exponents = state[self._first_tangent :][:1].sum(axis=0) / max(steps, 1)
        return Outcome(kept, state[size].astype(int), statistics, exponents)

    def failure(self, values: Mapping[str, float], state: Array, step: int) -> SimulationError:
        return diagnose(self._blueprint.changed(values), state[:, None], step)

    def _row(self, blank: float) -> Any:
        """The present value of a new row, whose next value the caller appends."""
        self._blank.append(blank)
        return Tracer(self._graph, self._graph.input(("now", len(self._blank) - 1)))

    def _add_statistics(self, densities: list[Any]) -> None:
        count = self._row(0) + 1
        self._outputs.append(count)
        for density in densities:
            mean, squares, low, high = map(self._row, _BLANK.values())
            after = mean + (density - mean) * (1 / count)  # Welford's update
            squares = squares + (density - mean) * (density - after)
            self._outputs += [after, squares, np.minimum(low, density), np.maximum(high, density)]

    def _add_exponent(self, step: Program) -> None:
        graph, size, total = self._graph, self._size, self._row(0)
        blank = np.random.default_rng(0).normal(size=size)
        # One variable has only one direction, so there is none to carry along.
        old = [total.lift(1)] if size == 1 else list(map(self._row, blank / abs(blank).sum()))
        seeds = {graph.input(("now", row)): each.node for row, each in enumerate(old)}
        new: list[Any] = [Tracer(graph, node) for node in differentiate(graph, step.outputs, seeds)]
        length = sum(map(abs, new))
        self._outputs.append(total + np.log(length))
        if size > 1:
            self._outputs += [
                np.where(length > 0, a / length, b) for a, b in zip(new, old, strict=True)
            ]
