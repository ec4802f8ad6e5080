"""Annotated fields: how a rule declares its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from inspect import Parameter
from typing import Any

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_choice, check_count
from ecosim.basics.values import Range, as_numbers
from ecosim.parts.hints import Matrix, Value
from ecosim.parts.noise import Noise, Varying

REQUIRED: Any = Parameter.empty


@dataclass(frozen=True)
class Field:
    """A parameter, or with `convert` a setting: one fixed value that shapes the rule itself."""

    default: Any = REQUIRED
    allowed: Range = Range()  # noqa: RUF009
    symbol: str | None = None
    axes: int = 0
    whole: bool = False
    convert: Callable[[str, Any], Any] | None = None
    #: Whether printed equations leave it out while it has its default.
    quiet: bool = False
    #: For a capacity: whether a patch may have 0, and then holds none of the first population.
    barren: bool = False
    #: Whether the rule fills it in itself, so that users need not know of it.
    internal: bool = False

    @property
    def allowed_in_a_patch(self) -> Range:
        return Range(0) if self.barren else self.allowed

    def normalize(self, what: str, value: Any, axes: int | None = None) -> Any:
        if self.convert:
            return self.convert(what, value)
        if value is None and self.default is None:
            return None
        axes = self.axes if axes is None else axes
        if axes and isinstance(value, Varying) and np.ndim(value._tables[0]):
            value = [_row(value, index, axes) for index in range(len(value._tables[0]))]
        if axes:
            rows = value.to_numpy() if isinstance(value, pd.DataFrame | pd.Series) else value
            if not isinstance(rows, list | tuple) and not getattr(rows, "ndim", 0):
                raise ConfigurationError(f"{what} must be a list of values, not {value!r}.")
            return tuple(
                self.normalize(f"{what}[{i}]", row, axes - 1) for i, row in enumerate(rows)
            )
        value = as_parameter(what, value)
        if isinstance(value, float):
            self.allowed.check(what, value)
        return value


def _row(value: Varying, index: int, axes: int) -> Any:
    def picked(table: Any) -> Any:
        row = np.asarray(table)[index]
        return row if row.ndim else float(row)

    part = value._mapped(picked)
    return part if axes > 1 or part._constant is None else part._constant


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
    return Field(default, Range(0 if positive else minimum, maximum, positive), symbol, axes)


def carrying_capacity(default: Any = 1.0) -> Any:
    return Field(default, Range(0, positive=True), "K", barren=True)


def optional(convert: Callable[[str, Any], Any]) -> Any:
    """A setting that is None by default, and then has no address."""
    return Field(None, convert=lambda what, value: None if value is None else convert(what, value))


def internal(field: Any) -> Any:
    return replace(field, internal=True)


def as_truth(what: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ConfigurationError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def switch() -> Any:
    """Off is stored as None, which has no address, so checkpoints without this field still fit."""
    return optional(lambda what, value: as_truth(what, value) or None)


def choice(default: str, *others: str) -> Any:
    return Field(default, convert=lambda what, value: check_choice(what, value, (default, *others)))


def count(default: int) -> Any:
    return Field(default, convert=lambda what, value: check_count(what, value, 1))


def instance(kind: type, default: Any = None) -> Any:
    """A setting that holds an instance of `kind`, or None if that is its default."""

    def convert(what: str, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if not (isinstance(value, kind) or value is default is None):
            raise ConfigurationError(f"{what} must be of type {kind.__name__}, not {value!r}.")
        return value

    return Field(default, convert=convert)


def as_parameter(what: str, value: Any) -> Any:
    """A number, an array with one value per patch, a function of the step, or noise."""
    return value if varies(value) else as_numbers(what, value)


def varies(value: Any) -> bool:
    return callable(value) or isinstance(value, Noise)


def weighted_sum(weights: Sequence[Any], terms: Sequence[Any]) -> Any:
    """A row of a matrix field, applied to densities."""
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def entries(key: str, value: Any, axes: int, place: tuple[int, ...] = ()) -> Iterator[Any]:
    """Each (key, value) of a field: one for a plain field, one per entry for a list or matrix."""
    if axes:
        for i, row in enumerate(value):
            yield from entries(key, row, axes - 1, (*place, i))
    else:
        yield _entry_key(key, place), value


def with_entries(key: str, value: Any, axes: int, new: Any, place: tuple[int, ...] = ()) -> Any:
    """A field's value, with those of its entries replaced whose keys are in `new`."""
    if axes and value is not None:
        return tuple(
            with_entries(key, row, axes - 1, new, (*place, i)) for i, row in enumerate(value)
        )
    return new.get(_entry_key(key, place), value)


def _entry_key(key: str, place: tuple[int, ...]) -> str:
    return f"{key}[{','.join(map(str, place))}]" if place else key
