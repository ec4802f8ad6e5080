"""Two species, and epidemics."""

from __future__ import annotations

from typing import Any

from ecosim.basics.values import as_numbers
from ecosim.catalog.assembly import assemble, by_population
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.communities import Epidemic, Interaction, Predation

_PAIR = ["u", "v"]


def predator_prey(
    growth: Any = 0.1, attack: Any = 0.01, conversion: Any = 0.002, death: Any = 0.1, **options: Any
) -> Ecosystem:
    """Predator and prey in discrete time, which spiral outward (Bald 1993).

    N' = N (1 + a - bP), P' = P (1 + cN - d)
    """
    start = {"prey": 55, "predator": 10}
    rule = Predation(*start, growth=growth, attack=attack, conversion=conversion, death=death)
    return assemble(start, [rule], **options)


def competition(
    rate: Any = 1.2, effect: Any = 2.5, self_limitation: Any = 1.0, **options: Any
) -> Ecosystem:
    """Two competitors with separate generations (Bald 1993).

    u' = r₁ u (1 - u - a₁ v), v' = r₂ v (1 - v - a₂ u)

    `rate` r, `effect` a and `self_limitation` (1, or 0 for none) are each one value or a pair.
    """
    (a1, a2), (own1, own2) = _pair("effect", effect), _pair("self_limitation", self_limitation)
    rule = Interaction(*_PAIR, rate=_pair("rate", rate), matrix=[[-own1, -a1], [-a2, -own2]])
    return assemble({"u": 0.06, "v": 0.04}, [rule], **options)


def mutualism(rate: Any = (0.4, 0.6), effect: Any = (0.2, 0.4), **options: Any) -> Ecosystem:
    """Two species that help each other (Bald 1993).

    u' = u + r₁ u (1 - u + a₁ v), v' = v + r₂ v (1 - v + a₂ u)

    `rate` r and `effect` a are each one value or a pair.
    """
    a1, a2 = _pair("effect", effect)
    rule = Interaction(*_PAIR, rate=_pair("rate", rate), matrix=[[-1, a1], [a2, -1]], survival=1)
    return assemble({"u": 0.5, "v": 0.5}, [rule], **options)


def epidemic(transmission: Any = 0.0005, recovery: Any = 0.2, **options: Any) -> Ecosystem:
    """An epidemic in a closed population (Kermack and McKendrick 1927).

    S' = S - new, I' = (1 - γ) I + new, R' = R + γ I, with new = min(S, β S I)
    """
    start = {"susceptible": 990, "infected": 10, "recovered": 0}
    return assemble(
        start, [Epidemic(*start, transmission=transmission, recovery=recovery)], **options
    )


def _pair(what: str, given: Any) -> list[Any]:
    values = by_population(what, given, _PAIR)
    return [as_numbers(f'{what} of "{name}"', values.get(name)) for name in _PAIR]
