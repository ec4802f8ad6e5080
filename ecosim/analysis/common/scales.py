"""Where to look, in a model whose unit of density is unknown.

The elasticity of a map, d log F / d log x, does not depend on the unit. It is constant wherever the
map is a power law, as it is at very low and very high densities. So the densities at which it
changes are those at which something happens: crowding sets in, or a predator becomes sated.
A slow or periodic rule has most of those changes where no run comes near, so the densities at which
growth turns into decline set a limit.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ecosim.basics.errors import EcosimWarning
from ecosim.basics.stack_level import deferred_warnings
from ecosim.basics.values import Array
from ecosim.dynamics.higher_derivatives import partial_derivative
from ecosim.dynamics.model_map import ModelMap

# The decimal logarithms of the densities that are scanned. 80 decades hold any unit in use, and
# four points to a decade are enough to find the order of magnitude.
_LOG_DENSITIES = np.linspace(-40, 40, 321)
# The density of the other populations while one is scanned as if it were alone. It is far below the
# scan, but not 0, where ratios of densities have no value.
_RARE = 1e-80
# Changes of the elasticity are measured as angles. No single one counts for more than this, so that
# a pole or a jump does not outweigh a gradual change.
_LARGEST_TURN = 0.5
# A rule such as 1 - exp(-x) rises in stairs near x = 1e-16, which is no change of the equations. So
# an elasticity counts only if plain steps give it too, from a density that is larger by this share.
_NUDGE = 1e-4
# They must do so within this much, which is far more than curvature makes over such a distance.
_RESOLVED = 0.05
# Without exact derivatives, the elasticity is itself taken from plain steps, over this wider share.
_WIDE_NUDGE = 1e-2
# A change counts if it is this many times the errors at its ends. Where a rule loses its digits it
# is about as large as those, and where the rule bends it is some fifty times larger or more.
_BEYOND_ERRORS = 3
# If all changes add up to less, they are rounding errors: the map is a power law everywhere.
_NO_CHANGE = 1e-6
# Beyond the density below which this share of the change lies, nothing new happens.
_NEARLY_ALL = 0.99
# Growth or decline by less than this share of a density may be rounding error, and has no sign.
_NO_GROWTH = 1e-13
# A run is taken to pass at most this many reversals of growth, which allows for an Allee threshold
# and two capacities. A periodic rule has them without end.
_MOST_REVERSALS = 3
# No typical density is more than this multiple of the one that a run can reach. That leaves alone
# the rules with rates down to about a thousandth.
_ABOVE_THE_REACH = 1e3

# A start for a search is drawn in one of three ways, with these chances: where the elasticities
# change, near the current density, or anywhere in a wide range. The first is the best guess, and
# the other two guard against its being wrong.
_CHANCES_OF_SOURCES = (0.7, 0.15, 0.15)
# The scatter around a change, in decades. An equilibrium may lie a few times higher or lower.
_SD_AROUND_CHANGES = 0.6
# The scatter around the current density, in decades. Users mostly start within a factor of ten.
_SD_AROUND_CURRENT = 1
# The wide range reaches this many decades to each side of the typical density. A wider one would
# spread its few starts more thinly.
_WIDE_RANGE = 8


class StateScales:
    """The densities at which the map of one patch changes its behavior.

    `owners` has, for each variable, the number of the population that it belongs to. The
    scan is made when it is first needed.
    """

    def __init__(self, model_map: ModelMap, owners: Array) -> None:
        self._map = model_map
        self._owners = owners
        current = model_map.start[: owners.max() + 1, 0]
        self._current = np.where(current != 0, abs(current), 1.0)

    @cached_property
    def typical(self) -> Array:
        """For each variable, the density in the middle of those at which something happens."""
        reaches = np.array([self._reach(owner) for owner in range(len(self._current))])
        typical = np.minimum(self._quantiles(0.5), _ABOVE_THE_REACH * reaches)
        return np.asarray(typical[self._owners])

    @cached_property
    def highest(self) -> Array:
        """For each variable, a density beyond which nothing new happens."""
        return np.asarray(np.maximum(self._quantiles(_NEARLY_ALL), self._current)[self._owners])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` states `[row, point]` to start a search from."""
        rows = []
        for owner, is_signed in zip(self._owners, self._map.signed, strict=True):
            at_changes = rng.choice(_LOG_DENSITIES, count, p=self._distributions[owner])
            sources = [
                at_changes + rng.normal(0, _SD_AROUND_CHANGES, count),
                np.log10(self._current[owner]) + rng.normal(0, _SD_AROUND_CURRENT, count),
                np.log10(self.typical[owner]) + rng.uniform(-_WIDE_RANGE, _WIDE_RANGE, count),
            ]
            chosen = rng.choice(len(sources), count, p=_CHANCES_OF_SOURCES)
            densities = 10 ** np.choose(chosen, sources)
            if is_signed:
                densities *= rng.choice([-1, 1], count)
            rows.append(densities)
        return np.array(rows)

    def _quantiles(self, share: float) -> Array:
        """Return for each population the density below which this share of its changes lies."""
        positions = [np.searchsorted(shares.cumsum(), share) for shares in self._distributions]
        return np.asarray(10 ** _LOG_DENSITIES[positions])

    @cached_property
    def _distributions(self) -> list[Array]:
        return [self._distribution_of_changes(owner) for owner in range(len(self._current))]

    @cached_property
    def _scans(self) -> list[list[tuple[Array, Array]]]:
        """For each population, the scans of its density: states `[row, point]` and their images.

        Any other populations are in turn as they are now, as dense as this one, and rare.
        """
        densities = 10**_LOG_DENSITIES
        backgrounds: list[Array | float] = [self._current[self._owners, None]]
        if len(self._current) > 1:
            backgrounds += [densities, _RARE]
        scans = []
        for owner in range(len(self._current)):
            is_scanned = self._owners[:, None] == owner
            lines = [np.where(is_scanned, densities, others) for others in backgrounds]
            scans.append([(states, self._images(states)) for states in lines])
        return scans

    def _images(self, states: Array) -> Array:
        # A solver in a rule may complain of these densities, at which the user never runs it.
        # Our own warnings must pass, because some are given only once.
        with deferred_warnings(EcosimWarning):
            return self._map(states)

    def _reach(self, owner: int) -> float:
        """Return about how dense a run can make a population, or inf if it reverses no growth."""
        current = self._current[owner]
        reaches = []
        for states, images in self._scans[owner]:
            growth = images if self._map.is_flow else images - states
            has_sign = abs(growth) > (0 if self._map.is_flow else _NO_GROWTH * states)
            for row in range(len(self._current)):
                is_growing = growth[row, has_sign[row]] > 0
                reversals = states[owner, has_sign[row]][1:][np.diff(is_growing)]
                if reversals.size:
                    ahead = reversals[reversals > current]
                    reaches.append(ahead[:_MOST_REVERSALS].max(initial=current))
        return float(max(reaches, default=np.inf))

    def _distribution_of_changes(self, owner: int) -> Array:
        """Return each density's share in the changes of the elasticities to a population."""
        is_scanned = self._owners == owner
        changes = np.zeros(len(_LOG_DENSITIES))
        for states, images in self._scans[owner]:
            with np.errstate(all="ignore"):
                elasticities, errors = self._elasticities(states, images, is_scanned)
                turns = abs(np.diff(np.arctan(elasticities), axis=1))
                noise = _BEYOND_ERRORS * (errors[:, 1:] + errors[:, :-1])
                turns[abs(np.diff(elasticities, axis=1)) < noise] = 0
            changes[1:] += np.nan_to_num(np.minimum(turns, _LARGEST_TURN)).sum(axis=0)
        if changes.sum() < _NO_CHANGE:
            nearest_to_current = np.argmin(abs(_LOG_DENSITIES - np.log10(self._current[owner])))
            changes[nearest_to_current] = 1
        return np.asarray(changes / changes.sum())

    def _elasticities(self, states: Array, images: Array, is_scanned: Array) -> tuple[Array, Array]:
        """Return `[row, point]`: the elasticities to the scanned rows, and their errors.

        An elasticity that plain steps do not resolve is NaN.
        """

        def by_plain_steps(nudge: float) -> Array:
            nudged = self._images(np.where(is_scanned[:, None], (1 + nudge) * states, states))
            return np.asarray(np.log(nudged / images) / np.log1p(nudge))

        if self._map.is_exact:
            rows = np.flatnonzero(is_scanned).tolist()
            slopes = sum(partial_derivative(self._map, states, [row]) for row in rows)
            elasticities = slopes * states[rows[0]] / images
        else:
            elasticities = by_plain_steps(_WIDE_NUDGE)
        errors = abs(by_plain_steps(_NUDGE) - elasticities)
        is_resolved = errors <= _RESOLVED * (1 + abs(elasticities))
        return np.where(is_resolved, elasticities, np.nan), errors
