"""The whole map of one patch as a single program."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.building import step_program
from ecosim.compiler.nodes import PATCH, SCALAR, Node
from ecosim.compiler.program import Program
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.transforms import accurate_near_zero, chained
from ecosim.dynamics.pointwise import PointwiseProgram, as_matrices, jacobian_nodes

Transform: TypeAlias = Callable[[Program], Program]


class MapProgram:
    """What a `ModelMap` is made of, and the one program that follows from it.

    Maps that differ only in their parameter values share it.
    """

    def __init__(
        self, snapshot: Snapshot, given_step: Program | None, transform: Transform | None
    ) -> None:
        self.snapshot = snapshot
        #: A program in the place of the model's step.
        self.given_step = given_step
        #: A rewriting of the step.
        self.transform = transform

    def rewritten(self, step: Program) -> Program:
        """Return a step after the transform, if there is one."""
        return self.transform(step) if self.transform else step

    @cached_property
    def program(self) -> Program:
        """One period of the model's own steps, or else the one step that is given or rewritten."""
        if not self._seasons:
            return self._step
        inputs = self._step.inputs()
        arrays = self.snapshot.spec.parameters.arrays()
        stages = []
        for seasons in self._seasons:
            stage = {}
            for address, season in seasons.items():
                if ("parameter", address) in inputs:
                    axes = PATCH if season in arrays else SCALAR
                    value = self._step.graph.input(("parameter", season), axes)
                    stage[inputs["parameter", address]] = value
            stages.append(stage)
        return chained(self._step, stages)

    def jacobian(self, states: Array, values: Mapping[str, object]) -> Array:
        """Return `[..., result, row]`: the derivatives of `program` at `states[row, ...]`.

        With seasons they are the product of those of the steps, so only one step is differentiated.
        """
        if not self._seasons:
            return self.pointwise.jacobian(states, values)
        size = len(states)
        product = np.eye(size)
        for seasons in self._seasons:
            in_season = {address: values[season] for address, season in seasons.items()}
            entries = self._single_step.evaluate(states, {**values, **in_season}, _step_and_slopes)
            states = entries[:size]
            earlier = product[..., None, :, :]
            with np.errstate(all="ignore"):
                terms = as_matrices(entries[size:], size, size)[..., None] * earlier
                # What does not change has no effect, though the slope by it may be infinite.
                product = np.where(earlier == 0, 0, terms).sum(axis=-2)
        return product

    @cached_property
    def _step(self) -> Program:
        return self.rewritten(self.given_step or step_program(self.snapshot.spec))

    @cached_property
    def _single_step(self) -> PointwiseProgram:
        return PointwiseProgram(self._step)

    @cached_property
    def _seasons(self) -> list[dict[str, str]]:
        """For each step of a period, the input that each seasonal parameter reads, by address."""
        parameters = self.snapshot.spec.parameters
        if self.given_step or self.transform or not parameters.seasons:
            return []
        return [
            {address: inputs[time % len(inputs)] for address, inputs in parameters.seasons.items()}
            for time in range(self.snapshot.step, self.snapshot.step + parameters.period)
        ]

    @cached_property
    def pointwise(self) -> PointwiseProgram:
        return PointwiseProgram(self.program)

    @cached_property
    def model_values(self) -> dict[str, float]:
        """The model's own value of each input, by address."""
        inputs = self.snapshot.spec.parameters.inputs
        return {address: float(np.ravel(value)[0]) for address, value in inputs.items()}


def _step_and_slopes(step: Program) -> list[Node]:
    """Return the next state, in formulas that keep tiny densities, and then its derivatives."""
    return [*accurate_near_zero(step).state, *jacobian_nodes(step, len(step.state))]
