"""Thresholds on which rate equations come to rest: the sliding modes of Filippov (1988).

If a harvest sets in above some density, the rate may be positive below it and negative above. No
rate is 0 there, so Newton's method finds nothing. Such a jump is sought for each population alone,
and where the model's own run ends.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_starts import density_grid
from ecosim.basics.values import Array
from ecosim.dynamics.flows import Flow
from ecosim.numerics.bisection import sign_changes

# The multiples of the typical density that are scanned, about 5% apart.
_GRID = np.geomspace(1e-6, 1e6, 600)
# A rate is taken at these shares of the density to each side. Only at a jump is it the same at all.
_OFFSETS = np.array([1e-12, 1e-9, 1e-6])
# It counts as the same within this share, which allows for its slope beside a small jump.
_SAME_RATE = 0.1
# A jump that moves the density by less than this share in a step may be rounding error.
_LEAST_JUMP = 1e-9
# Numerical steps hop around a threshold, by less than the jump times this many steps.
_HOPS = 2
# A run is at a true equilibrium if its rate moves it by less than this share of such a hop.
_AT_REST = 1e-6


def threshold_of_rest(patch: OnePatch, late: Array) -> tuple[str, float] | None:
    """Return a population and a density at which a jump of its rate holds it, if there is one.

    `late[population, step]` is the end of the model's own run.
    """
    flow = patch.map
    if not isinstance(flow, Flow):
        return None
    last = late[:, -1]
    for row, name in enumerate(patch.names):
        is_other = np.arange(len(last)) != row
        for density, _ in _jumps(patch, flow, row, np.zeros(len(last))):
            if not flow(np.where(is_other, 0.0, density))[is_other].any():
                return name, density
        for density, hop in _jumps(patch, flow, row, last) if is_other.any() else ():
            is_held = abs(late[row] - density).max() <= _HOPS * hop
            if is_held and abs(flow(last)[row]) * flow.step_size > _AT_REST * hop:
                return name, density
    return None


def _jumps(patch: OnePatch, flow: Flow, row: int, others: Array) -> Iterator[tuple[float, float]]:
    """Yield each density at which a rate jumps down through 0, and the jump times one step."""
    is_varied = np.arange(len(others))[:, None] == row

    def rate(densities: Array) -> Array:
        return np.asarray(flow(np.where(is_varied, densities, others[:, None]))[row])

    densities = sign_changes(rate, density_grid(patch, row, _GRID))
    offsets = np.multiply.outer(np.array([-_OFFSETS, _OFFSETS]), abs(densities))
    # [side, offset, density]
    rates = rate((densities + offsets).ravel()).reshape(offsets.shape)
    is_level = np.isclose(rates, rates[:, :1], rtol=_SAME_RATE, atol=0).all(axis=(0, 1))
    with np.errstate(all="ignore"):
        hops = (rates[0, 0] - rates[1, 0]) * flow.step_size
    is_jump = is_level & (hops > _LEAST_JUMP * abs(densities))
    yield from zip(densities[is_jump].tolist(), hops[is_jump].tolist(), strict=True)
