"""Following a model of one patch for many steps, without touching it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ecosim.analysis.common.system import System
from ecosim.basics.errors import SimulationError
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array, tamed
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

TAIL = 200


class Orbit:
    """A state that moves on. Its `system` must be a map."""

    def __init__(self, system: System, steps: int) -> None:
        """`steps` is about how far it will be followed."""
        self.system, model = system, system.model
        self._runs = Runs.copies(model.state, step=model.step)
        self._stepper = Stepper(
            model.blueprint,
            model.engine,
            lambda step: replace(step, observed=step.state),
            steps=steps,
        )
        #: The populations that have been present at some time.
        self._seen = system.state != 0

    def follow(self, steps: int) -> Array:
        """The present state and the next `steps`, in columns. It raises what the model would."""
        system = self.system
        require_memory(8 * steps * system.size, f"An orbit of {steps:,} steps", "Use fewer steps.")
        states = np.empty((steps + 1, system.size))
        states[0], first = self._runs.state[:, 0, 0], self._runs.step
        self._stepper.advance(self._runs, steps, states[1:])
        done = self._runs.step - first
        self._seen |= (states[: done + 1] != 0).any(axis=0)
        self.last = states[: done + 1].T
        self._runs.raise_failure()
        return self.last

    def refuse_underflow(self) -> None:
        tail = self.last[:, -min(TAIL, self.last.shape[1] // 2 + 1) :]
        refuse_underflow(self.system, tail, self._seen)


def refuse_underflow(
    system: System, tail: Array, seen: Array, changes: Mapping[str, Any] | None = None
) -> None:
    """Object if a population once `seen` is lost to rounding: it is 0, but would grow when rare."""
    rows = np.flatnonzero(seen & (tail == 0).all(axis=1))
    if not rows.size:
        return
    blocks = system.jacobian(tail, changes)[:, rows][:, :, rows]
    direction, total = np.ones(len(rows)), 0.0
    for block in tamed(blocks):
        direction = block @ direction
        if not (length := abs(direction).max()):
            return
        direction, total = direction / length, total + np.log(length)
    if total > 1e-3 * len(blocks):
        name = system.blueprint.owner(int(rows[np.argmax(abs(direction))])).name
        raise SimulationError(
            f'"{name}" underflowed or fell to exactly 0, although it grows when '
            "rare. From there "
            "on the orbit says nothing about the model. If it should die out at low density, "
            "give it an extinction_threshold.",
            kind="underflow",
            population=name,
        )
