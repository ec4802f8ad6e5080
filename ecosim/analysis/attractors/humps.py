"""The range in which a one-humped map keeps its population, and a test for its extinction.

The test is from Bald (1993), a Brazilian text on difference equations in biology: "Modelos
determinísticos com equações de diferenças de fenômenos biológicos".
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_search import find_equilibria
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.values import Array, as_number
from ecosim.dynamics.finer_steps import warn_of_coarse_start
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.bisection import sign_changes

# The multiples of the typical density among which the peak is looked for. Neighbors differ by half
# a percent, so only a narrower hump could be missed.
_GRID = np.geomspace(1e-8, 1e4, 6000)
# Where the next density or its slope is under this, the sign of the slope may be lost to underflow.
_SMALLEST_VALUE = 1e-200
# The map may jump at its peak. Its two sides are this share away, beyond the error of bisection.
_BESIDE_PEAK = 1e-13
# The bounds are checked by a step from this many densities, spread evenly between them.
_CHECKED_DENSITIES = 1000
# Fewer are followed through the seasons, as each needs its own run. They include both bounds.
_SEASONAL_DENSITIES = 30
# A step may miss a bound by this share of the upper one, which an equilibrium's search leaves.
_ON_THE_BOUND = 1e-6
# A lower bound that misses the critical density by this share is that density, but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class HumpBounds(ReprMixin):
    """The range in which a one-humped map keeps its population, as `hump_bounds` returns it.

    Attributes
    ----------
    peak : float
        The density that gives the largest next density.
    lower, upper : float
        The bounds between which a surviving population stays in the long run.
    risk_of_extinction : bool
        The test of Bald (1993): whether `lower` is under the critical density, or under an Allee
        threshold.
    verification : str
        How the bounds were found, and how they were checked against plain steps of the model.
    """

    peak: float
    lower: float
    upper: float
    risk_of_extinction: bool
    verification: str = field(default="", kw_only=True, compare=False)


def hump_bounds(model: Ecosystem, *, critical: float = 1.0) -> HumpBounds:
    """Find the range in which a map with one hump keeps its population.

    If the map f has its maximum at the density N, then::

        upper = f(N)
        lower = f(f(N))

    If N lies above the largest equilibrium, the population settles at that equilibrium, which is
    then the lower bound. So is any lower stable equilibrium above 0. With seasons,
    f is the map of one whole period, so the bounds are for the present season. There is a warning
    if only another season falls under `critical`.

    Parameters
    ----------
    model : Ecosystem
        A model of one variable in one patch, without noise or agents. Its next density must rise
        to one peak and then fall.
    critical : float
        The density of one individual. A population under it counts as extinct.

    Returns
    -------
    HumpBounds
        The peak, the two bounds, and whether there is a risk of extinction.

    Examples
    --------
    >>> found = es.analysis.hump_bounds(es.catalog.logistic(3.6), critical=0.01)
    >>> round(found.lower, 3), round(found.upper, 3), found.risk_of_extinction
    (0.324, 0.9, False)
    """
    patch = OnePatch.of(model, "hump_bounds", discretized=True)
    warn_of_coarse_start(patch.map.snapshot, "hump_bounds")
    patch.require_size(1)
    peak = _peak(patch)
    upper = _next_density(patch.map, peak)
    equilibria = np.array([equilibrium.state[0] for equilibrium in find_equilibria(patch)])
    overshoots = upper > peak
    # Without an overshoot, the population stays on the rising side and settles at an equilibrium.
    lower = max(equilibria, default=0.0)
    if overshoots:
        lower = _next_density(patch.map, upper)

    positive = np.sort(equilibria[equilibria > 0])
    slopes = _slopes(patch.map, positive)
    # A population can also survive at a low equilibrium, as in a predator pit.
    lower = min([lower, *positive[(positive < peak) & (slopes < 1)]])
    # Under the lowest equilibrium all is lost, if that one repels.
    allee_thresholds = positive[:1][slopes[:1] > 1]
    threshold = max([as_number("critical", critical), *allee_thresholds])
    is_at_risk = lower < threshold - _ROUNDING * abs(threshold)
    bounds = _checked(patch, HumpBounds(peak, float(lower), upper, bool(is_at_risk)))
    if patch.map.period > 1 and not bounds.risk_of_extinction:
        _warn_of_other_seasons(patch.map, bounds, critical)
    return bounds


def _warn_of_other_seasons(model_map: ModelMap, bounds: HumpBounds, critical: float) -> None:
    """Warn if densities between the bounds fall under the critical one within a period."""
    lowest = min(
        model_map.trajectory(np.array([[density]]), model_map.period - 1).min()
        for density in np.linspace(bounds.lower, bounds.upper, _SEASONAL_DENSITIES)
    )
    if lowest < critical:
        warn(
            "These bounds, and the test for extinction, are for the present season. In another "
            f"the density can fall to {lowest:.6g}, under the critical {critical:.6g}. To test "
            "that season, run the model up to it first.",
            code="check_failed",
        )


def _checked(patch: OnePatch, bounds: HumpBounds) -> HumpBounds:
    """Return the bounds after plain steps from all over the hump, which use none of its slopes."""
    tolerance = _ON_THE_BOUND * abs(bounds.upper)
    between = np.linspace(max(bounds.lower, 0), bounds.upper, _CHECKED_DENSITIES)
    images = patch.map(between[None])[0]
    highest = np.nanmax([*images, *patch.map(patch.scales.typical[0] * _GRID[None])[0]])
    lowest = np.nanmin(images[between >= bounds.peak], initial=bounds.lower)
    if highest > bounds.upper + tolerance or lowest < bounds.lower - tolerance:
        warn(
            f"The hump gives the bounds {bounds.lower:.6g} and {bounds.upper:.6g}, but steps of "
            f"the model reach {lowest:.6g} and {highest:.6g}. The map may have a jump, or a second "
            "hump.",
            code="check_failed",
        )
        return replace(bounds, verification="Found from the slopes. Steps of the model go beyond.")
    origin = "Found from the slopes."
    if np.nanmin(images) < bounds.lower - tolerance:
        # A population that goes on declining from the lower bound has passed a threshold.
        verification = (
            f"{origin} Steps of the model keep under the upper bound, but not above the lower."
        )
        return replace(bounds, risk_of_extinction=True, verification=verification)
    return replace(bounds, verification=f"{origin} Steps of the model stay between the bounds.")


def _peak(patch: OnePatch) -> float:
    """Return the density that gives the largest next one. A map of another shape is refused."""
    grid = patch.scales.typical[0] * _GRID
    grid = grid[abs(patch.map(grid[None])[0]) > _SMALLEST_VALUE]
    # A ceiling is flat, and so is a tail that leaves only immigrants. Neither is a turn.
    grid = grid[abs(_slopes(patch.map, grid)) > _SMALLEST_VALUE]
    turns = sign_changes(lambda densities: _slopes(patch.map, densities), grid)
    if len(turns) != 1 or _slopes(patch.map, grid[grid < turns[0]][-1:])[0] <= 0:
        raise ConfigurationError(
            "hump_bounds needs a map that rises to one peak and then falls, but this one turns "
            f"{len(turns)} times."
        )
    sides = turns[0] * np.array([1, 1 - _BESIDE_PEAK, 1 + _BESIDE_PEAK])
    heights = patch.map(sides[None])[0]
    jumps = heights.max() > (1 + _ON_THE_BOUND) * heights[0]
    return float(sides[heights.argmax()] if jumps else turns[0])


def _next_density(model_map: ModelMap, density: float) -> float:
    return float(model_map(np.array([density]))[0])


def _slopes(model_map: ModelMap, densities: Array) -> Array:
    return model_map.jacobian(densities[None])[:, 0, 0]
