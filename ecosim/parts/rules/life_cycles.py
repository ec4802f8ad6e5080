"""Stages, ages and delays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.parts.population import Lag
from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.fields import count, parameter, weighted_sum


class Projection(PatchRule):
    """x' = L x. `matrix[i][j]` is what one individual of stage j adds to stage i."""

    matrix: Any = parameter(axes=2, minimum=0, symbol="L")

    def _check(self) -> None:
        self._require_size("matrix", len(self.populations))

    def update(self, *stages: Any) -> tuple[Any, ...]:
        return tuple(weighted_sum(row, stages) for row in self.matrix)


class Recurrence(PatchRule):
    """x' = Σ cₖ termₖ + `inflow`, with one of the `coefficients` for each population or lag named.

    Only the first population changes: `Recurrence("x", Lag("x"), coefficients=[1, 1])`.
    """

    coefficients: Any = parameter(axes=1, symbol="c")
    inflow: float = parameter(0.0, symbol="b")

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

    fecundity: float = parameter(minimum=0, symbol=r"\gamma")
    survival: float = parameter(minimum=0, maximum=1, symbol=r"\sigma")
    germination: float = parameter(minimum=0, maximum=1, symbol=r"\alpha")
    late_germination: float = parameter(minimum=0, maximum=1, symbol=r"\beta")

    def update(self, plants: Any, young_seeds: Any, old_seeds: Any) -> tuple[Any, Any, Any]:
        young = self.survival * self.fecundity * plants
        old = self.survival * (1 - self.germination) * young_seeds
        return self.germination * young + self.late_germination * old, young, old


class SeedBank(PatchRule):
    """S₁' = γ Σ αᵢ Sᵢ, Sᵢ₊₁' = σⁱ (1 - α₁ - … - αᵢ) Sᵢ, and plants Σ αᵢ Sᵢ.

    Name the plants, then the seed classes from young to old. `germination` is the list of the αᵢ,
    `fecundity` is γ, and `survival` is σ.
    """

    fecundity: float = parameter(minimum=0, symbol=r"\gamma")
    survival: float = parameter(minimum=0, maximum=1, symbol=r"\sigma")
    germination: Any = parameter(axes=1, minimum=0, maximum=1, symbol=r"\alpha")

    def _check(self) -> None:
        self._require_size("germination", len(self.populations) - 1)

    def update(self, plants: Any, *seeds: Any) -> tuple[Any, ...]:
        classes, dormant = [self.fecundity * weighted_sum(self.germination, seeds)], 1
        for age, (rate, waiting) in enumerate(zip(self.germination, seeds[:-1], strict=False), 1):
            dormant = dormant - rate
            classes.append(self.survival**age * dormant * waiting)
        return weighted_sum(self.germination, classes), *classes


class Cicadas(PatchRule):
    """Pₙ = R Pₙ₋₁ + A αᴸ Xₙ₋ₗ₋₁ and Xₙ = min(β (αᴸ Xₙ₋ₗ - Pₙ)⁺, (K - Σⱼ αʲ Xₙ₋ⱼ)⁺), j = 1 to L - 1.

    X is each year's brood of nymphs, and P their predators. The fields are `lifespan` L, `survival`
    α, `fecundity` β, `capacity` K, `predator_survival` R and `conversion` A.
    """

    lifespan: int = count(13)
    survival: float = parameter(minimum=0, maximum=1, symbol=r"\alpha")
    fecundity: float = parameter(minimum=0, symbol=r"\beta")
    capacity: float = parameter(minimum=0, symbol="K")
    predator_survival: float = parameter(minimum=0, maximum=1, symbol="R")
    conversion: float = parameter(minimum=0, symbol="A")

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
