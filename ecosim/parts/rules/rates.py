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
    """A differential equation that acts within each patch. Subclass it to write one of your own.

    Write it like a `PatchRule`, but define `rates` in place of `update`. It returns dN/dt for each
    population, as a tuple if there are several.

    Parameters
    ----------
    *populations : str or Lag
        What `rates` receives, in the order of its arguments. It returns nothing for a `Lag`.
    step_size : float
        The time that one step of the model covers, above 0.
    method : {"rk4", "heun", "euler"}
        The method of integration: classical Runge-Kutta of order 4, Heun's of order 2, or Euler's
        of order 1.
    substeps : int
        Into how many equal parts each step is divided, at least 1. Raise it until the results stop
        changing.
    name : str, optional
        The first part of its parameters' addresses. The default is the name of the class in lower
        case, with underscores between words. Two rules of one class need different names.

    Examples
    --------
    >>> class Decay(es.RateRule):
    ...     death: float = 0.5
    ...
    ...     def rates(self, n):
    ...         return -self.death * n
    >>> rule = Decay("n", substeps=4)
    >>> model = es.Ecosystem(populations=[es.Population("n", 100)], rules=[rule])
    >>> model.run(2)["n"].round(1).tolist()
    [100.0, 60.7, 36.8]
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
    """Exponential growth in continuous time.

    ::

        dN/dt = r N

    Parameters
    ----------
    *populations : str
        The one population that changes.
    step_size, method, substeps
        The time that one step covers, and how it is integrated. See `RateRule`.
    rate : float
        The intrinsic growth rate r, per unit of time.
    name : str, optional
        The first part of its addresses. The default is "malthus".

    Examples
    --------
    >>> rule = es.Malthus("n", rate=0.1)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 11.1, 12.2, 13.5]
    """

    rate: Parameter = parameter(symbol="r")

    def rates(self, n: Any) -> Any:
        return self.rate * n


class Verhulst(RateRule):
    """Logistic growth in continuous time.

    ::

        dN/dt = r N (1 - N/K)

    Parameters
    ----------
    *populations : str
        The one population that changes.
    step_size, method, substeps
        The time that one step covers, and how it is integrated. See `RateRule`.
    rate : float
        The intrinsic growth rate r, per unit of time.
    capacity : float
        The carrying capacity K, a density above 0. Some patches can have 0, as in a `Growth` law.
    name : str, optional
        The first part of its addresses. The default is "verhulst".

    Examples
    --------
    >>> rule = es.Verhulst("n", rate=0.5, capacity=100)
    >>> model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule])
    >>> model.run(3)["n"].round(1).tolist()
    [10.0, 15.5, 23.2, 33.2]
    """

    rate: Parameter = parameter(symbol="r")
    capacity: Parameter = carrying_capacity()

    def rates(self, n: Any) -> Any:
        return self.rate * n * (1 - n / self.capacity)

    def _cautions(self, lowest: Mapping[str, float], *densities: Any) -> Iterator[tuple[Any, str]]:
        return no_sink(self, "rate", 0, lowest, densities[-1])


class LotkaVolterra(RateRule):
    """Predator and prey in continuous time.

    ::

        dx/dt = a x - b x y
        dy/dt = -α y + β x y

    Parameters
    ----------
    *populations : str
        The prey x, then the predator y.
    step_size, method, substeps
        The time that one step covers, and how it is integrated. See `RateRule`.
    growth : float
        The growth rate a of the prey without predators, per unit of time.
    attack : float
        The attack rate b, per unit of predator density and of time, at least 0.
    death : float
        The death rate α of the predators, per unit of time, at least 0.
    conversion : float
        The birth rate β of the predators, per unit of prey density and of time, at least 0.
    name : str, optional
        The first part of its addresses. The default is "lotka_volterra".

    Examples
    --------
    >>> rule = es.LotkaVolterra("x", "y", growth=1, attack=0.1, death=0.5, conversion=0.02)
    >>> populations = [es.Population("x", 30), es.Population("y", 4)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'x': 51.9, 'y': 5.5}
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
