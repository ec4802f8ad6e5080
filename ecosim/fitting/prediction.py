"""What a model predicts from given states, and how that changes with each unknown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecosim.ecosystem import Ecosystem
from ecosim.engine.derivatives import differentiate
from ecosim.engine.graph import ancestors
from ecosim.engine.running import runner
from ecosim.engine.tracing import Program, all_traced, generation
from ecosim.errors import ConfigurationError, SimulationError
from ecosim.rules.rates import RateRule
from ecosim.values import Array

# Operations times steps, from which on a kernel saves more time than its compiling takes.
_WORTH_COMPILING = 20_000


class Clock:
    """The steps of a model that lead to each of the `times`, from step 0 at the first."""

    def __init__(self, model: Ecosystem, times: Array, interval: float | None) -> None:
        blueprint = model._blueprint
        rules = blueprint.local_rules
        paces = [f"{rule.name}.step_size" for rule in rules if isinstance(rule, RateRule)]
        typical, gaps = blueprint.parameters.typical, np.diff(times)
        #: The time that one step covers.
        self.interval = interval or (float(np.ravel(typical[paces[0]])[0]) if paces else 1.0)
        exact = gaps / self.interval
        counts = np.maximum(np.ceil(exact - 1e-6), 1)
        uneven = abs(counts - exact) > 1e-6
        steady = not (blueprint.lags or blueprint.parameters.varying or model._custom_logic())
        if uneven.any() and not (steady and len(paces) == len(rules)):
            raise ConfigurationError(
                f"fit: the time {times[1:][uneven][0]:g} is not a whole number of steps after "
                f"{times[:-1][uneven][0]:g}. One step covers {self.interval:g}; give another "
                "interval=."
            )
        if counts.sum() > 10**6:
            raise ConfigurationError(
                f"fit: these times span {counts.sum():,.0f} steps of {self.interval:g}. "
                "Give interval=, the time that one step covers."
            )
        self.steps = np.append(0, counts.cumsum()).astype(int)
        #: By address, its value in each step. Rate equations shorten theirs to meet the times.
        self.schedule: dict[str, Array] = {}
        if uneven.any():
            shares = np.repeat(exact / counts, counts.astype(int))
            self.schedule = {address: typical[address] * shares for address in paces}
        if varying := blueprint.parameters.varying:
            values = [blueprint.parameters.at(step, model.rng) for step in range(self.steps[-1])]
            self.schedule = {key: np.ravel([each[key] for each in values]) for key in varying}


class Tangents:
    """Carries states forward, each with one disturbance for each unknown.

    The unknowns are the parameters at `addresses`, and then the starting values of `rows`.
    """

    def __init__(
        self, model: Ecosystem, addresses: Sequence[str], rows: Sequence[int], clock: Clock
    ) -> None:
        blueprint = model._blueprint
        self.exact = all_traced(blueprint)
        self._addresses, self._rows, self._schedule = addresses, rows, clock.schedule
        self._values = blueprint.parameters.in_first_patch()
        step, size = generation(blueprint, clock.schedule), len(blueprint.variables)
        graph = step.graph
        seeds = {graph.input(("now", row)): graph.input(("now", size + row)) for row in range(size)}
        for index, address in enumerate(addresses):
            seeds[graph.input(("parameter", address), False)] = graph.input(("parameter", index))
        self._program = Program(graph, step.outputs + differentiate(graph, step.outputs, seeds))
        heavy = len(ancestors(self._program.outputs)) * clock.steps[-1] > _WORTH_COMPILING
        asked = model._options["engine"]
        self._engine = "numpy" if asked == "auto" and not heavy else asked
        self._runners: dict[int, Any] = {}

    def __call__(
        self, values: Array, starts: Array, first: Array, stops: Array
    ) -> tuple[Array, Array]:
        """From `starts[variable, run]` at the steps `first`, the states `stops` steps later.

        They are `[stop, variable, run]`, and their derivatives have the unknowns in a last axis.
        """
        (size, runs), count = starts.shape, len(self._addresses)
        unknowns = count + len(self._rows)
        state = np.zeros((2 * size, runs, unknowns))
        state[:size] = starts[:, :, None]
        for index, row in enumerate(self._rows, count):
            state[row], state[size + row, :, index] = values[index], 1
        given: dict[Any, Any] = self._values | dict(zip(self._addresses, values, strict=False))
        given |= dict(enumerate(np.tile(np.eye(count, unknowns), runs)))
        lanes = state.reshape(2 * size, -1)
        if runs not in self._runners:
            self._runners[runs] = runner(self._program, lanes.shape[1:], self._engine, threads=1)
        found, done = np.empty((len(stops), *state.shape)), 0
        for index, stop in enumerate(stops.tolist()):
            while done < stop:
                for address, course in self._schedule.items():
                    given[address] = np.repeat(course.take(first + done, mode="clip"), unknowns)
                done += self._runners[runs].advance(
                    lanes, given, 1 if self._schedule else stop - done
                )
            found[index] = state
        return found[:, :size, :, 0], found[:, size:]


class Reruns:
    """The same for one run of a model with agents, by running it again with small changes."""

    exact = False

    def __init__(
        self, model: Ecosystem, addresses: Sequence[str], rows: Sequence[int], clock: Clock
    ) -> None:
        self._model, self._addresses, self._rows = model.with_parameters({}), addresses, rows
        self._seed = int(self._model.rng.integers(2**48))

    def __call__(
        self, values: Array, starts: Array, first: Array, stops: Array
    ) -> tuple[Array, Array]:
        states, slopes = self._run(values, starts, stops), []
        for change in np.diag(1e-7 * np.where(values != 0, abs(values), 1)):
            if np.isnan(moved := self._run(values + change, starts, stops)).all():
                moved, change = self._run(values - change, starts, stops), -change
            slopes.append((moved - states) / change.sum())
        return states, np.stack(slopes, axis=-1)

    def _run(self, values: Array, starts: Array, stops: Array) -> Array:
        found, changes = (
            np.full((len(stops), *starts.shape), np.nan),
            zip(self._addresses, values, strict=False),
        )
        try:
            model = self._model.with_parameters(dict(changes), rng=self._seed)
            model._state.writable()[...] = starts
            model._state.now[list(self._rows), 0] = values[len(self._addresses) :]
            for index, stop in enumerate(stops.tolist()):
                for _ in range(stop - model.steps):
                    model.step()
                found[index] = model._state.now
        except (SimulationError, ConfigurationError):
            pass  # The search tries values at which the model fails.
        return found
