"""The last states of many long runs of one patch, and the periods with which they repeat."""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

# A run has a period if it repeats within this share of its range. Newton's method does the rest.
_REPEATS = 1e-4
# This share of a run's size is added to its range, so that rounding at an equilibrium is no swing.
_LEAST_RANGE = 1e-3
# This is added too, so that a variable that is 0 throughout causes no division by 0.
_TINY = 1e-300


def states_after_transient(stepper: Stepper, runs: Runs, transient: int, count: int) -> Array:
    """The next `count` states after a transient, `[visit, variable, run]`.

    A run that fails stays at its last good state.
    """
    stepper.advance(runs, transient)
    states = []
    for _ in range(count):
        stepper.advance(runs, 1)
        states.append(runs.last_states()[:, :, 0].copy())
    runs.raise_non_numerical()
    return np.array(states)


def periods_of(states: Array, max_period: int) -> Array:
    """The shortest period of each run in `states[visit, variable, run]`, or 0 if it has none."""
    periods = np.zeros(states.shape[2], dtype=int)
    with np.errstate(all="ignore"):
        units = np.ptp(states, axis=0) + _LEAST_RANGE * abs(states).max(axis=0) + _TINY
        for period in range(max_period, 0, -1):
            gaps = abs(states[period:] - states[:-period]) / units
            periods[gaps.max(axis=(0, 1)) < _REPEATS] = period
    return periods
