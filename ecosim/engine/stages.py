"""The stages of a generation on NumPy arrays: the reference that kernels are checked against."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.calling import call, numeric_addresses
from ecosim.engine.checks import admit
from ecosim.engine.state import State
from ecosim.rules.base import Rule


class Stage(Protocol):
    name: str

    def run(self, state: State, values: Mapping[str, Any], rng: np.random.Generator) -> None:
        """Act on `state`, given this step's parameter values."""


class RuleStage:
    """One rule, called on arrays."""

    def __init__(self, blueprint: Blueprint, rule: Rule) -> None:
        self.name = rule.name
        self._blueprint = blueprint
        self._rule = rule
        self._transfer = rule._transfer(blueprint.landscape)
        self._read = blueprint.rows(rule.populations)
        self._written = blueprint.rows(rule._written)
        parameters = blueprint.parameters
        steady = set(parameters.varying).isdisjoint(numeric_addresses(rule))
        self._bound = rule._with(parameters.typical, checked=False) if steady else None

    def run(self, state: State, values: Mapping[str, Any], rng: np.random.Generator) -> None:
        now = state.writable()
        context = rng if self._rule._draws else self._transfer
        with np.errstate(all="ignore"):
            results = call(
                self._rule, values, context, [now[row] for row in self._read], self._bound
            )
            for row, result in zip(self._written, results, strict=True):
                now[row] = admit(self._blueprint, row, result, self.name, state.step + 1)


class ClosingStage:
    """The end of a generation: densities under their threshold become 0, and lags age."""

    name = "end of generation"

    def __init__(self, blueprint: Blueprint) -> None:
        self._aging = blueprint.aging()
        self._thresholds = [
            (row, population.extinction_threshold)
            for row, population in enumerate(blueprint.populations)
            if population.extinction_threshold
        ]

    def run(self, state: State, values: Mapping[str, Any], rng: np.random.Generator) -> None:
        for row, threshold in self._thresholds:
            density = state.writable()[row]
            density[np.abs(density) < threshold] = 0.0
        for row, younger in self._aging:
            state.writable()[row] = state.before[younger]


def array_stages(blueprint: Blueprint) -> list[Stage]:
    """The model's equations and the end of the generation."""
    return [*(RuleStage(blueprint, rule) for rule in blueprint.equations), ClosingStage(blueprint)]
