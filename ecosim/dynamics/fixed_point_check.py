"""The check that plain steps of the model return a state, within a tolerance of its own size.

It uses no derivative, and the steps are those of a run. So it is independent of the search that
found the state.
"""

from __future__ import annotations

import math

import numpy as np

from ecosim.basics.errors import is_numerical
from ecosim.basics.values import Array
from ecosim.dynamics.flows import Flow
from ecosim.dynamics.model_map import ModelMap

# Searches stop at errors of 1e-10 or less, and a step multiplies them by its slope. This leaves
# room for a steep slope, and is still beyond the seven digits that results print.
_EXACT_TOLERANCE = 1e-8
# With finite differences for derivatives, searches stop a hundred times farther off.
_INEXACT_TOLERANCE = 1e-6
# A variable that is 0 has no size of its own. A rule may compute it as a difference, as in
# 1 - p - q, which leaves a few rounding errors of the largest density.
_ROUNDING_AT_ZERO = 4 * np.finfo(float).eps
# The time scale of a flow is measured with each density larger by this share. That is far outside
# the blur of a multiple root, where the rates have no slope.
_NEARBY = 0.1


def return_tolerance(model_map: ModelMap) -> float:
    """Return the largest error with which a state still counts as returned."""
    return _EXACT_TOLERANCE if model_map.is_exact else _INEXACT_TOLERANCE


def is_returned(model_map: ModelMap, state: Array) -> bool:
    """Tell whether one period of plain steps returns a state, `[row]` or `[row, patch]`."""
    return return_error(model_map, state) <= return_tolerance(model_map)


def return_error(model_map: ModelMap, state: Array) -> float:
    """Return the largest change of a state, `[row]` or `[row, patch]`, in one period.

    Each variable's change is a share of its own largest density. It is infinite if the model fails.
    """
    state = state.reshape(len(state), -1)
    return _arrival_error(model_map, state, state)


def cycle_error(model_map: ModelMap, cycle: Array) -> float:
    """Return the largest error with which a visit of `cycle[row, visit]` leads to the next."""
    visits = cycle.T[:, :, None]
    pairs = zip(visits, np.roll(visits, -1, axis=0), strict=True)
    return max(_arrival_error(model_map, visit, following) for visit, following in pairs)


def describe_return(model_map: ModelMap, error: float, what: str = "it") -> str:
    """Return the sentence for a result's `verification`."""
    steps = "A step" if model_map.period == 1 else "A period"
    if model_map.is_flow:
        steps = "A step along the rates"
    accuracy = f"to {error:.0e}" if error else "exactly"
    return f"{steps} of the model returns {what} {accuracy}."


def _arrival_error(model_map: ModelMap, state: Array, target: Array) -> float:
    """Return by how much one period from `state[row, patch]` misses the target."""
    try:
        image = _plain_period(model_map, state)
    except Exception as error:  # A user's rule may raise anything.
        if not is_numerical(error):
            raise
        return math.inf
    if not np.isfinite(image).all():
        return math.inf

    misses = abs(image - target).max(axis=1)
    sizes = np.maximum(abs(target), abs(image)).max(axis=1)
    # A variable that may change its sign can rest within rounding of 0, which is no size either.
    signed_sizes = np.maximum(sizes, abs(model_map.start).max(axis=1))[model_map.signed]
    sizes[model_map.signed] = signed_sizes.max(initial=0)
    is_rounding = ~target.any(axis=1) & (misses <= _ROUNDING_AT_ZERO * sizes.max())
    is_missed = (misses > 0) & ~is_rounding
    return float((misses[is_missed] / sizes[is_missed]).max(initial=0))


def _plain_period(model_map: ModelMap, state: Array) -> Array:
    if isinstance(model_map, Flow):
        # Euler's step returns exactly the states at which the rates are 0, whatever its length.
        return np.asarray(state + _time_scale(model_map, state) * model_map(state))
    return model_map.run(state, model_map.period)


def _time_scale(flow: Flow, state: Array) -> float:
    """Return the time in which the fastest rates undo a disturbance of a state `[row, 1]`.

    With the model's own step, any state of a slow flow would pass, and none of a fast one.
    """
    sizes = abs(state)
    sizes[flow.signed] = np.maximum(sizes, abs(flow.start))[flow.signed]
    with np.errstate(all="ignore"):
        speeds = abs(flow(state + _NEARBY * np.diagflat(sizes))) / sizes
    fastest = speeds.max(where=np.isfinite(speeds), initial=0)
    return float(_NEARBY / fastest) if fastest else flow.step_size
