"""Patches as Mesa agents."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import mesa

from ecosim.basics.errors import ConfigurationError
from ecosim.model.space import coordinate
from ecosim.stepper.failures import bad_density

if TYPE_CHECKING:
    from ecosim.model.ecosystem import Ecosystem


class Patch(mesa.Agent):  # type: ignore[type-arg]
    """A Mesa agent on one cell, and a live view on the densities there: `patch["host"]`.

    The model makes its patches; ask for one with `model.patch(row, column)`. For logic of your own
    in every patch, subclass it with a `step` method and list `Activate(YourPatch)` among the rules.
    """

    model: Ecosystem

    def __init__(self, model: Ecosystem, position: int) -> None:
        self._position = position
        super().__init__(model)

    @property
    def location(self) -> Any:
        """(row, column) on a lattice, its number on a line, and the patch's id on a network."""
        return self.model._blueprint.ground.label(self._position)

    @property
    def cell(self) -> Any:
        """Its cell in `model.grid`."""
        return self.model.grid[coordinate(self.model._blueprint.ground, self._position)]

    @property
    def neighbors(self) -> list[Patch]:
        """The other patches that its leavers can reach, each once."""
        model = self.model
        return list(map(model._patch_at, model._blueprint.ground.neighbors(self._position)))

    def __getitem__(self, population: str) -> float:
        row = self.model._blueprint.row(population, "patch")
        return float(self.model._state.now[row].flat[self._position])

    def __setitem__(self, population: str, density: float) -> None:
        blueprint, state = self.model._blueprint, self.model._state
        row, density = blueprint.row(population, "patch"), float(density)
        owner, allowed = blueprint.owner(row), blueprint.allowed(row)
        if owner.negative == "clip" and -math.inf < density < 0:
            density = 0.0
        if not allowed.holds(density):
            if state.in_step:
                raise bad_density(owner, density, self.location, None, state.step + 1)
            raise ConfigurationError(
                f'"{population}" in patch {self.location!r} must be {allowed}, not {density:g}.'
            )
        state.writable()[row].flat[self._position] = density

    def __repr__(self) -> str:
        densities = ", ".join(f"{name}={self[name]:g}" for name in self.model._blueprint.names)
        return f"{type(self).__name__}({self.location!r}: {densities})"
