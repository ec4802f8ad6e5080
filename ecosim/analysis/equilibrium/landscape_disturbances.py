"""What plain steps of the model do to small disturbances of a landscape's steady state.

A Jacobian describes them only where the model is smooth. At a kink or a tie it gives the slope of
one side, and it does not see a jump or a rounding at all. One-sided finite differences show whether
it holds. If not, the power method on plain steps gives the growth of a disturbance. Each density is
disturbed in proportion to itself, so absent populations stay absent. States are `[row, patch]`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import row_units, try_trajectory
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.tangent_linear import TangentLinearModel

#: The usual size of a disturbance, as a share of each population's largest density. It balances the
#: errors of curvature and of rounding in a one-sided difference.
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
# Nor does it change by more than this share, so that it keeps its sign.
_LARGEST_SHARE = 0.5
# The rounding error of a period, as a share of each population's largest density.
_ROUNDING = 1e-14

# At a kink, a tenth of a disturbance has a tenth of the effect. At a jump it has far more, and at
# least this share more.
_JUMP = 0.05

# The power method takes batches of this many periods, which is a multiple of the shortest cycles.
_BATCH_PERIODS = 12
# It doubles their number until the growth changes by less than this, which is near its rounding.
_CONVERGED = 1e-6
# It ends with this many, since each period is a call from Python.
_MOST_BATCHES = 32
# On a large landscape it ends sooner, when the densities times the steps reach this.
_MOST_WORK = 10**8


@dataclass(frozen=True)
class DisturbanceGrowth:
    """The mean factor by which a disturbance grows in a period, and its last shape."""

    factor: float
    error: float
    shape: Array
    #: Whether it changes its sign from one period to the next.
    alternates: bool = False


class Disturbances:
    """The disturbances of one steady state that keep its conserved totals."""

    def __init__(self, model_map: ModelMap, state: Array, totals: ConservedTotals | None) -> None:
        self._map = model_map
        self._state = state
        self._totals = totals
        self._image = model_map.run(state, model_map.period)
        self._units = row_units(state)
        # A variable that may be negative has no size of its own near 0.
        self._sizes = np.where(model_map.signed[:, None], self._units, state) * model_map.habitat

    def directions(self, eigenvector: Array) -> list[Array]:
        """Both senses of an eigenvector, and of a random direction that breaks any tie."""
        random = self._sizes * np.random.default_rng(0).uniform(-1, 1, self._state.shape)
        return [eigenvector.real, -eigenvector.real, random, -random]

    def mismatch(
        self, derivative: TangentLinearModel, directions: list[Array], size: float
    ) -> float:
        """The largest share by which a period misses what the derivative says of a disturbance."""
        worst = 0.0
        for direction in directions:
            disturbance = self._limited(direction, size)
            if not disturbance.any():
                continue
            expected = derivative.jvp(disturbance)
            miss = self._largest(self._response(disturbance) - expected)
            if not math.isfinite(miss):
                return math.inf
            scale = max(self._largest(expected), self._largest(disturbance))
            worst = max(worst, (miss - _ROUNDING) / scale)
        return worst

    def meets_a_jump(self, directions: list[Array]) -> bool:
        """Whether the effect of a small disturbance fails to shrink in proportion to it."""
        for direction in directions:
            disturbance = self._limited(direction, SMALL)
            response = self._response(disturbance)
            miss = self._largest(10 * self._response(disturbance / 10) - response)
            if not miss <= _JUMP * self._largest(response) + 10 * _ROUNDING:
                return True
        return False

    def fastest_growth(self, directions: list[Array], size: float) -> DisturbanceGrowth:
        """The greatest growth from any of the directions, in a disturbance that keeps this size."""
        growths = [self._growth(direction, size) for direction in directions]
        return max(growths, key=lambda growth: growth.factor)

    def _growth(self, direction: Array, size: float) -> DisturbanceGrowth:
        """The power method. Its error is the change between the last two stretches of periods."""
        work_per_period = self._state.size * self._map.period
        most_periods = min(_MOST_BATCHES * _BATCH_PERIODS, _MOST_WORK // work_per_period)
        logs: list[float] = []
        factor = math.inf
        periods = _BATCH_PERIODS
        while True:
            while len(logs) < 2 * periods:
                disturbance = self._limited(direction, size)
                direction = self._response(disturbance)
                if not np.isfinite(direction).all():
                    return DisturbanceGrowth(math.inf, math.inf, disturbance)
                if self._largest(direction) <= _ROUNDING:
                    return DisturbanceGrowth(0.0, 0.0, disturbance)
                logs.append(math.log(self._sum(direction) / self._sum(disturbance)))
            earlier = factor
            factor = math.exp(np.mean(logs[periods:]))
            error = abs(factor - earlier)
            periods *= 2
            if error <= _CONVERGED or (2 * periods > most_periods and math.isfinite(error)):
                alternates = bool((direction * disturbance / self._units**2).sum() < 0)
                return DisturbanceGrowth(factor, error + size * factor, direction, alternates)

    def _limited(self, direction: Array, size: float) -> Array:
        """A disturbance of this size, as nearly along the direction as low densities allow."""
        limit = min(_LARGEST_RELATIVE_CHANGE * size, _LARGEST_SHARE) * self._sizes
        direction = np.where(limit > 0, direction, 0)
        disturbance = np.clip(direction * (size / (self._largest(direction) or 1)), -limit, limit)
        if self._totals:
            disturbance -= self._totals.component(disturbance)
        return np.asarray(disturbance)

    def _response(self, disturbance: Array) -> Array:
        """What a period makes of a disturbance. It is NaN if the model fails."""
        frames = try_trajectory(self._map, self._state + disturbance)
        if frames is None:
            return np.full(disturbance.shape, np.nan)
        return np.asarray(frames[-1] - self._image)

    def _largest(self, disturbance: Array) -> float:
        return float(abs(disturbance / self._units).max())

    def _sum(self, disturbance: Array) -> float:
        return float(abs(disturbance / self._units).sum())
