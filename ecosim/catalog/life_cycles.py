"""Stages and delays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ecosim.basics.errors import check_choice, check_count
from ecosim.basics.values import Range, as_number
from ecosim.catalog.assembly import assemble
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.matrices import as_matrix
from ecosim.parts.population import Lag
from ecosim.parts.rules.growth import Affine
from ecosim.parts.rules.life_cycles import AnnualPlants, Cicadas, Recurrence, SeedBank
from ecosim.parts.rules.projection import Projection


def fibonacci(**options: Any) -> Ecosystem:
    """Pairs of rabbits that breed from their second month (Fibonacci 1202).

    x' = x + x[t-1]
    """
    rule = Recurrence("pairs", Lag("pairs"), coefficients=[1, 1])
    return assemble({"pairs": 1}, [rule], **{"past": 0} | options)


def beehive(
    mortality: str = "fixed",
    *,
    workers: float = 10_000,
    emerging: float = 2000,
    first_day: int = 21,
    lifespan: int = 40,
    **options: Any,
) -> Ecosystem:
    """A new colony of bees, day by day (Minhos, Cara and Santos).

    From `first_day` on, `emerging` workers are added daily. With `mortality="fixed"` each lives for
    `lifespan` days, the first being of all ages; with "proportional", 1/`lifespan` die daily.
    """
    lifespan = check_count("lifespan", lifespan, 2)
    workers = as_number("workers", workers, Range(0))
    inflow = partial(
        _from_day, check_count("first_day", first_day), as_number("emerging", emerging)
    )
    if check_choice("mortality", mortality, ("fixed", "proportional")) == "proportional":
        rule = Affine("workers", factor=1 - 1 / lifespan, inflow=inflow)
        return assemble({"workers": workers}, [rule], **options)
    rules = [
        Affine("newborn", factor=0, inflow=inflow),
        Recurrence("workers", "newborn", Lag("newborn", lifespan - 1), coefficients=[1, 1, -1]),
    ]
    start = {"workers": workers, "newborn": workers / lifespan}
    # Subtracting the last cohort can leave a rounding error below zero.
    return assemble(start, rules, **{"negative": "clip"} | options)


def _from_day(day: int, amount: float, step: int) -> float:
    return amount if step + 1 >= day else 0.0


def annual_plants(
    fecundity: Any = 2.0,
    survival: Any = 0.8,
    germination: Any = 0.6,
    late_germination: Any = 0.3,
    **options: Any,
) -> Ecosystem:
    """Annual plants whose seeds sprout after one winter or two (Edelstein-Keshet 1988).

    p' = α σ γ p + β σ² (1 - α) γ p[t-1]
    """
    start = {"plants": 1000, "young_seeds": 0, "old_seeds": 0}
    rule = AnnualPlants(
        *start,
        fecundity=fecundity,
        survival=survival,
        germination=germination,
        late_germination=late_germination,
    )
    return assemble(start, [rule], **options)


def seed_bank(
    fecundity: Any = 8.0,
    survival: Any = 0.5,
    germination: Sequence[float] = (0.1, 0.1, 0.1, 0.1, 0.1),
    *,
    seeds: float = 10_000,
    **options: Any,
) -> Ecosystem:
    """Annual plants with seeds of many ages in the soil (Bald 1993).

    S₁' = γ Σ αᵢ Sᵢ, Sᵢ₊₁' = σⁱ (1 - α₁ - … - αᵢ) Sᵢ, plants = Σ αᵢ Sᵢ
    """
    classes = [f"seeds_{age + 1}" for age in range(np.size(germination))]
    rule = SeedBank(
        "plants", *classes, fecundity=fecundity, survival=survival, germination=germination
    )
    start = {"plants": rule.germination[0] * as_number("seeds", seeds)} | dict.fromkeys(classes, 0)
    return assemble(start | {classes[0]: seeds}, [rule], **options)


def leslie(
    matrix: Any = ((0, 1, 5), (0.3, 0, 0), (0, 0.5, 0)), *, fecundity: Any = None, **options: Any
) -> Ecosystem:
    """Any projection matrix of ages or stages (Leslie 1945).

    x' = L x

    `matrix` is nested lists, an array, a DataFrame whose columns name the stages, or a file.
    `fecundity` marks the births, as in `Projection`.
    """
    table = as_matrix(matrix)
    rule = Projection(*table, matrix=table, fecundity=fecundity)
    return assemble(dict.fromkeys(table, 10), [rule], **options)


def cicadas(
    lifespan: int = 13,
    *,
    survival: Any = 0.95,
    fecundity: Any = 10.0,
    capacity: Any = 10_000.0,
    predator_survival: Any = 0.95,
    conversion: Any = 0.042,
    **options: Any,
) -> Ecosystem:
    """Periodical cicadas, whose broods fall into step (Hoppensteadt and Keller 1976).

    Pₙ = R Pₙ₋₁ + A αᴸ Xₙ₋ₗ₋₁, Xₙ = min(β (αᴸ Xₙ₋ₗ - Pₙ)⁺, (K - Σⱼ αʲ Xₙ₋ⱼ)⁺)
    """
    start = {"brood": 100, "predators": 10}
    rule = Cicadas(
        *start,
        lifespan=lifespan,
        survival=survival,
        fecundity=fecundity,
        capacity=capacity,
        predator_survival=predator_survival,
        conversion=conversion,
    )
    return assemble(start, [rule], **options)
