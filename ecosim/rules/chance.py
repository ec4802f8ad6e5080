"""The luck of individuals."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.rules.base import PatchRule
from ecosim.rules.fields import parameter

# NumPy draws Poisson numbers as 64-bit integers. From here on they are as good as normal.
_NORMAL_FROM = 1e12


class DemographicNoise(PatchRule):
    """N' ~ Poisson(N): what the rules before it expect becomes a whole number of individuals.

    `individuals` is how many one unit of density stands for. Draws come from `model.rng`.
    """

    individuals: float = parameter(1.0, positive=True)

    def update(self, *densities: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        return tuple(_poisson(n * self.individuals, rng) / self.individuals for n in densities)


def _poisson(mean: Any, rng: np.random.Generator) -> Any:
    many = mean >= _NORMAL_FROM
    drawn = np.where(mean >= 0, rng.poisson(np.where(many | ~(mean > 0), 0, mean)), np.nan)
    if many.any():
        drawn[many] = np.rint(rng.normal(mean[many], np.sqrt(mean[many])))
    return drawn
