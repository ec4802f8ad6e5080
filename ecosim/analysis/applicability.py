"""Which models an analysis can speak about."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.ecosystem import Ecosystem
from ecosim.engine.tracing import obstacle_of
from ecosim.errors import ConfigurationError
from ecosim.rules.activate import Activate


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


def require_model(model: Any, who: str) -> None:
    if not isinstance(model, Ecosystem):
        raise ConfigurationError(f"{who} takes an Ecosystem, not {model!r:.60}.")


def require_autonomous(model: Ecosystem, who: str) -> None:
    require_model(model, who)
    if reason := hindrance(model):
        raise ConfigurationError(
            f"{who} does not apply to a model with {reason}. "
            "Run the model, and use es.analysis.summarize on its series."
        )


def require_one_patch(model: Ecosystem, who: str) -> None:
    require_model(model, who)
    if model.landscape.shape:
        raise ConfigurationError(
            f"{who} is for a model of one patch. Take one with es.analysis.isolate(model), or see "
            "es.analysis.pattern and es.analysis.wavenumbers."
        )


def require_local_rules(model: Ecosystem, who: str) -> None:
    for rule in model._blueprint.equations:
        obstacle = obstacle_of(model._blueprint, rule)
        if obstacle and not obstacle.local and model.landscape.shape:
            raise ConfigurationError(
                f'{who} needs rules that act within each patch, but "{rule.name}" looks at other '
                "patches too. Run the model, and use es.analysis.summarize on its series."
            )


def isolate(model: Ecosystem, patch: Any = None) -> Ecosystem:
    """One patch of a landscape as a model of its own, without movement.

    It has the parameters and the present densities of `patch`. Without one, it has the values that
    hold outside refuges, and the landscape's mean densities.
    """
    require_autonomous(model, "isolate")
    require_local_rules(model, "isolate")
    blueprint, landscape = model._blueprint, model.landscape
    where = landscape._positions() if patch is None else [landscape._locate("isolate", patch)]
    values = {}
    for address, value in blueprint.parameters.typical.items():
        value = blueprint.addresses.entries[address].value if patch is None else value
        values[address] = np.ravel(value)[where] if np.ndim(value) else np.array([value])
    rules = []
    for rule in blueprint.rules:
        if not (isinstance(rule, Activate) or rule._transfer(landscape)):
            own = {each[0]: values[each[0]] for each in rule._entries() if each[0] in values}
            for address in (address for address, value in own.items() if np.ptp(value)):
                raise ConfigurationError(
                    f'"{address}" differs among patches; name one with patch=.'
                )
            rules.append(rule._with({key: value[0] for key, value in own.items()}, checked=True))
    state = model._state.now.reshape(len(blueprint.variables), -1)[:, where].mean(axis=1)
    return Ecosystem(
        populations=blueprint.populations_at(state), rules=rules, engine=model._options["engine"]
    )
