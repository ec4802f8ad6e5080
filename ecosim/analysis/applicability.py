"""Which models an analysis can speak about."""

from __future__ import annotations

from typing import Any

from ecosim.autonomy import hindrance
from ecosim.ecosystem import Ecosystem
from ecosim.engine.tracing import obstacle_of
from ecosim.errors import ConfigurationError
from ecosim.landscapes.lattice import Lattice


def require_model(model: Any, who: str) -> None:
    if not isinstance(model, Ecosystem):
        raise ConfigurationError(f"{who} takes an Ecosystem, not {model!r:.60}.")


def require_autonomous(model: Ecosystem, who: str) -> None:
    require_model(model, who)
    if reason := hindrance(model):
        rules_alone = " For the rules alone, take es.analysis.isolate(model, without_agents=True)."
        raise ConfigurationError(
            f"{who} does not apply to a model with {reason}. "
            "Run the model, and use es.analysis.summarize on its series."
            + (rules_alone if model._custom_logic() else "")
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


def require_lattice(model: Ecosystem, who: str) -> Lattice:
    require_model(model, who)
    if not isinstance(model.landscape, Lattice):
        raise ConfigurationError(
            f"{who} needs a lattice, but this model is on {model.landscape!r}."
        )
    return model.landscape
