"""The population whose invasion is asked about, as a part of its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_map import RareMap

#: Invasions take long runs, of about this many times the steps that a map assumes by default. This
#: only bears on the choice of engine.
LONG_RUN_PASSES = 10
# A running total must have no effect at any of these multiples. The large ones find a quota that
# it has not reached yet.
_MULTIPLES_OF_A_TOTAL = (0, 2, 30, 1e3, 1e6)
# It is watched for this many periods beside those of the lags, since it may act in some years only.
_PERIODS_OF_A_TOTAL = 20
# Meanwhile the invader has this share of the largest start. Terms such as 1 - exp(-x) resolve that.
_TRACE = 1e-8


class Invader:
    """One population, or all the stages of one species. The other populations are the residents."""

    def __init__(self, snapshot: Snapshot, population: str | Sequence[str], caller: str) -> None:
        spec = snapshot.spec
        self.names = [population] if isinstance(population, str) else list(population)
        if not self.names:
            raise ConfigurationError(f"{caller} needs the name of a population.")
        for name in self.names:
            spec.row(name, caller)  # This refuses an unknown name.
        #: The name of the public function, for messages.
        self.caller = caller
        #: The model as the user gave it.
        self.snapshot = snapshot
        #: For each variable, whether it is one of the invader's stages or their lags.
        self.rows = np.array(
            [spec.owner(row).name in self.names for row in range(len(snapshot.state))]
        )
        self.has_threshold = any(
            stage.extinction_threshold for stage in spec.populations if stage.name in self.names
        )
        if self.has_threshold:
            snapshot = replace(snapshot, spec=spec.without_thresholds(self.names))
        #: The model without the invader's extinction thresholds, which would remove it when it is
        #: rare. This map records the total of each population.
        self.map = ModelMap(snapshot, columns=range(len(spec.names)), passes=LONG_RUN_PASSES)
        #: `[row, patch]`: the entries of the state that the invader can occupy.
        self.active = self.rows[:, None] & self.map.habitat

    def describe_mates(self, named: Invader) -> str:
        """Say which populations were added to those that the user has `named`, if any were."""
        mates = " and ".join(f'"{name}"' for name in self.names if name not in named.names)
        return f"It counts {mates} too, which it bears and needs." if mates else ""

    def combined(self, invader: Array | float, residents: Array) -> Array:
        """Return a state with the invader's rows from `invader`, and the rest from `residents`."""
        return np.where(self.rows[:, None], invader, residents)

    def rare_among(self, residents: Array) -> RareMap:
        """Return the invader's map when it is rare, among residents in this state."""
        return RareMap(self.map, residents, self.rows, even_signed=True)

    def running_totals(self, residents: Array, is_rising: Array) -> Array:
        """Return `[row]`: the rising populations that act on nothing but themselves, with lags.

        Such a total, as of the catch so far, need not settle. `is_rising` has an entry for each
        population.
        """
        spec = self.map.spec
        owners = np.array([spec.owner(row).name for row in range(len(residents))])
        is_total = np.zeros(len(residents), bool)
        for name, is_candidate in zip(spec.names, is_rising, strict=True):
            if is_candidate and not self._has_effect(residents, owners == name):
                is_total |= owners == name
        return is_total

    def _has_effect(self, residents: Array, rows: Array) -> bool:
        """Tell whether any other variable takes another course when these rows are multiplied."""
        state = np.where(self.active, _TRACE * (abs(self.map.start).max() or 1), residents)
        steps = self.map.period * (_PERIODS_OF_A_TOTAL + len(self.map.spec.lags))

        def course_of_others(multiple: float) -> Array:
            start = np.where(rows[:, None], multiple * state, state)
            return self.map.trajectory(start, steps)[:, ~rows]

        try:
            usual = course_of_others(1)
            return any((course_of_others(m) != usual).any() for m in _MULTIPLES_OF_A_TOTAL)
        except SimulationError:
            return True

    def made_rare(self, states: Array) -> Array:
        """Return states `[..., row, patch]` of the residents, with a trace of the invader."""
        return np.where(self.active, self.map.beside_zero(states), states)
