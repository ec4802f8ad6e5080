"""Least squares from several starts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ecosim.basics.values import Array
from ecosim.fitting.least_squares.misfit import Misfit

_SCREENED_PER_START = 12
_HUGE = 1e70


@dataclass(frozen=True)
class Minimum:
    values: Array
    squares: float
    #: Whether the search ended by itself, and not for want of iterations.
    settled: bool


@dataclass(frozen=True)
class Search:
    """`guide` is a smoother problem in the first unknowns, whose answer is a good start."""

    misfit: Misfit
    guide: Misfit | None
    guided: int
    low: Array
    high: Array

    def minima(
        self, guess: Array, starts: int, density: float, rng: np.random.Generator
    ) -> list[Minimum]:
        """The ends of the searches, best first. `density` is a typical count."""
        places = [guess]
        if starts > 1:
            drawn = [self._draw(guess, density, rng) for _ in range(_SCREENED_PER_START * starts)]
            others = sorted(drawn, key=self._promise)[: starts - 1]
            routes = [self._guided, self._lengthening] if self.guide else [self._lengthening]
            places += [
                routes[i % len(routes)](each) for i, each in enumerate([guess, *others][:-1])
            ]
        found = [self._descend(self.misfit, place, 1e-13, 300) for place in places]
        return sorted((each for each in found if each.squares < math.inf), key=lambda m: m.squares)

    def _draw(self, guess: Array, density: float, rng: np.random.Generator) -> Array:
        """Near the guess, or that in other units: a parameter may be a density, or one over it."""
        size = len(guess)
        units = density ** rng.choice([-1.0, 0, 0, 1], size)
        drawn = (
            np.where(guess != 0, guess, 0.1 * rng.choice([-1, 1], size))
            * units
            * rng.lognormal(0, 0.8, size)
        )
        drawn[self.guided :] = guess[self.guided :]
        with np.errstate(invalid="ignore"):
            within = self.low + (self.high - self.low) * rng.random(size)
        outside = (drawn <= self.low) | (drawn >= self.high)
        return np.where(np.isfinite(within), within, np.where(outside, guess, drawn))

    def _promise(self, values: Array) -> float:
        return _squares(
            (self.guide(values[: self.guided]) if self.guide else self.misfit(values))[0]
        )

    def _guided(self, values: Array) -> Array:
        assert self.guide is not None
        found = self._descend(self.guide, values[: self.guided], 1e-6, 100).values
        return np.append(found, values[self.guided :])

    def _lengthening(self, values: Array) -> Array:
        """Fit ever more of the series: a wrong period misleads only over several cycles."""
        moments = self.misfit.clock.steps[np.nonzero(self.misfit.used)[1]]
        for share in (0.25, 0.5):
            early = moments <= np.quantile(moments, share)
            if early.sum() > len(values) + 1:

                def part(values: Array, early: Array = early) -> list[Array]:
                    return [each[early] for each in self.misfit(values)]

                values = self._descend(part, values, 1e-4, 30).values
        return values

    def holding(self, index: int, start: Array) -> Minimum:
        """The minimum near `start` with one unknown held at its value there."""
        free = np.arange(len(start)) != index
        if not free.any():
            return Minimum(start, _squares(self.misfit(start)[0]), True)

        def part(values: Array) -> tuple[Array, Array]:
            residuals, slopes = self.misfit(np.insert(values, index, start[index]))
            return residuals, slopes[:, free]

        narrowed = replace(self, low=self.low[free], high=self.high[free])
        found = narrowed._descend(part, start[free], 1e-7, 40)
        return replace(found, values=np.insert(found.values, index, start[index]))

    def one_step(self, starts: list[Array]) -> Minimum:
        """The guide's own minimum."""
        assert self.guide is not None
        found = (self._descend(self.guide, each[: self.guided], 1e-4, 30) for each in starts)
        return min(found, key=lambda each: each.squares)

    def _descend(
        self, misfit: Callable[[Array], Any], start: Array, tolerance: float, most: int
    ) -> Minimum:
        units = np.where(start != 0, abs(start), 1.0)
        last: dict[bytes, Any] = {}

        def evaluate(scaled: Array) -> Any:
            if (key := scaled.tobytes()) not in last:
                residuals, slopes = misfit(scaled * units)
                slopes = np.clip(np.nan_to_num(slopes * units), -_HUGE, _HUGE)
                last.clear()
                last[key] = np.where(abs(residuals) < _HUGE, residuals, np.inf), slopes
            return last[key]

        with np.errstate(all="ignore"):
            try:
                found = least_squares(
                    lambda scaled: evaluate(scaled)[0],
                    start / units,
                    lambda scaled: evaluate(scaled)[1],
                    (self.low[: len(start)] / units, self.high[: len(start)] / units),
                    x_scale="jac",
                    ftol=tolerance,
                    xtol=tolerance,
                    gtol=None,
                    max_nfev=most,
                )
            except (ValueError, np.linalg.LinAlgError):  # The model fails at this start.
                return Minimum(start, math.inf, False)
        if not np.isfinite(found.x).all():  # Where nothing has any effect, SciPy's step is 0/0.
            return Minimum(start, _squares(misfit(start)[0]), True)
        return Minimum(found.x * units, 2 * found.cost, found.status > 0)


def _squares(residuals: Array) -> float:
    return float(residuals @ residuals) if (abs(residuals) < _HUGE).all() else math.inf
