"""Populations, and references to their past."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import mesa
from numpy.typing import ArrayLike

from ecosim.basics.errors import ConfigurationError, check_choice, check_count, check_name
from ecosim.basics.values import Immutable, Range, as_number, as_numbers, brief
from ecosim.parts.hints import Densities


class Population(Immutable):
    """A species, stage or age class, with one density in each patch.

    Parameters
    ----------
    name : str
        The name by which rules refer to it. It is also its column in the model's series.
    initial : float, array_like or dict
        The density at step 0: one number for all patches, an array with one value for each patch,
        or `{patch: density}` with 0 in all other patches.
    extinction_threshold : float
        At the end of each step, a density under this value becomes 0.
    negative : {"raise", "clip", "allow"}
        What happens if a rule gives a negative density: a `SimulationError` is raised, the density
        becomes 0, or it is kept.
    past : float or list, optional
        The densities before step 0, which matter only to rules that read a `Lag`. Give one number
        for all earlier steps, or a list for the steps -1, -2 and so on. By default they equal
        `initial`.
    agents : type, optional
        A class of Mesa agents. The density is then their number in each patch. Rules can read it,
        but only the agents' own moves, births and deaths change it. Such a population takes no
        `initial` and no `extinction_threshold`.

    Examples
    --------
    >>> beetle = es.Population("beetle", initial={(0, 1): 8})
    >>> model = es.Ecosystem(populations=[beetle], rules=[], landscape=es.Lattice((2, 3)))
    >>> model.density("beetle").tolist()
    [[0.0, 8.0, 0.0], [0.0, 0.0, 0.0]]
    """

    name: str
    extinction_threshold: float
    negative: Literal["raise", "clip", "allow"]
    agents: type[mesa.Agent] | None = None
    _initial: Any
    _past: Any

    def __init__(
        self,
        name: str,
        initial: Densities = 0,
        *,
        extinction_threshold: float = 0,
        negative: Literal["raise", "clip", "allow"] = "raise",
        past: ArrayLike | Sequence[Densities] | None = None,
        agents: type[mesa.Agent] | None = None,
    ) -> None:
        label = f'Population("{check_name("The name of a population", name)}")'
        self._set(
            name=name,
            negative=check_choice(f"{label}: negative", negative, ("raise", "clip", "allow")),
            extinction_threshold=as_number(
                f"{label}: extinction_threshold", extinction_threshold, Range(0)
            ),
        )
        earlier = self._earlier(f"{label}: past", past)
        self._set(_initial=self._densities(f"{label}: initial", initial), _past=earlier)
        if agents is None:
            return
        if not (isinstance(agents, type) and issubclass(agents, mesa.Agent)):
            raise ConfigurationError(f"{label}: agents must be a class of agents, not {agents!r}.")
        if not isinstance(self._initial, float) or self._initial or extinction_threshold:
            raise ConfigurationError(
                f"{label} counts {agents.__name__} agents, so it takes no initial density and no "
                f"extinction_threshold. Make the agents, as with {agents.__name__}.create_agents."
            )
        self._set(agents=agents)

    @property
    def initial(self) -> Any:
        """The density at step 0: a number, an array, or a dict by patch."""
        return dict(self._initial) if isinstance(self._initial, dict) else self._initial

    @property
    def _range(self) -> Range:
        return Range() if self.negative == "allow" else Range(0)

    def _densities(self, what: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {
                patch: as_number(f"{what} in patch {patch!r}", density, self._range)
                for patch, density in given.items()
            }
        value = as_numbers(what, given)
        if isinstance(value, float):
            self._range.check(what, value)
        return value

    def _earlier(self, what: str, given: Any) -> Any:
        if isinstance(given, list | tuple) or getattr(given, "shape", None):
            return tuple(self._densities(what, each) for each in given)
        return None if given is None else as_number(what, given, self._range)

    def _at(self, steps_ago: int) -> Any:
        """The densities `steps_ago` steps before the start."""
        if steps_ago == 0 or self._past is None:
            return self._initial
        if not isinstance(self._past, tuple):
            return self._past
        if steps_ago > len(self._past):
            raise ConfigurationError(
                f'Population("{self.name}"): a rule looks {steps_ago} steps back, but past has '
                f"only {len(self._past)} values. Give one for each step, or one number for all."
            )
        return self._past[steps_ago - 1]

    def _starting_at(self, initial: Any, past: Any = None) -> Population:
        return Population(
            self.name,
            initial,
            extinction_threshold=self.extinction_threshold,
            negative=self.negative,
            past=past,
        )

    def __repr__(self) -> str:
        if self.agents:
            return f"Population({self.name!r}, agents={self.agents.__name__})"
        return f"Population({self.name!r}, initial={brief(self._initial)})"


class Lag(Immutable):
    """The density that a population had in the same patch some steps ago.

    Give it to a rule in place of a population's name. The rule reads it, and returns no new value
    for it. Lags are part of the model's state, so analyses take them into account. The densities
    before step 0 are the `past` of the `Population`.

    Parameters
    ----------
    population : str
        The name of the population.
    steps : int
        The delay, at least 1.

    Examples
    --------
    With delayed density dependence, the population overshoots its capacity.

    >>> rule = es.Ricker("moth", es.Lag("moth", 2), rate=0.5, capacity=100)
    >>> model = es.Ecosystem(populations=[es.Population("moth", 10)], rules=[rule])
    >>> round(float(model.run(20)["moth"].max()))
    154
    """

    population: str
    steps: int

    def __init__(self, population: str, steps: int = 1) -> None:
        self._set(
            population=check_name("The population of a Lag", population),
            steps=check_count(f'Lag("{population}"): steps', steps, 1),
        )

    def __str__(self) -> str:
        return f"{self.population}[t-{self.steps}]"

    def __repr__(self) -> str:
        return f"Lag({self.population!r}, {self.steps})"
