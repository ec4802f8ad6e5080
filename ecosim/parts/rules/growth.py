"""Growth laws of a single population: N' = N g(N)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.legacy import answer_former_names
from ecosim.parts.arithmetic import Quantity, copy_of
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.hints import Parameter
from ecosim.parts.rules.base import PatchRule, RuleCaution, RuleContext
from ecosim.parts.rules.fields import as_truth, carrying_capacity, known_range, optional, parameter
from ecosim.parts.rules.sinks import false_sink_cautions

answer_former_names(__name__)

# Floats end near exp(709). This leaves room for the other factors of a formula or its derivative.
_LARGEST_EXPONENT = 600.0
# Up to this θ, (N/K)^θ overflows only if N is over 1e15 times K.
_STEEP_THETA = 20.0


class Growth(PatchRule):
    """A growth law of one population. Subclass it and define `per_capita`, which is g.

    ::

        N' = N g(N)

    Crowding can come from the past: `Ricker("moth", Lag("moth", 2))` takes g at the density of two
    steps ago. Without a population, a growth law can serve as `Parasitism(growth=...)`.

    In the built-in laws other than `SterileInsects`, the `capacity` can be 0 in an array, a refuge,
    a `OneOf` or a `Seasonal`. The rule leaves such a patch empty.

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    name : str, optional
        The first part of its parameters' addresses. The default is the name of the class in lower
        case, with underscores between words. Two rules of one class need different names.

    Examples
    --------
    >>> class Hassell(es.Growth):
    ...     factor: float = 8.0
    ...
    ...     def per_capita(self, n):
    ...         return self.factor / (1 + 0.01 * n) ** 2
    >>> rule = Hassell("n")
    >>> model = es.Ecosystem(populations=[es.Population("n", 100)], rules=[rule])
    >>> model.run(2)["n"].round(1).tolist()
    [100.0, 200.0, 177.8]
    """

    _draw_summary = "the next generation, as births (Poisson)"
    _methods_of_users: ClassVar[dict[str, tuple[str, ...]]] = {"per_capita": ("n",)}

    def _check(self) -> None:
        if len(self._written) > 1:
            raise ConfigurationError(
                f"{self._title}: a growth law acts on one population. Give each its own rule."
            )

    def per_capita(self, n: Quantity) -> Quantity:
        """The number of offspring of one individual.

        Parameters
        ----------
        n : numpy.ndarray
            The density that causes the crowding, in each patch.

        Returns
        -------
        numpy.ndarray or float
            The growth factor g(N).
        """
        raise NotImplementedError(f"{type(self).__name__} must define per_capita(self, n).")

    def update(self, n: Quantity, crowd: Quantity = None) -> Quantity:
        # The crowd is a lag, if the rule names one.
        if crowd is None:
            crowd = n
        return self._offspring_in_crowd(n, crowd)

    def _offspring_in_crowd(self, n: Quantity, crowd: Quantity) -> Quantity:
        """Return the mean number of offspring of `n` parents, at the density `crowd`."""
        return n * self._result_of("per_capita", copy_of(crowd))

    def _apply_to_individuals(
        self, sampler: DemographicSampler, context: RuleContext, *densities: Quantity
    ) -> Quantity:
        return self._sample_whole_offspring(sampler, densities[0], crowd=densities[-1])

    def _sample_whole_offspring(
        self, sampler: DemographicSampler, n: Quantity, crowd: Quantity
    ) -> Quantity:
        """Return the next generation of `n` whole individuals, whom the density `crowd` crowds."""
        return sampler.births(self._offspring_in_crowd(n, crowd))


class Exponential(Growth):
    """Growth or decline by a fixed factor, without crowding.

    ::

        N' = λ N

    Parameters
    ----------
    *populations : str
        The one population that changes.
    factor : float
        The growth factor λ per step, at least 0.
    births : bool, optional
        How whole individuals are drawn. With True, λ is the mean number of offspring that replace
        each individual. With False, it is the chance of survival. By default it is survival if its
        mean is at most 1 in all patches and seasons.
    name : str, optional
        The first part of its addresses. The default is "exponential".

    Examples
    --------
    >>> rule = es.Exponential("n", factor=2)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 20.0, 40.0, 80.0]
    """

    factor: Parameter = parameter(minimum=0, symbol=r"\lambda")
    births: bool | None = optional(as_truth)

    _draw_summary = "{}"

    def per_capita(self, n: Quantity) -> Quantity:
        return self.factor

    def _apply_to_individuals(
        self, sampler: DemographicSampler, context: RuleContext, *densities: Quantity
    ) -> Quantity:
        # A user's subclass may let the factor depend on the crowd.
        factor = self.per_capita(copy_of(densities[-1]))
        return sampler.survivors_or_births(densities[0], factor)

    @property
    def _survival_or_births_factor(self) -> str | None:
        return f"{self.name}.factor"

    @property
    def _factor_is_births(self) -> bool | None:
        return self.births


class Logistic(Growth):
    """The logistic map.

    ::

        N' = r N (1 - N/K)

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    rate : float
        The growth factor r per step of a rare population, at least 0.
    capacity : float
        The density K that leaves no offspring, above 0. The equilibrium is K (1 - 1/r).
    name : str, optional
        The first part of its addresses. The default is "logistic".

    Examples
    --------
    >>> rule = es.Logistic("n", rate=2, capacity=100)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 18.0, 29.5, 41.6]
    """

    rate: Parameter = parameter(minimum=0, symbol="r")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Quantity) -> Quantity:
        return self.rate * (1 - n / self.capacity)


class Ricker(Growth):
    """Growth with scramble competition, which can give cycles and chaos.

    ::

        N' = N exp(r (1 - N/K))

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    rate : float
        The intrinsic growth rate r per step. A rare population grows by the factor exp(r).
    capacity : float
        The carrying capacity K, a density above 0.
    name : str, optional
        The first part of its addresses. The default is "ricker".

    Examples
    --------
    >>> rule = es.Ricker("n", rate=1.5, capacity=100)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 38.6, 96.9, 101.5]
    """

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Quantity) -> Quantity:
        return np.exp(self.rate * (1 - n / self.capacity))

    def _cautions(self, lowest: Mapping[str, float], *densities: Quantity) -> Iterable[RuleCaution]:
        return false_sink_cautions(
            self, "rate", neutral=0, crowd=densities[-1], capacity=self.capacity, lowest=lowest
        )


class BevertonHolt(Growth):
    """Growth with contest competition, which levels off at the carrying capacity.

    ::

        N' = λ N / (1 + (λ - 1) N/K)

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    factor : float
        The growth factor λ per step of a rare population, at least 0.
    capacity : float
        The carrying capacity K, a density above 0.
    name : str, optional
        The first part of its addresses. The default is "beverton_holt".

    Examples
    --------
    >>> rule = es.BevertonHolt("n", factor=3, capacity=100)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 25.0, 50.0, 75.0]
    """

    factor: Parameter = parameter(minimum=0, symbol=r"\lambda")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Quantity) -> Quantity:
        return self.factor / (1 + (self.factor - 1) * n / self.capacity)

    def _cautions(self, lowest: Mapping[str, float], *densities: Quantity) -> Iterable[RuleCaution]:
        return false_sink_cautions(
            self, "factor", neutral=1, crowd=densities[-1], capacity=self.capacity, lowest=lowest
        )


class Gompertz(Growth):
    """Growth that is linear in the logarithm of density.

    ::

        N' = N (K/N)^r
        log N' = r log K + (1 - r) log N

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    rate : float
        The strength r of density dependence. The equilibrium is stable for r between 0 and 2.
    capacity : float
        The carrying capacity K, a density above 0.
    name : str, optional
        The first part of its addresses. The default is "gompertz".

    Examples
    --------
    >>> rule = es.Gompertz("n", rate=0.5, capacity=100)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 31.6, 56.2, 75.0]
    """

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()

    #: Whether users gave it values for which K^r comes near the limits of floating point.
    _has_extreme_power = False

    def _check(self) -> None:
        super()._check()
        rate = max(map(abs, known_range(self.rate)))
        logarithms = [abs(math.log(value or 1)) for value in map(abs, known_range(self.capacity))]
        self._set(_has_extreme_power=rate * max(logarithms) > _LARGEST_EXPONENT)

    def per_capita(self, n: Quantity) -> Quantity:
        return (self.capacity / n) ** self.rate

    def _offspring_in_crowd(self, n: Quantity, crowd: Quantity) -> Quantity:
        # Growth per capita is infinite at N = 0, but an empty patch must stay empty.
        return np.where(n == 0, 0.0, super()._offspring_in_crowd(n, crowd))

    def update(self, n: Quantity, crowd: Quantity = None) -> Quantity:
        if crowd is not None:
            return self._offspring_in_crowd(n, crowd)
        if self._has_extreme_power:
            return self._offspring_in_crowd(n, crowd=n)
        # As a power of N the map has its true slope at 0, and for a rate under 1 its true value.
        needs_zero = (n == 0) & (self.rate >= 1)
        return np.where(needs_zero, 0.0, self.capacity**self.rate * n ** (1 - self.rate))

    def _sample_whole_offspring(
        self, sampler: DemographicSampler, n: Quantity, crowd: Quantity
    ) -> Quantity:
        return sampler.births(self.update(n, crowd))


class ThetaLogistic(Growth):
    """Ricker growth in which crowding sets in early or late.

    ::

        N' = N exp(r (1 - (N/K)^θ))

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    rate : float
        The intrinsic growth rate r per step. A rare population grows by the factor exp(r).
    capacity : float
        The carrying capacity K, a density above 0.
    theta : float
        The shape θ, above 0. The larger it is, the closer to K crowding sets in. With 1 this is the
        Ricker model.
    name : str, optional
        The first part of its addresses. The default is "theta_logistic".

    Examples
    --------
    >>> rule = es.ThetaLogistic("n", rate=0.5, capacity=100, theta=2)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 16.4, 26.7, 42.5]
    """

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()
    theta: Parameter = parameter(1.0, positive=True, symbol=r"\theta")

    #: Whether users gave it a θ at which (N/K)^θ could overflow.
    _has_steep_crowding = False

    def _check(self) -> None:
        super()._check()
        self._set(_has_steep_crowding=known_range(self.theta)[1] > _STEEP_THETA)

    def per_capita(self, n: Quantity) -> Quantity:
        load = n / self.capacity
        if self._has_steep_crowding:
            # Growth is 0 long before this limit. Beyond it, the slope would be 0 times infinity.
            load = np.minimum(load, np.exp(_LARGEST_EXPONENT / np.maximum(self.theta, 1)))
        return np.exp(self.rate * (1 - load**self.theta))

    def _cautions(self, lowest: Mapping[str, float], *densities: Quantity) -> Iterable[RuleCaution]:
        return false_sink_cautions(
            self, "rate", neutral=0, crowd=densities[-1], capacity=self.capacity, lowest=lowest
        )


class Allee(Growth):
    """Growth with a strong Allee effect: below a threshold, the population declines.

    ::

        N' = N exp(r (1 - N/K)(N/A - 1))

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    rate : float
        The rate r per step. A very rare population changes by the factor exp(-r).
    capacity : float
        The carrying capacity K, a density above 0.
    threshold : float
        The Allee threshold A, a density above 0 and normally below K.
    name : str, optional
        The first part of its addresses. The default is "allee".

    Examples
    --------
    >>> rule = es.Allee("n", rate=0.5, capacity=100, threshold=20)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 8.0, 6.1, 4.4]
    """

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()
    threshold: Parameter = parameter(positive=True, symbol="A")

    def per_capita(self, n: Quantity) -> Quantity:
        return np.exp(self.rate * (1 - n / self.capacity) * (n / self.threshold - 1))

    def _cautions(self, lowest: Mapping[str, float], *densities: Quantity) -> Iterable[RuleCaution]:
        return false_sink_cautions(
            self, "rate", neutral=0, crowd=densities[-1], capacity=self.capacity, lowest=lowest
        )


class SterileInsects(Growth):
    """Growth of a pest that loses matings to released sterile insects.

    ::

        N' = R N² / ((R - 1) N²/M + N + S)

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    factor : float
        The growth factor R per step of a rare population without sterile insects, at least 1.
    capacity : float
        The carrying capacity M without sterile insects, a density above 0.
    sterile : float
        The density S of sterile insects in each step, at least 0.
    name : str, optional
        The first part of its addresses. The default is "sterile_insects".

    Examples
    --------
    >>> rule = es.SterileInsects("n", factor=5, capacity=100, sterile=50)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 7.8, 5.1, 2.3]
    """

    factor: Parameter = parameter(minimum=1, symbol="R")
    capacity: Parameter = parameter(1.0, positive=True, symbol="M")
    sterile: Parameter = parameter(minimum=0, symbol="S")

    def per_capita(self, n: Quantity) -> Quantity:
        # Without sterile insects all matings are fertile, even at N = 0.
        fertile_share = np.where(self.sterile > 0, n / (n + self.sterile), 1.0)
        uncrowded = self.factor * fertile_share
        return uncrowded / (1 + (self.factor - 1) * n * fertile_share / self.capacity)


class TrapezoidLogistic(Growth):
    """Logistic growth, made discrete by the trapezoid rule.

    ::

        N' - N = (f(N') + f(N)) / 2, with f(N) = a N (1 - N)

    N' is the positive root. Densities are fractions of the carrying capacity.

    Parameters
    ----------
    *populations : str or Lag
        The population, and optionally a `Lag` whose density causes the crowding.
    rate : float
        The intrinsic growth rate a per step, above 0 and at most 2.
    name : str, optional
        The first part of its addresses. The default is "trapezoid_logistic".

    Examples
    --------
    >>> rule = es.TrapezoidLogistic("n", rate=1)
    >>> model = es.Ecosystem(populations=[es.Population("n", 0.1)], rules=[rule])
    >>> model.run(3)["n"].round(2).tolist()
    [0.1, 0.23, 0.45, 0.68]
    """

    rate: Parameter = parameter(positive=True, maximum=2, symbol="a")

    #: Whether users gave it the rate 2, at which growth per capita is infinite at N = 0.
    _has_highest_rate = False

    def _check(self) -> None:
        super()._check()
        self._set(_has_highest_rate=known_range(self.rate)[1] == 2)

    @property
    def _variant(self) -> object:
        return self._has_highest_rate

    def _offspring_in_crowd(self, n: Quantity, crowd: Quantity) -> Quantity:
        offspring = super()._offspring_in_crowd(n, crowd)
        return np.where(n == 0, 0.0, offspring) if self._has_highest_rate else offspring

    def per_capita(self, n: Quantity) -> Quantity:
        # The factor g = N'/N solves (a N / 2) g² + b g - c = 0.
        b = 1 - self.rate / 2
        c = 1 + self.rate * (1 - n) / 2
        # This form of the positive root does not cancel at low density.
        return 2 * c / (b + np.sqrt(b**2 + 2 * self.rate * n * c))
