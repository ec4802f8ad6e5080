"""Growth laws of a single population."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.parts.draws.luck import Luck
from ecosim.parts.hints import Parameter
from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.fields import as_truth, carrying_capacity, optional, parameter


def no_sink(
    rule: Any, key: str, neutral: float, lowest: Mapping[str, float], crowd: Any
) -> Iterator[tuple[Any, str]]:
    """Where the field `key` is under `neutral`, crowding has the wrong sign."""
    if lowest[f"{rule.name}.{key}"] < neutral:
        yield (
            (getattr(rule, key) < neutral) & (crowd > rule.capacity) & (rule.capacity > 0),
            f'The rule "{rule.name}" has a {key} under {neutral:g} and a density above its '
            "capacity. This form is no sink there: crowding helps, and the population grows. For "
            "a sink, use Exponential with a factor under 1.",
        )


class Growth(PatchRule):
    """N' = N g(N). Subclass it and define `per_capita`, which is g.

    Crowding can come from the past: `Ricker("moth", Lag("moth", 2))` is N' = N g(N two steps ago).
    Without a population, a growth law can serve as `Parasitism(growth=...)`.
    """

    _chance = "the next generation, as births (Poisson)"

    def per_capita(self, n: Any) -> Any:
        """The offspring of one individual at density `n`."""
        raise NotImplementedError(f"{type(self).__name__} must define per_capita(self, n).")

    def update(self, n: Any, crowd: Any = None) -> Any:
        # A copy, which per_capita may change in place.
        return n * self.per_capita(1 * (n if crowd is None else crowd))

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> Any:
        return self._offspring(luck, densities[0], densities[-1])

    def _offspring(self, luck: Luck, n: Any, crowd: Any) -> Any:
        return luck.births(n * self.per_capita(1 * crowd))

    def _check(self) -> None:
        if len(self._written) > 1:
            raise ConfigurationError(
                f"{self._title}: a growth law acts on one population. Give each its own rule."
            )


class Exponential(Growth):
    """N' = λ N, with `factor` λ.

    For whole individuals, a factor whose mean is at most 1 in all patches and seasons is their
    chance of survival. Otherwise it is the mean number of offspring that replace each. To choose
    yourself, give `births=True` or `False`.
    """

    factor: Parameter = parameter(minimum=0, symbol=r"\lambda")
    births: bool | None = optional(as_truth)

    _chance = "{}"

    @property
    def _factor(self) -> str | None:
        return f"{self.name}.factor"

    @property
    def _breeds(self) -> bool | None:
        return self.births

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> Any:
        return luck.survivors_or_births(densities[0], self.per_capita(1 * densities[-1]))

    def per_capita(self, n: Any) -> Any:
        return self.factor


class Logistic(Growth):
    """N' = r N (1 - N/K), with `rate` r and `capacity` K, the density that leaves no offspring."""

    rate: Parameter = parameter(minimum=0, symbol="r")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Any) -> Any:
        return self.rate * (1 - n / self.capacity)


class Ricker(Growth):
    """N' = N exp(r (1 - N/K)), with `rate` r and `capacity` K."""

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Any) -> Any:
        return np.exp(self.rate * (1 - n / self.capacity))

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return no_sink(self, "rate", 0, lowest, densities[-1])


class BevertonHolt(Growth):
    """N' = λ N / (1 + (λ - 1) N/K), with `factor` λ and `capacity` K."""

    factor: Parameter = parameter(minimum=0, symbol=r"\lambda")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Any) -> Any:
        return self.factor / (1 + (self.factor - 1) * n / self.capacity)

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return no_sink(self, "factor", 1, lowest, densities[-1])


class Gompertz(Growth):
    """N' = N (K/N)^r, with `rate` r and `capacity` K. So log N' = r log K + (1 - r) log N."""

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()

    def per_capita(self, n: Any) -> Any:
        return (self.capacity / n) ** self.rate

    def update(self, n: Any, crowd: Any = None) -> Any:
        # As a power of N it is 0 at 0, with its true slope there.
        if crowd is None:
            return np.where(
                (n == 0) & (self.rate >= 1), 0.0, self.capacity**self.rate * n ** (1 - self.rate)
            )
        return np.where(n == 0, 0.0, n * self.per_capita(crowd))

    def _offspring(self, luck: Luck, n: Any, crowd: Any) -> Any:
        return luck.births(self.update(n, crowd))


class ThetaLogistic(Growth):
    """N' = N exp(r (1 - (N/K)^θ)), with `rate` r, `capacity` K and `theta` θ."""

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()
    theta: Parameter = parameter(1.0, positive=True, symbol=r"\theta")

    def per_capita(self, n: Any) -> Any:
        return np.exp(self.rate * (1 - (n / self.capacity) ** self.theta))

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return no_sink(self, "rate", 0, lowest, densities[-1])


class Allee(Growth):
    """N' = N exp(r (1 - N/K)(N/A - 1)), with `rate` r, `capacity` K and `threshold` A."""

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()
    threshold: Parameter = parameter(positive=True, symbol="A")

    def per_capita(self, n: Any) -> Any:
        return np.exp(self.rate * (1 - n / self.capacity) * (n / self.threshold - 1))

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return no_sink(self, "rate", 0, lowest, densities[-1])


class SterileInsects(Growth):
    """N' = R N² / ((R - 1) N²/M + N + S), with `factor` R, `capacity` M and `sterile` insects S."""

    factor: Parameter = parameter(minimum=1, symbol="R")
    capacity: Parameter = parameter(1.0, positive=True, symbol="M")
    sterile: Parameter = parameter(minimum=0, symbol="S")

    def per_capita(self, n: Any) -> Any:
        # The share of matings that are fertile. Without sterile insects it is 1 even at N = 0.
        fertile = np.where(self.sterile > 0, n / (n + self.sterile), 1.0)
        return self.factor * fertile / (1 + (self.factor - 1) * n * fertile / self.capacity)


class TrapezoidLogistic(Growth):
    """N' - N = (f(N') + f(N)) / 2 with f = a N (1 - N) and `rate` a; the positive root."""

    rate: Parameter = parameter(positive=True, maximum=2, symbol="a")

    def per_capita(self, n: Any) -> Any:
        linear = 1 - self.rate / 2
        gain = 1 + self.rate * (1 - n) / 2
        # This form of the quadratic's root does not cancel at low density.
        return 2 * gain / (linear + np.sqrt(linear**2 + 2 * self.rate * n * gain))


class Affine(PatchRule):
    """y' = α y + β, with `factor` α and `inflow` β: survival with immigration or harvest."""

    factor: Parameter = parameter(1.0, symbol=r"\alpha")
    inflow: Parameter = parameter(0.0, symbol=r"\beta")

    _chance = "{} and arrivals (Poisson)"
    _has_survivors = True

    @property
    def _factor(self) -> str | None:
        return f"{self.name}.factor"

    def update(self, y: Any) -> Any:
        return self.factor * y + self.inflow

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> Any:
        kept = luck.survivors_or_births(densities[0], self.factor)
        arrivals = luck.births(np.maximum(self.inflow, 0.0))
        return kept + arrivals - luck.whole(np.maximum(-self.inflow, 0.0))
