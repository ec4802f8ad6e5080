"""One population, named "n"."""

from __future__ import annotations

from typing import Any

from ecosim.basics.errors import check_count
from ecosim.catalog.assembly import assemble
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.population import Lag
from ecosim.parts.rules import growth


def malthus(factor: Any = 1.1, **options: Any) -> Ecosystem:
    """Geometric growth (Malthus 1798).

    N' = λ N
    """
    return assemble({"n": 10}, [growth.Exponential("n", factor=factor)], **options)


def affine(factor: Any = 0.5, inflow: Any = 1.0, **options: Any) -> Ecosystem:
    """Survival with a constant inflow or harvest; values may be negative (Bald 1993).

    y' = α y + β
    """
    rule = growth.Affine("n", factor=factor, inflow=inflow)
    return assemble({"n": 10}, [rule], **{"negative": "allow"} | options)


def logistic(rate: Any = 3.2, capacity: Any = 1.0, **options: Any) -> Ecosystem:
    """The logistic map, and its road to chaos (May 1976).

    x' = r x (1 - x/K)
    """
    return assemble({"n": 0.1}, [growth.Logistic("n", rate=rate, capacity=capacity)], **options)


def ricker(rate: Any = 2.2, capacity: Any = 1.0, **options: Any) -> Ecosystem:
    """Scramble competition (Ricker 1954).

    N' = N exp(r (1 - N/K))
    """
    return assemble({"n": 0.1}, [growth.Ricker("n", rate=rate, capacity=capacity)], **options)


def beverton_holt(factor: Any = 2.0, capacity: Any = 1.0, **options: Any) -> Ecosystem:
    """Contest competition (Beverton and Holt 1957).

    N' = λ N / (1 + (λ - 1) N/K)
    """
    rule = growth.BevertonHolt("n", factor=factor, capacity=capacity)
    return assemble({"n": 0.1}, [rule], **options)


def gompertz(rate: Any = 0.5, capacity: Any = 1.0, **options: Any) -> Ecosystem:
    """Crowding that is linear in the logarithm of density (Dennis and others 2006).

    N' = N (K/N)^r
    """
    return assemble({"n": 0.1}, [growth.Gompertz("n", rate=rate, capacity=capacity)], **options)


def theta_logistic(
    rate: Any = 0.5, capacity: Any = 1.0, theta: Any = 2.0, **options: Any
) -> Ecosystem:
    """Crowding that sets in early or late (Gilpin and Ayala 1973).

    N' = N exp(r (1 - (N/K)^θ))
    """
    rule = growth.ThetaLogistic("n", rate=rate, capacity=capacity, theta=theta)
    return assemble({"n": 0.1}, [rule], **options)


def delayed_ricker(rate: Any = 0.8, lag: int = 1, capacity: Any = 1.0, **options: Any) -> Ecosystem:
    """Crowding that is felt some generations later (Levin and May 1976).

    N' = N exp(r (1 - N[t-T]/K))
    """
    past = [Lag("n", lag)] if check_count("lag", lag) else []
    rule = growth.Ricker("n", *past, rate=rate, capacity=capacity)
    return assemble({"n": 0.1}, [rule], **options)


def trapezoid_logistic(rate: Any = 0.5, **options: Any) -> Ecosystem:
    """Logistic growth by the trapezoid rule, which never bifurcates (Bald 1993).

    N' - N = (f(N') + f(N)) / 2, with f = a N (1 - N)
    """
    return assemble({"n": 0.1}, [growth.TrapezoidLogistic("n", rate=rate)], **options)


def sterile_insects(
    factor: Any = 5.0, capacity: Any = 2.0, sterile: Any = 1.0, **options: Any
) -> Ecosystem:
    """Pest control by releasing sterile insects (Knipling 1955).

    N' = R N² / ((R - 1) N²/M + N + S)
    """
    rule = growth.SterileInsects("n", factor=factor, capacity=capacity, sterile=sterile)
    return assemble({"n": 1}, [rule], **options)


def allee(rate: Any = 0.2, capacity: Any = 1.0, threshold: Any = 0.2, **options: Any) -> Ecosystem:
    """A population that dies out below a threshold (Allee 1931).

    N' = N exp(r (1 - N/K)(N/A - 1))
    """
    rule = growth.Allee("n", rate=rate, capacity=capacity, threshold=threshold)
    return assemble({"n": 0.3}, [rule], **options)
