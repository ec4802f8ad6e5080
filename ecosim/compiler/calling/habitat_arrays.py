"""The arrays that a rule receives on a lattice with a habitat mask.

They hold all cells of the lattice, so that a rule can shift or filter the map. But their sums,
means and other summaries count only the cells of the habitat. They use NumPy's protocols for
subclasses of `ndarray`, whose arguments can be anything.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ecosim.basics.values import Array

#: The methods of an array that reduce all patches to one number.
SUMMARY_METHODS = ("sum", "mean", "max", "min", "std", "var", "prod", "any", "all")
#: NumPy's functions that do so without calling one of those methods.
SUMMARY_FUNCTIONS = frozenset(
    {"average", "median", "quantile", "percentile", "ptp", "count_nonzero"}
    | {f"nan{name}" for name in (*SUMMARY_METHODS, "median", "quantile", "percentile")}
)
#: The names of all those summaries.
SUMMARIES = SUMMARY_FUNCTIONS.union(SUMMARY_METHODS)
# These take the quantiles as their second argument, so their axis is the third.
_QUANTILE_FUNCTIONS = frozenset({"quantile", "percentile", "nanquantile", "nanpercentile"})
#: The summaries that depend on the order of the values.
RANK_FUNCTIONS = frozenset({"median", "quantile", "percentile"})


class HabitatArray(np.ndarray):
    """Values in all cells, whose summaries cover those that are `inside` the habitat.

    `inside` is a mask for the last axes. An array that no longer ends in the mask's shape is
    summarized as any other.
    """

    inside: Array | None = None

    @classmethod
    def of(cls, values: Array, inside: Array | None) -> HabitatArray:
        """Return a view of the values that knows the habitat."""
        view = values.view(cls)
        view.inside = inside
        return view

    def __array_finalize__(self, source: object) -> None:
        self.inside = getattr(source, "inside", None)

    def __getitem__(self, index: Any) -> Any:
        """Take the same part of the mask as of the values."""
        part = super().__getitem__(index)
        inside = self.inside
        if isinstance(part, HabitatArray) and inside is not None and inside.shape == self.shape:
            if isinstance(index, HabitatArray):
                index = np.asarray(index)
            part.inside = inside[index]
        return part

    @property
    def T(self) -> Any:  # type: ignore[override]
        return self.transpose()

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def __matmul__(self, other: Any) -> Any:  # type: ignore[override]
        is_sum = self.ndim == np.ndim(other) == 1
        return np.dot(self, other) if is_sum else super().__matmul__(other)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """Give a summary only the habitat's cells, and pass the mask on to any other result."""
        name = function.__name__
        if name in SUMMARY_FUNCTIONS and args and args[0] is self:
            axis_position = 2 if name in _QUANTILE_FUNCTIONS else 1
            inside = self._mask_for_summary(args[axis_position:], options)
            if inside is not None:
                if options.get("weights") is not None:
                    options = options | {"weights": np.asarray(options["weights"])[..., inside]}
                return function(np.asarray(self)[..., inside], *args[1:], **options)
            if name in RANK_FUNCTIONS and self._crosses_habitat(args[axis_position:], options):
                return self._ranks_along_axis(name, args[1:], options)
        is_product = name == "vdot" or (name in ("dot", "inner") and self.ndim == 1)
        if is_product and self._fitting_mask() is not None:
            if all(np.shape(factor) == self.shape for factor in args):
                factors = [np.where(np.asarray(self.inside), np.asarray(a), 0) for a in args]
                return function(*factors)
        result = super().__array_function__(function, types, args, options)
        has_lost_mask = isinstance(result, np.ndarray) and getattr(result, "inside", None) is None
        if has_lost_mask and self.inside is not None and result.shape[-self.ndim :] == self.shape:
            return self.of(result, self.inside)
        return result

    def _ranks_along_axis(self, name: str, args: Sequence[Any], options: Mapping[str, Any]) -> Any:
        """Return the median or a quantile of the habitat's cells along some axes."""
        axis_position = 1 if name in _QUANTILE_FUNCTIONS else 0
        axis = args[axis_position] if len(args) > axis_position else options["axis"]
        inside = np.broadcast_to(np.asarray(self.inside), self.shape)
        # A row without any habitat keeps all its cells, so that its result is a number at least.
        counted = inside | ~inside.any(axis, keepdims=True)
        return getattr(np, f"nan{name}")(
            np.where(counted, np.asarray(self), np.nan), *args, **options
        )

    def _fitting_mask(self) -> Array | None:
        """Return the mask, if the array's last axes still have its shape."""
        inside = self.inside
        if inside is None or self.shape[-inside.ndim :] != inside.shape:
            return None
        return inside

    def _mask_for_summary(self, args: Sequence[Any], options: Mapping[str, Any]) -> Array | None:
        """Return the mask if a summary covers all axes. The `args` begin with its axis, if any."""
        axis = args[0] if args else options.get("axis")
        if axis is None or np.size(axis) == self.ndim:
            return self._fitting_mask()
        return None

    def _crosses_habitat(self, args: Sequence[Any], options: Mapping[str, Any]) -> bool:
        """Return whether a summary along some axes runs over cells, and not only over stages."""
        inside = self._fitting_mask()
        axis = args[0] if args else options.get("axis")
        if inside is None or axis is None:
            return False
        return bool((np.asarray(axis) % self.ndim >= self.ndim - inside.ndim).any())


def _summary_method(name: str) -> Callable[..., Any]:
    """Return a version of a method such as `mean` that counts only the habitat."""

    def method(self: HabitatArray, *args: Any, **options: Any) -> Any:
        plain = np.asarray(self)
        inside = self._mask_for_summary(args, options)
        if inside is None:
            partial_summary = np.asarray(getattr(plain, name)(*args, **options))
            if self._crosses_habitat(args, options) and "where" not in options:
                outside = np.broadcast_to(~np.asarray(self.inside), self.shape)
                masked = getattr(np.ma.array(plain, mask=outside), name)(*args, **options)
                # A row without any habitat keeps its plain summary, which is a number at least.
                partial_summary = np.where(np.ma.getmaskarray(masked), partial_summary, masked)
            return self.of(partial_summary, self.inside)
        counted = np.broadcast_to(inside & np.asarray(options.pop("where", True)), self.shape)
        options.pop("axis", None)
        return getattr(plain[counted], name)(None, *args[1:], **options)

    return method


def _position_method(name: str, neutral: float) -> Callable[..., Any]:
    """Return a version of `argmin` or `argmax` that takes the cells outside for `neutral`."""

    def method(self: HabitatArray, *args: Any, **options: Any) -> Any:
        inside = self._fitting_mask()
        values = np.asarray(self)
        if inside is not None:
            values = np.where(inside, values, neutral)
        return getattr(values, name)(*args, **options)

    return method


def _reshaping_method(name: str) -> Callable[..., Any]:
    """Return a version of a method such as `ravel` that rearranges the mask with the values."""

    def method(self: HabitatArray, *args: Any, **options: Any) -> Any:
        values = getattr(np.asarray(self), name)(*args, **options)
        inside = self._fitting_mask()
        if inside is None:
            return values
        full_mask = np.broadcast_to(inside, self.shape)
        return self.of(values, getattr(full_mask, name)(*args, **options))

    return method


for _name in SUMMARY_METHODS:
    setattr(HabitatArray, _name, _summary_method(_name))
for _name, _neutral in (("argmin", np.inf), ("argmax", -np.inf)):
    setattr(HabitatArray, _name, _position_method(_name, _neutral))
for _name in ("ravel", "flatten", "reshape", "transpose"):
    setattr(HabitatArray, _name, _reshaping_method(_name))


class CountingHabitatArray(HabitatArray):
    """A map whose `size` counts only the habitat, for a rule that divides by that number.

    The count is a float, so a rule that needs the true size to index or to reshape the map fails.
    """

    @property
    def size(self) -> float:  # type: ignore[override]
        inside = self._fitting_mask()
        if inside is None:
            return super().size
        return float(np.count_nonzero(np.broadcast_to(inside, self.shape)))


class HabitatGenerator(np.random.Generator):
    """A generator on the stream of `rng`, whose draws for all cells are `HabitatArray`s."""

    def __init__(self, rng: np.random.Generator, inside: Array) -> None:
        super().__init__(rng.bit_generator)
        self._inside = inside

    def __getattribute__(self, name: str) -> Any:
        attribute = super().__getattribute__(name)
        if name.startswith("_") or not callable(attribute):
            return attribute

        def draw(*args: Any, **options: Any) -> Any:
            drawn = attribute(*args, **options)
            if getattr(drawn, "shape", None) == self._inside.shape:
                return HabitatArray.of(drawn, self._inside)
            return drawn

        return draw
