"""A landscape seen through one patch: on its own, and as a uniform state that waves may upset."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.applicability import (
    require_autonomous,
    require_lattice,
    require_local_rules,
    require_model,
)
from ecosim.analysis.fixed_points import equilibria
from ecosim.analysis.system import System
from ecosim.analysis.tangents import with_tangents
from ecosim.ecosystem import Ecosystem
from ecosim.engine.blueprint import Blueprint
from ecosim.engine.running import runner
from ecosim.engine.tracing import generation
from ecosim.errors import ConfigurationError
from ecosim.landscapes.lattice import Lattice
from ecosim.rules.base import Rule
from ecosim.values import Array

_LONGEST_WAVE = 256


def isolate(model: Ecosystem, patch: Any = None, *, without_agents: bool = False) -> Ecosystem:
    """One patch of a landscape as a model of its own, without movement.

    It has the parameters and the present densities of `patch`. Without one, it has the values that
    hold outside refuges, and the landscape's mean densities. A model with custom agents is
    refused, unless `without_agents` says to leave out what they do.
    """
    require_model(model, "isolate")
    if without_agents:
        parts: dict[str, Any] = {"landscape": model.landscape, "refuges": model.refuges}
        rules, engine = model._blueprint.equations, model._options["engine"]
        bare = Ecosystem(populations=model.populations, rules=rules, engine=engine, **parts)
        bare._state.writable()[...] = model._state.now
        model = bare
    require_autonomous(model, "isolate")
    require_local_rules(model, "isolate")
    blueprint, landscape = model._blueprint, model.landscape
    where = landscape._positions() if patch is None else [landscape._locate("isolate", patch)]
    local = blueprint.local_rules
    state = model._state.now.reshape(len(blueprint.variables), -1)[:, where].mean(axis=1)
    return Ecosystem(
        populations=blueprint.populations_at(state),
        rules=[_uniform(blueprint, rule, where, refuges=patch is not None) for rule in local],
        engine=model._options["engine"],
    )


def wavenumbers(model: Ecosystem, at: Any = None) -> pd.DataFrame:
    """The factor by which each wave grows in a step, about a uniform equilibrium of a lattice.

    Dispersal destabilizes the equilibrium if some `growth_rate` is above 1 while that of
    wavenumber 0 is not. Wavenumbers are in radians per cell. Refuges, masks and losses at the edge
    are left out. `at` is a row of `equilibria(isolate(model))`, by default that with the most
    populations.
    """
    lattice, lone = require_lattice(model, "wavenumbers"), isolate(model)
    system = System(lone, "wavenumbers", discretized=True)
    point = system.point(_richest(lone) if at is None else at)
    if not np.allclose(system(point), point, rtol=1e-5, atol=0):
        raise ConfigurationError("wavenumbers: at= is no equilibrium of isolate(model).")
    # Between reflecting edges, half a wave fits as well as a whole one.
    sides = [
        side * (1 if lattice.boundary == "periodic" or side == 1 else 2) for side in lattice.shape
    ]
    shape = min(sides[0], _LONGEST_WAVE), min(sides[1], _LONGEST_WAVE)
    blueprint, size = model._blueprint, system.size
    rules = [
        _uniform(blueprint, r, lattice._positions(), refuges=False) for r in blueprint.equations
    ]
    torus = Blueprint(lone.populations, rules, Lattice(shape, lattice.neighborhood, "periodic"))
    # The Fourier transform of the response to a disturbance of one cell holds that to every wave.
    state = np.zeros((size + 1, size, *shape))
    state[0], state[1:, :, 0, 0] = point[:, None, None], np.eye(size)
    stepper = runner(with_tangents(generation(torus), size), shape, "numpy")
    stepper.advance(state.reshape(-1, *shape), torus.parameters.typical, 1)
    if not np.isfinite(state).all():
        raise ConfigurationError(
            "wavenumbers: the model has no finite derivative at this equilibrium."
        )
    responses = np.fft.rfft2(state[1:])[:, :, : shape[0] // 2 + 1]
    growth = abs(np.linalg.eigvals(responses.transpose(2, 3, 1, 0))).max(axis=-1)
    down, across = 2 * np.pi * np.indices(growth.shape).reshape(2, -1) / np.array(shape)[:, None]
    table = pd.DataFrame({"row_wavenumber": down, "column_wavenumber": across})
    table["wavenumber"] = np.hypot(down, across)
    table = table.assign(wavelength=2 * np.pi / table["wavenumber"], growth_rate=growth.ravel())
    return table.sort_values("wavenumber", kind="stable", ignore_index=True)


def _richest(lone: Ecosystem) -> pd.Series:
    table = equilibria(lone, discretized=True)
    present = (table[list(lone._blueprint.names)] != 0).sum(axis=1)
    rank = present + 0.5 * table["stable"].fillna(False).astype(float)
    if (count := (rank == rank.max()).sum()) != 1:
        raise ConfigurationError(
            f"wavenumbers: {count} equilibria could be meant. Choose a row of "
            "equilibria(isolate(model)), and pass it as at=."
        )
    return table.loc[rank.idxmax()]


def _uniform(blueprint: Blueprint, rule: Rule, where: Array | list[int], *, refuges: bool) -> Rule:
    """The rule with the one value that each parameter has at these positions."""
    values = {}
    for address, _, field, own in rule._entries():
        if not field.convert:
            value = blueprint.parameters.typical[address] if refuges else own
            value = (
                np.ravel(blueprint.landscape._arrange(address, value))[where]
                if np.ndim(value)
                else [value]
            )
            if np.ptp(value):
                raise ConfigurationError(
                    f'"{address}" differs among patches. Take one, with isolate(model, patch).'
                )
            values[address] = value[0]
    return rule._with(values, checked=True)
