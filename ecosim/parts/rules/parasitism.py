"""One rule of parasitism, and the parts that can be exchanged in it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.parts.draws.luck import Luck
from ecosim.parts.hints import Parameter
from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.component import Component
from ecosim.parts.rules.fields import instance, parameter
from ecosim.parts.rules.growth import Growth
from ecosim.parts.rules.keywords import PartKeywords


class Escape(Component, PartKeywords):  # type: ignore[misc]
    """How a host's chance of escape falls with the attacks aP. Subclass it and define `hazard`."""

    def hazard(self, attacks: Any) -> Any:
        """Minus the logarithm of the chance of escape. For random search it is `attacks`."""
        raise NotImplementedError(f"{type(self).__name__} must define hazard(self, attacks).")


class NegativeBinomial(Escape):
    """Escape (1 + aP/k)^(-k): the smaller the `clumping` k, the more the attacks are clumped."""

    clumping: Parameter = parameter(positive=True, symbol="k")

    def hazard(self, attacks: Any) -> Any:
        return self.clumping * np.log1p(attacks / self.clumping)


class Interference(Escape):
    """Escape exp(-(aP)^s): with an `exponent` s under 1, parasitoids get in each other's way."""

    exponent: Parameter = parameter(positive=True, symbol="s")

    def hazard(self, attacks: Any) -> Any:
        return attacks**self.exponent


class Shelter(Component, PartKeywords):  # type: ignore[misc]
    """A refuge within each patch. Subclass it and define `hidden`."""

    def hidden(self, hosts: Any) -> Any:
        """How many of `hosts` no parasitoid can reach."""
        raise NotImplementedError(f"{type(self).__name__} must define hidden(self, hosts).")

    def _draw(self, luck: Luck, hosts: Any) -> Any:
        return luck.whole(self.hidden(1 * hosts))


class ProportionalRefuge(Shelter):
    """Only the fraction `exposed`, ε, of the hosts can be attacked."""

    exposed: Parameter = parameter(minimum=0, maximum=1, symbol=r"\varepsilon")

    def hidden(self, hosts: Any) -> Any:
        return (1 - self.exposed) * hosts

    def _draw(self, luck: Luck, hosts: Any) -> Any:
        return luck.binomial(hosts, self.hidden(1 * hosts) / np.maximum(hosts, 1))


class ConstantRefuge(Shelter):
    """Up to `protected` hosts, N₀, cannot be attacked."""

    protected: Parameter = parameter(minimum=0, symbol="N_0")

    def hidden(self, hosts: Any) -> Any:
        return np.minimum(hosts, self.protected)


class Parasitism(PatchRule):
    """N' = N exp(-aP), P' = c N (1 - exp(-aP)), with `attack` rate a and `conversion` c.

    `escape` replaces exp(-aP), and `shelter` keeps some hosts out of reach. `growth` multiplies the
    surviving hosts by a growth law whose crowding is that *before* parasitism. For crowding after
    it, list the growth law as the next rule instead. Its addresses are the same either way.
    """

    attack: Parameter = parameter(minimum=0, symbol="a")
    conversion: Parameter = parameter(1.0, minimum=0, symbol="c")
    escape: Escape | None = instance(Escape)
    shelter: Shelter | None = instance(Shelter)
    growth: Growth | None = instance(Growth)

    _chance = "which hosts are found (binomial), and from these the parasitoids as {}"

    @property
    def _factor(self) -> str | None:
        return f"{self.name}.conversion"

    def _check(self) -> None:
        if self.growth and self.growth.populations not in ((), self.populations[:1]):
            raise ConfigurationError(
                f"{self._title}: growth= acts on the host, so leave its populations out, "
                f"as in {type(self.growth).__name__}(...) with keywords only."
            )

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return self.growth._cautions(lowest, densities[0]) if self.growth else iter(())

    def update(self, host: Any, parasitoid: Any) -> tuple[Any, Any]:
        attacks = self.attack * parasitoid
        hazard = self.escape.hazard(attacks) if self.escape else attacks
        # Parts get copies, which they may change in place.
        hidden = self.shelter.hidden(1 * host) if self.shelter else None
        exposed = host if hidden is None else host - hidden
        survivors = exposed * np.exp(-hazard)
        if hidden is not None:
            survivors = hidden + survivors
        if self.growth:
            survivors = survivors * self.growth.per_capita(1 * host)
        # 1 - exp(-x) would round to zero in the troughs, and the parasitoid would die of rounding.
        return survivors, self.conversion * exposed * -np.expm1(-hazard)

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, Any]:
        host, parasitoid = densities
        attacks = self.attack * parasitoid
        hazard = self.escape.hazard(attacks) if self.escape else attacks
        exposed = host - self.shelter._draw(luck, host) if self.shelter else host
        found = luck.binomial(exposed, -np.expm1(-hazard))
        emerging = luck.survivors_or_births(found, self.conversion)
        if self.growth:
            return self.growth._offspring(luck, host - found, host), emerging
        return host - found, emerging
