"""The totals that a model conserves, along a range of a parameter.

Branches are those of the deflated map of `dynamics/conservation.py`, so each of their states has
the totals of the model's present state.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ecosim.analysis.bifurcation.coordinates import ParameterRange
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals, no_totals
from ecosim.dynamics.model_map import ModelMap

# Totals are sought at the first of these shares of the range, and must hold at the others. They are
# not sought at the model's own value, at which a mortality may be 0 and close an open population.
_SHARES = (0.4813, 0.0137, 0.9871)


class HeldTotals:
    """The totals that are conserved throughout a range. It is false if there are none."""

    def __init__(self, map_at: Callable[[float], ModelMap], parameter: ParameterRange) -> None:
        self._address = parameter.address
        first, *others = (map_at(parameter.value(share)) for share in _SHARES)
        self._totals = conserved_totals(first)
        elsewhere = [self._totals.at(other) for other in others]
        if any(totals is None for totals in elsewhere):
            self._totals = no_totals(first)
            elsewhere = []
        #: Whether the weights depend on the parameter, as they do on a yield.
        self.weights_vary = any(
            totals is not None and totals.weights is not self._totals.weights
            for totals in elsewhere
        )

    def __bool__(self) -> bool:
        return bool(self._totals)

    def at(self, model_map: ModelMap) -> ConservedTotals:
        """The totals of the map at one value. Where that fails, the weights are the usual ones."""
        if not self.weights_vary:
            return self._totals
        return self._totals.at(model_map) or self._totals

    def excess_derivative(self, totals: ConservedTotals, state: Array) -> Array:
        """The derivative of `totals.excess(state)` by the parameter, for totals from `at`."""
        derivative = None
        if self.weights_vary:
            derivative = totals.excess_derivative(totals.map, self._address, state)
        return np.zeros(state.shape) if derivative is None else derivative

    def describe(self) -> str:
        """The sentence for a table's `verification`, with a space before it, or nothing."""
        if not self:
            return ""
        if self.weights_vary:
            return " The conserved totals are those of the start, with the weights at each value."
        return f" The conserved totals are those of the start: {self._totals.describe()}."
