"""Telling a tiny or huge equilibrium from a state that only rounding keeps in place.

Near 0 a rule may lose its digits, by underflow of a product or by cancellation as in 1 - exp(-x).
It then rises in stairs, and a stair can cross the diagonal where the equations do not. A plain step
returns such a state exactly. But its neighbors do not follow the slope of the equations. A tiny
density can also be all that is left where the terms of other populations cancel.

Far above its usual densities a rule may lose its digits too, as p² + 2pq + q² does with q = 1 - p.
Its results then scatter, and some hit the diagonal by chance.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_equations import advanced, monodromy
from ecosim.analysis.equilibrium.slope_check import check_slopes
from ecosim.basics.values import Array
from ecosim.dynamics.disturbances import STEP_ROUNDING

# Stairs are coarse enough only within a few decades of 1e-16 of the density at which a rule
# saturates. Densities under this share of the model's own are examined, which leaves a wide margin.
_SUSPECT = 1e-9
# A state on the edge of a stair looks like one on a kink. So the slopes are also checked at these
# multiples of its tiny densities. They are no round numbers, which could lie on other edges.
_NEIGHBORS = (0.9871, 1.0173)
# Squares that cancel lose more digits than a root allows from about a hundred times the density at
# which a rule changes. Densities over this multiple of the model's own are examined.
_HUGE = 10
# They are multiplied by these factors, a range too short for real equations to have many roots.
_NEARBY = np.geomspace(0.999, 1.001, 200)
# Results scatter if they cross the diagonal more often than this.
_MOST_CROSSINGS = 8
# Along a true continuum they miss it by less than this share, which makes no crossing.
_LEAST_MISS = 10 * STEP_ROUNDING


def is_made_by_rounding(patch: OnePatch, state: Array, periods: int = 1) -> bool:
    """Tell whether a state `[row]` returns after these periods only because digits are lost."""
    huge_rows = np.flatnonzero(abs(state) > _HUGE * patch.scales.highest).tolist()
    if not patch.map.is_flow and any(_scatters(patch, state, row, periods) for row in huge_rows):
        return True
    is_tiny = (state != 0) & (abs(state) < _SUSPECT * patch.scales.highest) & ~patch.map.signed
    if not is_tiny.any():
        return False
    jacobian = monodromy(patch.map, state[:, None], periods)[0]
    terms = abs(jacobian * state) * ~np.eye(len(state), dtype=bool)
    if not patch.map.is_flow and (is_tiny & (state < STEP_ROUNDING * terms.sum(axis=1))).any():
        return True
    neighbors = (np.where(is_tiny, multiple * state, state) for multiple in _NEIGHBORS)
    return any(_is_on_a_stair(patch, point, is_tiny, periods) for point in (state, *neighbors))


def _scatters(patch: OnePatch, state: Array, row: int, periods: int) -> bool:
    """Tell whether a variable rises or falls at random in a step, as it is slightly changed."""
    points = np.repeat(state[:, None], len(_NEARBY), axis=1)
    points[row] *= _NEARBY
    images = advanced(patch.map, points, periods)[row]
    changes = np.where(np.isfinite(images), images, 0) - points[row]
    rises = changes[abs(changes) > _LEAST_MISS * abs(state[row])] > 0
    return bool(np.count_nonzero(np.diff(rises)) > _MOST_CROSSINGS)


def _is_on_a_stair(patch: OnePatch, state: Array, is_tiny: Array, periods: int) -> bool:
    """Tell whether plain steps contradict the slopes among the tiny densities."""
    jacobian = monodromy(patch.map, state[:, None], periods)[0]
    check = check_slopes(patch, state, jacobian, periods)
    return bool(check.is_contradicted[np.ix_(is_tiny, is_tiny)].any())
