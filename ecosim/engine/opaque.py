"""Rules that cannot be traced, as black boxes in a graph, with numerical derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecosim.engine.calling import call, numeric_addresses
from ecosim.rules.base import Rule
from ecosim.values import Array

_RELATIVE_STEP = (
    6e-6  # The cube root of the machine epsilon, which is best for central differences.
)
_STEPS_FROM_ZERO = 10.0 ** -np.arange(2, 32, 2)


@dataclass(frozen=True, eq=False)
class Opaque:
    """A rule as a function of its densities and then its parameters, with stacked results.

    With `apart`, each element is a model of its own, so the rule must not see them together.
    """

    rule: Rule
    context: Any
    apart: bool

    def __call__(self, *args: Any) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, args))
        if 0 in shape:
            return np.empty((len(self.rule._written), *shape))
        if self.apart and shape:
            rows = [self(*each) for each in np.broadcast(*args, 0)]
            return np.reshape(np.transpose(rows), (-1, *shape))
        count, layout = len(self.rule.populations), shape or (1,)
        densities = [np.broadcast_to(each, layout) for each in args[:count]]
        values = {
            address: np.broadcast_to(value, layout) if np.ndim(value) else float(value)
            for address, value in zip(numeric_addresses(self.rule), args[count:], strict=False)
        }
        try:
            results = np.array(call(self.rule, values, self.context, densities))
        except (ArithmeticError, ValueError):
            # Searches try densities far outside those for which the rule was written.
            if shape:
                return Opaque(self.rule, self.context, True)(*args)
            results = np.full(len(self.rule._written), np.nan)
        return results.reshape(-1, *shape)


@dataclass(frozen=True)
class Slope:
    """The derivative of `function` by one argument."""

    function: Callable[..., Array]
    argument: int

    def __call__(self, *args: Any) -> Array:
        args = tuple(np.broadcast_arrays(*args))
        at = args[self.argument]
        step = np.where(abs(at) > 1e-300, abs(at) * _RELATIVE_STEP, np.nan)
        slope = (self._at(args, at + step) - self._at(args, at - step)) / (2 * step)
        zero = abs(at) <= 1e-300
        if np.ndim(at) == 0:
            return self._from_zero(args) if zero else slope
        if zero.any():
            slope[:, zero] = self._from_zero(tuple(each[zero] for each in args))
        return slope

    def _at(self, args: tuple[Any, ...], value: Any) -> Array:
        if np.ndim(value):
            value = np.where(np.isnan(value), args[self.argument], value)
        return self.function(*args[: self.argument], value, *args[self.argument + 1 :])

    def _from_zero(self, args: tuple[Any, ...]) -> Array:
        """Zero suggests no step, so take the slope that changes least from one step to the next."""
        at, base = args[self.argument], self.function(*args)
        slopes = np.array([(self._at(args, at + step) - base) / step for step in _STEPS_FROM_ZERO])
        change = np.nan_to_num(abs(np.diff(slopes, axis=0) / slopes[1:]), nan=np.inf, posinf=np.inf)
        best = np.take_along_axis(slopes[1:], change.argmin(axis=0)[None], axis=0)[0]
        # Slopes that never settle and end at zero belong to a higher power.
        return np.where(
            (change.min(axis=0) > 0.1) & (abs(slopes[-1]) < abs(best)), slopes[-1], best
        )
