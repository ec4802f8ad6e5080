"""The projection matrix of a linear model, and the part of it that is births."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.basics.errors import ConfigurationError, Note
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
    return np.asarray(np.maximum(matrix - _matrix_with(snapshot, changes), 0))


def doubt_about_unmarked_births(snapshot: Snapshot) -> Note | None:
    """Return a note if rules other than the `Projection`s with marked births may give births too.

    Those are a `Projection` with a life cycle of its own, and any rules that add individuals.
    """
    spec = snapshot.spec
    projections = [rule for rule in spec.rules if isinstance(rule, Projection)]
    marked = [rule for rule in projections if rule.birth_shares]
    if not marked or counts_twice(snapshot):
        return None
    marked_stages = {stage for rule in marked for stage in rule.populations}
    other_cycles = [
        f'"{rule.name}"'
        for rule in projections
        if marked_stages.isdisjoint(rule.populations) and np.triu(rule.matrix, 1).any()
    ]
    identities = {f"{rule.name}.matrix": np.eye(len(rule.populations)) for rule in marked}
    # A lag is a copy, and adds no individuals.
    totals = _matrix_with(snapshot, identities)[: len(spec.names)].sum(axis=0)
    if other_cycles:
        reason = f"{other_cycles[0]} marks none"
    elif totals.max() > 1 + _LINEARITY_TOLERANCE:
        reason = "another rule adds individuals"
    else:
        return None
    return Note(
        f"R₀ and the generation time count only the marked entries as births, but {reason}. If "
        "that has births too, mark all of them with fecundity=.",
        "ambiguous_births",
    )


def _matrix_with(snapshot: Snapshot, changes: Mapping[str, Array | float]) -> Array:
    changed = replace(snapshot, spec=snapshot.spec.changed(changes))
    return LinearModel(changed).table.to_numpy()


def order_of_stages(snapshot: Snapshot) -> list[int]:
    """Return the rows of the model's matrix, with those of a `Projection` first, in its order."""
    spec = snapshot.spec
    projections = [rule for rule in spec.rules if isinstance(rule, Projection)]
    names = [name for rule in projections for name in rule.populations]
    return [spec.variables.index(name) for name in dict.fromkeys([*names, *spec.variables])]


def counts_twice(snapshot: Snapshot) -> bool:
    """Tell whether a seed that sprouts is counted among the plants and among the seeds too."""
    return any(isinstance(rule, _PLANTS) for rule in snapshot.spec.rules)
