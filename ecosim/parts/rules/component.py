"""The base of rules and of their exchangeable parts: a name and annotated fields."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

from ecosim.basics.errors import ConfigurationError, check_name, suggestion
from ecosim.basics.signatures import ClassSignature
from ecosim.basics.values import Immutable, brief
from ecosim.parts.rules.fields import REQUIRED, Field, entries, instance, with_entries

_RESERVED = ("name", "populations", "update", "rates")


def _keywords(kind: type[Component]) -> Iterator[inspect.Parameter]:
    keyword, annotations = inspect.Parameter.KEYWORD_ONLY, dict[str, Any]()
    for base in reversed(kind.__mro__):
        annotations |= inspect.get_annotations(base)
    for key, field in kind._fields.items():
        if not field.internal:
            yield inspect.Parameter(
                key, keyword, default=field.default, annotation=annotations[key]
            )
    yield inspect.Parameter("name", keyword, default=None, annotation="str | None")


class Component(Immutable):
    __signature__ = ClassSignature(_keywords)
    _fields: ClassVar[dict[str, Field]] = {}
    _name: str | None

    def __init_subclass__(cls) -> None:
        fields: dict[str, Field] = {}
        for base in reversed(cls.__mro__[1:]):
            fields.update(vars(base).get("_fields", {}))
            if not issubclass(base, Component) and not issubclass(Component, base):
                _declare(base, fields)
        _declare(cls, fields)
        cls._fields = fields

    def __init__(self, *, name: str | None = None, **values: Any) -> None:
        self._set(_name=None if name is None else check_name("The name of a rule", name))
        public = [key for key, field in self._fields.items() if not field.internal]
        for key in values.keys() - public:
            hint = suggestion(key, public)
            if isinstance(default := getattr(type(self), key, None), int | float):
                hint = f"To make it one, annotate it: {key}: float = {default}"
            raise ConfigurationError(f'{self._title}: no parameter "{key}". {hint}')
        for key, field in self._fields.items():
            value = values.get(key, field.default)
            if value is REQUIRED:
                raise ConfigurationError(f"{self._title} needs a value for {key}=.")
            self._set(**{key: field.normalize(f"{self._title}: {key}", value)})
        self._check()

    @property
    def name(self) -> str:
        """The first part of its parameters' addresses, such as "ricker" in "ricker.rate"."""
        return self._name or self._default_name

    @property
    def _default_name(self) -> str:
        return snake_case(type(self).__name__)

    @property
    def _title(self) -> str:
        return type(self).__name__

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than the pickle has its default."""
        defaults = {key: field.default for key, field in self._fields.items()}
        super().__setstate__(defaults | self._without_caches(state))

    def _without_caches(self, state: dict[str, Any]) -> dict[str, Any]:
        """A cached property may hold what it computed from fields that a copy has changed."""
        kind = type(self)
        return {
            key: value
            for key, value in state.items()
            if key in self._fields or not hasattr(getattr(kind, key, None), "__get__")
        }

    def _check(self) -> None:
        """Refuse fields that do not fit together."""

    def _require_size(self, key: str, size: int) -> None:
        """Refuse a list field without `size` values, or a matrix field that is not that square."""
        value, matrix = getattr(self, key), self._fields[key].axes == 2
        for length in {len(value), *(map(len, value) if matrix else ())} - {size}:
            wanted = f"be {size} by {size}" if matrix else f"have {size} values"
            raise ConfigurationError(
                f"{self._title}: {key} must {wanted} for these populations, not {length}."
            )

    def _family(self) -> Iterator[Component]:
        """This component and, at any depth, its parts."""
        yield self
        for key in self._fields:
            if isinstance(part := getattr(self, key), Component):
                yield from part._family()

    def _entries(self) -> Iterator[tuple[str, str, Field, Any]]:
        """(address, bare key, field, value) for each plain value, those of the parts included."""
        for member in self._family():
            for name, field in member._fields.items():
                value = getattr(member, name)
                if value is not None and not isinstance(value, Component):
                    for key, entry in entries(name, value, field.axes):
                        yield f"{member.name}.{key}", key, field, entry

    def _with(self, new: Mapping[str, Any], *, checked: bool) -> Self:
        """A copy with new values by address. Unchecked, they may be anything, symbols too."""
        changed = object.__new__(type(self))
        vars(changed).update(self._without_caches(vars(self)))
        for key, field in self._fields.items():
            value = getattr(self, key)
            if isinstance(value, Component):
                value = value._with(new, checked=checked)
            else:
                old, value = value, with_entries(f"{self.name}.{key}", value, field.axes, new)
                if checked and value is not old:
                    value = field.normalize(f"{self._title}: {key}", value)
                elif not checked and field.whole and type(value) is float and value.is_integer():
                    value = int(value)
            changed._set(**{key: value})
        if checked:
            changed._check()
        return changed

    def _arguments(self) -> list[str]:
        shown = (key for key, field in self._fields.items() if not field.internal)
        values = {key: getattr(self, key) for key in shown} | {"name": self._name}
        return [f"{key}={brief(value)}" for key, value in values.items() if value is not None]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


@functools.cache
def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


def _declare(cls: type, fields: dict[str, Field]) -> None:
    """Add the fields that the body of `cls` declares, or gives a new default."""
    annotations = inspect.get_annotations(cls)
    for key in dict.fromkeys([*annotations, *fields]):
        annotation = annotations.get(key, "")
        kind = getattr(annotation, "__name__", str(annotation))
        if key.startswith("_") or "ClassVar" in kind:
            continue
        if key in _RESERVED:
            raise ConfigurationError(f'{cls.__name__}: a parameter cannot be called "{key}".')
        default = vars(cls).get(key, REQUIRED)
        if isinstance(default, Field):
            fields[key] = default
        elif key in fields:
            if default is not REQUIRED:
                fields[key] = dataclasses.replace(fields[key], default=default)
        elif kind == "str" or isinstance(default, str):
            fields[key] = instance(str, default)
        elif kind == "bool" or isinstance(default, bool):
            fields[key] = instance(bool, default)
        elif isinstance(default, Component):
            fields[key] = instance(Component, default)
        else:
            fields[key] = Field(default, whole=kind == "int")
