"""Whether a model is a plain dynamical system, which can be followed without Mesa."""

from __future__ import annotations

from ecosim.ecosystem import Ecosystem
from ecosim.engine.tracing import obstacle_of


def hindrance(model: Ecosystem) -> str | None:
    """What keeps the next state from being a fixed function of the present one."""
    if reason := model._custom_logic() or randomness(model):
        return reason
    varying = model._blueprint.parameters.varying
    return f"a parameter that varies in time ({varying[0]})" if varying else None


def randomness(model: Ecosystem) -> str | None:
    blueprint = model._blueprint
    if blueprint.noisy:
        return "noise"
    for rule in blueprint.equations:
        obstacle = obstacle_of(blueprint, rule)
        if obstacle and obstacle.random:
            return f"a rule that {obstacle.reason} ({rule.name})"
    return None
