"""Environmental noise: a parameter value that is drawn anew at each step."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, check_choice
from ecosim.basics.values import Immutable, Range, as_number, as_numbers, brief


class EnvironmentalNoise(Immutable):
    """A parameter's value, drawn from `model.rng` at each step with this mean and deviation.

    `mean` is a number or an array with one value per patch. `distribution` is "lognormal" (never
    negative), "normal", or "beta" (between 0 and 1, for fractions). With `shared=True` all patches
    have the same good and bad years; otherwise each patch draws its own.
    """

    mean: Any
    sd: float
    distribution: str
    shared: bool

    def __init__(
        self, mean: Any, sd: float, *, distribution: str = "lognormal", shared: bool = True
    ) -> None:
        mean = as_numbers("EnvironmentalNoise: mean", mean)
        sd = as_number("EnvironmentalNoise: sd", sd, Range(0))
        check_choice("distribution", distribution, ("lognormal", "normal", "beta"))
        if distribution == "lognormal" and np.any(mean <= 0):
            raise ConfigurationError(
                f"Lognormal noise needs a mean above 0, not {np.nanmin(mean):g}. "
                'Use distribution="normal".'
            )
        if distribution == "beta" and np.any(sd**2 >= mean * (1 - mean)):
            raise ConfigurationError(
                "Beta noise needs a mean between 0 and 1 and sd² under mean (1 - mean); "
                f"mean {brief(mean)} and sd {sd:g} do not satisfy that."
            )
        self._set(mean=mean, sd=sd, distribution=distribution, shared=bool(shared))

    @property
    def _variate(self) -> str | None:
        """The method of a generator whose draws `_shaped` takes."""
        if self.sd == 0:
            return None
        return "random" if self.distribution == "beta" else "standard_normal"

    def _shaped(self, mean: Any, sd: Any, shock: Any) -> Any:
        """One step's value from a standard variate, on numbers or on symbols."""
        if self.distribution == "beta":
            from scipy.special import betaincinv

            concentration = mean * (1 - mean) / sd**2 - 1
            return betaincinv(mean * concentration, (1 - mean) * concentration, shock)
        if self.distribution == "normal":
            return mean + sd * shock
        variance = np.log1p((sd / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * shock - variance / 2)

    def __repr__(self) -> str:
        return (
            f"EnvironmentalNoise({brief(self.mean)}, {brief(self.sd)}, "
            f"distribution={self.distribution!r}, shared={self.shared})"
        )
