"""Steady totals that are tiny beside their population's, as in a refuge far from the source.

Newton's method finds each density to a share of its population's largest, which says nothing of a
density that is far smaller. Plain steps are accurate at any size, so they finish the work.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import row_units
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# A total under this share of its population's largest density is small. Of one that is larger,
# Newton's method gives nine digits or more.
_SMALL_SHARE = 1e-3
# The plain steps go in stretches of these numbers of periods. All of them take one patch a second.
_STRETCHES = [50 * 2**doublings for doublings in range(11)]
# On a landscape, no stretch has more densities times steps than this, which takes about as long.
_MOST_WORK = 10**8
# A density under this share of its population's largest counts as 0. It is dying out, and would
# else come to rest among the subnormal numbers.
_VANISHED = 1e-100
# The totals have settled if a stretch changes them by less than this share, which is about as much
# as Newton's method leaves of a large total.
_SETTLED = 1e-12
# A run that moves the large densities by more than this share is leaving an unstable state.
_LEAVING = 1e-8


def with_small_totals_settled(model_map: ModelMap, state: Array, columns: list[int]) -> Array:
    """Return a steady state `[row, patch]` in which the totals that the map records are accurate.

    `columns` are the positions of those totals in the series.
    """
    # The series has a column for each population, and then the same for each refuge.
    rows = np.array(columns) % len(model_map.spec.names)
    totals = _totals_of_a_period(model_map, state, len(columns))
    if (abs(totals).max(axis=0) >= _SMALL_SHARE * abs(state[rows]).max(axis=1)).all():
        return state
    units = row_units(state)
    later = state
    for periods in _STRETCHES:
        steps = periods * model_map.period
        later = model_map.run(later, steps)
        later[abs(later) < _VANISHED * units] = 0
        if (abs(later - state) > _LEAVING * units).any():
            return state
        earlier_totals = totals
        totals = _totals_of_a_period(model_map, later, len(columns))
        if np.allclose(totals, earlier_totals, rtol=_SETTLED, atol=0):
            break
        if 2 * steps * state.size > _MOST_WORK:
            break
    return later


def _totals_of_a_period(model_map: ModelMap, state: Array, column_count: int) -> Array:
    totals = np.empty((model_map.period, column_count))
    model_map.run(state, model_map.period, record=totals)
    return totals
