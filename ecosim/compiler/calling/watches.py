"""Places that hold values outside users' functions, each with what it held at one moment.

A watch tells whether its place has changed since, and can put the old values back. It covers one
level only: a list's watch knows which objects are in the list, and not what is inside those.
"""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Collection, Mapping, MutableMapping
from datetime import date, timedelta
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import pandas as pd

#: The value of a variable or an attribute that does not exist.
MISSING = object()
#: These hold nothing and cannot change. The commonest come first, as the test is made very often.
SCALARS = (
    float,
    int,
    str,
    type(None),
    bytes,
    complex,
    np.generic,
    range,
    date,
    timedelta,
    np.dtype,
)
# A look at this many values takes about as long as the call of a small rule.
_FEW_VALUES = 100
# So does a look at this many maps, on a landscape.
_FEW_MAPS = 8


class ValueWatch(Protocol):
    def has_changed(self) -> bool:
        """Return whether the place holds other values than it did."""

    def restore(self) -> None:
        """Put the old values back."""


class VariableWatch:
    """One global variable of a module."""

    def __init__(self, namespace: dict[str, object], name: str) -> None:
        self._namespace = namespace
        self._name = name
        self.value = namespace.get(name, MISSING)

    def has_changed(self) -> bool:
        present = self._namespace.get(self._name, MISSING)
        return present is not self.value and not _same(present, self.value)

    def restore(self) -> None:
        if self.value is MISSING:
            del self._namespace[self._name]
        else:
            self.assign(self.value)

    def assign(self, value: object) -> None:
        self._namespace[self._name] = value


class SlotWatch:
    """One attribute that is in no dictionary: a slot, or the contents of a closure's cell."""

    def __init__(self, owner: object, name: str) -> None:
        self._owner = owner
        self._name = name
        self.value = self._read()

    def _read(self) -> object:
        try:
            return object.__getattribute__(self._owner, self._name)
        except (AttributeError, ValueError):  # An empty cell raises the second.
            return MISSING

    def has_changed(self) -> bool:
        return not _same(self._read(), self.value)

    def restore(self) -> None:
        if self.value is MISSING:
            object.__delattr__(self._owner, self._name)
        else:
            self.assign(self.value)

    def assign(self, value: object) -> None:
        object.__setattr__(self._owner, self._name, value)


class ClassWatch:
    """The methods and attributes in the body of one class."""

    def __init__(self, cls: type) -> None:
        self._cls = cls
        self.entries = self._read()
        self._namespace = vars(cls)
        self._values = list(self._namespace.values())

    def _read(self) -> dict[str, object]:
        # Python keeps notes of its own under such names, as when it first pickles an instance.
        return {
            name: member
            for name, member in vars(self._cls).items()
            if not name.endswith("__") or callable(member)
        }

    def has_changed(self) -> bool:
        # Nearly always each member is the very same object, which is far quicker to see.
        present = self._namespace.values()
        if len(present) == len(self._values) and all(map(operator.is_, present, self._values)):
            return False
        return not _same_mapping(self._read(), self.entries)

    def own_entries(self) -> dict[str, object]:
        """Return the members other than what Python or ecosim keeps there for its own use."""
        # A rule's fields are inputs of its trace, so their defaults do not matter.
        ignored = ["_fields", "_abc_impl", *getattr(self._cls, "_fields", ())]
        if isinstance(self.entries.get("vectorized"), bool | None):
            ignored.append("vectorized")
        return {name: member for name, member in self.entries.items() if name not in ignored}

    def restore(self) -> None:
        present = self._read()
        for name in present.keys() - self.entries.keys():
            delattr(self._cls, name)
        for name, member in self.entries.items():
            if present.get(name, MISSING) is not member:
                self.assign(name, member)

    def assign(self, name: str, value: object) -> None:
        setattr(self._cls, name, value)


class MappingWatch:
    """The entries of a dictionary, which may be the attributes of an object."""

    def __init__(self, mapping: Mapping[Any, object]) -> None:
        self._mapping = mapping
        self.entries = dict(mapping.items())

    def has_changed(self) -> bool:
        return not _same_mapping(self._mapping, self.entries)

    def restore(self) -> None:
        if isinstance(self._mapping, MutableMapping):
            for key in self._mapping.keys() - self.entries.keys():
                del self._mapping[key]
            # An entry that was taken out would otherwise come back at the end.
            if list(self._mapping) != list(self.entries):
                self._mapping.clear()
            for key, value in self.entries.items():
                self._mapping[key] = value

    def assign(self, key: Any, value: object) -> None:
        if isinstance(self._mapping, MutableMapping):
            self._mapping[key] = value


class CollectionWatch:
    """The items of a list, a deque or a set."""

    def __init__(self, collection: list[object] | deque[object] | set[object]) -> None:
        self._collection = collection
        self.items = list(collection)

    def has_changed(self) -> bool:
        if isinstance(self._collection, set):  # Its order may change when it is restored.
            return self._collection != set(self.items)
        return not _same_items(self._collection, self.items)

    def restore(self) -> None:
        self._collection.clear()
        if isinstance(self._collection, set):
            self._collection.update(self.items)
        else:
            self._collection.extend(self.items)


class LengthWatch:
    """The length of a container that is too long to be copied, as a log may become."""

    def __init__(self, container: Collection[object]) -> None:
        self._container = container
        self._length = len(container)

    def has_changed(self) -> bool:
        return len(self._container) != self._length

    def restore(self) -> None:
        """Drop what has been added at the end of a list. Other changes cannot be undone."""
        if isinstance(self._container, list):
            del self._container[self._length :]


class ArrayWatch:
    """The entries of an array."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array.view(np.ndarray) if type(array) is not np.ndarray else array
        self.saved = self._array.copy()
        self._bytes = self.saved.tobytes()

    def has_changed(self) -> bool:
        return self._array.tobytes() != self._bytes

    def restore(self) -> None:
        if self._array.flags.writeable and self._array.shape == self.saved.shape:
            self._array[...] = self.saved


class TableWatch:
    """The labels and the entries of a Series or a DataFrame."""

    def __init__(self, table: pd.Series | pd.DataFrame) -> None:
        self._table = table
        self._saved = table.copy()

    def has_changed(self) -> bool:
        return not self._saved.equals(self._table)

    def restore(self) -> None:
        # Only its constructor can give a table other rows and columns in place.
        self._table.__init__(self._saved.copy())  # type: ignore[misc]


def replace_values(watch: ValueWatch, replace: Callable[[object], object]) -> None:
    """Put `replace(value)` in a variable, an attribute or a dictionary, until it is restored."""
    if isinstance(watch, VariableWatch | SlotWatch):
        if replace(watch.value) is not watch.value:
            watch.assign(replace(watch.value))
    elif isinstance(watch, ClassWatch | MappingWatch):
        for name, value in watch.entries.items():
            if replace(value) is not value:
                watch.assign(name, replace(value))


def holds_little_data(watch: ValueWatch, patches: int) -> bool:
    """Return whether the place holds a few values or maps, and not only code."""
    values: Collection[object]
    if isinstance(watch, VariableWatch | SlotWatch):
        values = [watch.value]
    elif isinstance(watch, ClassWatch):
        values = watch.own_entries().values()
    elif isinstance(watch, MappingWatch):
        values = watch.entries.values()
    elif isinstance(watch, CollectionWatch):
        return len(watch.items) <= _FEW_VALUES
    else:
        return (
            isinstance(watch, ArrayWatch) and watch.saved.size <= _FEW_VALUES + _FEW_MAPS * patches
        )
    if len(values) > _FEW_VALUES:
        return False
    return not all(callable(value) or isinstance(value, ModuleType) for value in values)


def _same(first: Any, second: Any) -> bool:
    """Return whether two values are one object, or equal numbers or texts."""
    if first is second:
        return True
    return type(first) is type(second) and isinstance(first, SCALARS) and bool(first == second)


def _same_items(present: Collection[object], saved: Collection[object]) -> bool:
    if len(present) != len(saved):
        return False
    # The first test runs at the speed of C, and nearly always settles it.
    return all(map(operator.is_, present, saved)) or all(map(_same, present, saved))


def _same_mapping(present: Mapping[Any, object], saved: Mapping[Any, object]) -> bool:
    return _same_items(present, saved) and _same_items(present.values(), saved.values())
