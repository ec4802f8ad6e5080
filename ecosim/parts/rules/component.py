"""The base of rules and of their exchangeable parts: a name and annotated fields."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

from ecosim.basics.errors import ConfigurationError, check_name, suggestion, warn
from ecosim.basics.signatures import ClassSignature
from ecosim.basics.values import Immutable, brief
from ecosim.parts.origin import is_built_in
from ecosim.parts.rules.fields import REQUIRED, Field, entries, instance, with_entries
from ecosim.parts.user_functions import require_arguments

# A field with one of these names would hide a member that every rule needs.
_RESERVED_NAMES = ("name", "populations", "update", "rates")
# The start of a word within a class name: "Beverton|Holt", "SIR|Model".
_WORD_BOUNDARY = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


class AddressedValue(NamedTuple):
    """The value of a field, or of one entry of a list or matrix."""

    #: Such as "ricker.rate" or "projection.matrix[0,1]".
    address: str
    #: The same without the name of the rule.
    key: str
    field: Field
    value: Any


def _keyword_parameters(cls: type[Component]) -> Iterator[inspect.Parameter]:
    """Yield the keywords that `help` shows for the constructor of a class: its fields and name."""
    annotations: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        annotations |= inspect.get_annotations(base)
    keyword_only = inspect.Parameter.KEYWORD_ONLY
    for key, field in cls._fields.items():
        if not field.internal:
            yield inspect.Parameter(
                key, keyword_only, default=field.default, annotation=annotations[key]
            )
    yield inspect.Parameter("name", keyword_only, default=None, annotation="str | None")


class Component(Immutable):
    """A rule, or a part that a rule holds in a field, such as the `escape` of `Parasitism`.

    As in a dataclass, the annotations of a subclass become the keywords of its constructor. A
    component never changes. To run its formula with the parameters of one step, or with symbols,
    ecosim makes a copy with `_with_values` that has those in its fields.
    """

    __signature__ = ClassSignature(_keyword_parameters)
    #: The declarations of the class's fields, inherited ones included, by their names.
    _fields: ClassVar[dict[str, Field]] = {}
    #: The methods that users write in a subclass, with the names of their arguments after `self`.
    _methods_of_users: ClassVar[dict[str, tuple[str, ...]]] = {}
    _name: str | None

    def __init_subclass__(cls) -> None:
        fields: dict[str, Field] = {}
        for base in reversed(cls.__mro__[1:]):
            fields.update(vars(base).get("_fields", {}))
            is_plain_mixin = not issubclass(base, Component) and not issubclass(Component, base)
            if is_plain_mixin:
                _add_declared_fields(base, fields)
        _add_declared_fields(cls, fields)
        cls._fields = fields

    def __init__(self, *, name: str | None = None, **values: Any) -> None:
        if name is not None:
            check_name("The name of a rule", name)
        self._set(_name=name)
        for key in values:
            if key not in self._fields or self._fields[key].internal:
                raise _unknown_keyword_error(self, key)
        title = self._title
        self.__check_methods()
        self._check_before_fields()
        for key, field in self._fields.items():
            value = values.get(key, field.default)
            if value is REQUIRED:
                raise ConfigurationError(f"{title} needs a value for {key}=.")
            self._set(**{key: field.normalize(f"{title}: {key}", value)})
        self._check()

    @property
    def name(self) -> str:
        """The first part of its parameters' addresses, such as "ricker" in "ricker.rate"."""
        return self._name or self._default_name

    # Hooks for subclasses.

    @property
    def _default_name(self) -> str:
        """The name that it has unless the user gives one."""
        return snake_case(type(self).__name__)

    @property
    def _title(self) -> str:
        """How messages name it."""
        return type(self).__name__

    @property
    def _variant(self) -> object:
        """Which form its formula takes, if extreme values of its fields call for a safer one.

        A sweep shares one program only among values that have the same.
        """
        return None

    def _check_before_fields(self) -> None:
        """Refuse other arguments than the fields, which may be missing only because of these."""

    def _check(self) -> None:
        """Refuse fields that do not fit together. Each has already been checked by itself."""

    def _repr_arguments(self) -> list[str]:
        """Return the arguments of the constructor as its repr shows them."""
        keys = [key for key, field in self._fields.items() if not field.internal]
        values = {key: getattr(self, key) for key in keys}
        values["name"] = self._name
        return [f"{key}={brief(value)}" for key, value in values.items() if value is not None]

    # What ecosim does with any component.

    def __check_methods(self) -> None:
        """Refuse a method of a user's subclass that does not take what it will be given."""
        if is_built_in(type(self)):
            return
        for method, arguments in self._methods_of_users.items():
            what = f"{type(self).__name__}.{method}"
            require_arguments(what, getattr(self, method), arguments, method=method)
        if hasattr(self, "__post_init__"):
            warn(
                f"{type(self).__name__}.__post_init__ is never called. Sweeps, fits and analyses "
                "change the fields, so compute what follows from them in the formula, or in a "
                "property.",
                code="method_ignored",
            )

    def _result_of(self, method: str, *arguments: object) -> Any:
        """Call one of the `_methods_of_users`, and refuse a result that is no quantity."""
        result = getattr(self, method)(*arguments)
        if result is None or isinstance(result, tuple | str | dict):
            raise ConfigurationError(
                f"{type(self).__name__}.{method} must return one number for each patch, but "
                f"returned {'None' if result is None else f'a {type(result).__name__}'}."
            )
        return result

    def _require_size(self, key: str, size: int) -> None:
        """Refuse a list field without `size` values, or a matrix field that is not that square."""
        value = getattr(self, key)
        lengths = [len(value)]
        requirement = f"have {size} values"
        if self._fields[key].axes == 2:
            lengths += [len(row) for row in value]
            requirement = f"be {size} by {size}"
        wrong_lengths = set(lengths) - {size}
        if wrong_lengths:
            raise ConfigurationError(
                f"{self._title}: {key} must {requirement} for these populations, "
                f"not {min(wrong_lengths)}."
            )

    def _all_components(self) -> Iterator[Component]:
        """Yield this component, and then the components that it holds, at any depth."""
        yield self
        for key in self._fields:
            value = getattr(self, key)
            if isinstance(value, Component):
                yield from value._all_components()

    def _stored_values(self) -> dict[str, Any]:
        """Return the attributes that a user's constructor has stored beside the fields."""
        cls = type(self)
        if is_built_in(cls):
            return {}
        declared = set(cls._fields)
        for base in filter(is_built_in, cls.__mro__):
            declared.update(vars(base), inspect.get_annotations(base))
        attributes = _without_cached_properties(cls, vars(self))
        return {key: value for key, value in attributes.items() if key not in declared}

    def _addressed_values(self) -> Iterator[AddressedValue]:
        """Yield each value that has an address, in this component and in those that it holds."""
        for component in self._all_components():
            prefix = component.name
            for field_name, field in component._fields.items():
                value = getattr(component, field_name)
                if value is None or isinstance(value, Component):
                    continue
                for key, entry in entries(field_name, value, field.axes):
                    yield AddressedValue(f"{prefix}.{key}", key, field, entry)

    def _with_values(self, changes: Mapping[str, Any], *, checked: bool) -> Self:
        """Return a copy with other values at these addresses. Those of other rules are ignored.

        Values from users must be `checked`, as in the constructor. Unchecked ones are what the
        formula is to compute with, and may be anything, symbols too.
        """
        attributes = _without_cached_properties(type(self), vars(self))
        prefix = self.name
        for key, field in self._fields.items():
            old_value = getattr(self, key)
            if isinstance(old_value, Component):
                attributes[key] = old_value._with_values(changes, checked=checked)
                continue
            value = with_entries(f"{prefix}.{key}", old_value, field.axes, changes)
            if checked:
                if value is not old_value:
                    value = field.normalize(f"{self._title}: {key}", value)
            elif field.whole and type(value) is float and value.is_integer():
                value = int(value)
            attributes[key] = value
        # A user's subclass may have a constructor with any arguments, so it is not called.
        changed = object.__new__(type(self))
        vars(changed).update(attributes)
        if checked:
            changed._check()
        return changed

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. A field that is newer than the pickle gets its default."""
        defaults = {key: field.default for key, field in self._fields.items()}
        super().__setstate__(defaults | _without_cached_properties(type(self), state))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._repr_arguments())})"


@functools.cache
def snake_case(name: str) -> str:
    """Return the name of a class in lower case, with underscores between its words."""
    return _WORD_BOUNDARY.sub("_", name).lower()


def _unknown_keyword_error(component: Component, key: str) -> ConfigurationError:
    class_attribute = getattr(type(component), key, None)
    if isinstance(class_attribute, int | float):
        hint = f"To make it one, annotate it: {key}: float = {class_attribute}"
    else:
        keywords = [name for name, field in component._fields.items() if not field.internal]
        hint = suggestion(key, keywords)
    return ConfigurationError(f'{component._title}: no parameter "{key}". {hint}')


def _without_cached_properties(
    cls: type[Component], attributes: Mapping[str, object]
) -> dict[str, object]:
    """Return the attributes of an instance, without those that a descriptor of its class stored.

    A user's cached property may hold what it computed from fields that a copy is about to change.
    """
    return {
        key: value
        for key, value in attributes.items()
        if key in cls._fields or not hasattr(getattr(cls, key, None), "__get__")
    }


def _add_declared_fields(cls: type, fields: dict[str, Field]) -> None:
    """Add the fields that the body of `cls` declares, or gives a new default, to `fields`."""
    annotations = inspect.get_annotations(cls)
    unannotated = [key for key in fields if key not in annotations]
    for key in [*annotations, *unannotated]:
        # An annotation is text in a module that has `from __future__ import annotations`.
        annotation = annotations.get(key, "")
        type_name = getattr(annotation, "__name__", str(annotation))
        if key.startswith("_") or "ClassVar" in type_name:
            continue
        if key in _RESERVED_NAMES:
            raise ConfigurationError(f'{cls.__name__}: a parameter cannot be called "{key}".')
        assigned = vars(cls).get(key, REQUIRED)
        if isinstance(assigned, Field):
            fields[key] = assigned
        elif key not in fields:
            fields[key] = _inferred_field(type_name, assigned)
        elif assigned is not REQUIRED:
            fields[key] = dataclasses.replace(fields[key], default=assigned)


def _inferred_field(type_name: str, default: object) -> Field:
    """Return the field for a plain annotation. Text, truth values and components are settings."""
    if type_name == "str" or isinstance(default, str):
        return instance(str, default)
    if type_name == "bool" or isinstance(default, bool):
        return instance(bool, default)
    if isinstance(default, Component):
        return instance(Component, default)
    return Field(default, whole=type_name == "int")
