"""A model's parts, checked as a whole, and the layout of its state."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ecosim.basics.errors import ConfigurationError, suggestion
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array, Immutable, Range
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calling.convention import CallingConvention
from ecosim.compiler.spec import naming
from ecosim.compiler.spec.addresses import AddressEntry, Addresses
from ecosim.compiler.spec.parameters import Parameters
from ecosim.compiler.spec.start import ModelStart, RowStart
from ecosim.parts.landscapes.base import Landscape, SinglePatch
from ecosim.parts.landscapes.patch_index import PatchIndex
from ecosim.parts.noise import Noise, NoiseCorrelation
from ecosim.parts.population import Lag, Population
from ecosim.parts.refuge import Refuge
from ecosim.parts.rules.activate import Activate
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.stochastic import DemographicNoise
from ecosim.parts.seasons import Seasonal
from ecosim.parts.step_functions import AtSteps

T = TypeVar("T")

# The attributes that a pickle holds. All others are computed from these when they are needed.
_STORED = (
    "landscape",
    "populations",
    "rules",
    "refuges",
    "names",
    "lags",
    "variables",
    "columns",
    "individuals",
    "replicate",
)


class Activation(NamedTuple):
    """What an `Activate` rule asks of Mesa."""

    name: str
    agent_type: type
    method: str
    shuffle: bool


class ModelSpec(Immutable):
    """Populations, rules, a landscape and refuges that fit together.

    The state of a model is one array. Its rows are the `variables`: the populations, each lag
    that a rule needs, and the last value of each source of autocorrelated noise.
    """

    landscape: Landscape
    populations: tuple[Population, ...]
    rules: tuple[Rule, ...]
    refuges: tuple[Refuge, ...]
    #: The names of the populations.
    names: tuple[str, ...]
    lags: tuple[Lag, ...]
    variables: tuple[str, ...]
    #: The columns of the series.
    columns: tuple[str, ...]
    #: Whether rules draw whole individuals.
    individuals: bool = False
    #: The seed of an ensemble's replicate, if the keyed draws are to be those of that replicate.
    replicate: int | None = None
    # By rule, what trials have shown in a model that differs from this one only in numbers.
    _known_conventions: Mapping[str, CallingConvention] = MappingProxyType({})

    def __init__(
        self,
        populations: Iterable[Population],
        rules: Iterable[Rule],
        landscape: Landscape | None = None,
        refuges: Iterable[Refuge] = (),
        *,
        individuals: bool = False,
        replicate: int | None = None,
    ) -> None:
        if not isinstance(landscape, Landscape | None):
            raise ConfigurationError(
                f"landscape must be an es.Lattice or an es.Network, not {landscape!r:.60}."
            )
        self._set(
            individuals=individuals,
            replicate=replicate,
            landscape=landscape or SinglePatch(),
            populations=_all_of("populations", populations, Population),
        )
        self._place(
            _all_of("rules", rules, Rule),  # type: ignore[type-abstract]
            _all_of("refuges", refuges, Refuge),
        )
        self._name_variables()
        self._require_memory()
        self._prepare_everything()

    def _place(self, rules: tuple[Rule, ...], refuges: tuple[Refuge, ...]) -> None:
        """Keep the refuges and rules as they act on this landscape, and beside its agents."""
        for rule in rules:
            if "_populations" not in vars(rule):
                raise ConfigurationError(
                    f"{type(rule).__name__} has not been set up as a rule. Leave out any "
                    "@dataclass, since its annotations are fields already. An __init__ of your own "
                    "must call super().__init__(...) with the names of the populations."
                )
        self._set(refuges=tuple(refuge._on_landscape(self.landscape) for refuge in refuges))
        agent_counts = [self.populations[row].name for row in self.agent_classes]
        if agent_counts:
            rules = tuple(rule._with_counted_agents(agent_counts) for rule in rules)
        self._set(rules=tuple(rule._on_landscape(self.landscape) for rule in rules))

    def _name_variables(self) -> None:
        """Name the rows for populations and lags. Those for noise need the parameters first."""
        names = naming.population_names(self.populations)
        lags = naming.needed_lags(self.density_rules, names)
        naming.require_distinct_addresses(self.density_rules, self.refuges)
        columns = naming.series_columns(names, lags, self.refuges)
        self._set(names=names, lags=lags, columns=columns, variables=(*names, *map(str, lags)))

    def _require_memory(self) -> None:
        overridden = {key for refuge in self.refuges for key in refuge.parameters}
        # A step reads one copy of the state and writes another.
        array_count = 2 * len(self.variables) + len(overridden)
        require_memory(
            array_count * self.patch_index.size * np.dtype(float).itemsize,
            f"A model of {self.patch_index.size:,} patches",
            "Use a smaller landscape.",
        )

    def _prepare_everything(self) -> None:
        """Compute all that can fail, so that a mistake shows when the model is made."""
        _ = self.refuge_positions  # A refuge may be empty, or off the landscape.
        noise_rows = [f"noise of {name}" for name in self.noise_rows]
        self._set(variables=(*self.variables, *noise_rows))
        for rule in self.bound_rules:
            _ = rule.transfer
        for name, source in self.parameters.sources.items():
            if source.distance and self.patch_index.size > 1:
                self.patch_index.correlated(f'The noise of "{name}"', source.distance)

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{key: state[key] for key in _STORED if key in state})

    # The parts, in the forms that the compiler needs.

    @property
    def is_spatial(self) -> bool:
        """Whether the model has a lattice or a network, and is not a single patch."""
        return self.landscape._is_spatial

    @cached_property
    def patch_index(self) -> PatchIndex:
        return PatchIndex(self.landscape)

    @property
    def refuge_positions(self) -> list[Array]:
        """The flat positions of each refuge's patches."""
        return [refuge._positions for refuge in self.refuges]

    @cached_property
    def addresses(self) -> Addresses:
        return Addresses(self.density_rules, self.refuges, self.populations)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.addresses, self.patch_index)

    @property
    def density_rules(self) -> list[Rule]:
        """The rules that compute densities, as opposed to activating agents."""
        return [rule for rule in self.rules if not isinstance(rule, Activate)]

    @cached_property
    def bound_rules(self) -> list[BoundRule]:
        """The `density_rules`, ready to be called in this model."""
        example = self.parameters.in_first_patch
        highest_means = None
        if self.individuals:
            highest_means = {address: self.parameters.highest_mean(address) for address in example}
        start = ModelStart(self.patch_index, self.parameters, self._row_starts())
        return [
            BoundRule(
                rule._prepared_for(self.parameters.extreme_means),
                self.patch_index,
                self.variables,
                example,
                start.rule_inputs,
                comes_first=rule is self.rules[0],
                convention=self._known_conventions.get(rule.name),
                highest_means=highest_means,
            )
            for rule in self.density_rules
        ]

    @property
    def non_movement_rules(self) -> list[BoundRule]:
        """The bound rules other than movement."""
        return [rule for rule in self.bound_rules if not rule.transfer]

    @cached_property
    def events(self) -> list[BoundRule | Activation]:
        """All that happens in a generation, in order."""
        bound_rules = iter(self.bound_rules)
        events: list[BoundRule | Activation] = []
        for rule in self.rules:
            if isinstance(rule, Activate):
                events.append(Activation(rule.name, rule._agent_type, rule._method, rule._shuffle))
            else:
                events.append(next(bound_rules))
        return events

    @property
    def activations(self) -> list[Activation]:
        return [event for event in self.events if isinstance(event, Activation)]

    # Chance.

    @cached_property
    def noisy(self) -> bool:
        """Whether a step takes random numbers from the model's generator."""
        has_drawing_rule = any(rule.takes_rng for rule in self.bound_rules)
        return self.individuals or self.parameters.noisy or has_drawing_rule

    @property
    def keyed(self) -> bool:
        """Whether one number a step is the key to all noise, in place of a draw for each value."""
        replays_noise = self.replicate is not None and self.parameters.noisy
        return self.individuals or self.parameters.correlated or replays_noise

    @property
    def drawn_as_births(self) -> dict[str, bool]:
        """By address, whether each factor that could be survival is drawn as births."""
        return {
            rule.ambiguous_factor: rule.factor_is_births
            for rule in self.bound_rules
            if rule.ambiguous_factor
        }

    @property
    def structure(self) -> tuple[list[str], dict[str, bool]]:
        """All that the values of the parameters decide about the form of the program."""
        return [
            parameter.address for parameter in self.parameters.noises_with_shocks
        ], self.drawn_as_births

    # The rows of the state.

    @cached_property
    def agent_classes(self) -> dict[int, type]:
        """The class of agents that a population counts, by its row, for those that count any."""
        return {
            row: population.agents
            for row, population in enumerate(self.populations)
            if population.agents
        }

    @cached_property
    def noise_rows(self) -> dict[str, int]:
        """The row of each source of autocorrelated noise, by the source's name."""
        sources = self.parameters.sources
        names = [name for name, source in sources.items() if source.autocorrelation]
        return {name: row for row, name in enumerate(names, self._density_rows)}

    @property
    def _density_rows(self) -> int:
        """The number of variables that are densities: the populations and their lags."""
        return len(self.names) + len(self.lags)

    def row(self, name: str | Lag, caller: str) -> int:
        """Return the row of a population or a lag that a user has named."""
        if str(name) not in self.variables:
            raise ConfigurationError(
                f'{caller}: no such population as "{name}". {suggestion(name, self.names)}'
            )
        return self.variables.index(str(name))

    def rows(self, names: Iterable[str | Lag]) -> list[int]:
        return [self.variables.index(str(name)) for name in names]

    def rows_of_start(self, name: str) -> list[int]:
        """Return the rows that a population's `initial` fills: its lags too, if it has no past."""
        row = self.names.index(name)
        if self.populations[row]._past is None:
            return [row, *self._lag_rows(name)]
        return [row]

    def _lag_rows(self, name: str) -> list[int]:
        return self.rows(lag for lag in self.lags if lag.population == name)

    def owner(self, row: int) -> Population:
        """Return the population that has its density, or one of its lags, in this row."""
        if row >= len(self.names):
            lag = self.lags[row - len(self.names)]
            row = self.names.index(lag.population)
        return self.populations[row]

    def allowed(self, row: int) -> Range:
        """Return the values that the variable in this row may take."""
        return self.owner(row)._allowed_densities if row < self._density_rows else Range()

    def lag_sources(self) -> list[tuple[int, int]]:
        """Return the row of each lag, with the row that it inherits at the end of a generation."""
        pairs = []
        for row, lag in enumerate(self.lags, len(self.names)):
            younger = row - 1 if lag.steps > 1 else self.names.index(lag.population)
            pairs.append((row, younger))
        return pairs

    def initial_state(self) -> Array:
        """Return a new array `[variable, *layout]` with the state at step 0."""
        state = np.zeros((len(self.variables), *self.patch_index.layout))
        for row, row_start in enumerate(self._row_starts()):
            row_start.fill(state[row], self.patch_index)
        return state

    def _row_starts(self) -> list[RowStart]:
        """Return how each population and each lag starts."""
        steps_back = [0] * len(self.names) + [lag.steps for lag in self.lags]
        return [RowStart(self.owner(row), steps) for row, steps in enumerate(steps_back)]

    def populations_at(self, state: Array) -> list[Population]:
        """Return the populations, made to start from this number or map of each variable."""
        populations = []
        for row, population in enumerate(self.populations):
            past = list(state[self._lag_rows(population.name)])
            populations.append(population._starting_at(state[row], past or None))
        return populations

    # Other models that are made from this one.

    def changed(self, values: Mapping[str, Any]) -> ModelSpec:
        """Return the same model with new values for the parameters that these keys name."""
        caller = "with_parameters"
        new = self.addresses.join_parts(self.addresses.expand(values, caller), caller)
        refuges = tuple(_refuge_with(refuge, new) for refuge in self.refuges)
        rules = tuple(_rule_with(rule, new) for rule in self.rules)
        entries = self.addresses.entries
        if not any(_changes_structure(entries[address], value) for address, value in new.items()):
            return self._with_other_numbers(rules, refuges)

        starts = {entries[address].start_of: value for address, value in new.items()}
        populations = list(self.populations)
        for row, population in enumerate(populations):
            if population.name in starts:
                populations[row] = population._starting_at(
                    starts[population.name], population._past
                )
        return ModelSpec(
            populations,
            rules,
            self.landscape,
            refuges,
            individuals=self.individuals,
            replicate=self.replicate,
        )

    def _with_other_numbers(
        self, rules: tuple[Rule, ...], refuges: tuple[Refuge, ...]
    ) -> ModelSpec:
        """Return a copy with these rules and refuges, of which only the numbers need checking."""
        # A rule must be tried again if a variable that it reads from outside has changed.
        conventions = {
            rule.name: rule.convention
            for rule in self.bound_rules
            if not rule.convention.captured.have_changed()
        }
        clone = object.__new__(ModelSpec)
        clone._set(**self.__getstate__())
        clone._set(rules=rules, refuges=refuges, _known_conventions=conventions)
        _ = clone.parameters
        return clone

    def as_replicate(self, seed: int | None) -> ModelSpec:
        """Return the same model with the keyed draws of an ensemble's replicate, or of none."""
        return self if seed == self.replicate else self._changed(replicate=seed)

    def with_noise_at_means(self) -> ModelSpec:
        """Return the same model without whole individuals, and with all noise at its mean."""
        means = {
            address: entry.value.mean
            for address, entry in self.addresses.entries.items()
            if isinstance(entry.value, Noise)
        }
        at_means = self.changed(means)
        rules = [rule for rule in at_means.rules if type(rule) is not DemographicNoise]
        return ModelSpec(self.populations, rules, self.landscape, at_means.refuges)

    def with_refuge(self, refuge: Refuge) -> ModelSpec:
        """Return the model with one more refuge, and without whole individuals."""
        return ModelSpec(self.populations, self.rules, self.landscape, [*self.refuges, refuge])

    def without_thresholds(self, names: Collection[str]) -> ModelSpec:
        """Return the model with plain populations of these names, and without whole individuals.

        They have no extinction threshold, and have lost their initial densities too.
        """
        populations = list(self.populations)
        for row, population in enumerate(populations):
            if population.name in names:
                populations[row] = Population(population.name, negative=population.negative)
        return ModelSpec(populations, self.rules, self.landscape, self.refuges)

    def shifted_by(self, steps: int) -> ModelSpec:
        """Return the same model, with what it did at this step happening at step 0."""
        if not steps or not self.parameters.scheduled:
            return self
        changes: dict[str, object] = {}
        for parameter in self.parameters.scheduled:
            schedule = parameter.given
            if isinstance(schedule, AtSteps):
                rule_name = parameter.address.rpartition(".")[0]
                changes[f"{rule_name}.at_steps"] = schedule.after(steps)
            elif isinstance(schedule, Seasonal):
                seasons = [schedule(steps + season) for season in range(schedule.period)]
                changes[parameter.address] = Seasonal(seasons)
            else:
                changes[parameter.address] = partial(_shifted, schedule, steps)
        return self.changed(changes)

    def rules_for_one_patch(
        self, bound_rules: Iterable[BoundRule], where: Array | list[int], *, refuges: bool
    ) -> list[Rule]:
        """Return these rules for one patch, with the parameters at the flat positions `where`.

        Each parameter must be the same at all of these. Noise is set to its mean.
        """
        rules = []
        for rule in bound_rules:
            values = {
                address: self._uniform_value(address, where, refuges=refuges)
                for address in rule.fields
            }
            rules.append(rule.rule._with_values(values, checked=True)._without_places())
        return rules

    def _uniform_value(
        self, address: str, where: Array | list[int], *, refuges: bool
    ) -> float | Seasonal:
        period = self.parameters.period if address in self.parameters.varying else 1
        by_season = []
        for step in range(period):
            typical = self.parameters.mean_in_each_patch(address, step, refuges=refuges)
            by_patch = np.ravel(typical)[where] if np.ndim(typical) else [typical]
            if np.ptp(by_patch):
                raise ConfigurationError(
                    f'"{address}" differs among patches. Take one, with isolate(model, patch).',
                    code="differs_among_patches",
                )
            by_season.append(float(by_patch[0]))
        return Seasonal(by_season) if np.ptp(by_season) else by_season[0]


def _shifted(function: Callable[[int], T], by: int, step: int) -> T:
    """Call a function of the step some steps later. Pickles of models refer to this by name."""
    return function(step + by)


def _rule_with(rule: Rule, new: Mapping[str, object]) -> Rule:
    """Return the rule with those of the new values, by address, that are its own."""
    if any(entry.address in new for entry in rule._addressed_values()):
        return rule._with_values(new, checked=True)
    return rule


def _refuge_with(refuge: Refuge, new: Mapping[str, Any]) -> Refuge:
    """Return the refuge with those of the new values, by address, that are its own."""
    overrides = {
        key: new.get(f"{refuge.name}.{key}", value) for key, value in refuge.parameters.items()
    }
    return refuge._with_values(overrides)


def _changes_structure(entry: AddressEntry, value: object) -> bool:
    """Return whether this new value may change more of a model than a number."""
    if entry.field.is_setting:  # It is a setting or an initial density.
        return True
    if getattr(entry.value, "source", None) != getattr(value, "source", None):
        return True
    return _correlations(entry.value) != _correlations(value)


def _correlations(value: object) -> NoiseCorrelation:
    return value._correlation if isinstance(value, Noise) else NoiseCorrelation()


def _all_of(what: str, given: object, kind: type[T]) -> tuple[T, ...]:
    """Return the items of the argument called `what`, which must all be of this kind."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ConfigurationError(f"{what} must be a list, as in {what}=[...], not {given!r:.60}.")
    items = tuple(given)
    for item in items:
        if not isinstance(item, kind):
            message = f"{what} holds {item!r:.60}, which is not a {kind.__name__}."
            if isinstance(item, type) and issubclass(item, kind):
                message += f" Call it, as in {item.__name__}(...)."
            raise ConfigurationError(message)
    return items
