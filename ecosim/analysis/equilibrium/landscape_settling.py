"""Steady states that only a run can choose among, and the run that chooses.

Steady states form a continuum if the model conserves something that is no plain total, or if a
population only gathers what others lose, as the recovered of an epidemic do. Newton's method ends
anywhere on it. The one that the start leads to is found by running. States are `[row, patch]`.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import projected_steady_state, row_units
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.fixed_point_check import is_returned
from ecosim.dynamics.model_map import ModelMap

# To test for a continuum, a state is pushed by about this share, and Newton's method is run again.
_PUSH = 1e-2
# On a continuum it stays away by more than this share. A triple root is blurred by less.
_STAYS_AWAY = 3e-4

# The first stretch of a run has this many periods, and each further one twice as many.
_FIRST_PERIODS = 50
# A run ends after this many periods, which takes one patch about a second.
_MOST_PERIODS = 200_000
# On a landscape it ends when its densities times its steps reach this, after some seconds.
_RUN_WORK = 10**9
# A run has settled if a stretch moves it by less than this share. Since that stretch is half of the
# run, what is left to go is far less.
_SETTLED = 1e-10
# A population that has fallen under this share of its largest density, and still falls, is gone.
_VANISHED = 1e-12


def lies_on_a_continuum(model_map: ModelMap, state: Array, totals: ConservedTotals) -> bool:
    """Whether there are other steady states with the same totals right beside this one."""
    units = row_units(np.maximum(abs(state), abs(model_map.start)))
    # All patches of a population are pushed alike, or the pushes would cancel in its total.
    shares = _PUSH * np.random.default_rng(0).uniform(-1, 1, units.shape)
    pushed = np.where(state.any(axis=1, keepdims=True), state * (1 + shares), 0)
    if not state.any():
        pushed = _PUSH * model_map.start
    other = projected_steady_state(model_map, pushed, totals)
    return other is not None and bool((abs(other - state) > _STAYS_AWAY * units).any())


def end_of_run(model_map: ModelMap, start: Array) -> Array | None:
    """The steady state at which plain steps from the start come to rest, if they do so in time."""
    most_periods = min(_MOST_PERIODS, _RUN_WORK // (start.size * model_map.period))
    state = start
    peaks = abs(start).max(axis=1)
    periods = _FIRST_PERIODS
    while periods <= max(most_periods // 2, _FIRST_PERIODS):
        try:
            later = model_map.run(state, periods * model_map.period)
        except SimulationError:
            return None
        sizes = abs(later).max(axis=1)
        peaks = np.maximum(peaks, sizes)
        is_gone = (sizes <= _VANISHED * peaks) & (sizes <= abs(state).max(axis=1))
        has_settled = abs(later - state).max(axis=1) <= _SETTLED * sizes
        end = np.where(is_gone[:, None], 0, later)
        if (is_gone | has_settled).all() and is_returned(model_map, end):
            return end
        state = later
        periods *= 2
    return None
