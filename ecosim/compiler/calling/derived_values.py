"""Making what a user's constructor derives from the fields follow them, as they are varied.

The formula is to see what it would in a rule that was built anew with the present parameters. So
the constructor is run again, on the numbers, maps or symbols that the formula is about to get. A
value that does not depend on the change stays the very same object, since it may be a log.
"""

from __future__ import annotations

import contextlib
import io
import pickle
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ecosim.basics.errors import warn
from ecosim.basics.values import Immutable
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.parts.origin import is_built_in
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.component import Component
from ecosim.parts.rules.construction import (
    are_same_fields,
    has_post_init,
    has_users_init,
    overwritten_fields,
    rebuilt,
    stored_values,
)
from ecosim.parts.rules.fields import varies

C = TypeVar("C", bound=Component)

_CONTAINERS = (list, dict, set, deque, np.ndarray)


class _NotFollowedError(Exception):
    """A stored value may be derived from a field, and cannot be derived again."""


class DerivedValues:
    """Completes the copies of one rule, just before their formula is called.

    An error of the user's constructor is then one of that call. So a constructor that needs single
    numbers gets them, as a formula does.
    """

    def __init__(self, rule: Rule) -> None:
        builders = [_Builder(part) for part in rule._all_components() if part._construction]
        self._builders = {builder.name: builder for builder in builders if builder.has_work}
        self.are_needed = bool(self._builders)
        stored = [
            SimpleNamespace(**builder.stored)
            for builder in builders
            if not all(map(np.isscalar, builder.stored.values()))
        ]
        #: What is to be watched beside the rule's classes, since a formula may change it.
        self.roots = [tuple(stored)] if stored else []
        # The last rule and its completed copy, in one tuple for the sake of other threads.
        self._last: tuple[Rule, Rule] | None = None

    def completed(self, rule: Rule, *, on_symbols: bool = False) -> Rule:
        """Return this copy of the rule with derived values that fit its fields."""
        if not self._builders or rule._is_completed:
            return rule
        last = self._last
        if last is None or last[0] is not rule:
            last = self._last = (rule, self._completed(rule, on_symbols=on_symbols))
        return last[1]

    def _completed(self, component: C, *, on_symbols: bool) -> C:
        completed = component._changed(_is_completed=True)
        if component.name in self._builders:
            self._builders[component.name].complete(completed, on_symbols=on_symbols)
        for key in component._fields:
            part = getattr(completed, key)
            if isinstance(part, Component):
                completed._set(**{key: self._completed(part, on_symbols=on_symbols)})
        return completed

    def for_all_patches(self, rule: Rule) -> Rule:
        """Return the rule from which to make a copy for each patch.

        It is completed already if its maps give only single numbers, such as their mean.
        """
        if not self._builders:
            return rule
        try:
            whole = self.completed(rule)
        except Exception:
            return rule
        in_one_cell = {
            entry.address: float(entry.value.flat[np.argmax(getattr(entry.value, "inside", 0))])
            for entry in rule._addressed_values()
            if isinstance(entry.value, np.ndarray) and not entry.field.is_setting
        }
        if not in_one_cell:
            return whole
        try:
            local = self._completed(rule._with_values(in_one_cell, checked=False), on_symbols=False)
        except Exception:
            return whole
        for part, local_part in zip(whole._all_components(), local._all_components(), strict=True):
            if part.name in self._builders:
                for key in self._builders[part.name].derived_names(part):
                    value = getattr(part, key)
                    if not np.isscalar(value) and value is not getattr(local_part, key, None):
                        return rule
        return whole


def with_fresh_values(rule: Rule) -> Rule:
    """Return a rule that has been given other parameters, with its stored values as users expect.

    No formula relies on these. Where they cannot be derived, it is for a run to say so.
    """
    if rule._construction and stored_values(rule):
        with contextlib.suppress(Exception):
            completed = DerivedValues(rule).completed(rule._with_values({}, checked=False))
            return rule._changed(**stored_values(completed))
    return rule


class _Builder:
    """Runs the constructor of one user's component again."""

    def __init__(self, component: Component) -> None:
        original = component._original or component
        construction = original._construction
        assert construction is not None
        self.name = component.name
        self.stored = stored_values(original)
        self._original = original
        self._received = construction.received
        self._overwritten = overwritten_fields(original)
        self._first_values = self._values_of(original)
        self._with_init = has_users_init(type(original)) and bool(self._first_values)
        self._has_post_init = has_post_init(type(original))
        self.has_work = self._with_init or self._has_post_init
        # The containers that were last derived, with their contents at that time.
        self._last_containers: list[tuple[object, bytes | None]] = []
        # Whether the formula has changed such a container, and so needs one that lasts.
        self._holds_memory = False
        # The fields to which the constructor has been seen to assign.
        self._assigned_fields: set[str] = set()
        # The last maps that the constructor has refused, and from which it derives nothing.
        self._idle_maps: Mapping[str, Any] = {}

    def complete(self, copy: Component, *, on_symbols: bool) -> None:
        """Give a new copy of the component the values that follow from its fields."""
        changes = self._changed_fields(copy)
        values = {key: value for key, value in self._first_values.items() if key not in changes}
        try:
            if on_symbols and self._overwritten:  # Symbols do not show which field is varied.
                raise _NotFollowedError
            if changes and (values or self._has_post_init):
                values = self._derived(changes)
                # The constructor may store a value only in one of its branches.
                for key in self.stored.keys() & self._reference.keys() - values.keys():
                    vars(copy).pop(key, None)
        except _NotFollowedError:
            if on_symbols:
                raise ValueError("its constructor cannot be repeated for other fields") from None
            warn(
                f"{self._original._title} is used with another {' and '.join(changes)} than it was "
                f"made with, but keeps the {', '.join(values)} that its constructor has stored. "
                "Derive values from the fields alone, in __post_init__ or in update. Or build the "
                "rule anew for each value.",
                code="stale_value",
            )
        self._assigned_fields |= values.keys() & copy._fields.keys()
        copy._set(**values)

    def derived_names(self, copy: Component) -> list[str]:
        """Return the attributes of a completed copy that the constructor has set."""
        return [*stored_values(copy), *self._assigned_fields]

    def _changed_fields(self, copy: Component) -> dict[str, Any]:
        """Return the fields for which the constructor has yet to be run."""
        changes = {}
        for key in copy._fields:
            first = getattr(self._original, key)
            value = getattr(copy, key)
            # What `__init__` takes from seasons or noise, such as their mean, holds for all steps.
            if _has_varying_entry(first) and not self._has_post_init:
                continue
            # `__post_init__` may have failed on a map, and then left nothing to keep.
            is_untried = self._has_post_init and not self._first_values and _maps_in(value)
            if is_untried or not are_same_fields(value, first):
                changes[key] = value
        return changes

    def _derived(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return what the constructor stores for these fields."""
        for container, contents in self._last_containers:
            self._holds_memory |= _contents(container) != contents
        if self._holds_memory or (self._with_init and self._captured.has_iterator):
            raise _NotFollowedError
        if not changes.keys().isdisjoint(self._overwritten):
            raise _NotFollowedError
        try:
            values = self._run(changes)
        except Exception as error:
            return self._after_failure(changes, error)
        for key in values.keys() & self._reference.keys() & self._first_values.keys():
            if _are_equal(values[key], self._reference[key]):
                values[key] = self._first_values[key]
            elif key in self._unrepeatable:
                # The generators now stand elsewhere than they did for the reference.
                if not _are_equal(values[key], self._run({})[key]):
                    raise _NotFollowedError
                values[key] = self._first_values[key]
        self._last_containers = [
            (value, _contents(value))
            for key, value in values.items()
            if isinstance(value, _CONTAINERS) and value is not self._first_values.get(key)
        ]
        return values

    def _after_failure(self, changes: Mapping[str, Any], error: Exception) -> dict[str, Any]:
        """Return the first values if the constructor has only refused these fields, or raise."""
        if isinstance(error, _NotFollowedError):
            raise error
        if self._derives_nothing_by_patch(changes):
            return self._first_values
        are_numbers = all(map(np.isscalar, _leaves(list(changes.values()))))
        # A check of a range must not stop a difference quotient at the end of that range.
        if are_numbers and self._only_checks:
            return {}
        # An `__init__` may also need the labels of a table, which a formula's values lack.
        tables = [self._received.get(key) for key in changes]
        has_labels = any(isinstance(table, pd.Series | pd.DataFrame) for table in tables)
        if self._with_init and (are_numbers or has_labels):
            raise _NotFollowedError from error
        raise error

    def _derives_nothing_by_patch(self, changes: Mapping[str, Any]) -> bool:
        """Return whether a constructor that fails on maps only checks their values."""
        maps = {key: value for key, value in changes.items() if isinstance(value, np.ndarray)}
        if not any(map(np.ndim, maps.values())):
            return False
        plain = dict(changes) | {key: np.asarray(value) for key, value in maps.items()}
        if _are_equal(plain, self._idle_maps):
            return True
        habitat = getattr(next(iter(maps.values())), "inside", None)
        columns = [plain[key][... if habitat is None else habitat].ravel() for key in maps]
        for numbers in np.unique(np.transpose(columns), axis=0).tolist():
            try:
                values = self._run(plain | dict(zip(maps, numbers, strict=True)))
            except Exception:
                return False
            if not _are_equal(values, self._reference):
                return False
        self._idle_maps = plain
        return True

    def _run(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Run the constructor, undo what it does outside the rule, and return what it stores."""
        with self._captured.trial():
            component = rebuilt(self._original, changes, with_init=self._with_init)
        assert component._construction is not None
        received = component._construction.received
        # A field that `__init__` computes, and does not just pass on, has no argument to change.
        for key in changes.keys() & self._received.keys() & received.keys():
            if not are_same_fields(received[key], changes[key]):
                raise _NotFollowedError
        return self._values_of(component)

    def _values_of(self, component: Component) -> dict[str, Any]:
        assert component._construction is not None
        overwritten = {key: getattr(component, key) for key in self._overwritten}
        return {**stored_values(component), **component._construction.assigned, **overwritten}

    @cached_property
    def _captured(self) -> CapturedVariables:
        positional, keywords = self._original._arguments
        given = [value for key, value in keywords.items() if key not in self._original._fields]
        return CapturedVariables([type(self._original), *positional, *given])

    @cached_property
    def _reference(self) -> dict[str, Any]:
        """What the constructor stores for the first fields, in objects that no formula has used."""
        try:
            return self._run({})
        except Exception:
            return {}

    @cached_property
    def _only_checks(self) -> bool:
        """Whether the constructor accepts the first fields, and stores nothing for them."""
        try:
            return not self._run({})
        except Exception:
            return False

    @cached_property
    def _unrepeatable(self) -> set[str]:
        """The names of the values that were drawn at random, or that a formula has changed."""
        keys = self._reference.keys() & self._first_values.keys()
        return {
            key
            for key in keys
            if _contents(self._reference[key]) != _contents(self._first_values[key])
        }


def _leaves(value: object) -> Iterator[object]:
    """Yield the entries of a field's value, or those of all fields of a part."""
    if isinstance(value, Component):
        value = [getattr(value, key) for key in value._fields]
    if isinstance(value, tuple | list):
        for entry in value:
            yield from _leaves(entry)
    else:
        yield value


def _has_varying_entry(value: object) -> bool:
    return not isinstance(value, Component) and any(map(varies, _leaves(value)))


def _maps_in(value: object) -> bool:
    return any(isinstance(entry, np.ndarray | pd.Series) for entry in _leaves(value))


def _are_equal(first: object, second: object) -> bool:
    contents = _contents(first)
    return contents is not None and contents == _contents(second)


def _contents(value: object) -> bytes | None:
    """Return bytes by which to compare any value, or None if it holds a symbol or the rule."""
    file = io.BytesIO()
    pickler = _ContentsPickler(file)
    pickler.fast = True  # The bytes would otherwise depend on which parts are one object.
    try:
        pickler.dump(value)
    except Exception:
        return None
    return file.getvalue()


class _ContentsPickler(pickle.Pickler):
    """Writes a function as its code and the values that it holds. Its bytes are never loaded."""

    def persistent_id(self, value: object) -> object:
        if isinstance(value, type | ModuleType):
            return id(value)
        if isinstance(value, partial):
            return value.func, value.args, value.keywords
        if isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return id(value.__code__), cells, value.__defaults__, value.__kwdefaults__
        is_stand_in = is_built_in(type(value)) and not isinstance(value, Immutable | tuple)
        if is_stand_in or isinstance(value, Component):
            raise pickle.PicklingError
        return None
