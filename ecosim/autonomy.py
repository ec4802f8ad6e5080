"""Whether a model is a plain dynamical system, which can be followed without Mesa."""

from __future__ import annotations

from ecosim.ecosystem import Ecosystem
from ecosim.engine.tracing import obstacle_of


def hindrance(model: Ecosystem) -> str | None:
    """What keeps the next state from being a fixed function of the present one."""
    blueprint = model._blueprint
    if logic := model._custom_logic():
        return logic
    if blueprint.noisy:
        return "noise"
    if blueprint.parameters.varying:
        return f"a parameter that varies in time ({blueprint.parameters.varying[0]})"
    for rule in blueprint.equations:
        obstacle = obstacle_of(blueprint, rule)
        if obstacle and obstacle.random:
            return f"a rule that {obstacle.reason} ({rule.name})"
    return None
