"""The arrays and numbers that a rule receives in place of NumPy's own.

They give a rule the same meaning on every landscape. Left to itself, NumPy would let the array of
one patch pass for a number, and a number for its own mean.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ecosim.basics.values import Array
from ecosim.compiler.calling.habitat_arrays import SUMMARIES, SUMMARY_FUNCTIONS, SUMMARY_METHODS
from ecosim.compiler.calling.inputs import RuleInputs

# These are no summaries, but their results also depend on other patches.
_ORDERING_METHODS = ("cumsum", "cumprod", "argmax", "argmin", "argsort")
_ORDERING_FUNCTIONS = frozenset(
    {"roll", "flip", "pad", "cumsum", "sort", "argsort", "argmax", "argmin", "convolve"}
    | {"norm", "unique", "histogram", "cov", "corrcoef", "gradient", "diff"}
)
_NONLOCAL_FUNCTIONS = SUMMARY_FUNCTIONS | _ORDERING_FUNCTIONS
# Each of these sums over the patches if two of its arguments have a value for each.
_PRODUCTS = frozenset({"dot", "vdot", "inner", "tensordot", "einsum"})
# On two square maps, these are products of matrices instead.
_MATRIX_PRODUCTS = frozenset({"dot", "inner", "matmul"})
# Unless they are given an axis, these take a map for a table of rows, or for a matrix.
_ROW_FUNCTIONS = frozenset({"sort", "argsort", "partition", "cov", "corrcoef", "norm"})
# These make a list of stages from single densities.
_STACKING_FUNCTIONS = frozenset({"stack", "hstack", "vstack", "column_stack", "concatenate"})


class NotLocalError(Exception):
    """A rule that is called patch by patch has asked for other patches."""


class SinglePatchArray(np.ndarray):
    """The array of a single patch. It refuses to be a number, as that of several patches would."""

    def __bool__(self) -> bool:
        if self.ndim:
            raise ValueError("An array of densities is neither true nor false.")
        return bool(self.item())

    def __float__(self) -> float:
        if self.ndim:
            raise TypeError("An array of densities is no single number.")
        return float(self.item())


class NumberLikeArray(np.ndarray):
    """The array of a single patch, which also passes for a number. So it suits almost any rule."""

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())


def array_arguments(inputs: RuleInputs) -> list[Array]:
    """Return copies of the densities, which a user's rule may change in place."""
    copies = [density.copy() for density in inputs.densities]
    if inputs.habitat is not None:
        return [inputs.array_type.of(copy, inputs.habitat) for copy in copies]
    if copies[0].size == 1:
        return [copy.view(SinglePatchArray) for copy in copies]
    return copies


class PatchScalar(np.float64):
    """The density in one of many patches. It refuses to be its own sum, mean or neighbor."""

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if (name in SUMMARIES or name in _ORDERING_FUNCTIONS) and args and args[0] is self:
            raise NotLocalError
        # A NumPy number lacks this method, so that of an array carries out the function.
        return np.empty(0).__array_function__(function, (np.ndarray,), args, options)


def _refuse_summary(*args: object, **options: object) -> NoReturn:
    raise NotLocalError


@dataclass
class ArrayUsage:
    """What a rule has done with some `RecordingArray`s, and with the arrays made from them."""

    #: The shapes of the arrays that it has summarized, shifted or sorted.
    combined_shapes: set[tuple[int, ...]] = field(default_factory=set)
    #: The shapes of all these arrays.
    shapes: set[tuple[int, ...]] = field(default_factory=set)
    #: The names of the matrix products, such as "dot", that it has taken of two of them.
    products: set[str] = field(default_factory=set)
    #: Whether it has taken the rows of a map without naming an axis, as `len` and `sum` do.
    takes_rows: bool = False
    #: Whether it has tried to take an array with axes for a number or a truth value.
    as_number: bool = False
    #: Whether it has stacked them, or unpacked one without axes. NumPy does that to each entry of
    #: a list that it makes into an array, which is the only sign of such a list.
    listed: bool = False
    #: Whether it has flattened one without axes or indexed it by a mask, as it would a map.
    flattened: bool = False
    #: Whether it has then picked from it by position, as it would pick some patches.
    picks: bool = False
    #: Whether it has assigned floats to an array of integers, which cuts off their fractions.
    truncates: bool = False
    #: Whether it has updated one in place, as `total += n` does.
    updates: bool = False
    #: If this is set, such an update of one without axes leaves the array as it is, as it would a
    #: number. The updated name gets the new value times this factor.
    update_factor: float | None = None
    #: Whether it has added two truth values, which NumPy takes for "or".
    adds_truths: bool = False
    #: If this is set, truth values add up and division by 0 raises an error, as in plain Python.
    as_python: bool = False

    @property
    def has_own_axis(self) -> bool:
        """Whether a rule that was given numbers has made a list or an array from them."""
        return self.listed or any(math.prod(shape) > 1 for shape in self.shapes)

    def combines(self, layout: tuple[int, ...]) -> bool:
        """Return whether a rule that was given numbers has treated them as all the patches."""
        whole = {(), layout}
        if self.flattened:
            whole |= {(0,), (1,)}
        else:
            whole.discard((1,))  # That is a list of one population, as well as one patch.
        return not whole.isdisjoint(self.combined_shapes)


class RecordingArray(np.ndarray):
    """An array that notes in its `usage` what a rule does with it.

    Without axes, it can also stand in for a number.
    """

    usage: ArrayUsage

    @classmethod
    def of(cls, values: ArrayLike, usage: ArrayUsage) -> RecordingArray:
        """Return a copy of the values that reports to `usage`."""
        copy = np.array(values).view(cls)
        copy.usage = usage
        return copy

    def __array_finalize__(self, source: object) -> None:
        self.usage = getattr(source, "usage", None) or ArrayUsage()
        self.usage.shapes.add(self.shape)

    def __bool__(self) -> bool:
        self._note_unpacking()
        return bool(self.view(SinglePatchArray))

    def __float__(self) -> float:
        self._note_unpacking()
        return float(self.view(SinglePatchArray))

    def _note_unpacking(self) -> None:
        if self.ndim:
            self.usage.as_number = True
        else:
            self.usage.listed = True

    def __getitem__(self, index: Any) -> Any:
        if not self.ndim and getattr(index, "dtype", None) == np.dtype(bool):
            self.usage.flattened = True
        if self.usage.flattened and self.shape == (1,) and type(index) in (int, slice):
            self.usage.picks = True
            # To get a number out of an array one writes [0]. With [-1], the last patch is meant.
            if index == -1:
                self.usage.combined_shapes.add(self.shape)
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._note_assignment(value)
        super().__setitem__(index, value)

    def _note_assignment(self, value: ArrayLike) -> None:
        self.usage.truncates |= self.dtype.kind in "iu" and np.asarray(value).dtype.kind == "f"

    @property
    def flat(self) -> Any:
        return super().flat if self.ndim else self.ravel()

    @flat.setter
    def flat(self, values: ArrayLike) -> None:
        np.asarray(self).flat[:] = values

    def __len__(self) -> int:
        self.usage.takes_rows |= self.ndim == 2
        return super().__len__()

    def __iter__(self) -> Any:
        self.usage.takes_rows |= self.ndim == 2
        return super().__iter__()

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __hash__(self) -> int:  # type: ignore[override]
        """Serve as the key of a cache, but never as one that a real number would find."""
        if self.ndim:
            raise TypeError("An array of densities cannot be a key.")
        return id(self)

    def __add__(self, other: Any) -> Any:  # type: ignore[override]
        if self.dtype == bool and np.asarray(other).dtype == bool:
            self.usage.adds_truths = True
            if self.usage.as_python:
                return self.astype(int) + other
        return super().__add__(other)

    def __truediv__(self, other: Any) -> Any:  # type: ignore[override]
        self._check_divisor(other)
        return super().__truediv__(other)

    def __rtruediv__(self, other: Any) -> Any:  # type: ignore[override, misc]
        self._check_divisor(self)
        return super().__rtruediv__(other)

    def _check_divisor(self, divisor: ArrayLike) -> None:
        if self.usage.as_python and not np.asarray(divisor).all():
            raise ZeroDivisionError

    def __matmul__(self, other: Any) -> Any:  # type: ignore[override]
        self._note_product("matmul", [self, other])
        return super().__matmul__(other)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name == "linspace":  # It calls `any` for its own ends, which is no summary of the rule.
            return function(*map(np.asarray, args), **options)
        if name in _NONLOCAL_FUNCTIONS and args and args[0] is self:
            self.usage.combined_shapes.add(self.shape)
        if name in _ROW_FUNCTIONS and self.ndim == 2 and "axis" not in options:
            self.usage.takes_rows = True
        self.usage.picks |= name == "take" and not self.ndim
        if name == "full_like" and len(args) == 2 and "dtype" not in options:
            self._note_assignment(args[1])
        if name in _PRODUCTS:
            self._note_product(name, args)
        result = super().__array_function__(function, types, args, options)
        if name in _STACKING_FUNCTIONS:
            self.usage.listed = True
        elif type(result) is np.ndarray:
            return RecordingArray.of(result, self.usage)
        return result

    def _note_product(self, name: str, factors: Sequence[object]) -> None:
        """Note a product of two arrays by patch. One with a plain number is only a scaling."""
        shapes = [factor.shape for factor in factors if isinstance(factor, RecordingArray)]
        if shapes.count(self.shape) > 1:
            self.usage.combined_shapes.add(self.shape)
        # The other map may be a plain array from outside the rule.
        shapes = [factor.shape for factor in factors if isinstance(factor, np.ndarray)]
        if name in _MATRIX_PRODUCTS and self.ndim == 2 and shapes.count(self.shape) > 1:
            self.usage.products.add(name)


def keeping_subclasses(value: object) -> object:
    """Return a version of NumPy, or of one of its conversions, that leaves a `RecordingArray` one.

    `np.asarray` makes a plain array of it without calling any of its methods. Other values are
    returned as they are.
    """
    if value is np:
        return _NumPyKeepingSubclasses(np.__name__)
    if value is np.asarray:
        return np.asanyarray
    if value is np.array:
        return partial(np.array, subok=True)
    return value


class _NumPyKeepingSubclasses(ModuleType):
    def __getattr__(self, name: str) -> object:
        return keeping_subclasses(getattr(np, name))


def _recorded_method(name: str) -> Callable[..., Any]:
    """Return a version of a method such as `sum` that notes the shape of its array."""

    def method(self: RecordingArray, *args: Any, **options: Any) -> Any:
        self.usage.combined_shapes.add(self.shape)
        return getattr(np.asarray(self), name)(*args, **options)

    return method


def _flattening_method(name: str) -> Callable[..., Any]:
    """Return a version of a method such as `ravel` that notes its use on a number."""

    def method(self: RecordingArray, *args: Any, **options: Any) -> Any:
        self.usage.flattened |= not self.ndim
        return getattr(np.ndarray, name)(self, *args, **options)

    return method


def _updating_method(name: str) -> Callable[..., Any]:
    """Return a version of an operator such as `+=` that follows the `update_factor`."""

    def method(self: RecordingArray, other: object) -> Any:
        self.usage.updates = True
        if name == "add" and self.dtype == bool and not self.ndim:
            return self + other
        if self.ndim or self.usage.update_factor is None:
            return getattr(np.ndarray, f"__i{name}__")(self, other)
        return getattr(operator, name)(self, other) * self.usage.update_factor

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(RecordingArray, f"__i{_name}__", _updating_method(_name))
for _name in ("ravel", "flatten", "reshape"):
    setattr(RecordingArray, _name, _flattening_method(_name))
for _name in SUMMARY_METHODS:
    setattr(PatchScalar, _name, _refuse_summary)
for _name in (*SUMMARY_METHODS, *_ORDERING_METHODS):
    setattr(RecordingArray, _name, _recorded_method(_name))
