"""Which models an analysis can speak about."""

from __future__ import annotations

from typing import Any

from ecosim.basics.errors import ConfigurationError
from ecosim.compiler.reading import is_local, is_random, read
from ecosim.model.access import describe
from ecosim.parts.description import Description
from ecosim.parts.landscapes.lattice import Lattice


def why_not_autonomous(model: Description) -> str | None:
    """What keeps the next state from being a fixed function of the present one."""
    if reason := model.custom_logic or randomness(model):
        return reason
    varying = model.blueprint.parameters.varying
    return f"a parameter that varies in time ({varying[0]})" if varying else None


def randomness(model: Description) -> str | None:
    if model.blueprint.noisy:
        return "noise"
    for formula in model.blueprint.formulas:
        if is_random(model.blueprint, formula):
            return f"a rule that gives different results for the same densities ({formula.name})"
    return None


def autonomous(model: Any, who: str) -> Description:
    """The description of a model that is a plain dynamical system."""
    now = model if isinstance(model, Description) else describe(model, who)
    if reason := why_not_autonomous(now):
        rules_alone = " For the rules alone, take es.analysis.isolate(model, without_agents=True)."
        raise ConfigurationError(
            f"{who} does not apply to a model with {reason}. "
            "Run the model, and use es.analysis.summarize on its series."
            + (rules_alone if now.custom_logic else "")
            + " For its means, analyze model.deterministic()." * now.blueprint.noisy
        )
    return now


def one_patch(model: Any, who: str) -> Description:
    now = model if isinstance(model, Description) else describe(model, who)
    if now.blueprint.landscape.shape:
        raise ConfigurationError(
            f"{who} is for a model of one patch. Take one with es.analysis.isolate(model), or see "
            "es.analysis.pattern and es.analysis.wavenumbers."
        )
    return now


def require_local_rules(model: Description, who: str, *, unless_traced: bool = False) -> None:
    blueprint = model.blueprint
    for formula in blueprint.local_formulas if blueprint.landscape.shape else ():
        excused = unless_traced and not read(blueprint, formula).why_untraceable
        if not (excused or is_local(blueprint, formula)):
            raise ConfigurationError(
                f'{who} needs rules that act within each patch, but "{formula.name}" looks at '
                "other patches too. Run the model, and use es.analysis.summarize on its series."
            )


def require_lattice(model: Any, who: str, *, plane: bool = False) -> Lattice:
    landscape = describe(model, who).blueprint.landscape
    if not isinstance(landscape, Lattice) or (plane and len(landscape.shape) < 2):
        raise ConfigurationError(
            f"{who} needs a lattice{' of rows and columns' * plane}, but this model is on "
            f"{landscape!r}."
        )
    return landscape
