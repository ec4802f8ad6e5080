"""Stand-ins that keep the mask of the habitat, for the functions that lose it.

SciPy's filters and `np.asarray` return plain arrays, whose summaries cover all cells. So do SciPy's
statistics. A trial call with these stand-ins shows whether that changes the results of a rule. Runs
always use the libraries' own functions.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calling.habitat_arrays import HabitatArray
from ecosim.compiler.calling.inventory import Inventory
from ecosim.compiler.calling.watches import SlotWatch, VariableWatch

_FILTERS = ("scipy.ndimage", "scipy.signal")
_STATISTICS = "scipy.stats"
_CONVERSIONS = frozenset({"array", "asarray"})


class _MaskKeeper:
    """Stands for a module or a function of a library."""

    def __init__(self, original: Any, only_filters: bool) -> None:
        self._original = original
        self._only_filters = only_filters

    def __getattr__(self, name: str) -> object:
        member = getattr(self._original, name)
        if _loses_mask(member, self._only_filters):
            return _MaskKeeper(member, self._only_filters)
        return member

    def __call__(self, *args: Any, **options: object) -> object:
        plain = self._original(*args, **options)
        maps = [value for value in (*args, *options.values()) if isinstance(value, HabitatArray)]
        inside = maps[0].inside if maps else None
        if inside is None:
            return plain
        if self._original.__module__.startswith(_STATISTICS):
            return self._statistic(plain, inside, args, options)
        return HabitatArray.of(plain, inside) if isinstance(plain, np.ndarray) else plain

    def _statistic(
        self, plain: Any, inside: Array, args: Sequence[Any], options: dict[str, object]
    ) -> object:
        """Return a statistic of one map's habitat. Rows without any keep their `plain` result."""
        if len(args) != 1 or np.shape(args[0]) != inside.shape:
            return plain
        masked = self._original(np.ma.array(np.asarray(args[0]), mask=~inside), **options)
        masked = np.ma.masked_invalid(masked)
        return np.where(np.ma.getmaskarray(masked), plain, masked)


def _loses_mask(value: object, only_filters: bool) -> bool:
    """Return whether the value is such a function, or a module that has some."""
    if value is np or value is np.array or value is np.asarray:
        return not only_filters
    modules = _FILTERS if only_filters else (*_FILTERS, _STATISTICS)
    if isinstance(value, ModuleType):
        return value.__name__ == "scipy" or value.__name__.startswith(modules)
    return isinstance(value, FunctionType) and str(value.__module__).startswith(modules)


def _variables(inventory: Inventory, only_filters: bool) -> list[VariableWatch | SlotWatch]:
    """Return the variables through which the code reaches such functions."""
    converts = not _CONVERSIONS.isdisjoint(inventory.mentioned)
    return [
        watch
        for watch in inventory.watches
        if isinstance(watch, VariableWatch | SlotWatch)
        and _loses_mask(watch.value, only_filters)
        and (converts or watch.value is not np)
    ]


def may_lose_mask(inventory: Inventory) -> bool:
    """Return whether the code reaches any function that has a stand-in."""
    return bool(_variables(inventory, only_filters=False))


@contextlib.contextmanager
def keeping_masks(inventory: Inventory, *, only_filters: bool) -> Iterator[None]:
    """Surround a trial call, during which the stand-ins are in the code's variables."""
    variables = _variables(inventory, only_filters)
    try:
        for variable in variables:
            variable.assign(_MaskKeeper(variable.value, only_filters))
        yield
    finally:
        for variable in variables:
            variable.restore()
