"""A formula that must be called patch by patch cannot also look at the other patches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ecosim.values import Array

_ACROSS = ("sum", "mean", "max", "min", "std", "var", "cumsum")
_FUNCTIONS = {
    *_ACROSS,
    *("average", "median", "quantile", "percentile", "nansum", "nanmean", "nanmax", "nanmin"),
    *("ptp", "roll", "flip", "pad"),
}


class NotLocalError(Exception):
    pass


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise NotLocalError


class OneOfMany(np.float64):
    """A patch's density. NumPy would take a plain number for its own mean, sum and neighbor."""

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function.__name__ in _FUNCTIONS and args and args[0] is self:
            _refuse()
        return np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)


for _name in _ACROSS:
    setattr(OneOfMany, _name, _refuse)


def require_local(formula: Callable[..., Any], count: int, shape: tuple[int, ...]) -> None:
    """Object if a patch's result changes with the others. It may be that arrays cannot show it."""
    first, second = np.random.default_rng(0).uniform(0.5, 2, (2, count, *shape))
    middle: Any = (..., *(side // 2 for side in shape))
    second[middle] = first[middle]

    def there(densities: Array) -> Array:
        return np.array(formula(*densities.copy()))[middle]

    try:
        once, again, other = there(first), there(first), there(second)
    except Exception:
        return
    if np.array_equal(once, again) and not np.allclose(once, other, rtol=1e-9, atol=0):
        _refuse()
