"""The projection matrix of a linear model, and the part of it that is births."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.rare_map import RareMap
from ecosim.parts.rules.life_cycles import AnnualPlants, SeedBank
from ecosim.parts.rules.projection import Projection

# A model counts as linear if one matrix gives its step from this many scattered states.
_PROBES = 20
# The tolerance of that test leaves room for the finite differences of a rule that is not traced.
_LINEARITY_TOLERANCE = 1e-6

# The rules whose births are all in proportion to their `fecundity`.
_PLANTS = (AnnualPlants, SeedBank)


class LinearModel:
    """A model of one patch whose period is a product with a matrix. Any other is refused."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._patch = OnePatch.of(snapshot, "demography", discretized=True)
        self._probes = self._patch.scales.sample(_PROBES, np.random.default_rng(0))
        self._matrix = self._patch.map.jacobian(self._probes[:, 0])
        self._require_linear(self._probes)
        #: The matrix, with a column for each variable.
        self.table = pd.DataFrame(self._matrix, columns=list(snapshot.spec.variables))

    def verify(self, stable_stages: Array) -> str:
        """Try the matrix where its results apply, and say so. Scattered states may miss that."""
        if np.isnan(stable_stages).any():
            return f"The matrix gives the model's step from {_PROBES} scattered states."
        self._require_linear(stable_stages[:, None] * abs(self._probes).sum(axis=0).max())
        return (
            f"The matrix gives the model's step from its stable stages and {_PROBES} other states."
        )

    def _require_linear(self, states: Array) -> None:
        model_map = self._patch.map
        expected = self._matrix @ states
        if np.allclose(model_map(states), expected, rtol=_LINEARITY_TOLERANCE, atol=0):
            return
        size = model_map.size
        if RareMap(model_map, np.zeros(size), np.ones(size, bool)).is_linear:
            advice = (
                "For this one at low density, pass the matrix es.analysis.jacobian(model, at=...)."
            )
        else:
            advice = (
                "This one is not linear even at low density, as where births need two sexes, so no "
                "matrix describes it. Use es.analysis.invasion_rate."
            )
        raise ConfigurationError(f"demography needs a linear model. {advice}")


def marked_births(snapshot: Snapshot, matrix: Array) -> Array | None:
    """Return the births in the model's `matrix`, or None unless its rules mark them.

    They are what a step would lack without the marked entries, so that later rules, such as a
    harvest, act on them too. With seasons, the matrix of a period mixes births with survival.
    """
    changes: dict[str, Array | float] = {}
    for rule in snapshot.spec.rules:
        if isinstance(rule, Projection) and rule.birth_shares:
            survival_shares = 1 - np.array(rule.birth_shares)
            changes[f"{rule.name}.matrix"] = np.multiply(rule.matrix, survival_shares)
        elif isinstance(rule, _PLANTS):
            changes[f"{rule.name}.fecundity"] = 0.0
    if not changes or snapshot.spec.parameters.seasons:
        return None
    without_births = replace(snapshot, spec=snapshot.spec.changed(changes))
    return np.asarray(np.maximum(matrix - LinearModel(without_births).table.to_numpy(), 0))


def order_of_stages(snapshot: Snapshot) -> list[int]:
    """Return the rows of the model's matrix, with those of a `Projection` first, in its order."""
    spec = snapshot.spec
    projections = [rule for rule in spec.rules if isinstance(rule, Projection)]
    names = [name for rule in projections for name in rule.populations]
    return [spec.variables.index(name) for name in dict.fromkeys([*names, *spec.variables])]


def counts_twice(snapshot: Snapshot) -> bool:
    """Tell whether a seed that sprouts is counted among the plants and among the seeds too."""
    return any(isinstance(rule, _PLANTS) for rule in snapshot.spec.rules)
