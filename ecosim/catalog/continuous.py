"""Continuous time. Each entry also takes `method` and `substeps`, as `RateRule` does."""

from __future__ import annotations

import math
from typing import Any

from ecosim.catalog.assembly import assemble
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.rates import LotkaVolterra, Malthus, Verhulst


def malthus_continuous(rate: Any = 0.15, *, step_size: float = 1.0, **options: Any) -> Ecosystem:
    """Exponential growth in continuous time (Malthus 1798).

    dN/dt = r N
    """
    return assemble({"n": 10}, [Malthus("n", rate=rate, step_size=step_size)], **options)


def verhulst(
    rate: Any = 0.5, capacity: Any = 1.0, *, step_size: float = 1.0, **options: Any
) -> Ecosystem:
    """Logistic growth in continuous time (Verhulst 1838).

    dN/dt = r N (1 - N/K)
    """
    rule = Verhulst("n", rate=rate, capacity=capacity, step_size=step_size)
    return assemble({"n": 0.1}, [rule], **options)


def lotka_volterra(
    growth: Any = 1.0,
    attack: Any = 0.1,
    death: Any = 0.5,
    conversion: Any = 0.02,
    *,
    step_size: float = 0.05,
    **options: Any,
) -> Ecosystem:
    """Predator and prey in continuous time (Lotka 1925; Volterra 1926).

    dx/dt = a x - b x y, dy/dt = -α y + β x y
    """
    rates = {"growth": growth, "attack": attack, "death": death, "conversion": conversion}
    start = {"prey": 30, "predator": 4}
    return assemble(start, [LotkaVolterra(*start, **rates, step_size=step_size)], **options)


def borer_wasp(*, step_size: float = 0.25, **options: Any) -> Ecosystem:
    """The sugarcane borer and the wasp that controls it, in days (Vilhena 2014).

    As `lotka_volterra`, with coefficients from field data: a = ln 5/58, b = (a + ln 2/15)/5000,
    α = -ln 0.05/2.5 and β = (α + ln 15/15)/2000.
    """
    growth, death = math.log(5) / 58, -math.log(0.05) / 2.5
    rule = LotkaVolterra(
        "borer",
        "wasp",
        growth=growth,
        attack=(growth + math.log(2) / 15) / 5000,
        death=death,
        conversion=(death + math.log(15) / 15) / 2000,
        step_size=step_size,
    )
    return assemble({"borer": 2000, "wasp": 5000}, [rule], **options)
