"""Rules that only add chance."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ecosim.parts.hints import Parameter
from ecosim.parts.noise import EnvironmentalNoise
from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.fields import internal, parameter

# NumPy draws Poisson numbers as 64-bit integers. From here on they are as good as normal.
NORMAL_FROM = 1e12


class DemographicNoise(PatchRule):
    """N' ~ Poisson(N): what the rules before it expect becomes a whole number of individuals.

    `individuals` is how many one unit of density stands for. Draws come from `model.rng`.
    """

    individuals: Parameter = parameter(1.0, positive=True)

    def update(self, *densities: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        draw = getattr(rng, "individuals", None) or partial(individuals, rng)
        return tuple(draw(n * self.individuals) / self.individuals for n in densities)


class Shock(PatchRule):
    """N' = N exp(σ z), with `sd` σ: a good or bad year, which multiplies all that it names.

    `deviate` z is standard normal, and alike in all patches. Give another noise for correlations.
    The median of the factor is 1, and so is the factor in `model.deterministic()`.
    """

    sd: Parameter = parameter(minimum=0, symbol=r"\sigma")
    deviate: Parameter = internal(
        parameter(EnvironmentalNoise(0, 1, distribution="normal"), symbol="z")
    )

    def update(self, *densities: Any) -> tuple[Any, ...]:
        factor = np.exp(self.sd * self.deviate)
        return tuple(n * factor for n in densities)


def individuals(rng: np.random.Generator, mean: Any) -> Any:
    """Poisson numbers of any size, and NaN for a negative mean. A traced generator has this too."""
    if np.min(mean) >= 0 and np.max(mean) < NORMAL_FROM:
        return rng.poisson(mean)
    many = mean >= NORMAL_FROM
    drawn = np.where(mean >= 0, rng.poisson(np.where(many | ~(mean > 0), 0, mean)), np.nan)
    if many.any():
        drawn[many] = np.rint(rng.normal(mean[many], np.sqrt(mean[many])))
    return drawn
