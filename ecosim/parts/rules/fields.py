"""How a rule declares its annotated fields.

A field is one of two kinds. A *parameter* is numeric. It may differ among patches and steps, and
analyses can vary it. A *setting*, such as a kernel or a method, is one fixed value that shapes the
rule itself. A parameter that is a list or a matrix consists of *entries*, each with its own
address.

The functions that declare fields are annotated to return `Any`, so that a type checker accepts them
as the default of whatever type the field has.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_choice, check_count
from ecosim.basics.values import Range, as_numbers
from ecosim.parts.hints import Matrix, Value
from ecosim.parts.noise import Noise
from ecosim.parts.old_pickles import with_present_field_attributes
from ecosim.parts.varying import Numbers, Varying

#: In the place of a default, for a field that users must give.
REQUIRED: Any = inspect.Parameter.empty


@dataclass(frozen=True)
class Field:
    """The declaration of a parameter or, if it has `convert`, of a setting."""

    default: Any = REQUIRED
    allowed: Range = Range()  # noqa: RUF009
    #: The LaTeX that stands for it in printed equations.
    symbol: str | None = None
    #: 0 for one value, 1 for a list and 2 for a matrix.
    axes: int = 0
    #: Whether it is annotated as `int`, so that the formula receives whole values as integers.
    whole: bool = False
    #: For a setting: takes the start of an error message and a user's value, and returns the value
    #: to store. The pickle of a user's subclass refers to this function, or to those that it calls,
    #: by name.
    convert: Callable[[str, Any], Any] | None = None
    #: Whether printed equations leave it out while it has its default.
    hide_default: bool = False
    #: For a capacity: whether a patch may have 0, and then holds none of the first population.
    zero_allowed: bool = False
    #: Whether the rule fills it in itself, so that users need not know of it.
    internal: bool = False

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(with_present_field_attributes(state))

    @property
    def is_setting(self) -> bool:
        """Whether its value shapes the model, and so cannot be an input of the program.

        A kernel or a method is a setting. An address treats an initial density as one too.
        """
        return self.convert is not None

    @property
    def allowed_in_a_patch(self) -> Range:
        """The values that it may take in some patches or steps, if not in all."""
        return Range(0) if self.zero_allowed else self.allowed

    def normalize(self, what: str, value: object) -> Any:
        """Return a user's value as the rule stores it, with tuples for a list or matrix.

        Single numbers are checked here. Maps and values that vary are checked by the model.
        """
        if self.convert:
            return self.convert(what, value)
        if value is None and self.default is None:
            return None
        return self._normalize_entries(what, value, self.axes)

    def _normalize_entries(self, what: str, value: object, axes: int) -> object:
        """Return tuples nested `axes` deep, with a checked parameter in each place."""
        if axes:
            return tuple(
                self._normalize_entries(f"{what}[{index}]", row, axes - 1)
                for index, row in enumerate(_rows(what, value, axes))
            )
        if value is None and self.default is None:
            return None
        entry = as_parameter(what, value)
        if isinstance(entry, float):
            self.allowed.check(what, entry)
        return entry


def _rows(what: str, value: Any, axes: int) -> Any:
    """Return the rows of a user's matrix (`axes` is 2), or the entries of a list (`axes` is 1)."""
    if isinstance(value, Varying) and value._value_shape:
        return [_varying_row(value, index, axes) for index in range(value._value_shape[0])]
    rows = value.to_numpy() if isinstance(value, pd.DataFrame | pd.Series) else value
    if not isinstance(rows, list | tuple) and not getattr(rows, "ndim", 0):
        raise ConfigurationError(f"{what} must be a list of values, not {value!r}.")
    return rows


def _varying_row(value: Varying, index: int, axes: int) -> Varying | float:
    """Return the noise or seasons of one row or entry, from those of the whole matrix or list."""

    def row_of(table: Numbers) -> Numbers:
        row = np.asarray(table)[index]
        return row if row.ndim else float(row)

    row = value._map_tables(row_of)
    if axes == 1 and row._constant_entry is not None:
        return row._constant_entry
    return row


def as_parameter(what: str, value: Any) -> Any:
    """Return a user's value as a float, a read-only map, a function of the step, or noise."""
    return value if varies(value) else as_numbers(what, value)


def varies(value: object) -> bool:
    """Return whether the value of a parameter changes from step to step."""
    return callable(value) or isinstance(value, Noise)


def known_range(value: Any) -> tuple[float, float]:
    """Return the least and the greatest number that a user has written for a parameter.

    Noise without bounds counts by its mean. A function of the step shows none, and counts as 0.
    """
    if isinstance(value, Varying):
        if np.isfinite(value._bounds).all():
            return value._bounds
        value = value._addressed_parts["mean"]
    if callable(value):
        return 0.0, 0.0
    # These skip the NaN that a map may have outside the habitat.
    numbers = np.ravel(value)
    return float(np.fmin.reduce(numbers)), float(np.fmax.reduce(numbers))


# Declarations of parameters.


def parameter(
    default: Value | Matrix | None = REQUIRED,
    *,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    positive: bool = False,
    symbol: str | None = None,
    axes: int = 0,
) -> Any:
    """Declare a field of your own rule with a range, a symbol, or several entries.

    Parameters
    ----------
    default : float, array_like, function, noise or None, optional
        The value if the user gives none. Without a default, the keyword is required. With None, it
        can be left out.
    minimum, maximum : float
        The smallest and the largest value that is allowed.
    positive : bool
        Whether the value must be above 0. This replaces `minimum`.
    symbol : str, optional
        The LaTeX that stands for the field in printed equations.
    axes : int
        0 for one value, 1 for a list, and 2 for a matrix, which the rule reads as
        `self.matrix[i][j]`. Each entry is a parameter with its own address, such as
        `"<rule>.matrix[0,1]"`.

    Returns
    -------
    object
        The declaration. Assign it to an annotated field in the body of the class.

    Examples
    --------
    >>> class Winter(es.PatchRule):
    ...     survival: float = es.parameter(0.5, minimum=0, maximum=1, symbol="s")
    ...
    ...     def update(self, n):
    ...         return self.survival * n
    >>> Winter("n")
    Winter('n', survival=0.5)
    """
    allowed = Range(0 if positive else minimum, maximum, positive)
    return Field(default, allowed, symbol, axes)


def carrying_capacity() -> Any:
    """Declare the K of a growth law, which is above 0 but may be 0 in some patches or steps."""
    return Field(1.0, Range(0, positive=True), symbol="K", zero_allowed=True)


def internal(field: Field) -> Any:
    """Declare a field that the rule fills in itself, and that is no keyword for users."""
    return replace(field, internal=True)


def hidden_at_default(field: Field) -> Any:
    """Declare a parameter that printed equations leave out while it has its default."""
    return replace(field, hide_default=True)


# Declarations of settings.


def optional(convert: Callable[[str, Any], object]) -> Any:
    """Declare a setting that is None by default. It has no address until it is given."""

    def convert_if_given(what: str, value: object) -> object:
        return None if value is None else convert(what, value)

    return Field(None, convert=convert_if_given)


def switch() -> Any:
    """Declare a setting that is True or None.

    False is stored as None, which has no address. So a rule can gain a switch, and checkpoints that
    were written without it still fit.
    """
    return optional(lambda what, value: as_truth(what, value) or None)


def choice(default: str, *others: str) -> Any:
    """Declare a setting that is one of these words."""
    return Field(default, convert=lambda what, value: check_choice(what, value, (default, *others)))


def count(default: int) -> Any:
    """Declare a setting that is a whole number of at least 1."""
    return Field(default, convert=lambda what, value: check_count(what, value, 1))


def instance(kind: type, default: object = None) -> Any:
    """Declare a setting that holds an instance of `kind`, or None if that is its default."""

    def check_type(what: str, value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        is_left_out = value is None and default is None
        if not (isinstance(value, kind) or is_left_out):
            raise ConfigurationError(f"{what} must be of type {kind.__name__}, not {value!r}.")
        return value

    return Field(default, convert=check_type)


def as_truth(what: str, value: object) -> bool:
    """Return a user's True or False, and refuse what only counts as one, such as 1 or "no"."""
    if not isinstance(value, bool | np.bool_):
        raise ConfigurationError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


# The entries of lists and matrices.


def entries(
    key: str, value: Any, axes: int, indices: tuple[int, ...] = ()
) -> Iterator[tuple[str, Any]]:
    """Yield the key and the value of each entry, such as ("matrix[0,1]", 2.0).

    A field without axes has one entry, under its own key. `indices` are those of the outer axes.
    """
    if not axes:
        yield _entry_key(key, indices), value
        return
    for index, row in enumerate(value):
        yield from entries(key, row, axes - 1, (*indices, index))


def with_entries(
    key: str, value: Any, axes: int, changes: Mapping[str, object], indices: tuple[int, ...] = ()
) -> object:
    """Return a field's value, with new values for those of its `entries` that are in `changes`."""
    if not axes or value is None:
        return changes.get(_entry_key(key, indices), value)
    return tuple(
        with_entries(key, row, axes - 1, changes, (*indices, index))
        for index, row in enumerate(value)
    )


def _entry_key(key: str, indices: tuple[int, ...]) -> str:
    if not indices:
        return key
    return f"{key}[{','.join(map(str, indices))}]"
