"""Equilibria and their stability."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.system import System
from ecosim.analysis.common.tables import state_table
from ecosim.analysis.stability.equilibrium_search import EquilibriumSearch
from ecosim.analysis.stability.multipliers import (
    eigenvalues,
    higher_order_test,
    oscillates,
    verdict,
)
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem

_COLUMNS = ("stable", "kind", "eigenvalues", "spectral_radius", "oscillates", "dimension")


def equilibria(model: Ecosystem, *, discretized: bool = False) -> pd.DataFrame:
    """The equilibria of a one-patch model in its feasible region, one per row.

    `stable` is missing where the derivatives do not decide. `kind` is "node", "focus", "saddle",
    "center", "degenerate" (a multiplier of ±1), "semistable", "nonsmooth" (on a kink), or "line":
    a whole continuum of this `dimension`, shown by a point near the present state. `oscillates`
    tells a swinging return or departure from a monotone one.

    The list includes the equilibrium that the model itself settles at, if it does. A warning says
    when others may be missing.

    Rate equations are judged by the real parts of their eigenvalues, or with `discretized=True` as
    the map that the model really steps.
    """
    system = System(model, "equilibria", discretized=discretized)
    found, doubt = EquilibriumSearch(system).find_all()
    if doubt:
        warnings.warn(f"The list of equilibria may be incomplete: {doubt}.", stacklevel=2)
    rows = [(point, judge(system, point, dimension)) for point, dimension in found]
    return state_table(system, rows, _COLUMNS)


def judge(system: System, point: Array, dimension: int = 0) -> dict[str, Any]:
    values = eigenvalues(system.jacobian(point), system.flow)
    stable, kind = verdict(values, system.flow, system.exact)
    if dimension:
        stable, kind = None, "line"
    elif _on_a_kink(system, point, values):
        stable, kind = None, "nonsmooth"
    elif system.size == 1 and (kind == "degenerate" or _flat_rate(system, point, values)):
        test = higher_order_test(system, point)
        stable = test.stable
        kind = "semistable" if test.attracts_from in ("above", "below") else "degenerate"
    described = (
        stable,
        kind,
        values,
        abs(values).max(),
        oscillates(values, system.flow),
        dimension,
    )
    return dict(zip(_COLUMNS, described, strict=True))


def _flat_rate(system: System, point: Array, values: Array) -> bool:
    """A single rate has no other eigenvalue to be small against, so compare with one nearby."""
    nearby = system.jacobian(point + 0.1 * (abs(point) + system.landmarks.typical * (point == 0)))
    return system.flow and abs(values[0]) < 1e-6 * abs(nearby[0, 0])


def _on_a_kink(system: System, point: Array, values: Array) -> bool:
    """Whether the eigenvalues, and the verdict, depend on the side from which one comes."""
    if not np.isfinite(values).all():
        return False
    rng = np.random.default_rng(0)
    shifts = rng.choice([-1, 1], (system.size, 12)) * rng.uniform(0.1, 1, (system.size, 12))
    shifts = np.where((point[:, None] == 0) & ~system.signed[:, None], abs(shifts), shifts)
    units = np.where(point != 0, abs(point), 1e-30 * system.landmarks.typical)[:, None]
    step = 1e-9 if system.exact else 1e-4
    stable = verdict(values, system.flow, system.exact)[0]
    for matrix in system.jacobian(point[:, None] + step * units * shifts):
        side = eigenvalues(matrix, system.flow)
        unit = max(abs(values[0]), 0 if system.flow else 1)
        jumps = abs(side[0] - values[0]) > 0.01 * unit > 0
        if jumps and verdict(side, system.flow, system.exact)[0] != stable:
            return stable is not None or not system.flow
    return False
