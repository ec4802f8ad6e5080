"""Patches as Mesa agents."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ecosim.basics.errors import ConfigurationError
from ecosim.model import agents
from ecosim.model.residents import ADVICE, Resident
from ecosim.model.space import coordinate
from ecosim.stepper.failures import bad_density

if TYPE_CHECKING:
    from ecosim.model.ecosystem import Ecosystem


class Patch(Resident):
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
        model = self.model
        try:
            return model._state.flat[model._starts[population] + self._position]  # type: ignore[no-any-return]
        except (KeyError, TypeError):
            row = model._blueprint.row(population, "patch")
        if kind := model._blueprint.counted.get(row):
            return float(agents.number_in(model, kind, self._position))
        return float(model._state.now[row].flat[self._position])

    def __setitem__(self, population: str, density: float) -> None:
        model, density = self.model, float(density)
        start = model._starts.get(population)
        if start is None or not 0.0 <= density < math.inf:
            row = agents.writable_row(model, population, "patch")
            start, density = row * model._blueprint.ground.size, self._admitted(row, density)
        state = model._state
        if state.is_shared:
            state.write(start + self._position, density)
        else:  # The same, without a call that would cost agents a tenth of their time.
            state.flat[start + self._position], state.totals = density, None

    def _admitted(self, row: int, density: float) -> float:
        blueprint, state = self.model._blueprint, self.model._state
        owner, allowed = blueprint.owner(row), blueprint.allowed(row)
        if owner.negative == "clip" and -math.inf < density < 0:
            return 0.0
        if allowed.holds(density):
            return density
        if state.in_step:
            raise bad_density(owner, density, self.location, None, state.step + 1)
        raise ConfigurationError(
            f'"{owner.name}" in patch {self.location!r} must be {allowed}, not {density:g}.'
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # A property has failed, and its own error says why.
                return object.__getattribute__(self, name)
            advice = ""
            if (model := vars(self).get("model")) and not name.startswith("_"):
                if name in model._blueprint.names:
                    advice = f' For its density, write patch["{name}"].'
                elif type(self) is Patch and model._has_patch_agents:
                    advice = f" If you meant only your own agents: {ADVICE}."
            raise AttributeError(f'A {type(self).__name__} has no attribute "{name}".{advice}')

    def __repr__(self) -> str:
        densities = ", ".join(f"{name}={self[name]:g}" for name in self.model._blueprint.names)
        return f"{type(self).__name__}({self.location!r}: {densities})"
