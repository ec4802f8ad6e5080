"""The names by which users reach parameters.

An address is `"<rule>.<field>"` or `"<refuge>.<key>"`, perhaps followed by an index such as
`"[0,1]"` or a part such as `".sd"`. A key is what a user writes: an address, or a field's bare name
if only one rule has it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, TypeVar

from ecosim.basics.errors import ConfigurationError, closest_choice, suggestion, warn
from ecosim.basics.values import Range
from ecosim.parts.labels import in_order
from ecosim.parts.noise import EnvironmentalNoise
from ecosim.parts.population import Lag, Population
from ecosim.parts.refuge import Refuge
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import Field, entries
from ecosim.parts.seasons import Seasonal

T = TypeVar("T")

# The means that a noise can have, by its distribution. That of a normal one can be anything.
_POSSIBLE_MEANS = {"lognormal": Range(0, positive=True), "beta": Range(0, 1, positive=True)}


class UnknownKeyError(ConfigurationError):
    """No value of this key could be right, so a sweep stops."""


@dataclass(frozen=True)
class AddressEntry:
    """What stands at one address."""

    #: The address without the name of its rule or refuge.
    key: str
    field: Field
    #: A number, a map, a noise, a function of the step, or a setting of any kind.
    value: Any
    #: If a refuge overrides a rule's value with this one, the refuge and the address of that value.
    refuge: Refuge | None = None
    target: str | None = None
    #: The populations of its rule, by which the entries of a list or matrix may be labeled.
    populations: tuple[str | Lag, ...] = ()
    #: If it is the mean or sd of a noise, or one season, the address of the whole.
    part_of: str | None = None
    #: If it is an initial density, the name of the population.
    start_of: str | None = None
    #: The values that a user's constructor has stored in its rule, and may have derived from it.
    stored: tuple[str, ...] = ()


class DictWithHiddenKeys(dict[str, T]):
    """A dictionary whose `hidden` keys can be looked up, but are neither listed nor counted."""

    def __init__(self, listed: Mapping[str, T], hidden: Mapping[str, T]) -> None:
        super().__init__(listed)
        self.hidden = dict(hidden)

    def __missing__(self, key: str) -> T:
        return self.hidden[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self.hidden


class Addresses:
    """Every value of a model by its address."""

    def __init__(
        self, rules: Sequence[Rule], refuges: Sequence[Refuge], populations: Sequence[Population]
    ) -> None:
        self._refuge_names = [refuge.name for refuge in refuges]
        #: Initial densities, single seasons and the parts of a noise are hidden keys.
        self.entries: DictWithHiddenKeys[AddressEntry] = DictWithHiddenKeys({}, {})
        for rule in rules:
            stored = _may_be_derived(rule)
            for address, key, field, value in rule._addressed_values():
                entry = AddressEntry(key, field, value, populations=rule.populations, stored=stored)
                self._add(address, entry)
        for refuge in refuges:
            for key, value in refuge.parameters.items():
                self._add_override(refuge, key, value)
        for population in populations:
            self._add_start(population)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state:  # The second release kept the hidden entries there.
            state = {
                "_refuge_names": state["_refuges"],
                "entries": DictWithHiddenKeys(state["entries"], state["_parts"]),
            }
        vars(self).update(state)

    def _add(self, address: str, entry: AddressEntry) -> None:
        """Add an entry, and hidden ones for its seasons or for the mean and sd of its noise."""
        self.entries[address] = entry
        whole = entry.value

        def add_part(name: str, field: Field, value: object) -> None:
            self.entries.hidden[f"{address}.{name}"] = replace(
                entry, key=f"{entry.key}.{name}", field=field, value=value, part_of=address
            )

        if isinstance(whole, Seasonal):
            for name, season in whole._addressed_parts.items():
                add_part(name, entry.field, season)
        elif isinstance(whole, EnvironmentalNoise):
            possible = _POSSIBLE_MEANS.get(whole.distribution, Range())
            add_part("mean", Field(allowed=_overlap(possible, entry.field.allowed)), whole.mean)
            add_part("sd", Field(allowed=Range(0)), whole.sd)

    def _add_override(self, refuge: Refuge, key: str, value: object) -> None:
        title = f'Refuge("{refuge.name}")'
        target = self.resolve(key, title)
        overridden = self.entries[target]
        if overridden.part_of:
            raise ConfigurationError(
                f'{title}: give "{overridden.part_of}" a whole noise or Seasonal of its own. '
                "With the same source=, noise has the same good and bad years."
            )
        if overridden.refuge:
            raise ConfigurationError(
                f'{title}: "{key}" belongs to another refuge, so a refuge cannot override it. '
                f'Name the rule\'s parameter, "{overridden.target}".'
            )
        if overridden.field.is_setting:
            raise ConfigurationError(
                f'{title}: "{key}" is the same in all patches, so a refuge cannot override it.'
            )
        field = replace(overridden.field, allowed=overridden.field.allowed_in_a_patch)
        self._add(f"{refuge.name}.{key}", AddressEntry(key, field, value, refuge, target))

    def _add_start(self, population: Population) -> None:
        address = f"{population.name}.initial"
        if address not in self.entries and not population.agents:
            self.entries.hidden[address] = AddressEntry(
                address, Field(convert=unconverted), population.initial, start_of=population.name
            )

    def values(self) -> Mapping[str, Any]:
        """Return the values as users see them. Those for ecosim's own use are hidden too."""
        every = {address: entry.value for address, entry in self._all_entries().items()}
        listed = {address: every[address] for address in self._listed_addresses()}
        return MappingProxyType(DictWithHiddenKeys(listed, every))

    def _all_entries(self) -> dict[str, AddressEntry]:
        return self.entries | self.entries.hidden

    def _listed_addresses(self) -> list[str]:
        return [address for address, entry in self.entries.items() if not entry.field.internal]

    def numeric(self, key: str, caller: str) -> str:
        """Return the address that `key` names, which must be of a number that can vary."""
        address = self.resolve(key, caller)
        if self.entries[address].start_of:
            raise ConfigurationError(
                f"{caller} cannot vary an initial density. To compare starts, use es.sweep."
            )
        if self.entries[address].field.is_setting:
            raise ConfigurationError(f'{caller}: "{key}" is a setting, not a number that can vary.')
        return address

    def resolve(self, key: str, caller: str) -> str:
        """Return the address that `key` names, which must be of a single value."""
        first = self.matches(key, caller)[0]
        if _names_whole_list(key, first):
            raise ConfigurationError(
                f'{caller}: "{key}" has several entries. Name one, such as "{first}".'
            )
        return first

    def matches(self, key: str, caller: str) -> list[str]:
        """Return the address that `key` names, or those of all entries of a list or matrix.

        Whatever varies a parameter asks for its address, so here is the warning of stale values.
        """
        matching = self._matching(key, caller)
        self.warn_of_stale_values(matching[0])
        return matching

    def warn_of_stale_values(self, address: str) -> None:
        """Warn if the rule with this address holds values that will not follow a change of it."""
        stored = self.entries[address].stored
        if stored:
            warn(
                f'"{address}" is varied, but its rule keeps the {" and ".join(stored)} that its '
                "constructor has stored. If that follows from the parameters, compute it in update "
                "or in a @property. If it does not, make it a field or an attribute of the class.",
                code="stale_value",
            )

    def _matching(self, key: str, caller: str) -> list[str]:
        if not isinstance(key, str):
            raise ConfigurationError(f"{caller}: a parameter's address is text, not {key!r}.")
        if key in self.entries:
            return [key]
        key = key.replace(", ", ",")
        matching = []
        for address, entry in self._all_entries().items():
            spellings = [address, _without_index(address)]
            if entry.refuge is None:
                spellings += [entry.key, _without_index(entry.key)]
            if key in spellings:
                matching.append(address)
        if not matching:
            raise UnknownKeyError(f'{caller}: no parameter "{key}". {self._advice_on(key)}')
        fields = dict.fromkeys(map(_without_index, matching))
        if len(fields) > 1:
            choices = " or ".join(f'"{field}"' for field in fields)
            raise UnknownKeyError(f'{caller}: several rules have "{key}". Write {choices}.')
        return matching

    def _advice_on(self, key: str) -> str:
        """Return a sentence or two on what may be meant by a key that names nothing."""
        for name in reversed(self._refuge_names):
            if key.startswith(f"{name}."):
                overrides = [address for address in self.entries if address.startswith(f"{name}.")]
                return (
                    f'Of the refuge "{name}", only what is in its parameters has an address. '
                    + suggestion(key, overrides)
                )
        addresses = self._listed_addresses()
        listed = [self.entries[address] for address in addresses]
        spellings = [*addresses, *(entry.key for entry in listed if entry.refuge is None)]
        # A bare key is offered as a correction, but would only double a list of all choices.
        is_close = closest_choice(key, spellings) is not None
        advice = suggestion(key, spellings if is_close else addresses)
        if key.endswith((".mean", ".sd")):
            advice = f"Only an EnvironmentalNoise has a mean and an sd. {advice}"
        if ".season_" in key:
            advice = f"Only a Seasonal has seasons, which are counted from season_0. {advice}"
        return advice

    def expand(self, values: Mapping[str, Any], caller: str) -> dict[str, Any]:
        """Return `values` by full address, with lists and matrices split into their entries."""
        if not isinstance(values, Mapping):
            raise ConfigurationError(
                f"{caller} takes a dict of addresses and values, not {values!r}."
            )
        expanded = {}
        for key, value in values.items():
            for address, single_value in self._expand_one(key, value, caller).items():
                if address in expanded:
                    raise ConfigurationError(f'{caller}: "{address}" is given twice.')
                expanded[address] = single_value
        return expanded

    def _expand_one(self, key: str, value: object, caller: str) -> dict[str, Any]:
        addresses = self.matches(key, caller)
        first = addresses[0]
        if not _names_whole_list(key, first):
            return {first: value}
        entry = self.entries[first]
        ordered = in_order(f'{caller}: "{key}"', value, entry.populations)
        normalized = entry.field.normalize(key, ordered)
        expanded = dict(entries(_without_index(first), normalized, entry.field.axes))
        if list(expanded) != addresses:
            raise ConfigurationError(
                f'{caller}: "{key}" must keep its shape, which ends at "{addresses[-1]}".'
            )
        return expanded

    def join_parts(self, values: Mapping[str, Any], caller: str) -> dict[str, Any]:
        """Return expanded `values`, with a whole noise or `Seasonal` in the place of its parts."""
        joined = {}
        parts_by_whole: dict[str, dict[str, Any]] = {}
        for address, value in values.items():
            if self.entries[address].part_of:
                whole, _, part = address.rpartition(".")
                parts_by_whole.setdefault(whole, {})[part] = value
            else:
                joined[address] = value
        for whole, parts in parts_by_whole.items():
            if whole in joined:
                raise ConfigurationError(f'{caller}: "{whole}" is given both whole and in parts.')
            joined[whole] = self.entries[whole].value._with_values(**parts)
        return joined


def _may_be_derived(rule: Rule) -> tuple[str, ...]:
    """Return the names of the rule's stored values, except for text and for empty logs."""
    return tuple(
        key
        for component in rule._all_components()
        for key, value in component._stored_values().items()
        if not isinstance(value, str | None)
        and not (isinstance(value, list | dict | set) and not value)
    )


def unconverted(what: str, value: T) -> T:
    """Convert an initial density by leaving it as it is. Its population checks it."""
    return value


def _overlap(first: Range, second: Range) -> Range:
    return Range(
        minimum=max(first.minimum, second.minimum),
        maximum=min(first.maximum, second.maximum),
        positive=first.positive or second.positive,
    )


def _without_index(address: str) -> str:
    return address.rpartition("[")[0] if address.endswith("]") else address


def _names_whole_list(key: str, matched_address: str) -> bool:
    """Return whether the key lacks an index that the address it has matched has."""
    return matched_address.endswith("]") and not key.endswith("]")
