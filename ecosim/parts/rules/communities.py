"""Species that eat, hinder, help or infect one another."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.parts.rules.base import PatchRule
from ecosim.parts.rules.fields import parameter, weighted_sum


class Interaction(PatchRule):
    """Nᵢ' = Nᵢ (s + rᵢ (1 + Σⱼ Aᵢⱼ Nⱼ)), for any number of species.

    `rate` is the list of the rᵢ. `matrix[i][j]` is the effect of species j on species i: negative
    for competition and self-limitation, positive for help. `survival` s is the share of adults that
    live on: 0 for separate generations, 1 for overlapping ones.
    """

    rate: Any = parameter(axes=1, symbol="r")
    matrix: Any = parameter(axes=2, symbol="A")
    survival: float = parameter(0.0, minimum=0, maximum=1, symbol="s")

    def _check(self) -> None:
        self._require_size("rate", len(self.populations))
        self._require_size("matrix", len(self.populations))

    def update(self, *densities: Any) -> tuple[Any, ...]:
        return tuple(
            n * (self.survival + rate * (1 + weighted_sum(effects, densities)))
            for n, rate, effects in zip(densities, self.rate, self.matrix, strict=True)
        )


class Predation(PatchRule):
    """N' = N (1 + a - b P), P' = P (1 + c N - d).

    The fields are `growth` a, `attack` b, `conversion` c and `death` d.
    """

    growth: float = parameter(symbol="a")
    attack: float = parameter(minimum=0, symbol="b")
    conversion: float = parameter(minimum=0, symbol="c")
    death: float = parameter(minimum=0, symbol="d")

    def update(self, prey: Any, predator: Any) -> tuple[Any, Any]:
        return (
            prey * (1 + self.growth - self.attack * predator),
            predator * (1 + self.conversion * prey - self.death),
        )


class Epidemic(PatchRule):
    """S' = S - new, I' = (1 - γ) I + new, R' = R + γ I, where new = min(S, β S I).

    β is the `transmission` and γ the `recovery`.
    """

    transmission: float = parameter(minimum=0, symbol=r"\beta")
    recovery: float = parameter(minimum=0, maximum=1, symbol=r"\gamma")

    def update(self, susceptible: Any, infected: Any, recovered: Any) -> tuple[Any, Any, Any]:
        new = susceptible * np.minimum(self.transmission * infected, 1)
        return (
            susceptible - new,
            (1 - self.recovery) * infected + new,
            recovered + self.recovery * infected,
        )
