"""Telling a tiny equilibrium from a state that only rounding keeps in place.

Near 0 a rule may lose its digits, by underflow of a product or by cancellation as in 1 - exp(-x).
It then rises in stairs, and a stair can cross the diagonal where the equations do not. A plain step
returns such a state exactly. But its neighbors do not follow the slope of the equations. A tiny
density can also be all that is left where the terms of other populations cancel.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_equations import monodromy
from ecosim.analysis.equilibrium.slope_check import check_slopes
from ecosim.basics.values import Array
from ecosim.dynamics.disturbances import STEP_ROUNDING

# Stairs are coarse enough only within a few decades of 1e-16 of the density at which a rule
# saturates. Densities under this share of the model's own are examined, which leaves a wide margin.
_SUSPECT = 1e-9
# A state on the edge of a stair looks like one on a kink. So the slopes are also checked at these
# multiples of its tiny densities. They are no round numbers, which could lie on other edges.
_NEIGHBORS = (0.9871, 1.0173)


def is_made_by_rounding(patch: OnePatch, state: Array, periods: int = 1) -> bool:
    """Tell whether a state `[row]` returns after these periods only because digits are lost."""
    is_tiny = (state != 0) & (abs(state) < _SUSPECT * patch.scales.highest) & ~patch.map.signed
    if not is_tiny.any():
        return False
    jacobian = monodromy(patch.map, state[:, None], periods)[0]
    terms = abs(jacobian * state) * ~np.eye(len(state), dtype=bool)
    if not patch.map.is_flow and (is_tiny & (state < STEP_ROUNDING * terms.sum(axis=1))).any():
        return True
    neighbors = (np.where(is_tiny, multiple * state, state) for multiple in _NEIGHBORS)
    return any(_is_on_a_stair(patch, point, is_tiny, periods) for point in (state, *neighbors))


def _is_on_a_stair(patch: OnePatch, state: Array, is_tiny: Array, periods: int) -> bool:
    """Tell whether plain steps contradict the slopes among the tiny densities."""
    jacobian = monodromy(patch.map, state[:, None], periods)[0]
    check = check_slopes(patch, state, jacobian, periods)
    return bool(check.is_contradicted[np.ix_(is_tiny, is_tiny)].any())
