"""The separation of two nearby plain runs, which uses no derivative.

It is the check on the growth of a tangent. Where that fails, as at a kink or where two sexes die
out, it gives the leading Lyapunov exponent itself (Benettin, Galgani and Strelcyn 1976).

All states and directions are arrays `[row, run, patch]`.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.orbits import Orbit

# The distances between the runs, as shares of each variable's size. The first leaves errors of 1e-7
# from curvature and 1e-9 from rounding. The second serves nearer to a kink or a threshold.
_DISTANCES = (1e-7, 1e-10)
# A rule may also bend at a density far below its usual size, as Gompertz growth does. So the last
# trial is relative to each density itself, and to this share of its size where it is 0.
_SIZE_OF_ZERO = 1e-100
# A growth factor is confirmed within this share, which is well above the errors of those distances
# and of a numerical derivative. It allows an exponent an error of 0.001.
_SAME_FACTOR = 1e-3
# It may also be off by this amount, because runs cannot show how far under their rounding it is.
_SMALLEST_FACTOR = 1e-5
# This share of the samples may be unconfirmed, since runs now and then lie on both sides of a jump.
_MOST_UNCONFIRMED = 0.15
# Two distances are compared over this many steps, which cover most cycles.
_TRIAL_STEPS = 64
# Rounding changes their rates by under 1e-5. Where the slope goes to 0 like n^0.01, they differ by
# 0.07.
_FASTER = 0.01


@dataclass(frozen=True)
class Separation:
    """Measures how plain steps of an orbit's model move two states apart."""

    orbit: Orbit
    #: `[row, 1, 1]`: the size of each variable, to which the distances are relative.
    sizes: Array
    #: The lengths of directions are Euclidean in these units, which broadcast with `sizes`.
    units: Array | float = 1.0

    def confirms(self, states: Array, directions: Array, factors: Array) -> Array:
        """Tell for each run whether a step stretches its direction by its entry in `factors`.

        That must hold for a change either way along the direction.
        """
        trials: list[Array] = [distance * self.sizes for distance in _DISTANCES]
        trials.append(
            _DISTANCES[0] * np.where(states != 0, abs(states), _SIZE_OF_ZERO * self.sizes)
        )
        is_confirmed = np.zeros(len(factors), bool)
        for limits in trials:
            agrees = np.ones(len(factors), bool)
            for change in (directions, -directions):
                measured = self._factors(states, change, limits)
                agrees &= abs(measured - factors) <= _SAME_FACTOR * factors + _SMALLEST_FACTOR
            if limits is trials[-1]:
                # A change that is lost to rounding would seem to confirm a factor of 0.
                agrees &= factors > _SMALLEST_FACTOR
            is_confirmed |= agrees
            if is_confirmed.all():
                break
        return is_confirmed

    def fades_with_distance(self, alignment: int) -> bool:
        """Tell whether runs that start nearer to each other also approach faster.

        They do where the slope is 0, as at a superstable point. Any distance then gives a finite
        rate, though the limit is minus infinity.
        """
        far, near = (
            self.log_growth(_TRIAL_STEPS, alignment, distance=distance).mean()
            for distance in _DISTANCES
        )
        return bool(near < far - _FASTER)

    def log_growth(
        self,
        steps: int,
        alignment: int,
        absent: Collection[int] = (),
        distance: float = _DISTANCES[0],
    ) -> Array:
        """Follow the orbit with a nearby run, and return the log growth of their gap in each step.

        Before those steps, the gap has `alignment` steps to find its direction. The rows in
        `absent` are not disturbed. The orbit itself stays where it is.
        """
        orbit = self.orbit.fork()
        is_free = np.broadcast_to(orbit.map.habitat, orbit.state.shape)[:, None].copy()
        is_free[list(absent)] = False
        random_direction = (
            np.random.default_rng(0).normal(size=is_free.shape) * is_free * self.sizes
        )
        direction = random_direction
        logs = np.full(steps, -np.inf)
        for step in range(-alignment, steps):
            state = orbit.state[:, None].copy()
            nearby = state + _within(direction, distance * self.sizes)
            nearby = np.where(orbit.map.signed[:, None, None], nearby, abs(nearby))
            image = orbit.images(nearby)
            orbit.advance(1)
            direction = image - orbit.state[:, None]
            if not direction.any():
                if step >= 0:
                    break
                # Runs that merge in a transient say nothing about the attractor.
                direction = random_direction
            elif step >= 0:
                logs[step] = np.log(self._length(direction) / self._length(nearby - state))[0]
        return logs

    def _factors(self, states: Array, directions: Array, limits: Array) -> Array:
        """Return the factors by which a step stretches changes that reach the `limits`."""
        change = _within(directions, limits)
        # Where a density cannot go down, the other run goes up in its place.
        is_blocked = ~self.orbit.map.signed[:, None, None] & (states + change < 0)
        first = states - np.where(is_blocked, change, 0)
        second = states + np.where(is_blocked, 0, change)
        with np.errstate(all="ignore"):
            gap = self.orbit.images(second) - self.orbit.images(first)
            return self._length(gap) / self._length(second - first)

    def _length(self, directions: Array) -> Array:
        scaled = directions / self.units
        largest = abs(scaled).max(axis=(0, 2), keepdims=True)
        # Dividing by the largest component first keeps the squares from underflowing.
        squares = (scaled / np.where(largest > 0, largest, 1)) ** 2
        return np.asarray(largest[0, :, 0] * np.sqrt(squares.sum(axis=(0, 2))))


def nearly_all(is_confirmed: Array) -> bool:
    """Tell whether enough samples are confirmed for the tangent's growth to stand."""
    return bool(np.mean(~is_confirmed) <= _MOST_UNCONFIRMED)


def confirms_tangent(orbit: Orbit, sizes: Array, samples: int) -> bool:
    """Take this many more steps of a disturbed orbit, and check its first tangent in each.

    `sizes` has the size of each variable.
    """
    is_confirmed = []
    for _ in range(samples):
        before = Separation(orbit.fork(), sizes[:, None, None])
        tangent = orbit.first_tangent()
        factor = np.exp(orbit.log_growth(1)[:1])
        is_confirmed.append(before.confirms(before.orbit.state[:, None], tangent, factor)[0])
    return nearly_all(np.array(is_confirmed))


def _within(directions: Array, limits: Array) -> Array:
    """Scale each run's direction so that its largest component, against its limit, reaches that."""
    with np.errstate(all="ignore"):
        return np.asarray(directions / (abs(directions) / limits).max(axis=(0, 2), keepdims=True))
