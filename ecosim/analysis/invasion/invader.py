"""The population whose invasion is asked about, as a part of its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_map import RareMap

#: Invasions take long runs, of about this many times the steps that a map assumes by default. This
#: only bears on the choice of engine.
LONG_RUN_PASSES = 10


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

    def made_rare(self, states: Array) -> Array:
        """Return states `[..., row, patch]` of the residents, with a trace of the invader."""
        return np.where(self.active, self.map.beside_zero(states), states)
