"""What a model predicts from given states, and how that changes with each unknown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.reading import is_exact
from ecosim.compiler.transforms import jvp, unchecked
from ecosim.model.access import state_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.description import Description
from ecosim.parts.rules.rates import RateRule
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

# A search predicts about so many times.
_PREDICTIONS = 20


class Clock:
    """The steps of a model that lead to each of the `times`, from step 0 at the first."""

    def __init__(self, model: Description, times: Array, interval: float | None) -> None:
        blueprint = model.blueprint
        rules = [formula.rule for formula in blueprint.local_formulas]
        paces = [f"{rule.name}.step_size" for rule in rules if isinstance(rule, RateRule)]
        typical, gaps = blueprint.parameters.in_first_patch, np.diff(times)
        #: The time that one step covers.
        self.interval = interval or (typical[paces[0]] if paces else 1.0)
        exact = gaps / self.interval
        counts = np.maximum(np.ceil(exact - 1e-6), 1)
        uneven = abs(counts - exact) > 1e-6
        steady = not (blueprint.lags or blueprint.parameters.varying or model.custom_logic)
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
            values = [blueprint.parameters.at(step) for step in range(self.steps[-1])]
            self.schedule = {key: np.ravel([each[key] for each in values]) for key in varying}


class Predictor:
    """Carries states forward, each with one tangent for each unknown.

    The unknowns are the parameters at `addresses`, and then the starting values of `rows`.
    """

    def __init__(
        self, model: Description, addresses: Sequence[str], rows: Sequence[int], clock: Clock
    ) -> None:
        self.exact = is_exact(model.blueprint)
        self._addresses, self._rows, self._schedule = addresses, rows, clock.schedule
        # Runs start at different steps, so each is given its own value of a function of the step.
        start = {address: float(course[0]) for address, course in clock.schedule.items()}
        blueprint = model.blueprint.changed(start) if start else model.blueprint
        tangents = {address: index for index, address in enumerate(addresses)}
        self._stepper = Stepper(
            blueprint,
            model.engine,
            lambda program: unchecked(jvp(program, 1, tangents)),
            varied={*addresses, *tangents.values(), *clock.schedule},
            steps=_PREDICTIONS * int(clock.steps[-1]),
        )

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
        given: dict[Any, Any] = dict(zip(self._addresses, values, strict=False))
        given |= dict(enumerate(np.tile(np.eye(count, unknowns), runs)))
        lanes = Runs(state.reshape(2 * size, -1, 1), count=runs * unknowns, values=given)
        found = np.full((len(stops), 2 * size, lanes.count), np.nan)
        for index, stop in enumerate(stops.tolist()):
            while lanes.step < stop and len(lanes.going):
                if self._schedule:
                    steps = np.repeat(first, unknowns)[lanes.going] + lanes.step
                    now = {
                        key: each.take(steps, mode="clip") for key, each in self._schedule.items()
                    }
                    lanes.values = {**lanes.values, **now}
                self._stepper.advance(lanes, 1 if self._schedule else stop - lanes.step)
            if len(lanes.going):
                found[index][:, lanes.going] = lanes.state[:, :, 0]
        lanes.raise_faults()
        found = found.reshape(len(stops), *state.shape)
        return found[:, :size, :, 0], found[:, size:]


class Reruns:
    """The same for one run of a model with agents, by running it again with small changes."""

    exact = False

    def __init__(self, model: Ecosystem, addresses: Sequence[str], rows: Sequence[int]) -> None:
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
            state_of(model)[...] = starts
            state_of(model)[list(self._rows), 0] = values[len(self._addresses) :]
            for index, stop in enumerate(stops.tolist()):
                for _ in range(stop - model.steps):
                    model.step()
                found[index] = state_of(model)
        except (SimulationError, ConfigurationError):
            pass  # The search tries values at which the model fails.
        return found
