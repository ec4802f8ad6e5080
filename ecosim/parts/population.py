"""Populations, and references to their past."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import mesa

from ecosim.basics.errors import ConfigurationError, check_choice, check_count, check_name
from ecosim.basics.values import Immutable, Range, as_number, as_numbers, brief


class Population(Immutable):
    """A species, stage or age class, with one density in each patch.

    `initial` is a number, an array with one value per patch, or `{patch: density}` with 0
    elsewhere. At the end of a generation, a density under `extinction_threshold` becomes 0.
    `negative` says what happens when a rule gives a negative density: "raise", "clip" or "allow".

    `past` matters only to rules that read a `Lag`. It is one number for all earlier steps, or a
    list of the densities at steps -1, -2 and so on. By default the past was like the start.

    With `agents`, a class of Mesa agents, the density is their number in each patch. Rules can read
    it, but only the agents' own moves, births and deaths change it.
    """

    name: str
    extinction_threshold: float
    negative: str
    agents: type[mesa.Agent] | None = None
    _initial: Any
    _past: Any

    def __init__(
        self,
        name: str,
        initial: Any = 0,
        *,
        extinction_threshold: float = 0,
        negative: str = "raise",
        past: Any = None,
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
        if isinstance(past, list | tuple) or getattr(past, "shape", None):
            past = tuple(self._densities(f"{label}: past", each) for each in past)
        elif past is not None:
            past = as_number(f"{label}: past", past, self._range)
        self._set(_initial=self._densities(f"{label}: initial", initial), _past=past)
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
    """The density that a population had in the same patch `steps` generations ago.

    Give it to a rule in place of a name: `Ricker("moth", Lag("moth", 2))`. The rule reads it and
    returns nothing for it. Lags are part of the model's state, so analyses see them.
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
