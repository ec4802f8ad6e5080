"""A model's densities and parameters at step 0, as its rules would receive them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calling.inputs import RuleInputs
from ecosim.compiler.spec.parameters import Parameters
from ecosim.parts.landscapes.patch_index import PatchIndex
from ecosim.parts.population import Population


@dataclass(frozen=True)
class RowStart:
    """The start of one row of the state: a population, this many steps before step 0."""

    population: Population
    steps_back: int

    def fill(self, target: Array, patch_index: PatchIndex) -> None:
        """Write the densities into an array of zeros in the landscape's layout."""
        population = self.population
        argument = "past" if self.steps_back else "initial"
        patch_index.fill(
            f'Population("{population.name}"): {argument}',
            target,
            population._densities_before_start(self.steps_back),
            population._allowed_densities,
        )


@dataclass(frozen=True)
class ModelStart:
    """Lays out the start when it is asked for, so that no model keeps a copy of its landscape."""

    patch_index: PatchIndex
    parameters: Parameters
    rows: Sequence[RowStart]

    def rule_inputs(self, addresses: Iterable[str], rows: Sequence[int]) -> RuleInputs:
        """Return the parameters at these addresses, with noise at its mean, and these rows."""
        layout = self.patch_index.layout
        densities = [np.zeros(layout) for _ in rows]
        for density, row in zip(densities, rows, strict=True):
            self.rows[row].fill(density, self.patch_index)
        values = {address: self.parameters.mean_in_each_patch(address) for address in addresses}
        for address in self.parameters.per_patch().intersection(values):
            values[address] = np.broadcast_to(values[address], layout)
        return RuleInputs(values, densities, self.patch_index.habitat)
