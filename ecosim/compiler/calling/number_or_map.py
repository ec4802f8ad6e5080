"""A stand-in that shows whether a rule for single numbers also means the whole map by them.

To `if` and to the `math` module it is the density of one patch. To code that makes an array of it,
such as `pd.Series(n)`, it is that patch among others. A rule whose result then changes has taken
a summary, by whatever library. It uses NumPy's protocols, whose arguments can be anything.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ecosim.basics.values import Array

# Each array of a stand-in has another number of patches. A list such as `np.sum([young, old])`
# thus fails, and is not taken for a summary of the map. Few lists of stages are this long.
_SIZES = range(37, 100)
# The other patches hold this many times as much, which moves a mean but upsets no solver.
_OTHERS = 1.5


class NumberOrMap(NDArrayOperatorsMixin):
    """A `value` in the first and the last patch, and the `other` value in all between."""

    def __init__(self, value: Any, other: Any, sizes: Iterator[int]) -> None:
        self._value = value
        self._other = other
        self._sizes = sizes
        self.size = next(sizes)

    @classmethod
    def of(cls, density: np.float64) -> NumberOrMap:
        """Return the stand-in for the density in one patch."""
        return cls(density, _OTHERS * density, itertools.cycle(_SIZES))

    def __bool__(self) -> bool:
        return bool(self._value)

    def __float__(self) -> float:
        return float(self._value)

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__array__())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        # A rule that takes a number out of a solver's array picks the first or the last.
        array = np.array([self._value, *[self._other] * (self.size - 2), self._value], dtype)
        self.size = next(self._sizes)
        return array

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        options.pop("out", None)  # An update in place gives a new number.
        if method == "reduce":
            return ufunc.reduce(self.__array__(), **options)
        return self._in_each_patch(getattr(ufunc, method), args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.ravel, np.size):
            return function(self.__array__())
        return self._in_each_patch(function, args, options)

    def _in_each_patch(self, function: Callable[..., Any], args: Any, options: Any) -> Any:
        value = function(*_part(args, "_value"), **options)
        if not isinstance(value, np.generic | np.ndarray) or value.ndim:
            return value
        return NumberOrMap(value, function(*_part(args, "_other"), **options), self._sizes)


def _part(argument: Any, name: str) -> Any:
    """Return an argument, or a list of them, with this attribute in place of each stand-in."""
    if isinstance(argument, list | tuple):
        return type(argument)(_part(entry, name) for entry in argument)
    return getattr(argument, name) if isinstance(argument, NumberOrMap) else argument
