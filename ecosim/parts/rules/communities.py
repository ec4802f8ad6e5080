"""Species that eat, hinder, help or infect one another."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.parts.draws.luck import Luck
from ecosim.parts.hints import Entries, Parameter
from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.fields import parameter, weighted_sum


class Interaction(PatchRule):
    """Nᵢ' = Nᵢ (s + rᵢ (1 + Σⱼ Aᵢⱼ Nⱼ)), for any number of species.

    `rate` is the list of the rᵢ. `matrix[i][j]` is the effect of species j on species i: negative
    for competition and self-limitation, positive for help. `survival` s is the share of adults that
    live on: 0 for separate generations, 1 for overlapping ones.
    """

    rate: Entries = parameter(axes=1, symbol="r")
    matrix: Entries = parameter(axes=2, symbol="A")
    survival: Parameter = parameter(0.0, minimum=0, maximum=1, symbol="s")

    _chance = "survivors (binomial) and births (Poisson)"

    def _check(self) -> None:
        self._require_size("rate", len(self.populations))
        self._require_size("matrix", len(self.populations))

    def update(self, *densities: Any) -> tuple[Any, ...]:
        return tuple(n * factor for n, factor in self._factors(densities))

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, ...]:
        return tuple(luck.turnover(*each, self.survival) for each in self._factors(densities))

    def _factors(self, densities: tuple[Any, ...]) -> list[tuple[Any, Any]]:
        return [
            (n, self.survival + rate * (1 + weighted_sum(effects, densities)))
            for n, rate, effects in zip(densities, self.rate, self.matrix, strict=True)
        ]


class Predation(PatchRule):
    """N' = N (1 + a - b P), P' = P (1 + c N - d).

    The fields are `growth` a, `attack` b, `conversion` c and `death` d.
    """

    growth: Parameter = parameter(symbol="a")
    attack: Parameter = parameter(minimum=0, symbol="b")
    conversion: Parameter = parameter(minimum=0, symbol="c")
    death: Parameter = parameter(minimum=0, symbol="d")

    _chance = "who is not eaten or does not die (binomial), and births (Poisson)"
    _has_survivors = True

    def update(self, prey: Any, predator: Any) -> tuple[Any, Any]:
        return (
            prey * (1 + self.growth - self.attack * predator),
            predator * (1 + self.conversion * prey - self.death),
        )

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, Any]:
        prey, predator = densities
        uneaten, alive = 1 - self.attack * predator, 1 - self.death
        return (
            luck.turnover(prey, uneaten + self.growth, uneaten),
            luck.turnover(predator, alive + self.conversion * prey, alive),
        )


class Epidemic(PatchRule):
    """S' = S - new, I' = (1 - γ) I + new, R' = R + γ I, where new = min(S, β S I).

    β is the `transmission` and γ the `recovery`.
    """

    transmission: Parameter = parameter(minimum=0, symbol=r"\beta")
    recovery: Parameter = parameter(minimum=0, maximum=1, symbol=r"\gamma")

    _chance = "who is infected and who recovers (binomial)"
    _has_survivors = True

    def update(self, susceptible: Any, infected: Any, recovered: Any) -> tuple[Any, Any, Any]:
        new = susceptible * np.minimum(self.transmission * infected, 1)
        return (
            susceptible - new,
            (1 - self.recovery) * infected + new,
            recovered + self.recovery * infected,
        )

    def _draw(self, luck: Luck, context: Any, *densities: Any) -> tuple[Any, Any, Any]:
        susceptible, infected, recovered = densities
        new = luck.binomial(susceptible, np.minimum(self.transmission * infected, 1))
        healed = luck.binomial(infected, self.recovery)
        return susceptible - new, infected - healed + new, recovered + healed
