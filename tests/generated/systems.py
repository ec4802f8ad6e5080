"""A generated model in two forms: as an `Ecosystem`, and as a step in plain NumPy."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import SimpleNamespace

import numpy as np
from generated.blocks import LIFE_HISTORIES, MANAGEMENT, LifeHistory, Process
from generated.places import PLACES, Place

import ecosim as es


@dataclass(frozen=True)
class System:
    """A state is `[row, patch]` over the habitat. The row of a lag comes last."""

    seed: int
    history: LifeHistory
    processes: tuple[Process, ...]
    place: Place
    #: By address: a number, an array over the habitat, or a list with a number for each season.
    values: dict
    #: By population: the share that leaves its patch in a step.
    leaving: dict
    #: By population: its first densities.
    initial: dict
    #: How the user's rules are written: "traced", "on arrays" or "on numbers".
    writing: str

    def __str__(self):
        values = {address: np.round(value, 4).tolist() for address, value in self.values.items()}
        return f"{self.place.kind}, {self.writing}: {values}"

    @cached_property
    def names(self):
        return list(self.initial)

    @cached_property
    def lagged(self):
        return [process.lagged for process in self.processes if process.lagged]

    @cached_property
    def rows(self):
        """The population to which each row belongs."""
        return self.names + self.lagged

    @cached_property
    def period(self):
        return max(len(value) if isinstance(value, list) else 1 for value in self.values.values())

    @property
    def is_spatial(self):
        return self.place.landscape is not None

    @cached_property
    def typical(self):
        """A usual density for each row, as `[row, 1]`."""
        return np.array([[self.history.typical[name]] for name in self.rows])

    @property
    def start(self):
        return self.state_of(self.initial)

    def state_of(self, densities):
        """The state with these densities now, and the same ones a step ago."""
        return np.array([np.broadcast_to(densities[name], self.place.size) for name in self.rows])

    def with_values(self, changes):
        return replace(self, values=self.values | changes)

    # In plain NumPy.

    def step(self, state, step=0):
        densities = dict(zip(self.names, state, strict=False))
        past = dict(zip(self.lagged, state[len(self.names) :], strict=True))
        for process, values in zip(self.processes, self._seasons[step % self.period], strict=True):
            arguments = [densities[name] for name in process.populations]
            if process.lagged:
                arguments.append(past[process.lagged])
            results = (process.formula or process.rule.update)(values, *arguments)
            if len(process.populations) == 1:
                results = [results]
            densities.update(zip(process.populations, results, strict=True))

        following = np.empty(state.shape)
        for row, name in enumerate(self.names):
            following[row] = densities[name]
            if self.is_spatial:
                following[row] = self._movement[name] @ following[row]
        for row, name in enumerate(self.lagged, len(self.names)):
            following[row] = state[self.names.index(name)]
        return following

    def year(self, state):
        """The state after one period of the seasons."""
        for step in range(self.period):
            state = self.step(state, step)
        return state

    @cached_property
    def _seasons(self):
        """The values of each process, in each season."""

        def in_season(process, season):
            values = {key: self.values[f"{process.name}.{key}"] for key in process.values}
            for key, value in values.items():
                if isinstance(value, list):
                    values[key] = value[season]
            return SimpleNamespace(**values)

        seasons = range(self.period)
        return [[in_season(process, season) for process in self.processes] for season in seasons]

    @cached_property
    def _movement(self):
        staying = np.eye(self.place.size)
        arrivals = self.place.arrivals
        return {name: (1 - mu) * staying + mu * arrivals for name, mu in self.leaving.items()}

    # In ecosim.

    def model(self):
        rules = [self._rule(process) for process in self.processes]
        if self.is_spatial:
            rules += [es.Dispersal(name, fraction=mu) for name, mu in self.leaving.items()]
        initial = {name: self.place.as_map(start) for name, start in self.initial.items()}
        populations = [es.Population(name, start) for name, start in initial.items()]
        return es.Ecosystem(populations=populations, rules=rules, landscape=self.place.landscape)

    def _rule(self, process):
        keywords = {}
        for key in process.values:
            value = self.values[f"{process.name}.{key}"]
            if isinstance(value, list):
                value = es.Seasonal(value)
            elif np.ndim(value):
                value = self.place.as_map(value, outside=value.mean())
            keywords[key] = value
        rule = process.rule
        if self.writing != "traced" and process.is_local and rule.__module__.endswith("blocks"):
            rule = _untraceable(rule, self.writing)
        lags = [es.Lag(process.lagged, 1)] if process.lagged else []
        return rule(*process.populations, *lags, name=process.name, **keywords)


@cache
def _untraceable(rule, writing):
    class OnArrays(rule):
        def update(self, *densities):
            return super().update(*[np.array(density, dtype=float) for density in densities])

    class OnNumbers(rule):
        def update(self, *densities):
            return super().update(*[np.float64(float(density)) for density in densities])

    return OnArrays if writing == "on arrays" else OnNumbers


class RoundNumbers:
    """A generator that draws what people type, such as 2 or 0.5.

    Such values meet ties, kinks and bifurcation points, which uniform draws never do.
    """

    def __init__(self, rng):
        self.choice = rng.choice
        self.integers = rng.integers
        self.random = rng.random

    def uniform(self, low, high, size=None):
        hundredths = np.arange(round(100 * low), round(100 * high) + 1)
        grids = (hundredths[hundredths % spacing == 0] for spacing in (100, 50, 25, 10, 5))
        coarsest = next(grid for grid in grids if len(grid) > 1)
        return self.choice(coarsest / 100, size)


def generate(seed):
    """Consecutive seeds go through the life histories in turn. All else is drawn.

    Every third round of the life histories has round numbers.
    """
    rng = np.random.default_rng(seed)
    if seed // len(LIFE_HISTORIES) % 3 == 1:
        rng = RoundNumbers(rng)
    unit = float(rng.choice([1e-4, 1, 100, 100, 1e7]))
    history = LIFE_HISTORIES[seed % len(LIFE_HISTORIES)](rng, unit)
    place = PLACES[rng.integers(len(PLACES))](rng)

    processes = list(history.processes)
    if not history.conserved and rng.random() < 0.4:
        managed = str(rng.choice(list(history.typical)))
        action = MANAGEMENT[rng.integers(len(MANAGEMENT))]
        processes.append(action(rng, managed, history.typical[managed]))

    values = {}
    for process in processes:
        values |= {f"{process.name}.{key}": float(value) for key, value in process.values.items()}
    variation = rng.random()
    if variation < 0.2:
        values[history.address] = list(values[history.address] * rng.uniform(0.6, 1.1, 2))
    elif variation < 0.6 and place.size > 1:
        values[history.address] = values[history.address] * rng.uniform(0.5, 1.1, place.size)

    initial = {}
    is_absent = rng.random() < 0.2
    for name, typical in history.typical.items():
        initial[name] = typical * rng.uniform(0.3, 1.2, place.size)
        if is_absent and name in history.invader:
            initial[name] *= 0
    leaving = {name: float(rng.uniform(0.05, 0.6)) for name in initial}
    writing = str(rng.choice(["traced", "on arrays", "on numbers"], p=[0.84, 0.1, 0.06]))
    return System(seed, history, tuple(processes), place, values, leaving, initial, writing)
