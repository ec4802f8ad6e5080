"""Stand-ins for SciPy's filters and statistics, which heed the mask of the habitat.

SciPy works on plain arrays, so its statistics cover all cells, and so does a sum of a filter's
output. A trial call with these stand-ins shows whether that changes the results of a rule. Runs
always use SciPy's own functions.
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

_FILTER_MODULES = ("scipy.ndimage", "scipy.signal", "scipy.stats")


class _MaskKeeper:
    """Stands for a module or a function of SciPy's."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> object:
        member = getattr(self._original, name)
        return _MaskKeeper(member) if _leads_to_filters(member) else member

    def __call__(self, *args: Any, **options: object) -> object:
        maps = [value for value in (*args, *options.values()) if isinstance(value, HabitatArray)]
        if not maps or maps[0].inside is None:
            return self._original(*args, **options)
        inside = maps[0].inside
        if self._original.__module__.startswith("scipy.stats"):
            return self._statistic(inside, args, options)
        result = self._original(*args, **options)
        return HabitatArray.of(result, inside) if isinstance(result, np.ndarray) else result

    def _statistic(self, inside: Array, args: Sequence[Any], options: dict[str, object]) -> object:
        """Return a statistic of one map's habitat. Rows without any keep their plain result."""
        plain = self._original(*args, **options)
        if not (len(args) == 1 and np.shape(args[0]) == inside.shape):
            return plain
        masked = self._original(np.ma.array(np.asarray(args[0]), mask=~inside), **options)
        masked = np.ma.masked_invalid(masked)
        return np.where(np.ma.getmaskarray(masked), plain, masked)


def _leads_to_filters(value: object) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__ == "scipy" or value.__name__.startswith(_FILTER_MODULES)
    return isinstance(value, FunctionType) and str(value.__module__).startswith(_FILTER_MODULES)


def variables_with_filters(inventory: Inventory) -> list[VariableWatch | SlotWatch]:
    """Return the variables through which the code reaches SciPy's filters."""
    return [
        watch
        for watch in inventory.watches
        if isinstance(watch, VariableWatch | SlotWatch) and _leads_to_filters(watch.value)
    ]


@contextlib.contextmanager
def filters_keeping_masks(inventory: Inventory) -> Iterator[None]:
    """Surround a trial call, to put the stand-ins into those variables for so long."""
    variables = variables_with_filters(inventory)
    try:
        for variable in variables:
            variable.assign(_MaskKeeper(variable.value))
        yield
    finally:
        for variable in variables:
            variable.restore()
