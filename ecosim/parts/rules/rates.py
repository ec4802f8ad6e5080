"""Rate equations, advanced in steps of a chosen size."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from ecosim.parts.hints import Parameter
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import carrying_capacity, choice, count, parameter
from ecosim.parts.rules.growth import no_sink
from ecosim.parts.rules.keywords import RuleKeywords

#: The context in which a rate rule returns its rates, not the next densities.
RATES: Any = object()

# Each stage looks this far into the step along the slope of the one before, and has this weight.
_METHODS = {
    "euler": ((0, 1),),
    "heun": ((0, 1), (1, 1)),
    "rk4": ((0, 1), (0.5, 2), (0.5, 2), (1, 1)),
}


class RateRule(Rule, RuleKeywords):  # type: ignore[misc]
    """A differential equation. Subclass it like `PatchRule`, but define `rates` to return dN/dt.

    One generation covers the time `step_size`, in `substeps` steps of the `method` "rk4" (classical
    Runge-Kutta), "heun" or "euler".
    """

    step_size: Parameter = parameter(1.0, positive=True, symbol="h")
    method: Literal["rk4", "heun", "euler"] = choice("rk4", "heun", "euler")
    substeps: int = count(1)

    _formula: ClassVar[str] = "rates"
    if TYPE_CHECKING:
        rates: ClassVar[Callable[..., Any]]

    def _apply(self, context: Any, *densities: Any) -> Any:
        if context is RATES:
            return self.rates(*densities)
        changing = [i for i, each in enumerate(self.populations) if each in self._written]
        stages, h = _METHODS[self.method], self.step_size / self.substeps
        now = list(densities)
        for _ in range(self.substeps):
            slopes: Any = [0.0] * len(changing)
            total = slopes
            for reach, weight in stages:
                trial = [each * 1 for each in now]  # Copies, which `rates` may change in place.
                for i, slope in zip(changing, slopes, strict=True):
                    trial[i] = now[i] + reach * h * slope if reach else trial[i]
                slopes = super()._apply(context, *trial)
                if not (isinstance(slopes, tuple | list) or np.ndim(slopes) > np.ndim(now[0])):
                    slopes = [slopes]
                if len(slopes) != len(changing) or any(slope is None for slope in slopes):
                    return slopes  # The caller reports what is wrong with them.
                total = [sofar + weight * slope for sofar, slope in zip(total, slopes, strict=True)]
            for i, slope in zip(changing, total, strict=True):
                now[i] = now[i] + h / sum(weight for _, weight in stages) * slope
        return tuple(now[i] for i in changing)


class Malthus(RateRule):
    """dN/dt = r N, with `rate` r."""

    rate: Parameter = parameter(symbol="r")

    def rates(self, n: Any) -> Any:
        return self.rate * n


class Verhulst(RateRule):
    """dN/dt = r N (1 - N/K), with `rate` r and `capacity` K."""

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()

    def rates(self, n: Any) -> Any:
        return self.rate * n * (1 - n / self.capacity)

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return no_sink(self, "rate", 0, lowest, densities[-1])


class LotkaVolterra(RateRule):
    """dx/dt = a x - b x y, dy/dt = -α y + β x y.

    The fields are `growth` a, `attack` b, `death` α and `conversion` β.
    """

    growth: Parameter = parameter(symbol="a")
    attack: Parameter = parameter(minimum=0, symbol="b")
    death: Parameter = parameter(minimum=0, symbol=r"\alpha")
    conversion: Parameter = parameter(minimum=0, symbol=r"\beta")

    def rates(self, prey: Any, predator: Any) -> tuple[Any, Any]:
        return (
            prey * (self.growth - self.attack * predator),
            predator * (self.conversion * prey - self.death),
        )
