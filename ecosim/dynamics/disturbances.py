"""The growth of a small disturbance in plain steps, by the power method.

A derivative describes a disturbance only where the model is smooth. At a kink or a tie it gives the
slope of one side, and it does not see a jump or a rounding at all. So a disturbance is followed by
plain steps, and scaled back to its size after each (Benettin, Galgani and Strelcyn 1976).

`power_steps` does that beside any orbit, and `Disturbances` beside a state that returns. Several
disturbances go side by side, as `[row, run, patch]`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.tangent_linear import TangentLinearModel

#: The rounding error of a step, as a share of its terms: some fifty of one operation.
STEP_ROUNDING = 1e-14

#: The usual size of a disturbance, as a share of each variable's own. In a one-sided difference it
#: leaves errors of 1e-7 from curvature and 1e-9 from rounding.
SMALL = 1e-7
#: A size that stays clear of a threshold which happens to lie within the usual one.
TINY = 1e-10
#: A size that rises above the error of a solver inside a rule.
MODERATE = 1e-4
#: A size that is noticed by a rule that rounds to whole individuals, if there are fifty or more.
COARSE = 1e-2

# No density changes by more than this many times the size, as a share of itself. Where densities
# are low, the model may be curved on their own scale.
_LARGEST_RELATIVE_CHANGE = 100
# Nor does it change by more than this share, or curvature would look like a rounding.
_LARGEST_SHARE = COARSE
# Within that limit, a low density is measured against itself, so that a small patch counts beside a
# large one. Its unit is at least this share of the largest density, or rounding would swamp it.
_LEAST_UNIT = 1e-4
# A Fourier transform or a cancellation leaves this share of the largest density in every patch.
_SPREAD_ROUNDING = 1e-15
# A variable whose largest value is under this is absent. Its disturbances would underflow.
_ABSENT = 1e-280

# A tenth of a disturbance has a tenth of the effect at a kink, and a third at a square root. At a
# jump it keeps more than this share. That must also exceed the disturbance, as noise does not.
_JUMP = 0.5

# Growth is first averaged over this many steps, which is a multiple of the shortest cycles.
_FIRST_STRETCH = 12
# That number is doubled until the growth changes by less than this, which is near its rounding.
_CONVERGED = 1e-6
# The power method ends after this many steps, since each is a call from Python.
_MOST_STEPS = 384
# On a large landscape it ends sooner, when the densities times the model's steps reach this.
_MOST_WORK = 10**8


def lengths(directions: Array, units: Array | float) -> Array:
    """Return `[run]`: the Euclidean length of each direction in these units."""
    scaled = abs(directions / units)
    largest = scaled.max(axis=(0, 2), keepdims=True)
    # Dividing by the largest component first keeps the squares from underflowing.
    squares = (scaled / np.where(largest > 0, largest, 1)) ** 2
    return np.asarray(largest[0, :, 0] * np.sqrt(squares.sum(axis=(0, 2))))


def scaled_to(directions: Array, limits: Array) -> Array:
    """Scale each direction so that its largest component, against its limit, reaches that limit."""
    with np.errstate(all="ignore"):
        excess = (abs(directions) / limits).max(axis=(0, 2), keepdims=True)
        return np.asarray(directions / np.where(excess > 0, excess, 1))


def power_steps(
    directions: Array,
    confine: Callable[[Array], Array],
    respond: Callable[[Array], Array],
    units: Array | float,
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield for each step the log growth `[run]`, the disturbances, and what it made of them.

    `confine` makes small disturbances of directions, and `respond` takes them through a step. The
    log growth is minus infinity if nothing is left of one, and NaN if the model fails. Either way,
    that run starts again from its first direction.
    """
    first_directions = directions
    while True:
        disturbances = confine(directions)
        responses = respond(disturbances)
        with np.errstate(all="ignore"):
            after = lengths(responses, units)
            logs = np.where(after == 0, -np.inf, np.log(after / lengths(disturbances, units)))
        yield logs, disturbances, responses
        directions = np.where(np.isfinite(logs)[:, None], responses, first_directions)


@dataclass(frozen=True)
class DisturbanceGrowth:
    """The mean factor by which a disturbance grows in a step, and its last shape `[row, patch]`.

    The factor is infinite if the model fails.
    """

    factor: float
    error: float
    shape: Array
    #: Whether it changes its sign from one step to the next.
    alternates: bool = False
    #: How many steps the mean covers.
    steps: int = 0


class Disturbances:
    """The disturbances of a state `[row, patch]` that returns, which keep its conserved totals.

    Each density is disturbed in proportion to itself, so absent populations stay absent. Directions
    are given one by one, as `[row, patch]`.
    """

    def __init__(
        self,
        model_map: ModelMap,
        state: Array,
        totals: ConservedTotals | None,
        *,
        sizes: Array | None = None,
        step: Callable[[Array], Array] | None = None,
        local_units: Array | None = None,
    ) -> None:
        """Prepare to disturb the state. The `totals` must be sized like it.

        On a landscape, `local_units[row, patch]` are the sizes to which the state is known to be
        steady. With them, a patch counts however small it is beside the others.

        Two things can be given for one patch. The `sizes[row]` take the place of the densities, to
        which disturbances are relative. A `step` of points `[row, point]` takes that of the map.
        """
        self._map = model_map
        self._step = step or model_map
        self._totals = totals
        self._state = state[:, None]
        magnitudes = abs(self._state) if sizes is None else sizes[:, None, None]
        largest = magnitudes.max(axis=2, keepdims=True)
        largest = np.where(largest > _ABSENT, largest, 1.0)
        if local_units is not None:
            largest = np.minimum(largest, local_units[:, None] / _LEAST_UNIT)
        # A variable that may be negative has no size of its own near 0.
        is_signed = model_map.signed[:, None, None]
        self._sizes = np.where(is_signed, largest, magnitudes) * model_map.habitat
        self._lowest = np.where(is_signed, -np.inf, -self._state)
        self._units = np.clip(
            _LARGEST_RELATIVE_CHANGE * self._sizes, _LEAST_UNIT * largest, largest
        )
        self._rounding = np.maximum(STEP_ROUNDING * self._units, _SPREAD_ROUNDING * largest)
        self._image = self._images(self._state)

    def random_directions(self, pairs: int) -> list[Array]:
        """Return opposite pairs of directions. Each entry moves by a tenth of its unit at least."""
        rng = np.random.default_rng(0)
        units = np.where(self._sizes > 0, self._units, 0)[:, 0]
        shape = (pairs, *units.shape)
        directions = units * rng.choice([-1, 1], shape) * rng.uniform(0.1, 1, shape)
        return [*directions, *-directions]

    def directions(self, eigenvector: Array) -> list[Array]:
        """Return both senses of an eigenvector, and of a random direction that breaks any tie."""
        return [eigenvector.real, -eigenvector.real, *self.random_directions(1)]

    def mismatch(
        self, derivative: TangentLinearModel, directions: Sequence[Array], size: float
    ) -> float:
        """Return the largest share by which a period misses what the derivative says it does."""
        disturbances = self._confined(np.stack(directions, axis=1), size)
        disturbances = disturbances[:, disturbances.any(axis=(0, 2))]
        if not disturbances.size:
            return 0.0
        expected = _run_by_run(derivative.jvp, disturbances)
        errors = abs(self._responses(disturbances) - expected)
        misses = self._largest(np.maximum(errors - self._rounding, 0))
        if not np.isfinite(misses).all():
            return math.inf
        scales = np.maximum(self._largest(expected), self._largest(disturbances))
        return float((misses / scales).max())

    def jumps(self, directions: Sequence[Array], size: float = SMALL) -> Array:
        """Tell for each direction whether the effect fails to shrink with the disturbance."""
        disturbances = self._confined(np.stack(directions, axis=1), size)
        whole = self._largest(self._responses(disturbances))
        tenth = self._largest(self._responses(disturbances / 10))
        return np.asarray(~(tenth <= np.maximum(_JUMP * whole, size)))

    def meets_a_jump(self, directions: Sequence[Array]) -> bool:
        """Tell whether the model jumps or fails in any of the directions."""
        return bool(self.jumps(directions).any())

    def fastest_growth(self, directions: Sequence[Array], size: float) -> DisturbanceGrowth:
        """Return the greatest growth from any of the directions, at this size."""
        *_, growths = self.growth_estimates(directions, size)
        return max(growths, key=lambda growth: growth.factor)

    def growth_estimates(
        self, directions: Sequence[Array], size: float
    ) -> Iterator[list[DisturbanceGrowth]]:
        """Yield ever better estimates of the growth from each direction, until they converge.

        Each is from the later half of twice as many steps, and its error is the change that made.
        """
        steps = power_steps(
            np.stack(directions, axis=1),
            lambda directions: self._confined(directions, size),
            self._responses,
            self._units,
        )
        most_steps = min(_MOST_STEPS, _MOST_WORK // (self._state.size * self._map.period))
        logs = [log for log, _, _ in islice(steps, 2 * _FIRST_STRETCH)]
        factors = _mean_factors(np.array(logs))
        while True:
            for _ in range(len(logs)):
                log, disturbances, responses = next(steps)
                logs.append(log)
            earlier = factors
            factors = _mean_factors(np.array(logs))
            with np.errstate(invalid="ignore"):
                changes = np.where(factors == earlier, 0, abs(factors - earlier))
            overlaps = (responses / self._units * (disturbances / self._units)).sum(axis=(0, 2))
            yield [
                DisturbanceGrowth(
                    factor=float(factors[run]),
                    error=float(changes[run] + size * factors[run]),
                    shape=(responses if 0 < factors[run] < math.inf else disturbances)[:, run],
                    alternates=bool(overlaps[run] < 0),
                    steps=len(logs) // 2,
                )
                for run in range(len(directions))
            ]
            if changes.max() <= _CONVERGED or 2 * len(logs) > most_steps:
                return

    def _confined(self, directions: Array, size: float) -> Array:
        """Return disturbances of this size, as near to the directions as low densities allow."""
        limits = min(_LARGEST_RELATIVE_CHANGE * size, _LARGEST_SHARE) * self._sizes
        disturbances = scaled_to(np.where(limits > 0, directions, 0), size * self._units)
        disturbances = np.clip(disturbances, np.maximum(-limits, self._lowest), limits)
        if not self._totals:
            return np.asarray(disturbances)
        if self._map.is_spatial:
            return np.asarray(disturbances - _run_by_run(self._totals.component, disturbances))
        return np.asarray(disturbances - self._totals.component(disturbances[..., 0])[..., None])

    def _responses(self, disturbances: Array) -> Array:
        """Return what a step makes of disturbances. It is 0 within rounding, and NaN on failure."""
        with np.errstate(all="ignore"):
            responses = self._images(self._state + disturbances) - self._image
        is_resolved = (abs(responses) > self._rounding).any(axis=(0, 2), keepdims=True)
        is_finite = np.isfinite(responses).all(axis=(0, 2), keepdims=True)
        return np.where(is_finite, np.where(is_resolved, responses, 0), np.nan)

    def _images(self, states: Array) -> Array:
        if not self._map.is_spatial:
            return self._step(states[..., 0])[..., None]

        def image(state: Array) -> Array:
            try:
                return self._map(state)
            except SimulationError:
                return np.full(state.shape, np.nan)

        return _run_by_run(image, states)

    def _largest(self, disturbances: Array) -> Array:
        return np.asarray(abs(disturbances / self._units).max(axis=(0, 2)))


def _run_by_run(function: Callable[[Array], Array], runs: Array) -> Array:
    """Apply a function of one state `[row, patch]` to each of `runs[row, run, patch]`."""
    states = np.ascontiguousarray(runs.swapaxes(0, 1))
    return np.stack([function(state) for state in states], axis=1)


def _mean_factors(logs: Array) -> Array:
    """Return `[run]`: the geometric mean factor in the later half of `logs[step, run]`.

    A disturbance that turns on an ellipse swells and shrinks. A Hann window averages that out far
    sooner than equal weights do. One that vanishes or fails in any step has the factor 0 or inf.
    """
    count = len(logs) // 2
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    factors = np.exp(np.average(logs[-count:], axis=0, weights=weights))
    factors[np.isneginf(logs).any(axis=0)] = 0
    factors[np.isnan(logs).any(axis=0)] = np.inf
    return np.asarray(factors)
