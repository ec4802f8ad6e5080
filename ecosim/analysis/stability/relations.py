"""What two populations are to each other."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.system import System
from ecosim.basics.errors import ConfigurationError
from ecosim.model.ecosystem import Ecosystem

_KINDS = {
    (-1, -1): "competition",
    (-1, 0): "amensalism",
    (-1, 1): "predation",
    (0, 0): "neutralism",
    (0, 1): "commensalism",
    (1, 1): "mutualism",
}


def interactions(model: Ecosystem, at: Any = None) -> pd.DataFrame:
    """Name each pair of populations by the signs of their effects on each other (Bald 1993).

    An effect is the derivative of one's growth per head by the other's density, at the present
    state or `at`.
    """
    system = System(model, "interactions")
    point, count = system.point(at), len(system.names)
    for row in np.flatnonzero(point[:count] <= 0):
        raise ConfigurationError(
            f'"{system.names[row]}" is absent, so it has no growth per head. Give positive '
            "densities with at={...}."
        )
    effects = (system.jacobian(point) @ np.eye(count)[system.owners])[:count] / point[:count, None]
    rows = []
    for i, j in itertools.combinations(range(count), 2):
        low, high = sorted(np.sign([effects[i, j], effects[j, i]]))
        kind = _KINDS.get((low, high), "undetermined")
        rows.append((system.names[i], system.names[j], effects[i, j], effects[j, i], kind))
    return pd.DataFrame(
        rows, columns=["first", "second", "effect_on_first", "effect_on_second", "kind"]
    )
