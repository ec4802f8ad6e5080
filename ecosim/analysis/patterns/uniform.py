"""How each spatial wave grows near a uniform equilibrium: the dispersion relation (Turing 1952).

On a torus of equal patches, each Fourier mode of a small disturbance grows on its own, by the
eigenvalues of a matrix of one patch's size.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import (
    refuse_seasons,
    require_lattice,
)
from ecosim.analysis.common.isolation import isolate
from ecosim.analysis.common.one_patch import OnePatch, State
from ecosim.analysis.equilibrium.fixed_points import equilibria
from ecosim.analysis.patterns.impulse_responses import impulse_responses, wave_matrices
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice

# The longest side of the torus, in cells. A longer one would give a longer table, but growth is a
# smooth function of the wavenumber, which this samples finely already.
_LONGEST_SIDE = 256
# How far a step may move a user's equilibrium. It accepts one that was typed with six digits.
_EQUILIBRIUM_TOLERANCE = 1e-5


def wavenumbers(model: Ecosystem, at: State | None = None) -> pd.DataFrame:
    """Compute how fast each spatial wave grows, near a uniform equilibrium of a lattice.

    Dispersal destabilizes the equilibrium if some `growth_rate` is above 1 while that of wavenumber
    0 is not. The `multiplier` tells how. If it is above 1, a standing pattern grows (a Turing
    instability). If it is under -1, the pattern flips at each step. If it is complex, the pattern
    oscillates. Refuges, habitat masks and losses at the edge are left out.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice, without noise, agents or seasons.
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
    isolated = isolate(model)
    snapshot = snapshot_of(model)
    refuse_seasons(snapshot, "wavenumbers")
    patch = OnePatch.of(isolated, "wavenumbers", discretized=True)
    equilibrium = _uniform_equilibrium(patch, _richest_equilibrium(isolated) if at is None else at)

    spec = snapshot.spec
    rules = spec.rules_for_one_patch(spec.bound_rules, spec.patch_index.positions(), refuges=False)
    with warnings.catch_warnings(action="ignore"):  # Those of the model itself have been given.
        torus = ModelSpec(isolated.populations, rules, _torus_with_the_waves_of(lattice))
    linearized = impulse_responses(torus, patch.map, equilibrium)
    for note in linearized.notes:
        note.warn()
    responses = linearized.responses
    table = _table_of_waves(_leading_multipliers(responses), responses.shape[2:])
    table.attrs["verification"] = linearized.verification
    return table


def _uniform_equilibrium(patch: OnePatch, at: State) -> Array:
    """Return the state `[row]` that `at` means, and refuse it if it is no equilibrium."""
    state = patch.parse_state(at)
    if not np.allclose(patch.map(state), state, rtol=_EQUILIBRIUM_TOLERANCE, atol=0):
        raise ConfigurationError(
            "wavenumbers: at= is not an equilibrium. Give a row of equilibria(isolate(model))."
        )
    return state


def _richest_equilibrium(isolated: Ecosystem) -> pd.Series:
    """Return the equilibrium with the most populations, or the stable one among several of them."""
    table = equilibria(isolated, discretized=True)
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


def _torus_with_the_waves_of(lattice: Lattice) -> Lattice:
    sides = []
    for side in lattice.shape:
        # Between reflecting edges, half a wave fits as well as a whole one.
        has_edges = lattice.boundary != "periodic" and side > 1
        longest_wave = 2 * side if has_edges else side
        sides.append(min(longest_wave, _LONGEST_SIDE))
    return Lattice(tuple(sides), lattice.neighborhood, "periodic")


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
