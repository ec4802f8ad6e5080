"""Orbits in which a population is lost to the range of floating-point numbers.

In the model's equations such a population would recover. What the orbit does without it says
nothing about the model, so analyses refuse to go on.
"""

from __future__ import annotations

import numpy as np

from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.rays import BESIDE_ZERO
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import Orbit
from ecosim.numerics.eigenvalues import finite_slopes
from ecosim.numerics.lyapunov import growth_through

#: A population counts as lost if it is gone in this many last states of an orbit. More would give a
#: better mean of its growth when rare, but miss a later loss.
TAIL = 200
#: Below this a number loses its digits, and a decline can come to rest: 0.9 times x rounds to x.
TINY = float(np.finfo(float).tiny)
# A lost population would have recovered if the mean logarithm of its growth is above this. Less
# could be no more than the change of its stage distribution in the `TAIL`.
_LEAST_GROWTH = 1e-3
# Below this density a number has fewer than nine digits left.
_FEW_DIGITS = 1e-315
# A density that rises from there to this, well among the normal floats, has recovered. The time at
# which it does so is a matter of rounding.
_RECOVERED = 1e-290


def refuse_underflow_in(orbit: Orbit) -> None:
    """Raise an error if a population has underflowed in the last stretch of this orbit."""
    states = orbit.last
    tail = states[:, -min(TAIL, states.shape[1] // 2 + 1) :]
    refuse_underflow(orbit.map, tail, orbit.seen)

    has_few_digits = (abs(states) < _FEW_DIGITS) & (states != 0)
    has_lost_digits = np.logical_or.accumulate(has_few_digits, axis=1)
    is_back = (has_lost_digits & (abs(states) > _RECOVERED)).any(axis=1) & ~orbit.map.signed
    if is_back.any() and not _is_a_fading_cohort(orbit.map, tail, is_back):
        raise _underflow_error(orbit.map, int(is_back.argmax()))


def _is_a_fading_cohort(model_map: ModelMap, tail: Array, is_back: Array) -> bool:
    """Tell whether the rows that are back hold another cohort, and the lost one declines when rare.

    Where individuals breed once at a fixed age, one year class can drive out the others. Each
    stage is then full at some steps of `tail[row, step]`, and empty at the rest.
    """
    is_gone = (abs(tail.T) < TINY) & is_back
    takes_turns = np.diff(is_gone, axis=0).sum(axis=0) > 0
    if not (takes_turns[is_back].all() and is_gone.any(axis=1).all()):
        return False
    jacobians = finite_slopes(model_map.jacobian(np.where(is_gone.T, 0.0, tail)))
    when_rare = jacobians[:-1] * is_gone[1:, :, None] * is_gone[:-1, None, :]
    logs = growth_through(when_rare, is_gone[:1] / np.sqrt(is_gone[0].sum())).logs
    return bool(-np.inf < logs.mean() < -_LEAST_GROWTH)


def refuse_underflow(model_map: ModelMap, tail: Array, seen: Array) -> None:
    """Raise an error if variables once `seen` are gone from `tail[row, step]` but grow if rare."""
    is_gone = abs(tail) < TINY
    lost_rows = np.flatnonzero(seen & is_gone.all(axis=1))
    if not lost_rows.size:
        return
    jacobians = model_map.jacobian(np.where(is_gone, 0.0, tail))
    when_rare = finite_slopes(jacobians[:, lost_rows][:, :, lost_rows])
    evenly_spread = np.full((1, len(lost_rows)), len(lost_rows) ** -0.5)
    growth = growth_through(when_rare, evenly_spread)
    if growth.logs.mean() <= _LEAST_GROWTH:
        return
    if (
        _growth_in_own_proportions(model_map, np.where(is_gone, 0.0, tail), lost_rows)
        > _LEAST_GROWTH
    ):
        raise _underflow_error(model_map, int(lost_rows[abs(growth.basis[0]).argmax()]))


def _growth_in_own_proportions(model_map: ModelMap, tail: Array, lost_rows: Array) -> float:
    """Return the mean log growth of rare variables, with the slopes at their present proportions.

    For two sexes, the slopes at equal proportions would promise a growth that they never have.
    """
    shape = np.full(len(lost_rows), 1 / len(lost_rows))
    logs = []
    for state in tail.T.copy():
        state[lost_rows] = BESIDE_ZERO * shape
        image = finite_slopes(model_map.jacobian(state)[np.ix_(lost_rows, lost_rows)]) @ shape
        factor = abs(image).sum()
        if not factor:
            return -np.inf
        logs.append(np.log(factor))
        shape = image / factor
    return float(np.mean(logs))


def _underflow_error(model_map: ModelMap, row: int) -> SimulationError:
    name = model_map.spec.owner(row).name
    return SimulationError(
        f'"{name}" underflowed or fell to exactly 0, although it grows when rare. From there on '
        "the orbit says nothing about the model. If it should die out at low density, give it an "
        "extinction_threshold.",
        kind="underflow",
        population=name,
    )
