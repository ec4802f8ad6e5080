"""Which models an analysis can speak about."""

from __future__ import annotations

from typing import Any

from ecosim.basics.errors import ConfigurationError
from ecosim.compiler.reading import is_local, is_random, read
from ecosim.model.access import describe
from ecosim.parts.blueprint import Blueprint
from ecosim.parts.description import Description
from ecosim.parts.landscapes.lattice import Lattice


def why_not_autonomous(model: Description) -> str | None:
    """What keeps the state a whole period later from being a fixed function of the present one."""
    if reason := model.custom_logic or randomness(model):
        return reason
    varying = model.blueprint.parameters.functions_of_the_step
    return f"a parameter that varies in time ({varying[0]})" if varying else None


def randomness(model: Description) -> str | None:
    if model.blueprint.noisy:
        return "noise"
    for formula in model.blueprint.formulas:
        if is_random(model.blueprint, formula):
            return f"a rule that gives different results for the same densities ({formula.name})"
    return None


def autonomous(model: Any, who: str, *, timed: bool = False) -> Description:
    """The description of a plain dynamical system. A `timed` one may follow any schedule."""
    now = model if isinstance(model, Description) else describe(model, who)
    reason = why_not_autonomous(now)
    if timed and now.blueprint.parameters.repeatable:
        reason = now.custom_logic or randomness(now)
    if reason:
        rules_alone = " For the rules alone, take es.analysis.isolate(model, without_agents=True)."
        seasons = " If the parameter repeats, give it as es.Seasonal([...]), which can be analyzed."
        raise ConfigurationError(
            f"{who} does not apply to a model with {reason}. "
            "Run the model, and use es.analysis.summarize on its series."
            + (rules_alone if now.custom_logic else "")
            + " For its means, analyze model.deterministic()." * now.blueprint.noisy
            + seasons * reason.startswith("a parameter")
        )
    return now


def refuse_seasons(model: Description, who: str) -> None:
    for address in model.blueprint.parameters.seasons:
        raise ConfigurationError(
            f"{who} does not apply to a model with a parameter that varies in time ({address})."
        )


def refuse_whole_seasons(blueprint: Blueprint, address: str, who: str) -> None:
    if seasons := blueprint.parameters.seasons.get(address):
        raise ConfigurationError(
            f'{who}: "{address}" is seasonal. Vary one of its seasons, such as "{seasons[0]}".'
        )


def one_patch(model: Any, who: str) -> Description:
    now = model if isinstance(model, Description) else describe(model, who)
    if now.blueprint.landscape.shape:
        raise ConfigurationError(
            f"{who} is for a model of one patch. Take one with es.analysis.isolate(model), or see "
            "es.analysis.steady_state and es.analysis.pattern."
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
