"""How counts arise from the true densities."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ecosim.basics.errors import ConfigurationError, check_choice, check_name
from ecosim.basics.values import Array, Immutable, Range, as_number, brief, listed

_SPREADS = {"normal": "sd", "lognormal": "sd", "poisson": None, "negative_binomial": "size"}
_LOG_ROOT_OF_TAU = math.log(2 * math.pi) / 2
POSITIVE = Range(0, positive=True)


class Observation(Immutable):
    """How counts arise from the true density, for `likelihood` and for a state-space `fit`.

    Counts scatter around the value::

        μ = scale × density

    This is their mean, or for the lognormal distribution their median.

    Parameters
    ----------
    population : str or list of str
        The population that is counted, or several of which only the sum is counted.
    distribution : {"normal", "lognormal", "poisson", "negative_binomial"}
        Lognormal counts must be above 0. Poisson and negative binomial counts must be whole numbers
        of at least 0.
    column : str or list of str, optional
        The column of the counts, if it is not named like the population. Several columns are
        repeated counts.
    scale : float
        The count for each unit of density, above 0, such as the probability of detection.
    sd : float, optional
        The standard deviation of a normal count, or of the logarithm of a lognormal count. These
        two distributions need it, and the others take none.
    size : float, optional
        The parameter k of the negative binomial distribution, whose variance is μ + μ² / k.
    name : str, optional
        The first part of the addresses `"<name>.scale"`, `"<name>.sd"` and `"<name>.size"`, by
        which a fit can estimate these values. The default is `"<population>_observation"`.

    Examples
    --------
    >>> es.Observation("hare", "lognormal", scale=0.5, sd=0.2).parameters
    {'hare_observation.scale': 0.5, 'hare_observation.sd': 0.2}
    """

    populations: tuple[str, ...]
    distribution: str
    column: Any
    name: str
    scale: float
    sd: float | None
    size: float | None

    def __init__(
        self,
        population: str | Sequence[str],
        distribution: Literal["normal", "lognormal", "poisson", "negative_binomial"],
        *,
        column: str | Sequence[str] | None = None,
        scale: float = 1,
        sd: float | None = None,
        size: float | None = None,
        name: str | None = None,
    ) -> None:
        given = listed(population) or [""]
        names = tuple(check_name("The population of an Observation", each) for each in given)
        what = f'Observation("{names[0]}")'
        needed = _SPREADS[check_choice(f"{what}: distribution", distribution, _SPREADS)]
        for key, value in {"sd": sd, "size": size}.items():
            if (value is None) == (key == needed):
                verb = "needs" if value is None else "takes no"
                raise ConfigurationError(f"{what}: the {distribution} distribution {verb} {key}=.")
            self._set(
                **{key: value if value is None else as_number(f"{what}: {key}", value, POSITIVE)}
            )
        self._set(populations=names, distribution=distribution, column=column)
        self._set(scale=as_number(f"{what}: scale", scale, POSITIVE))
        self._set(name=check_name(f"{what}: name", name or f"{'_'.join(names)}_observation"))

    @property
    def parameters(self) -> dict[str, float]:
        """Its `scale`, and its `sd` or `size` if it has one, by their addresses."""
        keys = (key for key in ("scale", "sd", "size") if getattr(self, key) is not None)
        return {f"{self.name}.{key}": getattr(self, key) for key in keys}

    def __repr__(self) -> str:
        shown = [f"{key.rpartition('.')[2]}={brief(v)}" for key, v in self.parameters.items()]
        shown += [f"column={self.column!r}"] * (self.column is not None)
        counted = self.populations[0] if len(self.populations) == 1 else list(self.populations)
        return f"Observation({counted!r}, {self.distribution!r}, {', '.join(shown)})"


def changed(observation: Observation, values: Mapping[str, float]) -> Observation:
    own = {key.rpartition(".")[2]: values.get(key, v) for key, v in observation.parameters.items()}
    options: dict[str, Any] = {"column": observation.column, "name": observation.name, **own}
    return Observation(observation.populations, observation.distribution, **options)  # type: ignore[arg-type]


class Law:
    """An observation's distribution, for arrays of means and of its `spread`: its sd or size."""

    def __init__(self, observation: Observation) -> None:
        self.kind = observation.distribution
        self.discrete = self.kind in ("poisson", "negative_binomial")
        self.scale = f"{observation.name}.scale"
        self.spread = f"{observation.name}.{_SPREADS[self.kind] or 'scale'}"

    def log_density(self, count: Any, mean: Array, spread: Any) -> Array:
        """NumPy's warnings are the caller's to silence."""
        from scipy.special import betaln, gammaln

        if self.kind in ("normal", "lognormal"):
            logs = self.kind == "lognormal"
            miss = np.log(mean) - np.log(count) if logs else mean - count
            constant = np.log(spread * count if logs else spread) + _LOG_ROOT_OF_TAU
            return np.asarray(miss * miss * (-0.5 / spread**2) - constant)
        if np.ndim(count):
            rising = np.where(count == 0, np.where(mean < 0, np.nan, 0.0), count * np.log(mean))
        else:
            rising = count * np.log(mean) if count else np.where(mean < 0, np.nan, 0.0)
        if self.kind == "poisson":
            return np.asarray(rising - mean - gammaln(count + 1))
        constant = betaln(spread, count + 1) + np.log(spread + count) + count * np.log(spread)
        return np.asarray(rising - (count + spread) * np.log1p(mean / spread) - constant)

    def slopes(self, count: Array, mean: Array, spread: Array) -> tuple[Array, Array, Array]:
        """Of minus the log density by the mean: the first two derivatives, and the information."""
        if self.kind == "normal":
            weight = 1 / spread**2 + 0 * mean
            return (mean - count) * weight, weight, weight
        if self.kind == "lognormal":
            miss, weight = np.log(mean / count), 1 / (spread * mean) ** 2
            return miss * weight * mean, (1 - miss) * weight, weight
        mean = np.maximum(mean, 1e-100)
        if self.kind == "poisson":
            return 1 - count / mean, count / mean**2, 1 / mean
        share = (count + spread) / (mean + spread)
        second = count / mean**2 - share / (mean + spread)
        return share - count / mean, second, spread / (mean * (mean + spread))

    def draw(self, rng: np.random.Generator, mean: Array, spread: Array) -> Array:
        if self.kind == "normal":
            return np.asarray(mean + spread * rng.standard_normal(mean.shape))
        if self.kind == "lognormal":
            return np.asarray(mean * np.exp(spread * rng.standard_normal(mean.shape)))
        if self.kind == "negative_binomial":
            mean = mean * rng.gamma(np.broadcast_to(spread, mean.shape)) / spread
        usable = (mean >= 0) & (mean < 1e15)
        return np.where(usable, rng.poisson(np.where(usable, mean, 0)), mean)
