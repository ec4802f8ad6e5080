"""Lyapunov exponents: how fast nearby orbits part."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ecosim.analysis.common.applicability import autonomous
from ecosim.analysis.common.orbits import Orbit
from ecosim.analysis.common.system import System
from ecosim.analysis.space.orbits import LandscapeOrbit
from ecosim.basics.errors import ConfigurationError, SimulationError, check_count
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem

_ALIGNMENT = 500
_CHUNK = 4096
_NO_DERIVATIVE = (
    "The orbit passes a point where the model has no finite derivative, so it has no Lyapunov "
    "exponent."
)


def lyapunov(
    model: Ecosystem,
    steps: int | None = None,
    transient: int | None = None,
    *,
    count: int | None = None,
) -> Array:
    """The Lyapunov exponents per step, largest first, from exact derivatives along the orbit.

    One patch gives all of them, by default from 10,000 steps after a transient of 1,000. A
    landscape gives the largest, from 1,000 steps after 500. `count` asks for so many. An orbit
    that fails, or that loses a population to underflow, raises `SimulationError`.
    """
    now = autonomous(model, "lyapunov")
    spatial = bool(model.landscape.shape)
    steps = check_count("steps", (1000 if spatial else 10_000) if steps is None else steps, 1)
    transient = check_count(
        "transient", (500 if spatial else 1000) if transient is None else transient
    )
    size = len(now.blueprint.variables) * len(now.blueprint.ground.positions())
    count = check_count("count", (1 if spatial else size) if count is None else count, 1)
    if count > size:
        raise ConfigurationError(f"This model has {size} exponent(s), so count cannot be {count}.")
    if spatial:
        whole = LandscapeOrbit(now, count, "lyapunov", transient + steps)
        whole.settle(transient)
        if np.isnan(growth := whole.advance(steps)).any():
            raise SimulationError(_NO_DERIVATIVE)
        return np.sort(growth)[::-1] / steps
    system = System(now, "lyapunov", discretized=True)
    steps, transient = (-(-each // system.period) for each in (steps, transient))
    orbit = Orbit(system, transient + steps)
    states = orbit.follow(transient + steps)
    orbit.refuse_underflow()
    lead = min(transient, _ALIGNMENT)
    logs = stretching(orbit.system, states[:, transient - lead : -1], count)
    return np.sort(logs[lead:].mean(axis=0))[::-1] / system.period


def stretching(system: System, states: Array, count: int) -> Array:
    """For each step, the logarithms by which `count` perpendicular disturbances grow."""
    basis: Any = np.linalg.qr(np.random.default_rng(0).normal(size=(system.size, count)))[0]
    # In these units no variable drowns in the rounding errors of another.
    units = np.where(states.any(axis=1), np.median(abs(states), axis=1), 0)
    units = np.clip(units, 1e-3 * system.landmarks.typical, 1e3 * system.landmarks.typical)
    factors = np.empty((states.shape[1], count))
    for start in range(0, len(factors), _CHUNK):
        slopes = system.jacobian(states[:, start : start + _CHUNK])
        if not (abs(slopes) < 1e60).all():
            raise SimulationError(_NO_DERIVATIVE)
        if system.size == 1:
            factors[start : start + _CHUNK] = slopes[:, 0]
            continue
        for step, matrix in enumerate(slopes * units / units[:, None], start):
            packed, scales, *_ = lapack.dgeqrf(matrix @ basis)
            factors[step] = packed.diagonal()
            basis = lapack.dorgqr(packed, scales)[0]
    with np.errstate(divide="ignore"):
        return np.log(abs(factors))
