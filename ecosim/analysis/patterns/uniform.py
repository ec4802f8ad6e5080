"""How each spatial wave grows near a uniform equilibrium: the dispersion relation (Turing 1952).

On a torus of equal patches, each Fourier mode of a small disturbance grows on its own, by the
eigenvalues of a matrix of one patch's size.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import (
    refuse_seasons,
    require_autonomous,
    require_lattice,
)
from ecosim.analysis.common.one_patch import OnePatch, State
from ecosim.analysis.equilibrium.fixed_points import equilibria
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.patterns.impulse_responses import (
    depends_on_size,
    impulse_responses,
    wave_matrices,
)
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.traceability import is_local
from ecosim.dynamics.finer_steps import Answer, check_steps
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.parts.rules.base import Rule

# The most cells of the torus, which bound the time. A larger lattice has longer waves than its own.
_MOST_CELLS = 512**2


def wavenumbers(model: Ecosystem, at: State | None = None) -> pd.DataFrame:
    """Compute how fast each spatial wave grows, near a uniform equilibrium of a lattice.

    Dispersal destabilizes the equilibrium if some `growth_rate` is above 1 while that of wavenumber
    0 is not. The `multiplier` tells how. If it is above 1, a standing pattern grows (a Turing
    instability). If it is under -1, the pattern flips at each step. If it is complex, the pattern
    oscillates. Refuges, habitat masks and losses at the edge are left out.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice, without noise, agents or seasons. Its rules may pool the patches, as
        with `n.mean()`.
    at : dict, pandas.Series, list or float, optional
        The equilibrium, such as a row of `equilibria(isolate(model))`. The default is the one with
        the most populations, and among several of those the stable one.

    Returns
    -------
    pandas.DataFrame
        A row for each wave, longest first. `row_wavenumber`, `column_wavenumber` and their
        combined `wavenumber` are in radians per cell, and `wavelength` is in cells. `multiplier`
        is the wave's leading eigenvalue. Its modulus, the `growth_rate`, is the factor by which
        the wave grows in a step. `attrs["verification"]` says how plain steps have checked it.

    Examples
    --------
    >>> model = es.catalog.ricker(1.5, landscape=es.Lattice((8, 8)), dispersal=0.2)
    >>> round(float(es.analysis.wavenumbers(model)["growth_rate"].max()), 6)
    0.5
    """
    lattice = require_lattice(model, "wavenumbers")
    snapshot = require_autonomous(model, "wavenumbers")
    refuse_seasons(snapshot, "wavenumbers")
    table = _wavenumbers(snapshot, lattice, at)
    step_check = check_steps(
        snapshot, _answers(table), lambda finer: _answers(_wavenumbers(finer, lattice, at))
    )
    for note in step_check.notes:
        note.warn()
    table.attrs["verification"] = " ".join([table.attrs["verification"], *step_check.sentences])
    return table


def _answers(table: pd.DataFrame) -> dict[str, Answer]:
    return {"the highest growth rate": Answer.factor(table["growth_rate"].max())}


def _wavenumbers(snapshot: Snapshot, lattice: Lattice, at: State | None) -> pd.DataFrame:
    spec = snapshot.spec
    habitat = spec.patch_index.positions()
    mean_state = snapshot.state.reshape(len(spec.variables), -1)[:, habitat].mean(axis=1)
    populations = spec.populations_at(mean_state)
    shape = _shape_of_torus(lattice)
    with warnings.catch_warnings(action="ignore"):  # Those of the model itself have been given.
        # Unlike `isolate`, this takes a rule that pools patches. Their mean is that of one of them.
        local_rules = spec.rules_for_one_patch(spec.non_movement_rules, habitat, refuges=False)
        isolated = Ecosystem(populations=populations, rules=local_rules, engine=snapshot.engine)
        rules = spec.rules_for_one_patch(spec.bound_rules, habitat, refuges=False)

    def torus_of(rules: Sequence[Rule], sides: Sequence[int]) -> ModelSpec:
        landscape = Lattice(tuple(sides), lattice.neighborhood, "periodic")
        with warnings.catch_warnings(action="ignore"):
            return ModelSpec(populations, rules, landscape)

    def scaled_torus(factor: int) -> ModelSpec:
        return torus_of(local_rules, [factor * side for side in lattice.shape])

    patch = OnePatch.of(isolated, "wavenumbers", discretized=True)
    warn_of_rounding(patch)
    pools_patches = not all(is_local(spec, rule) for rule in spec.non_movement_rules)
    if at is None and pools_patches and (error := patch.map.error_at(patch.state)):
        raise ConfigurationError(
            "wavenumbers cannot search for an equilibrium of one patch, where a rule raises "
            f"{error!r}. If it works only on the whole map, give its uniform equilibrium as at=."
        )
    equilibrium = patch.parse_state(_richest_equilibrium(isolated) if at is None else at)
    linearized = impulse_responses(torus_of(rules, shape), patch.map, equilibrium)
    reads_size = (
        shape != lattice.shape and pools_patches and depends_on_size(scaled_torus, equilibrium)
    )
    if reads_size:
        shape = lattice.shape
        linearized = impulse_responses(torus_of(rules, shape), patch.map, equilibrium)
    for note in linearized.notes:
        note.warn()
    responses = linearized.responses
    multipliers = _leading_multipliers(responses)
    # Along a side of n cells between edges, only the n longest waves fit.
    rows, columns = (1, *lattice.shape)[-2:]
    table = _table_of_waves(multipliers[:rows, :columns], responses.shape[2:])

    assumptions = [linearized.verification]
    if lattice.boundary != "periodic" or len(habitat) < spec.patch_index.size or spec.refuges:
        assumptions.append("Refuges, masks and the effects of edges are left out.")
    if reads_size:
        assumptions.append("A rule depends on the size of the lattice, so that size was kept.")
    if shape != _shape_of_torus(lattice, math.inf):
        assumptions.append(f"Only the waves of a torus of shape {shape} were tried.")
    table.attrs["verification"] = " ".join(assumptions)
    return table


def _richest_equilibrium(isolated: Ecosystem) -> pd.Series:
    """Return the equilibrium with the most populations, or the stable one among several of them."""
    table = equilibria(isolated, discretized=True)
    if table.empty:
        raise ConfigurationError(
            "wavenumbers found no equilibrium of one patch. If a rule works only on the whole map, "
            "give its uniform equilibrium as at=."
        )
    names = [population.name for population in isolated.populations]
    richness = (table[names] != 0).sum(axis=1)
    candidates = table[richness == richness.max()]
    stable = candidates[candidates["stable"].fillna(False)]
    if len(stable):
        candidates = stable
    if len(candidates) != 1:
        raise ConfigurationError(
            f"wavenumbers: {len(candidates)} equilibria could be meant. Choose a row of "
            "equilibria(isolate(model)), and pass it as at=."
        )
    return candidates.iloc[0]


def _shape_of_torus(lattice: Lattice, most_cells: float = _MOST_CELLS) -> tuple[int, ...]:
    """Return the shape of the torus with the waves of this lattice, or as many as fit."""
    sides = np.array(lattice.shape)
    if lattice.boundary != "periodic":
        # Between reflecting edges, half a wave fits as well as a whole one.
        sides[sides > 1] *= 2
    while sides.prod() > most_cells:
        sides[sides.argmax()] //= 2
    return tuple(sides.tolist())


def _leading_multipliers(responses: Array) -> Array:
    """Return `[row wavenumber, column wavenumber]`: the largest eigenvalue of each wave."""
    # Movement is symmetric, so waves with negative wavenumbers add nothing new.
    rows = responses.shape[2]
    matrices = wave_matrices(responses)[:, :, : rows // 2 + 1].transpose(2, 3, 1, 0)
    multipliers = np.linalg.eigvals(matrices).astype(complex)
    largest = abs(multipliers).argmax(axis=-1, keepdims=True)
    return np.take_along_axis(multipliers, largest, axis=-1)[..., 0]


def _table_of_waves(multipliers: Array, torus_shape: tuple[int, ...]) -> pd.DataFrame:
    row_waves, column_waves = np.indices(multipliers.shape).reshape(2, -1)
    rows, columns = torus_shape
    table = pd.DataFrame(
        {
            "row_wavenumber": 2 * np.pi * row_waves / rows,
            "column_wavenumber": 2 * np.pi * column_waves / columns,
        }
    )
    table["wavenumber"] = np.hypot(table["row_wavenumber"], table["column_wavenumber"])
    table["wavelength"] = 2 * np.pi / table["wavenumber"]
    table["growth_rate"] = abs(multipliers).ravel()
    # Of a complex pair, the one above the real axis is shown.
    table["multiplier"] = (multipliers.real + 1j * abs(multipliers.imag)).ravel()
    return table.sort_values("wavenumber", kind="stable", ignore_index=True)
