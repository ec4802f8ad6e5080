"""Small disturbances of a whole landscape, carried along by the exact tangent map."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecosim.analysis.applicability import require_local_rules
from ecosim.ecosystem import Ecosystem
from ecosim.engine.derivatives import differentiate
from ecosim.engine.running import Runner, diagnose, runner
from ecosim.engine.tracing import Program, generation
from ecosim.machine import require_memory
from ecosim.values import Array

_BETWEEN_RESCALINGS = 10
_ALIGNMENT = 200


def with_tangents(program: Program, count: int) -> Program:
    """The program, followed by `count` more sets of rows that hold disturbances of its own."""
    graph, size = program.graph, len(program.outputs)
    outputs = list(program.outputs)
    for first in range(size, size * (count + 1), size):
        seeds = {
            graph.input(("now", row)): graph.input(("now", first + row)) for row in range(size)
        }
        outputs += differentiate(graph, program.outputs, seeds)
    return replace(program, outputs=outputs)


class Disturbances:
    """A copy of a model's state, with `count` disturbances that are kept perpendicular."""

    def __init__(self, model: Ecosystem, count: int, who: str) -> None:
        require_local_rules(model, who)
        self._blueprint, self._step = model._blueprint, model.steps
        now, landscape = model._state.now, model.landscape
        require_memory(3 * (count + 1) * now.nbytes, who, "Use a smaller landscape.")
        self._all = np.random.default_rng(0).normal(size=(count + 1, *now.shape))
        if landscape.habitat is not None:
            self._all *= landscape.habitat
        self._all[0] = now
        #: The densities, which move on with each `advance`.
        self.state = self._all[0]
        plain, engine = generation(self._blueprint), model._options["engine"]
        self._alone = runner(plain, landscape._layout, engine)
        self._together = runner(with_tangents(plain, count), landscape._layout, engine)
        self._rescale()

    def advance(self, steps: int) -> Array:
        """Go on, and return the logarithm of the factor by which each disturbance grew.

        It is NaN once the orbit has passed a point where the model has no finite derivative.
        """
        rows = self._all.reshape(-1, *self.state.shape[1:])
        total = np.zeros(len(self._all) - 1)
        for first in range(0, steps, _BETWEEN_RESCALINGS):
            self._go(self._together, rows, min(_BETWEEN_RESCALINGS, steps - first))
            total += self._rescale()
        return total

    def settle(self, steps: int) -> None:
        """Pass a transient. The disturbances join for its end, to find their directions."""
        joined = min(steps, _ALIGNMENT)
        self._go_alone(steps - joined)
        self.advance(joined)

    def film(self, row: int, steps: int) -> Array:
        """Go on without the disturbances, and return one variable after each step."""
        frames = np.empty((steps, *self.state.shape[1:]))
        for frame in frames:
            self._go_alone(1)
            frame[...] = self.state[row]
        return frames

    def _go_alone(self, steps: int) -> None:
        self._go(self._alone, self.state, steps)

    def _go(self, stepper: Runner, rows: Array, steps: int) -> None:
        done = stepper.advance(rows, self._blueprint.parameters.typical, steps)
        self._step += done
        if done < steps:
            raise diagnose(self._blueprint, self.state, self._step)

    def _rescale(self) -> Array:
        vectors = self._all[1:].reshape(len(self._all) - 1, -1)
        logs = np.full(len(vectors), -np.inf)
        for index, vector in enumerate(vectors):
            for earlier in vectors[:index]:
                vector -= np.einsum("i,i", earlier, vector) * earlier
            largest = max(vector.max(), -vector.min())
            if not np.isfinite(largest):
                logs[index] = vector[:] = np.nan
            elif largest:
                vector /= largest
                length = np.sqrt(np.einsum("i,i", vector, vector))
                vector /= length
                logs[index] = np.log(largest) + np.log(length)
        return logs
