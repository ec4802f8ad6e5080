"""The multipliers of orbits of one patch from which populations are absent, checked by plain steps.

The Jacobian of such an orbit is block triangular, with a block for the residents and one for each
absent species. A species that needs two sexes to breed has no Jacobian at zero, and its block then
means nothing. `dynamics/rare_growth.py` finds the true growth factor, to take its place.
"""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_growth import rare_growth
from ecosim.dynamics.rare_map import RareMap
from ecosim.numerics.eigenvalues import eigenvalues, growth_rates


def corrected_multipliers(
    model_map: ModelMap, states: Array, period: int, absent: Array, jacobians: Array
) -> list[Array | None]:
    """For each orbit, its true multipliers, or None if those of its Jacobian are right.

    `states[row, orbit]` has the first visit of each, and the map has their parameters. The rows
    marked `absent` are 0 in all, and `jacobians[orbit, row, column]` are those of one whole turn.
    """
    is_flow = model_map.is_flow
    absent = absent & ~model_map.signed
    groups = [absent]
    if absent.sum() > 1:
        groups = RareMap(model_map, states, absent, periods=period).groups()

    def block_values(rows: Array) -> list[Array]:
        return [eigenvalues(block, continuous=is_flow) for block in jacobians[:, rows][:, :, rows]]

    is_corrected = np.zeros(states.shape[1], bool)
    blocks = []
    for rows in groups:
        growth = rare_growth(model_map, states, rows, periods=period)
        values = block_values(rows)
        leading = np.array([block[0].real if is_flow else abs(block[0]) for block in values])
        # Without a limit there is no better number than the Jacobian's, which is huge then too.
        is_wrong = ~growth.agrees(leading) & np.isfinite(growth.factor)
        # The other eigenvalues of a block mean nothing either, unless the growth is linear.
        is_wrong |= ~growth.is_linear & np.isfinite(growth.factor) & (rows.sum() > 1)
        for orbit in np.flatnonzero(is_wrong):
            values[orbit] = _one_mode(float(growth.factor[orbit]), values[orbit], is_flow)
        is_corrected |= is_wrong
        blocks.append(values)

    if is_corrected.any():
        blocks.append(block_values(~absent))
    return [
        _in_order(np.concatenate([values[orbit] for values in blocks]), is_flow)
        if is_corrected[orbit]
        else None
        for orbit in range(states.shape[1])
    ]


def _one_mode(factor: float, block: Array, is_flow: bool) -> Array:
    """As many values as the block has: the growth when rare, and others that plainly fade."""
    fading = 0.0
    if is_flow:
        fading = -2 * max(abs(factor), np.nan_to_num(abs(block), posinf=0).max())
    return np.array([factor, *[fading] * (len(block) - 1)], dtype=complex)


def _in_order(values: Array, is_flow: bool) -> Array:
    """The values in falling order of their growth rates."""
    return values[np.argsort(-growth_rates(values, continuous=is_flow), kind="stable")]
