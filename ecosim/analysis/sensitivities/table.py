"""The rows of a sensitivity's table: for each address, a derivative and an elasticity."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecosim.analysis.sensitivities.adjoint import ObjectiveGradient
from ecosim.analysis.sensitivities.perturbations import Direction, Perturbations, rows_of_start
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.dynamics.model_map import ModelMap


def differentiable_inputs(spec: ModelSpec) -> list[str]:
    """Return the addresses of the rules' and refuges' values that vary continuously."""
    return [
        layer.address
        for layers in spec.parameters.declared.values()
        for layer in layers
        if not (layer.entry.field.whole or layer.entry.field.internal)
    ]


class TableRows:
    """The adjoint's slopes for the `inputs`, their seasons, and the starts if it `has_starts`."""

    def __init__(
        self,
        model_map: ModelMap,
        inputs: list[str],
        gradient: ObjectiveGradient,
        perturbations: Perturbations,
        has_starts: bool,
    ) -> None:
        slopes = _slopes_by_inputs(model_map, inputs, gradient)
        if has_starts:
            slopes |= _slopes_by_starts(model_map, gradient)
        self._single_values = {
            direction.address: perturbations.single_value(direction.address)
            for direction in slopes
            if not direction.is_scaling
        }
        #: The directions to check. Scaling a single value is the same direction as adding to it.
        self.directions = [
            direction
            for direction in slopes
            if not direction.is_scaling or self._single_values[direction.address] is None
        ]
        #: The adjoint's slope in each of them.
        self.claimed = np.array([slopes[direction] for direction in self.directions])

    def frame(self, checked: Array, objective: float) -> pd.DataFrame:
        """Return the table, given the checked slope in each direction and the objective's value."""
        slopes = dict(zip(self.directions, checked, strict=True))
        by_scaling = []
        for address, value in self._single_values.items():
            if value is None:
                by_scaling.append(slopes[Direction(address, is_scaling=True)])
            else:
                by_scaling.append(value * slopes[Direction(address)] if value else 0.0)
        table = pd.DataFrame(index=pd.Index(list(self._single_values), name="address"))
        table["derivative"] = np.array([slopes[Direction(address)] for address in table.index])
        # An objective of 0 has no relative change.
        table["elasticity"] = np.array(by_scaling) / (objective or np.nan) + 0.0
        return table


def _slopes_by_inputs(
    model_map: ModelMap, inputs: list[str], gradient: ObjectiveGradient
) -> dict[Direction, float]:
    slopes = {}
    for index, input_address in enumerate(inputs):
        seasons = model_map.spec.parameters.seasons.get(input_address, ())
        for address in (input_address, *seasons):
            steps = model_map.input_of(address).steps
            slopes[Direction(address)] = gradient.by_adding[steps, index].sum()
            slopes[Direction(address, is_scaling=True)] = gradient.by_scaling[steps, index].sum()
    return slopes


def _slopes_by_starts(model_map: ModelMap, gradient: ObjectiveGradient) -> dict[Direction, float]:
    slopes = {}
    for name in model_map.spec.names:
        address = f"{name}.initial"
        rows = rows_of_start(model_map, name)
        by_start = gradient.by_start[rows]
        start = model_map.start[rows]
        slopes[Direction(address)] = by_start.sum()
        slopes[Direction(address, is_scaling=True)] = (by_start * start)[start != 0].sum()
    return slopes
