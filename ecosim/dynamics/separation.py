"""The separation of two nearby plain runs, which uses no derivative.

It is the check on the growth of a tangent. Where that fails, as at a kink or where two sexes die
out, it gives the leading Lyapunov exponent itself, by the power method of `disturbances.py`.

All states and directions are arrays `[row, run, patch]`.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.disturbances import SMALL, TINY, lengths, power_steps, scaled_to
from ecosim.dynamics.orbits import Orbit

# A rule may bend at a density far below its usual size, as Gompertz growth does. So the last
# trial is relative to each density itself, and to this share of its size where it is 0.
_SIZE_OF_ZERO = 1e-100
# A growth factor is confirmed within this share, which is well above the errors of the distances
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

        That must hold for a change either way along the direction. If several populations are
        absent, the step must also be linear in them, or another direction could grow faster.
        """
        trials: list[Array] = [distance * self.sizes for distance in (SMALL, TINY)]
        trials.append(SMALL * np.where(states != 0, abs(states), _SIZE_OF_ZERO * self.sizes))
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
        return is_confirmed & self._arrivals_add_up(states)

    def fades_with_distance(self, alignment: int) -> bool:
        """Tell whether runs that start nearer to each other also approach faster.

        They do where the slope is 0, as at a superstable point. Any distance then gives a finite
        rate, though the limit is minus infinity.
        """
        far, near = (
            self.log_growth(_TRIAL_STEPS, alignment, distance=distance).mean()
            for distance in (SMALL, TINY)
        )
        return bool(near < far - _FASTER)

    def log_growth(
        self,
        steps: int,
        alignment: int,
        absent: Collection[int] = (),
        distance: float = SMALL,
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

        def confine(direction: Array) -> Array:
            state = orbit.state[:, None]
            nearby = state + scaled_to(direction, distance * self.sizes)
            return np.where(orbit.map.signed[:, None, None], nearby, abs(nearby)) - state

        def respond(disturbance: Array) -> Array:
            image = orbit.images(orbit.state[:, None] + disturbance)
            orbit.advance(1)
            return np.asarray(image - orbit.state[:, None])

        growth = power_steps(random_direction, confine, respond, self.units)
        logs = np.full(steps, -np.inf)
        # Runs that merge in a transient say nothing about the attractor. Later, they stay merged.
        for step, (log, _, _) in enumerate(islice(growth, alignment, alignment + steps)):
            if log[0] == -np.inf:
                break
            logs[step] = log[0]
        return logs

    def _arrivals_add_up(self, states: Array) -> Array:
        """Tell for each run whether absent populations do together what they do one at a time.

        Two sexes do not. A tangent of males alone is then borne out, but it misses the births.
        """
        model_map = self.orbit.map
        is_absent = (abs(states) < _SIZE_OF_ZERO * self.sizes) & model_map.habitat
        arrivals = SMALL * self.sizes * is_absent
        rows = np.flatnonzero(is_absent.any(axis=(1, 2)))
        if len(rows) < 2:
            return np.ones(states.shape[1], bool)

        undisturbed = self.orbit.images(states)
        excess = self.orbit.images(states + arrivals) - undisturbed
        scale = lengths(arrivals, self.sizes) + lengths(excess, self.sizes)
        for row in rows:
            alone = states.copy()
            alone[row] += arrivals[row]
            excess -= self.orbit.images(alone) - undisturbed
        return np.asarray(lengths(excess, self.sizes) <= _SAME_FACTOR * scale)

    def _factors(self, states: Array, directions: Array, limits: Array) -> Array:
        """Return the factors by which a step stretches changes that reach the `limits`."""
        change = scaled_to(directions, limits)
        # Where a density cannot go down, the other run goes up in its place.
        is_blocked = ~self.orbit.map.signed[:, None, None] & (states + change < 0)
        first = states - np.where(is_blocked, change, 0)
        second = states + np.where(is_blocked, 0, change)
        with np.errstate(all="ignore"):
            gap = self.orbit.images(second) - self.orbit.images(first)
            return np.asarray(lengths(gap, self.units) / lengths(second - first, self.units))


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
