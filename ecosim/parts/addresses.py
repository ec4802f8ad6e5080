"""The names by which users reach parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from ecosim.basics.errors import ConfigurationError, suggestion
from ecosim.parts.matrices import in_order
from ecosim.parts.refuge import Refuge
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import Field, entries


class UnknownKeyError(ConfigurationError):
    """No value of this key could be right, so a sweep stops."""


@dataclass(frozen=True)
class Entry:
    """One value of a rule, or of a refuge that overrides the rule's value at `target`."""

    key: str
    field: Field
    value: Any
    refuge: Refuge | None = None
    target: str | None = None
    #: Those of its rule, by which the entries of a list or matrix may be labeled.
    populations: tuple[Any, ...] = ()


class Addresses:
    """Every value of a model by `"<rule>.<field>"` or `"<refuge>.<key>"`."""

    def __init__(self, rules: Sequence[Rule], refuges: Sequence[Refuge]) -> None:
        self._refuges = [refuge.name for refuge in refuges]
        self.entries = {
            address: Entry(key, field, value, populations=rule.populations)
            for rule in rules
            for address, key, field, value in rule._entries()
        }
        for refuge in refuges:
            for key, value in refuge.parameters.items():
                target = self.resolve(key, f'Refuge("{refuge.name}")')
                entry = self.entries[target]
                if entry.field.convert or entry.refuge:
                    raise ConfigurationError(
                        f'Refuge("{refuge.name}"): "{key}" is the same in all patches, '
                        "so a refuge cannot override it."
                    )
                self.entries[f"{refuge.name}.{key}"] = Entry(
                    key, entry.field, value, refuge, target
                )

    def values(self) -> Mapping[str, Any]:
        return MappingProxyType({address: each.value for address, each in self.entries.items()})

    def numeric(self, key: str, who: str) -> str:
        """The full address of one number that can vary continuously."""
        address = self.resolve(key, who)
        if self.entries[address].field.convert:
            raise ConfigurationError(f'{who}: "{key}" is a setting, not a number that can vary.')
        return address

    def resolve(self, key: str, who: str) -> str:
        """The full address of the one value that `key` names."""
        found = self.matches(key, who)
        if found[0].endswith("]") and not key.endswith("]"):
            raise ConfigurationError(
                f'{who}: "{key}" has several entries. Name one, such as "{found[0]}".'
            )
        return found[0]

    def matches(self, key: str, who: str) -> list[str]:
        """The address that `key` names, or those of all its entries if it is a list or matrix."""
        if not isinstance(key, str):
            raise ConfigurationError(f"{who}: a parameter's address is text, not {key!r}.")
        if key in self.entries:
            return [key]
        key = key.replace(", ", ",")
        found = [
            address
            for address, entry in self.entries.items()
            if key in (address, _whole(address))
            or (entry.refuge is None and key in (entry.key, _whole(entry.key)))
        ]
        if not found:
            bare = [entry.key for entry in self.entries.values() if entry.refuge is None]
            hint = suggestion(key, [*self.entries, *bare])
            if not hint.startswith("Did"):
                hint = suggestion(key, self.entries)
            for name in self._refuges:
                own = [each for each in self.entries if each.startswith(f"{name}.")]
                if key.startswith(f"{name}."):
                    hint = (
                        f'Of the refuge "{name}", only what is in its parameters has an address. '
                        + suggestion(key, own)
                    )
            raise UnknownKeyError(f'{who}: no parameter "{key}". {hint}')
        if len({_whole(address) for address in found}) > 1:
            choices = " or ".join(f'"{each}"' for each in dict.fromkeys(map(_whole, found)))
            raise UnknownKeyError(f'{who}: several rules have "{key}". Write {choices}.')
        return found

    def expand(self, values: Mapping[str, Any], who: str) -> dict[str, Any]:
        """`values` by full address, with lists and matrices taken apart into their entries."""
        if not isinstance(values, Mapping):
            raise ConfigurationError(f"{who} takes a dict of addresses and values, not {values!r}.")
        expanded: dict[str, Any] = {}
        for key, value in values.items():
            found = self.matches(key, who)
            new = {found[0]: value}
            if found[0].endswith("]") and not key.endswith("]"):
                field = self.entries[found[0]].field
                value = in_order(f'{who}: "{key}"', value, self.entries[found[0]].populations)
                new = dict(entries(_whole(found[0]), field.normalize(key, value), field.axes))
                if list(new) != found:
                    raise ConfigurationError(
                        f'{who}: "{key}" must keep its shape, which ends at "{found[-1]}".'
                    )
            for twice in new.keys() & expanded.keys():
                raise ConfigurationError(f'{who}: "{twice}" is given twice.')
            expanded |= new
        return expanded


def _whole(address: str) -> str:
    return address.rpartition("[")[0] if address.endswith("]") else address
