"""Which engine runs a model, and in which stages."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.native.kernel import Kernel
from ecosim.engine.stages import ClosingStage, RuleStage, Stage
from ecosim.engine.state import State
from ecosim.engine.tracing import Tracing, array_valued, obstacle_of
from ecosim.errors import check_choice
from ecosim.rules.activate import Activate
from ecosim.rules.base import Rule

_WORTH_COMPILING = 256


def choose_engine(blueprint: Blueprint, asked: str) -> tuple[str, str]:
    """The engine, and the reason for it. A run's length plays no part, so splitting it is safe."""
    if check_choice("engine", asked, ("auto", "numpy", "compiled")) != "auto":
        return asked, "as asked"
    if blueprint.landscape._size >= _WORTH_COMPILING:
        return "compiled", f"because the model has {_WORTH_COMPILING} patches or more"
    return "numpy", f"because the model has fewer than {_WORTH_COMPILING} patches"


def plan(blueprint: Blueprint, engine: str) -> list[Stage | Activate]:
    def fusible(rule: Rule | None) -> bool:
        if engine == "numpy" or isinstance(rule, Activate):
            return False
        return rule is None or obstacle_of(blueprint, rule) is None

    stages: list[Stage | Activate] = []
    # None stands for the end of the generation.
    for fused, group in itertools.groupby([*blueprint.rules, None], fusible):
        rules = list(group)
        if fused and rules != [None]:
            stages.append(FusedStage(blueprint, rules))
        else:
            stages += [r if isinstance(r, Activate) else _on_arrays(blueprint, r) for r in rules]
    return stages


def _on_arrays(blueprint: Blueprint, rule: Rule | None) -> Stage:
    return ClosingStage(blueprint) if rule is None else RuleStage(blueprint, rule)


class FusedStage:
    """Consecutive rules in one kernel, which is compiled or loaded when it first runs."""

    name = "kernel"

    def __init__(self, blueprint: Blueprint, rules: Sequence[Rule | None]) -> None:
        self._blueprint, self._rules = blueprint, rules
        # By the parameters that are arrays, which a function of the step can change.
        self._kernels: dict[frozenset[str], Kernel] = {}
        self._values: Mapping[str, Any] | None = None

    def run(self, state: State, values: Mapping[str, Any], rng: np.random.Generator) -> None:
        if values is not self._values:
            self._kernel = self._kernel_for(array_valued(values))
            self._kernel.bind(values)
            self._values = values
        target = state.spare()
        if totals := self._kernel.step(state.now, target, state.before):
            state.replace(target, totals)
            return
        # The kernel knows only that something is wrong. On arrays, the rules say what and where.
        for rule in self._rules:
            _on_arrays(self._blueprint, rule).run(state, values, rng)

    def _kernel_for(self, spatial: frozenset[str]) -> Kernel:
        if spatial not in self._kernels:
            blueprint = self._blueprint
            tracing = Tracing(blueprint, spatial)
            for rule in self._rules:
                if rule is None:
                    tracing.close(whole=False)
                else:
                    tracing.act(rule)
            plots = [refuge._positions for refuge in blueprint.refuges]
            self._kernels[spatial] = Kernel(tracing.program(), blueprint.landscape._layout, plots)
        return self._kernels[spatial]
