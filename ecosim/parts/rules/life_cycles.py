"""Seed banks, broods and delays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.parts.draws.luck import Luck
from ecosim.parts.hints import Entries, Parameter
from ecosim.parts.population import Lag
from ecosim.parts.rules import projection
from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.fields import count, parameter, weighted_sum


class Recurrence(PatchRule):
    """x' = Σ cₖ termₖ + `inflow`, with one of the `coefficients` for each population or lag named.

    Only the first population changes: `Recurrence("x", Lag("x"), coefficients=[1, 1])`.
    """

    coefficients: Entries = parameter(axes=1, symbol="c")
    inflow: Parameter = parameter(0.0, symbol="b")

    @property
    def _subjects(self) -> tuple[str, ...]:
        return super()._subjects[:1]

    def _check(self) -> None:
        self._require_size("coefficients", len(self.populations))

    def update(self, *terms: Any) -> Any:
        return weighted_sum(self.coefficients, terms) + self.inflow


class AnnualPlants(PatchRule):
    """p' = α S₁' + β S₂', where S₁' = σ γ p and S₂' = σ (1 - α) S₁ are the seeds of each age.

    A plant sets `fecundity` γ seeds, of which the share `survival` σ outlives each winter. They
    sprout at the rate `germination` α after one winter, and `late_germination` β after two.
    """

    fecundity: Parameter = parameter(minimum=0, symbol=r"\gamma")
    survival: Parameter = parameter(minimum=0, maximum=1, symbol=r"\sigma")
    germination: Parameter = parameter(minimum=0, maximum=1, symbol=r"\alpha")
    late_germination: Parameter = parameter(minimum=0, maximum=1, symbol=r"\beta")

    _chance = "new seeds (Poisson), and which seeds wait and which sprout (separate binomials)"
    _has_survivors = True

    def update(self, plants: Any, young_seeds: Any, old_seeds: Any) -> tuple[Any, Any, Any]:
        young = self.survival * self.fecundity * plants
        old = self.survival * (1 - self.germination) * young_seeds
        return self.germination * young + self.late_germination * old, young, old

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, Any, Any]:
        young = luck.births(self.survival * self.fecundity * densities[0])
        old = luck.binomial(densities[1], self.survival * (1 - self.germination))
        early, late = (
            luck.binomial(young, self.germination),
            luck.binomial(old, self.late_germination),
        )
        return early + late, young, old


class SeedBank(PatchRule):
    """S₁' = γ Σ αᵢ Sᵢ, Sᵢ₊₁' = σⁱ (1 - α₁ - … - αᵢ) Sᵢ, and plants Σ αᵢ Sᵢ.

    Name the plants, then the seed classes from young to old. `germination` is the list of the αᵢ,
    `fecundity` is γ, and `survival` is σ.
    """

    fecundity: Parameter = parameter(minimum=0, symbol=r"\gamma")
    survival: Parameter = parameter(minimum=0, maximum=1, symbol=r"\sigma")
    germination: Entries = parameter(axes=1, minimum=0, maximum=1, symbol=r"\alpha")

    _chance = AnnualPlants._chance
    _has_survivors = True

    def _check(self) -> None:
        self._require_size("germination", len(self.populations) - 1)

    def update(self, plants: Any, *seeds: Any) -> tuple[Any, ...]:
        classes = [self.fecundity * weighted_sum(self.germination, seeds)]
        classes += [share * waiting for waiting, share in self._waiting(seeds)]
        return weighted_sum(self.germination, classes), *classes

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, ...]:
        seeds = densities[1:]
        classes = [luck.births(self.fecundity * weighted_sum(self.germination, seeds))]
        classes += [luck.binomial(*each) for each in self._waiting(seeds)]
        return sum(map(luck.binomial, classes, self.germination)), *classes

    def _waiting(self, seeds: tuple[Any, ...]) -> list[tuple[Any, Any]]:
        """Each class but the oldest, and the share of it that enters the next."""
        found, dormant = [], 1
        for age, (rate, waiting) in enumerate(zip(self.germination, seeds[:-1], strict=False), 1):
            dormant = dormant - rate
            found.append((waiting, self.survival**age * dormant))
        return found


class Cicadas(PatchRule):
    """Pₙ = R Pₙ₋₁ + A αᴸ Xₙ₋ₗ₋₁ and Xₙ = min(β (αᴸ Xₙ₋ₗ - Pₙ)⁺, (K - Σⱼ αʲ Xₙ₋ⱼ)⁺), j = 1 to L - 1.

    X is each year's brood of nymphs, and P their predators. The fields are `lifespan` L, `survival`
    α, `fecundity` β, `capacity` K, `predator_survival` R and `conversion` A.
    """

    lifespan: int = count(13)
    survival: Parameter = parameter(minimum=0, maximum=1, symbol=r"\alpha")
    fecundity: Parameter = parameter(minimum=0, symbol=r"\beta")
    capacity: Parameter = parameter(minimum=0, symbol="K")
    predator_survival: Parameter = parameter(minimum=0, maximum=1, symbol="R")
    conversion: Parameter = parameter(minimum=0, symbol="A")

    _chance = "each brood (Poisson), and the predators' survivors (binomial) and births (Poisson)"

    @property
    def populations(self) -> tuple[str | Lag, ...]:
        past = (Lag(self._written[0], steps + 1) for steps in range(self.lifespan))
        return (*self._populations, *past)

    def _check(self) -> None:
        if not len(self._populations) == len(self._written) == 2:
            raise ConfigurationError(f"{self._title} must name the brood and its predators.")

    def update(self, brood: Any, predators: Any, *past: Any) -> tuple[Any, Any]:
        *underground, emerging, emerged = brood, *past
        matured = self.survival**self.lifespan
        predators = self.predator_survival * predators + self.conversion * matured * emerged
        alive = [self.survival ** (age + 1) for age in range(len(underground))]
        room = np.maximum(self.capacity - weighted_sum(alive, underground), 0)
        eggs = self.fecundity * np.maximum(matured * emerging - predators, 0)
        return np.minimum(eggs, room), predators

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, Any]:
        brood, predators = self.update(*densities)
        born = np.maximum(predators - self.predator_survival * densities[1], 0)
        survivors = luck.binomial(densities[1], self.predator_survival)
        return luck.births(brood), survivors + luck.births(born)


def __getattr__(name: str) -> Any:
    """Older pickles look for this rule here."""
    if name != "Projection":
        raise AttributeError(name)
    return projection.Projection
