"""Environmental stochasticity: parameter values that are drawn anew in each step.

Each value is an increasing function of a standard normal number z. All correlations, in time, in
space and among parameters, are those of z, which makes the construction a Gaussian copula. The
compiler draws z. The classes here say how it is correlated, and turn it into a value.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ecosim.basics.errors import ConfigurationError, check_choice, check_name
from ecosim.basics.values import Array, Range, as_number, as_numbers, brief, frozen
from ecosim.legacy import answer_former_names
from ecosim.parts.arithmetic import Quantity
from ecosim.parts.varying import ListedValues, Numbers, Varying, as_labeled_numbers, as_value_list

answer_former_names(__name__)

# The values that each distribution of an `EnvironmentalNoise` can take.
_SUPPORTS = {"lognormal": (0.0, np.inf), "normal": (-np.inf, np.inf), "beta": (0.0, 1.0)}
# Probabilities that a user has rounded to seven digits still count as adding up to 1.
_SUM_TOLERANCE = 1e-6
# The largest float under 1. The normal quantile of 1 itself is infinite.
_ALMOST_ONE = 1 - 2**-53
# Beyond this ratio of sd to mean, its square is about to overflow.
_WIDEST_LOGNORMAL = 1e150
# Under this ratio of sd to mean (1 - mean), a beta distribution's shapes are over 1e14, where SciPy
# may give NaN. A normal distribution then has the same quantiles to about 14 digits.
_NARROWEST_BETA = 1e-7


class NoiseCorrelation(NamedTuple):
    """How the standard normal numbers of a noise are correlated, as its arguments say."""

    autocorrelation: float = 0.0
    distance: float | None = None
    shared: bool = True


class Noise(Varying):
    """A value that is drawn in each step, as a function of one random number for each patch.

    A subclass calls `_set_correlation`, and defines `mean`, `_from_variate` and the hooks of
    `Varying`.
    """

    mean: Any
    shared: bool
    autocorrelation: float = 0.0
    distance: float | None = None
    source: str | None = None
    opposite: bool = False

    def _set_correlation(
        self,
        autocorrelation: float,
        distance: float | None,
        source: str | None,
        shared: bool,
        opposite: bool,
    ) -> None:
        """Check and store the arguments that all kinds of noise take."""
        what = type(self).__name__
        if distance is not None:
            distance = as_number(f"{what}: distance", distance, Range(positive=True))
        if opposite and source is None:
            raise ConfigurationError(f"{what}: opposite=True needs a source to be opposite to.")
        autocorrelation = as_number(f"{what}: autocorrelation", autocorrelation, Range(-1, 1))
        if source is not None:
            check_name(f"{what}: source", source)
        self._set(
            autocorrelation=autocorrelation,
            distance=distance,
            source=source,
            shared=bool(shared) and distance is None,
            opposite=bool(opposite),
        )

    @property
    def _correlation(self) -> NoiseCorrelation:
        """The correlation of its normal numbers. Noises with one `source` must agree in it."""
        return NoiseCorrelation(self.autocorrelation, self.distance, self.shared)

    @property
    def _nondefault_options(self) -> dict[str, object]:
        """The optional arguments that differ from their defaults, apart from `shared`."""
        names = ("autocorrelation", "distance", "source", "opposite")
        return {name: getattr(self, name) for name in names if getattr(self, name)}

    @property
    def _variate_method(self) -> str | None:
        """The method of a NumPy generator that draws its variate, or None if it never varies."""
        return "standard_normal"

    def _from_variate(self, parts: Mapping[str, Quantity], variate: Quantity) -> Quantity:
        """Return one step's value from a random variate.

        `parts` has the keys of `_addressed_parts`. Its values may be other numbers than its own, or
        symbols.
        """
        raise NotImplementedError


class EnvironmentalNoise(Noise):
    """A value for a parameter that is drawn at random in each step, as good and bad years are.

    Each draw is an increasing function of a standard normal number z, whose correlations in time
    and space you can choose. For the normal and the lognormal distribution::

        value = mean + sd z
        value = mean exp(σ z - σ² / 2),  where σ² = ln(1 + sd² / mean²)

    Parameters
    ----------
    mean, sd : float or array_like
        The mean and the standard deviation of the value itself, not of its logarithm. Each is a
        number, an array with one value for each patch, or for a matrix one value for each entry. A
        mean of 0 in a matrix stays 0. So does a mean of 0 in a patch, unless the noise is normal.
        Their addresses are like "rate.mean" and "rate.sd".
    autocorrelation : float
        The correlation ρ of z between successive steps, from -1 to 1. It is ρᵏ after k steps.
    distance : float, optional
        If given, the correlation of z between patches that are d apart is exp(-d / distance). The
        unit is cells on a lattice, and that of the network's distances on a network.
    source : str, optional
        A name, such as "rain". Noises with the same source have the same z, and so the same good
        and bad years. They must agree in `autocorrelation`, `distance` and `shared`.
    distribution : {"lognormal", "normal", "beta"}
        Lognormal values are never negative, and need a mean above 0. Beta values lie between 0 and
        1, which suits fractions, and need sd² < mean (1 - mean).
    shared : bool
        If True, all patches have the same z. If False, each patch has its own, independent of the
        others. This has no effect if a `distance` is given.
    opposite : bool
        If True, this value is low when the others of its `source` are high.

    Examples
    --------
    >>> weather = es.EnvironmentalNoise(100, sd=20, autocorrelation=0.5)
    >>> model = es.catalog.ricker(rate=1, capacity=weather, rng=1)
    >>> bool(model.run(200)["n"].loc[20:].std() > 10)
    True
    >>> round(float(model.deterministic().run(50)["n"].iloc[-1]))
    100
    """

    sd: Any
    distribution: str

    def __init__(
        self,
        mean: ArrayLike,
        sd: ArrayLike,
        autocorrelation: float = 0,
        distance: float | None = None,
        source: str | None = None,
        *,
        distribution: Literal["lognormal", "normal", "beta"] = "lognormal",
        shared: bool = True,
        opposite: bool = False,
    ) -> None:
        check_choice("distribution", distribution, _SUPPORTS)
        self._set_correlation(autocorrelation, distance, source, shared, opposite)
        self._set(distribution=distribution, **_as_moments({"mean": mean, "sd": sd}))
        self._check_moments()

    def _with_values(self, **parts: ArrayLike) -> Self:
        """Return a copy with another `mean` or `sd`, checked."""
        changed = self._changed(**_as_moments(parts))
        changed._check_moments()
        return changed

    def _check_moments(self) -> None:
        """Refuse a mean and a standard deviation that the distribution cannot have."""
        mean = np.asarray(self.mean)
        sd = np.asarray(self.sd)
        is_invalid = ~Range(0).holds(sd)
        if sd.ndim:
            # A map may have NaN outside the habitat, which only the model knows.
            is_invalid &= ~np.isnan(sd)
        if is_invalid.any():
            Range(0).check("EnvironmentalNoise: sd", sd[is_invalid][0])
        if sd.ndim and mean.ndim and sd.shape != mean.shape:
            raise ConfigurationError(
                f"EnvironmentalNoise: mean has shape {mean.shape}, but sd has {sd.shape}."
            )

        # In a map or a matrix, a mean of 0 stays 0 and needs no distribution.
        is_drawn = mean != 0 if mean.ndim else True
        if self.distribution == "lognormal" and np.any(is_drawn & (mean <= 0)):
            raise ConfigurationError(
                f"Lognormal noise needs a mean above 0, not {np.nanmin(mean):g}. "
                'Use distribution="normal".'
            )
        if self.distribution == "beta":
            is_always_one = (sd == 0) & (mean == 1)
            is_too_wide = sd**2 >= mean * (1 - mean)
            if np.any(is_drawn & ~is_always_one & is_too_wide):
                raise ConfigurationError(
                    "Beta noise needs a mean between 0 and 1 and sd² under mean (1 - mean); "
                    f"mean {brief(self.mean)} and sd {brief(self.sd)} do not satisfy that."
                )

    @property
    def _addressed_parts(self) -> dict[str, Numbers]:
        return {"mean": self.mean, "sd": self.sd}

    @property
    def _bounds(self) -> tuple[float, float]:
        if self._variate_method is None:
            return float(np.nanmin(self.mean)), float(np.nanmax(self.mean))
        return _SUPPORTS[self.distribution]

    def _map_tables(self, change: Callable[[Numbers], Numbers]) -> Self:
        tables = {
            name: change(part) for name, part in self._addressed_parts.items() if np.ndim(part)
        }
        return self._changed(**tables)

    @property
    def _constant_entry(self) -> float | None:
        if np.ndim(self.mean) == 0 and self.mean == 0:
            return float(self.mean)
        return None

    @property
    def _variate_method(self) -> str | None:
        if not np.any(self.sd):
            return None
        return "random" if self.distribution == "beta" else "standard_normal"

    @property
    def _is_extreme(self) -> bool:
        """Whether its sd is so far from its mean, in some patch, that the usual formula fails."""
        mean = np.asarray(self.mean)
        sd = np.asarray(self.sd)
        if self.distribution == "beta":
            return bool(np.any((sd > 0) & _is_narrow(mean, sd)))
        return bool(np.any((mean > 0) & (sd / _WIDEST_LOGNORMAL > mean)))

    def _from_variate(self, parts: Mapping[str, Quantity], variate: Quantity) -> Quantity:
        mean = parts["mean"]
        sd = parts["sd"]
        if self.distribution == "normal":
            return mean + sd * variate
        if self.distribution == "beta":
            value = _beta_quantile(mean, sd, u=variate)
            if self._is_extreme:
                value = np.where(_is_narrow(mean, sd), _normal_quantile(mean, sd, variate), value)
        else:
            value = _lognormal_value(mean, _log_variance(mean, sd, self._is_extreme), z=variate)
        if np.ndim(self.mean) or np.ndim(self.sd):
            # Both formulas can divide by 0 in the patches where nothing varies.
            return np.where(mean * sd == 0, mean, value)
        return value

    def __repr__(self) -> str:
        return (
            f"EnvironmentalNoise({brief(self.mean)}, {brief(self.sd)}, "
            f"distribution={self.distribution!r}, shared={self.shared}"
            f"{_keywords(self._nondefault_options)})"
        )


def _as_moments(given: Mapping[str, ArrayLike]) -> dict[str, Numbers]:
    """Return a user's `mean`, `sd` or both as numbers or tables."""
    return {
        name: as_labeled_numbers(f"EnvironmentalNoise: {name}", value)
        for name, value in given.items()
    }


def _is_narrow(mean: Quantity, sd: Quantity) -> Quantity:
    """Return whether a beta distribution is too narrow to be told from a normal one."""
    return sd < _NARROWEST_BETA * mean * (1 - mean)


def _normal_quantile(mean: Quantity, sd: Quantity, u: Quantity) -> Quantity:
    from scipy.special import ndtri

    return mean + sd * ndtri(u)


def _log_variance(mean: Quantity, sd: Quantity, may_overflow: bool) -> Quantity:
    """Return the variance of the logarithm of a lognormal number with this mean and sd."""
    usual = np.log1p((sd / mean) ** 2)
    if not may_overflow:
        return usual
    return np.where(sd / _WIDEST_LOGNORMAL > mean, 2 * (np.log(sd) - np.log(mean)), usual)


def _lognormal_value(mean: Quantity, log_variance: Quantity, z: Quantity) -> Quantity:
    """Return the lognormal value with this mean and sd that belongs to the standard normal z."""
    return mean * np.exp(np.sqrt(log_variance) * z - log_variance / 2)


def _beta_quantile(mean: Quantity, sd: Quantity, u: Quantity) -> Quantity:
    """Return the quantile of the beta distribution with this mean and sd, at a uniform `u`."""
    from scipy.special import betaincinv

    concentration = mean * (1 - mean) / sd**2 - 1
    return betaincinv(mean * concentration, (1 - mean) * concentration, u)


class OneOf(ListedValues, Noise):
    """A value for a parameter that is chosen at random from a list in each step.

    As in `EnvironmentalNoise`, the choice follows a standard normal number z. The values are ranked
    by their means, so that a low value goes with a low z, which is a bad year.

    Parameters
    ----------
    values : list
        Numbers, arrays with one value for each patch, or whole matrices.
    probabilities : list of float, optional
        One for each value. They must add up to 1. By default, all values are equally likely.
    autocorrelation : float
        The correlation ρ of z between successive steps, from -1 to 1. It is ρᵏ after k steps.
    distance : float, optional
        If given, the correlation of z between patches that are d apart is exp(-d / distance). The
        unit is cells on a lattice, and that of the network's distances on a network.
    source : str, optional
        A name, such as "rain". Noises with the same source have the same z, and so the same good
        and bad years. They must agree in `autocorrelation`, `distance` and `shared`.
    shared : bool
        If True, all patches have the same z. If False, each patch has its own, independent of the
        others. This has no effect if a `distance` is given.
    opposite : bool
        If True, this value is low when the others of its `source` are high.

    Examples
    --------
    In one year of 20, a catastrophe lowers survival from 0.9 to 0.2.

    >>> survival = es.OneOf([0.9, 0.2], [0.95, 0.05])
    >>> round(survival.mean, 3)
    0.865
    """

    probabilities: tuple[float, ...]
    #: The indices of the values that can occur, from the lowest mean to the highest.
    _ranks: tuple[int, ...]
    #: Whether it is an entry of a matrix that is chosen as a whole.
    _joint = False

    def __init__(
        self,
        values: Iterable[ArrayLike],
        probabilities: Sequence[float] | None = None,
        *,
        autocorrelation: float = 0,
        distance: float | None = None,
        source: str | None = None,
        shared: bool = True,
        opposite: bool = False,
    ) -> None:
        choices = as_value_list("OneOf", values)
        chances = _as_probabilities(probabilities, len(choices))
        self._set_correlation(autocorrelation, distance, source, shared, opposite)
        means = [np.nanmean(np.asarray(choice)) for choice in choices]
        rising = np.argsort(means, kind="stable").tolist()
        self._set(
            values=choices,
            probabilities=tuple(chances.tolist()),
            _ranks=tuple(index for index in rising if chances[index] > 0),
        )

    @property
    def mean(self) -> Any:  # type: ignore[override]
        """The mean of the values, weighted by their probabilities."""
        mean = sum(p * value for p, value in zip(self.probabilities, self.values, strict=True))
        # Rounding must not take the mean of equal values out of their parameter's range.
        lowest, highest = self._bounds
        if isinstance(mean, float):
            return min(max(mean, lowest), highest)
        return frozen(np.clip(mean, lowest, highest))

    @property
    def _addressed_parts(self) -> dict[str, Numbers]:
        return {f"values[{index}]": value for index, value in enumerate(self.values)}

    def _map_tables(self, change: Callable[[Numbers], Numbers]) -> Self:
        # The entries keep the ranks of their matrices, so that one z chooses the same in all.
        return super()._map_tables(change)._changed(_joint=True)

    def _from_variate(self, parts: Mapping[str, Quantity], variate: Quantity) -> Quantity:
        values = list(parts.values())
        chosen = values[self._ranks[0]]
        cumulative_probability = 0.0
        for lower, higher in pairwise(self._ranks):
            cumulative_probability += self.probabilities[lower]
            threshold = statistics.NormalDist().inv_cdf(min(cumulative_probability, _ALMOST_ONE))
            chosen = np.where(variate > threshold, values[higher], chosen)
        return chosen

    def __repr__(self) -> str:
        options = self._nondefault_options
        if not self.shared and self.distance is None:
            options["shared"] = False
        return f"OneOf({brief(self.values)}, {brief(self.probabilities)}{_keywords(options)})"


def _as_probabilities(given: Sequence[float] | None, count: int) -> Array:
    """Return `count` probabilities that add up to 1: the user's, checked, or else equal ones."""
    if given is None:
        chances: Array = np.full(count, 1 / count)
    else:
        chances = np.asarray(as_numbers("OneOf: probabilities", given))
        are_valid = chances.shape == (count,) and (chances >= 0).all()
        if not (are_valid and abs(chances.sum() - 1) < _SUM_TOLERANCE):
            raise ConfigurationError(
                f"OneOf has {count} values, so it needs {count} probabilities of at "
                f"least 0 that add up to 1, not {given!r:.80}."
            )
    return np.asarray(chances / chances.sum())


def _keywords(options: Mapping[str, object]) -> str:
    """Return the options as they continue a list of arguments in a repr."""
    return "".join(f", {name}={brief(value)}" for name, value in options.items())
