"""A model's description, checked as a whole."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from ecosim.engine.addresses import Addresses
from ecosim.engine.calling import rehearse
from ecosim.engine.parameters import Parameters
from ecosim.errors import ConfigurationError, check_unique, suggestion
from ecosim.landscapes.base import Landscape, SinglePatch
from ecosim.machine import require_memory
from ecosim.population import Lag, Population
from ecosim.refuge import Refuge
from ecosim.rules.activate import Activate
from ecosim.rules.base import Rule
from ecosim.values import Array, Immutable

T = TypeVar("T")


class Blueprint(Immutable):
    """Populations, rules, a landscape and refuges that fit together.

    The state of a model is one array. Its rows are the `variables`: the populations, and then each
    lag that a rule needs.
    """

    landscape: Landscape
    populations: tuple[Population, ...]
    rules: tuple[Rule, ...]
    refuges: tuple[Refuge, ...]
    names: tuple[str, ...]
    lags: tuple[Lag, ...]
    variables: tuple[str, ...]
    columns: tuple[str, ...]
    addresses: Addresses
    parameters: Parameters
    #: By rule name, what tracing has found to stand in its way, if anything.
    obstacles: dict[str, Any]

    def __init__(
        self,
        populations: Iterable[Population],
        rules: Iterable[Rule],
        landscape: Landscape | None = None,
        refuges: Iterable[Refuge] = (),
    ) -> None:
        if not isinstance(landscape, Landscape | None):
            raise ConfigurationError(
                f"landscape must be an es.Lattice or an es.Network, not {landscape!r:.60}."
            )
        ground = landscape or SinglePatch()
        self._set(
            landscape=ground,
            obstacles={},
            populations=_all_of("populations", populations, Population),
            rules=_all_of("rules", rules, Rule),  # type: ignore[type-abstract]
            refuges=tuple(each._on(ground) for each in _all_of("refuges", refuges, Refuge)),
        )
        self._name_everything()
        self._require_memory()
        for refuge in self.refuges:
            _ = refuge._positions  # A refuge that is empty or off the landscape fails here.
        self._read_parameters()
        for rule in self.equations:
            rule._transfer(ground)
            rehearse(rule, self.parameters.typical, ground)

    @property
    def equations(self) -> list[Rule]:
        """The rules that compute densities, as opposed to activating agents."""
        return [rule for rule in self.rules if not isinstance(rule, Activate)]

    @property
    def local_rules(self) -> list[Rule]:
        """The equations other than movement."""
        return [rule for rule in self.equations if not rule._transfer(self.landscape)]

    @property
    def noisy(self) -> bool:
        return self.parameters.noisy or any(rule._draws for rule in self.equations)

    def row(self, name: str | Lag, who: str) -> int:
        """The row of a population or a lag."""
        if str(name) not in self.variables:
            raise ConfigurationError(
                f'{who}: no such population as "{name}". {suggestion(name, self.names)}'
            )
        return self.variables.index(str(name))

    def rows(self, names: Iterable[str | Lag]) -> list[int]:
        return [self.variables.index(str(name)) for name in names]

    def owner(self, row: int) -> Population:
        """The population whose present or past is in this row."""
        if row >= len(self.names):
            row = self.names.index(self.lags[row - len(self.names)].population)
        return self.populations[row]

    def aging(self) -> list[tuple[int, int]]:
        """For each lag, its row and the row from which it inherits at the end of a generation."""
        first = len(self.names)
        return [
            (row, row - 1 if lag.steps > 1 else self.names.index(lag.population))
            for row, lag in enumerate(self.lags, first)
        ]

    def initial_state(self) -> Array:
        state = np.zeros((len(self.variables), *self.landscape._layout))
        ages = [0] * len(self.names) + [lag.steps for lag in self.lags]
        for row, age in enumerate(ages):
            population = self.owner(row)
            what = f'Population("{population.name}"): {"past" if age else "initial"}'
            self.landscape._fill(what, state[row], population._at(age), population._range)
        return state

    def populations_at(self, state: Array) -> list[Population]:
        """The populations, starting from one patch's value of each variable."""
        started = []
        for row, population in enumerate(self.populations):
            rows = self.rows(lag for lag in self.lags if lag.population == population.name)
            started.append(population._starting_at(state[row], state[rows].tolist() or None))
        return started

    def changed(self, values: Mapping[str, Any], who: str = "with_parameters") -> Blueprint:
        """The same model with new values for the parameters at these addresses."""
        new = self.addresses.expand(values, who)
        refuges = []
        for refuge in self.refuges:
            own = {
                key: new.get(f"{refuge.name}.{key}", old) for key, old in refuge.parameters.items()
            }
            refuges.append(refuge._with(own))
        rules = [
            rule._with(new, checked=True)
            if any(each[0] in new for each in rule._entries())
            else rule
            for rule in self.rules
        ]
        if any(self.addresses.entries[address].field.convert for address in new):
            return Blueprint(self.populations, rules, self.landscape, refuges)
        twin = object.__new__(Blueprint)
        twin._set(**vars(self) | {"rules": tuple(rules), "refuges": tuple(refuges)})
        twin._read_parameters()
        return twin

    def _read_parameters(self) -> None:
        self._set(addresses=Addresses(self.equations, self.refuges))
        self._set(parameters=Parameters(self.addresses, self.landscape))

    def _name_everything(self) -> None:
        names = tuple(population.name for population in self.populations)
        if not names:
            raise ConfigurationError("A model needs at least one population.")
        check_unique("populations", names, "Rename one.")
        if "step" in names:
            raise ConfigurationError('A population cannot be called "step", the index of series.')
        depth = dict.fromkeys(names, 0)
        for rule in self.equations:
            rule._check_populations()
            for each in rule.populations:
                name, steps = (each, 0) if isinstance(each, str) else (each.population, each.steps)
                if name not in names:
                    shown = f' as "{name}"' if len(rule.populations) > 1 else ""
                    raise ConfigurationError(
                        f"{rule._title}: no such population{shown}. {suggestion(name, names)}"
                    )
                depth[name] = max(depth[name], steps)
        parts = [member.name for rule in self.equations for member in rule._family()]
        check_unique("rules", parts, 'Give one of them another, with name="...".')
        check_unique(
            "refuges or rules", parts + [each.name for each in self.refuges], "Rename one."
        )
        lags = tuple(Lag(name, steps + 1) for name in names for steps in range(depth[name]))
        census = [f"{refuge.name}.{name}" for refuge in self.refuges for name in names]
        self._set(names=names, lags=lags, columns=(*names, *census))
        self._set(variables=(*names, *map(str, lags)))
        check_unique("columns", [*self.variables, *census], "Rename a population or a refuge.")

    def _require_memory(self) -> None:
        overridden = {key for refuge in self.refuges for key in refuge.parameters}
        arrays = 2 * len(self.variables) + len(overridden)
        require_memory(
            8 * arrays * self.landscape._size,
            f"A model of {self.landscape._size:,} patches",
            "Use a smaller landscape.",
        )


def _all_of(what: str, given: Any, kind: type[T]) -> tuple[T, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ConfigurationError(f"{what} must be a list, as in {what}=[...], not {given!r:.60}.")
    items = tuple(given)
    for item in items:
        if not isinstance(item, kind):
            called = isinstance(item, type) and issubclass(item, kind)
            mend = f" Call it, as in {item.__name__}(...)." if called else ""
            raise ConfigurationError(
                f"{what} holds {item!r:.60}, which is no {kind.__name__}.{mend}"
            )
    return items
