"""How each rule of a model runs, and why."""

from __future__ import annotations

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.tracing import obstacle_of
from ecosim.rules.activate import Activate


class Text(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def explain(blueprint: Blueprint, engine: str, why: str) -> Text:
    lines = [f"Engine: {engine}, {why}."]
    for rule in blueprint.rules:
        if isinstance(rule, Activate):
            how = f"Mesa activates the {rule._agent_type.__name__} agents, in Python."
        elif obstacle := obstacle_of(blueprint, rule):
            derivatives = (
                "It has no derivatives" if obstacle.random else "Derivatives are numerical"
            )
            how = f"not traced, because it {obstacle.reason}. It runs on arrays. {derivatives}."
        else:
            place = "in a fused kernel" if engine == "compiled" else "on arrays"
            how = f"traced. It runs {place}. Derivatives are exact."
        lines.append(f"{rule.name}: {how}")
    return Text("\n".join(lines))
