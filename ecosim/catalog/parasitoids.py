"""Host and parasitoid in one patch: one rule, with different parts."""

from __future__ import annotations

from typing import Any

from ecosim.basics.errors import check_choice
from ecosim.catalog.assembly import assemble
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.growth import Exponential, Ricker
from ecosim.parts.rules.parasitism import (
    ConstantRefuge,
    Interference,
    NegativeBinomial,
    Parasitism,
    ProportionalRefuge,
)

_PAIR = ("host", "parasitoid")


def nicholson_bailey(
    factor: Any = 2.0, attack: Any = 0.068, conversion: Any = 1.0, **options: Any
) -> Ecosystem:
    """Random search, which gives ever wider oscillations (Nicholson and Bailey 1935).

    N' = λ N exp(-aP), P' = c N (1 - exp(-aP))
    """
    return _model(factor, Parasitism(*_PAIR, attack=attack, conversion=conversion), options)


def beddington(
    rate: Any = 0.5,
    capacity: Any = 14.47,
    attack: Any = 0.2,
    conversion: Any = 1.0,
    *,
    crowding: str = "before",
    **options: Any,
) -> Ecosystem:
    """A parasitoid on a host that limits itself (Beddington, Free and Lawton 1975).

    N' = N exp(r (1 - N/K) - aP), P' = c N (1 - exp(-aP))

    `crowding` says whether the host feels its density "before" or "after" parasitism.
    """
    growth = Ricker("host", rate=rate, capacity=capacity)
    before = check_choice("crowding", crowding, ("before", "after")) == "before"
    rule = Parasitism(
        *_PAIR, attack=attack, conversion=conversion, growth=growth if before else None
    )
    return assemble({"host": 12, "parasitoid": 2}, [rule] if before else [rule, growth], **options)


def interference(
    factor: Any = 3.5,
    attack: Any = 0.2,
    conversion: Any = 1.0,
    exponent: Any = 0.35,
    **options: Any,
) -> Ecosystem:
    """Parasitoids that hinder one another's search (Hassell and Varley 1969).

    N' = λ N exp(-(aP)^s), P' = c N (1 - exp(-(aP)^s))
    """
    escape = Interference(exponent=exponent)
    rule = Parasitism(*_PAIR, attack=attack, conversion=conversion, escape=escape)
    return _model(factor, rule, options)


def proportional_refuge(
    factor: Any = 1.3,
    attack: Any = 0.068,
    conversion: Any = 1.0,
    exposed: Any = 0.35,
    **options: Any,
) -> Ecosystem:
    """A fixed share of the hosts is out of reach (Hassell and May 1973).

    N' = λ N (1 - ε + ε exp(-aP)), P' = c ε N (1 - exp(-aP))
    """
    shelter = ProportionalRefuge(exposed=exposed)
    rule = Parasitism(*_PAIR, attack=attack, conversion=conversion, shelter=shelter)
    return _model(factor, rule, options)


def constant_refuge(
    factor: Any = 2.0,
    attack: Any = 0.068,
    conversion: Any = 1.0,
    protected: Any = 10.0,
    **options: Any,
) -> Ecosystem:
    """A fixed number of hosts is out of reach (Hassell and May 1973).

    As `proportional_refuge`, with ε = max(0, 1 - N₀/N)
    """
    shelter = ConstantRefuge(protected=protected)
    rule = Parasitism(*_PAIR, attack=attack, conversion=conversion, shelter=shelter)
    return _model(factor, rule, options)


def negative_binomial(
    factor: Any = 2.0,
    attack: Any = 0.068,
    conversion: Any = 1.0,
    clumping: Any = 0.5,
    **options: Any,
) -> Ecosystem:
    """Attacks that are clumped on some hosts (May 1978).

    N' = λ N f, P' = c N (1 - f), with f = (1 + aP/k)^(-k)
    """
    escape = NegativeBinomial(clumping=clumping)
    rule = Parasitism(*_PAIR, attack=attack, conversion=conversion, escape=escape)
    return _model(factor, rule, options)


def _model(factor: Any, parasitism: Parasitism, options: dict[str, Any]) -> Ecosystem:
    rules = [parasitism, Exponential("host", factor=factor)]
    return assemble({"host": 25, "parasitoid": 10}, rules, **options)
