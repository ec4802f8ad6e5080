"""The growth of a rare invader shaped like exp(-s x), by plain steps of the model.

Such a wave keeps its shape even if growth is not linear when rare, as with two sexes, since it is
still homogeneous. So the numbers at one place of the wave follow a map of their own, whose growth
factor is the ρ(s) of `linear_theory`.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.invasion.homogeneous import profile_cells
from ecosim.analysis.invasion.invader import Invader
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.rare_map import RareMap


class RareWave(RareMap):
    """The map of the invader's stages `[row]` in the first patch of a torus, which a wave crosses.

    The torus starts with its residents at their steady state. It must be so wide that nothing gets
    around it in one step. The wave falls by the factor exp(`steepness`) in each cell along a row.
    """

    def __init__(self, torus: Invader, steepness: float) -> None:
        side = torus.snapshot.spec.landscape.shape[-1]
        offsets = (profile_cells(torus) + side // 2) % side - side // 2
        self._profile = np.exp(-steepness * offsets)
        self._torus = torus
        self._frames = torus.map.trajectory(torus.map.start, torus.map.period)[:-1]
        super().__init__(torus.map, torus.map.start[:, 0], torus.rows, even_signed=True)

    @property
    def is_spatial(self) -> bool:
        return False

    def _advance(self, states: Array) -> Array:
        return np.array([self._through_period(state) for state in states])

    def _through_period(self, stages: Array) -> Array:
        """Take `[row]` through the seasons. The wave is laid out anew before each step."""
        for season, residents in enumerate(self._frames):
            state = self._torus.combined(stages[:, None] * self._profile, residents)
            try:
                stages = self.map.run(state, 1, first=season)[:, 0]
            except SimulationError:
                return np.full(len(stages), np.nan)
        return stages
