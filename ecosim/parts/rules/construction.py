"""What a user's `__init__` or `__post_init__` stores in a component, and running these again.

Such a value may be derived from fields, which ecosim changes in copies of the component. The
constructor is the only thing that knows how, so it is kept ready to be run for other fields.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from ecosim.basics.errors import warn
from ecosim.basics.values import Immutable
from ecosim.parts.origin import is_built_in
from ecosim.parts.rules.fields import Field, entries, known_range, varies, with_entries

C = TypeVar("C", bound="Constructed")


class Construction(NamedTuple):
    """What the constructor of `Component` has seen and done, in a user's subclass."""

    #: The keywords that reached it.
    received: Mapping[str, Any]
    #: The values that it gave to the fields.
    fields: Mapping[str, Any]
    #: What `__post_init__` has assigned to fields. Only the formula sees these values.
    assigned: Mapping[str, Any]


class Constructed(Immutable):
    """The base of `Component`. It has the fields, and remembers how a user's subclass was made."""

    #: The declarations of the class's fields, inherited ones included, by their names.
    _fields: ClassVar[dict[str, Field]] = {}

    # These serve only the subclasses in which users have an `__init__` or a `__post_init__`.
    _construction: Construction | None = None
    #: The positional and the keyword arguments with which the class was called.
    _arguments: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})
    #: In a copy, the component as it was constructed.
    _original: Self | None = None
    #: While it is constructed again, the values that its fields are to have.
    _new_fields: Mapping[str, Any] | None = None
    #: Whether `__post_init__` is at work on it, and may assign attributes.
    _is_open: bool = False
    #: Whether it is a copy whose stored values have been derived from its present fields.
    _is_completed: bool = False

    if not TYPE_CHECKING:  # A checker is to take the constructor from the fields.

        def __new__(cls, *positional: object, **keywords: object) -> Self:
            component = super().__new__(cls)
            if has_users_init(cls):
                component._set(_arguments=(positional, keywords))
            return component

        def __setattr__(self, name: str, value: object) -> None:
            if self._is_open:
                object.__setattr__(self, name, value)
            elif has_users_init(type(self)):
                raise AttributeError(
                    f'{type(self).__name__} is immutable, so "{name}" cannot be set. Declare '
                    "parameters as annotated fields, without @dataclass, and derive other values "
                    "in __post_init__. To change a parameter, use model.with_parameters({...})."
                )
            else:
                super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the constructor's arguments unless they are needed. They may be anything."""
        state = dict(vars(self))
        if self._construction and not (
            stored_values(self) or overwritten_fields(self._original or self)
        ):
            state["_arguments"] = ((), {})
            state["_construction"] = self._construction._replace(received={})
        return state


def has_users_init(cls: type) -> bool:
    """Return whether a user has written the `__init__` of this class."""
    return not is_built_in(cls.__init__)  # type: ignore[misc]


def has_post_init(cls: type) -> bool:
    """Return whether ecosim is to call a `__post_init__`. A real dataclass calls its own."""
    return hasattr(cls, "__post_init__") and not dataclasses.is_dataclass(cls)


def stored_values(component: Constructed) -> dict[str, Any]:
    """Return the attributes that a user's code has stored in a component, beside its fields."""
    cls = type(component)
    not_stored = _built_in_names(cls) | cls._fields.keys()
    return {
        key: value
        for key, value in vars(component).items()
        if not (key in not_stored or is_cached(cls, key))
    }


def overwritten_fields(original: Constructed) -> list[str]:
    """Return the parameters to which `__init__` has given other values than the base class did."""
    assert original._construction is not None
    return [
        key
        for key, value in original._construction.fields.items()
        if not original._fields[key].is_setting
        and not are_same_fields(getattr(original, key), value)
    ]


def are_same_fields(first: Any, second: Any) -> bool:
    """Return whether two values of a field are the same. A symbol or a masked map is not."""
    if first is second:
        return True
    if isinstance(first, Constructed) and type(first) is type(second):
        keys = first._fields
        return all(are_same_fields(getattr(first, key), getattr(second, key)) for key in keys)
    if isinstance(second, tuple | list):
        is_list = isinstance(first, tuple | list) or np.ndim(first) > 0
        return is_list and len(first) == len(second) and all(map(are_same_fields, first, second))
    if all(
        type(value) is np.ndarray or isinstance(value, int | float) for value in (first, second)
    ):
        return np.array_equal(first, second, equal_nan=True)
    return isinstance(first, pd.Series) and first.equals(second)


def is_cached(cls: type[Constructed], key: str) -> bool:
    """Return whether a descriptor, such as a cached property, stores this attribute."""
    return key not in cls._fields and hasattr(getattr(cls, key, None), "__get__")


def _built_in_names(cls: type) -> set[str]:
    """Return the attributes and fields that ecosim's own bases of a class declare."""
    bases = [base for base in cls.__mro__ if is_built_in(base)]
    return {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}


def finish(component: Constructed, received: Mapping[str, Any], *, is_first: bool) -> None:
    """End the constructor of a user's component: call any `__post_init__`, and keep a record."""
    fields = {key: getattr(component, key) for key in component._fields}
    assigned = {}
    if has_post_init(type(component)):
        assigned = _first_post_init(component) if is_first else _post_init(component, {})
    component._set(**{key: value for key, value in assigned.items() if key not in fields})
    # The rest of a built-in rule reads its fields before any formula is called.
    built_in = _built_in_names(type(component))
    own_fields = {key: assigned[key] for key in assigned if key in fields and key not in built_in}
    component._set(_construction=Construction(received, fields, own_fields))
    ignored = sorted(built_in.intersection(assigned, fields))
    if ignored and is_first:
        warn(
            f"{type(component).__name__}.__post_init__ assigns to {ignored[0]}, a field of a "
            "built-in rule. That is ignored. Give the value by keyword, or store it under another "
            "name and write update yourself.",
            code="method_ignored",
        )


def _first_post_init(component: Constructed) -> dict[str, Any]:
    """Call `__post_init__` as the component is made.

    Code for single numbers may fail on maps or on stand-ins. It is then left to the run.
    """
    fields = {key: getattr(component, key) for key in component._fields}
    try:
        return _post_init(component, _with_stand_ins(component, fields))
    except Exception:
        is_number = [
            isinstance(entry, float | None)
            for key, field in component._fields.items()
            if not field.is_setting and fields[key] is not None
            for _, entry in entries(key, fields[key], field.axes)
        ]
        if all(is_number):
            raise
        return {}


def _with_stand_ins(component: Constructed, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields as a formula could see them, with a number for each value that varies."""
    seen = dict(fields)
    for key, field in component._fields.items():
        if field.is_setting or fields[key] is None:
            continue
        numbers = {
            entry_key: known_range(entry)[1]
            for entry_key, entry in entries(key, fields[key], field.axes)
            if varies(entry)
        }
        seen[key] = field.for_formula(with_entries(key, fields[key], field.axes, numbers))
    return seen


def _post_init(component: Constructed, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Call `__post_init__` on a copy with these fields, and return what it assigns."""
    copy: Any = component._changed(**fields, _is_open=True)
    before = dict(vars(copy))
    # It may change a map in place, as by `self.rate /= 12`.
    maps = {key: before[key].copy() for key in copy._fields if isinstance(before[key], np.ndarray)}
    copy._set(**maps)
    copy.__post_init__()
    # A function that it has stored may hold on to the copy.
    del vars(copy)["_is_open"]
    for key, given in maps.items():
        if np.array_equal(np.asarray(given), np.asarray(before[key]), equal_nan=True):
            before[key] = given
    return {
        key: value
        for key, value in vars(copy).items()
        if (key not in before or value is not before[key]) and not is_cached(type(copy), key)
    }


def rebuilt(original: C, changes: Mapping[str, Any], *, with_init: bool) -> C:
    """Construct a user's component again, with `changes` to its fields. Nothing is checked.

    The new values may be maps or symbols. Without `with_init`, only `__post_init__` is called.
    """
    assert original._construction is not None
    fields = dict(original._construction.fields)
    if has_post_init(type(original)):
        fields = _with_stand_ins(original, fields)
    fields.update(changes)
    component = object.__new__(type(original))
    if not with_init:
        stored = stored_values(original)
        component._set(**{key: vars(original)[key] for key in vars(original).keys() - stored})
        component._set(**fields)
        finish(component, {}, is_first=False)
        return component

    positional, keywords = original._arguments
    call = inspect.signature(original.__init__).bind(*positional, **keywords)  # type: ignore[misc]
    call.apply_defaults()
    for name, parameter in call.signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given = call.arguments[name]
            # A field that was left at its default may be looked up here too.
            left_out = changes.keys() - original._construction.received - call.arguments.keys()
            for key in left_out | (changes.keys() & given):
                given[key] = _like(given.get(key), changes[key])
        elif name in changes:
            call.arguments[name] = _like(call.arguments[name], changes[name])
    component._set(_new_fields=fields)
    type(original).__init__(component, *call.args, **call.kwargs)
    return component


def _like(argument: object, value: Any) -> Any:
    """Return a field's value in the type of the argument that it replaces."""
    if isinstance(argument, int) and isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, tuple) and isinstance(argument, np.ndarray):
        return np.array(value)
    if isinstance(value, tuple) and isinstance(argument, list) and len(value) == len(argument):
        return list(map(_like, argument, value))
    return value
