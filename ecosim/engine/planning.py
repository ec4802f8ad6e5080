"""Which engine runs a model, and in which stages."""

from __future__ import annotations

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.stages import ClosingStage, RuleStage, Stage
from ecosim.errors import check_choice
from ecosim.rules.activate import Activate


def choose_engine(blueprint: Blueprint, asked: str) -> tuple[str, str]:
    check_choice("engine", asked, ("auto", "numpy"))
    return "numpy", "the only one"


def plan(blueprint: Blueprint, engine: str) -> list[Stage | Activate]:
    stages: list[Stage | Activate] = [
        rule if isinstance(rule, Activate) else RuleStage(blueprint, rule)
        for rule in blueprint.rules
    ]
    return [*stages, ClosingStage(blueprint)]
