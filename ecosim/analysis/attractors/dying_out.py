"""Populations that die out on an orbit: by a long decline, or in one step after an overshoot."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import Orbit

# A population that falls to 0 from under this share of its typical density may have been lost to
# rounding, as in 1 - exp(-n).
_SUDDEN = 1e-12
# The edge of the states that lead to 0 is found by this many bisections, to the last digit.
_BISECTIONS = 60
# Just outside that edge, a formula that crosses 0 gives about 1e-16 of a density, and one that
# underflows about 1e-320. This share lies far from both.
_NO_UNDERFLOW = 1e-100
# The state must lie inside the edge by this share of the way, or rounding may have put it there.
_CLEARLY_INSIDE = 1e-9
# In this many first steps it may lie on the edge, where only a round start can have put it.
_EXACT_STEPS = 8
# If the orbit collapses in its first step, a state this much smaller stands for the one before.
_SMALLER = 1e-6
# A population that dies out stays under this share of its typical density all year. It is far above
# the share at which one counts as gone, to allow for a breeding season.
_RARE_IN_ANY_SEASON = 1e-4


def has_collapsed(orbit: Orbit, typical: Array) -> Array:
    """Mark the variables that the model's own formulas have set to 0 in the last stretch.

    That happens by clipping, a threshold or a quota. It is an extinction even for a population that
    grows when rare, unlike an underflow. `typical` has a typical density for each variable.
    """
    states = orbit.last
    is_lost = states.any(axis=1) & (states[:, -1] == 0)
    last_steps = {row: np.flatnonzero(states[row])[-1] for row in np.flatnonzero(is_lost).tolist()}
    is_sudden = np.zeros(len(states), bool)
    for row, step in last_steps.items():
        is_sudden[row] = states[row, step] > _SUDDEN * typical[row]
    for row in np.flatnonzero(is_sudden).tolist():
        step = last_steps[row]
        before = states[:, step - 1] if step else _SMALLER * states[:, 0]
        depth = _depth_beyond_zero(orbit.map, row, before, states[:, step], typical[row])
        if depth is not None and (depth > _CLEARLY_INSIDE or step < _EXACT_STEPS):
            # Its lags, and the stages or enemies that it leaves with nothing, go with it.
            return is_sudden
    return np.zeros(len(states), bool)


def _depth_beyond_zero(
    model_map: ModelMap, row: int, surviving: Array, doomed: Array, typical: float
) -> float | None:
    """Return the share of the way between two states on which a variable's next value is 0.

    It is None if that value fades away to an underflow, and does not cross 0.
    """
    outside = 0.0
    inside = 1.0
    least_value = model_map(surviving)[row]
    for _ in range(_BISECTIONS):
        middle = (outside + inside) / 2
        value = model_map(surviving + middle * (doomed - surviving))[row]
        if value > 0:
            outside = middle
            least_value = value
        else:
            inside = middle
    return 1 - inside if least_value > _NO_UNDERFLOW * typical else None


def with_clipping(snapshot: Snapshot) -> Snapshot:
    """Return the same model, in which a density that would be an error below 0 is set to 0."""
    spec = snapshot.spec
    populations = [copy.copy(population) for population in spec.populations]
    for population in populations:
        if population.negative == "raise":
            population._set(negative="clip")
    return replace(snapshot, spec=ModelSpec(populations, spec.rules, spec.landscape, spec.refuges))


def remark_on_losses(model_map: ModelMap, is_gone: Array, state: Array, typical: Array) -> str:
    """Return a sentence on the populations that are gone from `state[row, 1]`, or "" if none is."""
    is_lost = is_gone & ~model_map.signed
    if is_lost.any() and model_map.period > 1:
        # The adults of an annual are missing in one season, and come back in the next.
        seasons = model_map.trajectory(state, model_map.period - 1)[:, :, 0]
        is_lost &= seasons.max(axis=0) < _RARE_IN_ANY_SEASON * typical
    # The lags come after the populations, and are left out.
    marks = zip(model_map.spec.names, is_lost, strict=False)
    names = [f'"{name}"' for name, is_marked in marks if is_marked]
    if not names:
        return ""
    return f"{' and '.join(names)} {'dies' if len(names) == 1 else 'die'} out."
