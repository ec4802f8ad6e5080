"""Warnings about a model as a whole, given once when it is made."""

from __future__ import annotations

from ecosim.basics.errors import check_unique, warn
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.parts.rules.management import Harvest
from ecosim.parts.rules.stochastic import DemographicNoise

#: The advice for a factor that may be drawn as survival or as births.
SURVIVAL_OR_BIRTHS_ADVICE = (
    "Births are far more variable than survival. To choose, give Exponential births=True or False, "
    "or Projection fecundity=."
)


def warn_if_implausible(spec: ModelSpec) -> None:
    """Refuse, or warn of, rules that are each valid but make little sense together."""
    advice = "Each Harvest overwrites its catch, so give each a population of its own."
    check_unique("catches", catches(spec), advice)
    _check_individuals(spec)
    for rule in spec.density_rules:
        if isinstance(rule, DemographicNoise):
            _warn_of_misplaced_noise(spec, rule)
    _warn_of_survival_drawn_as_births(spec)


def catches(spec: ModelSpec) -> list[str]:
    """Return the names of the populations that hold a yield, and not living individuals."""
    harvests = [rule for rule in spec.rules if isinstance(rule, Harvest)]
    return [str(harvest.populations[-1]) for harvest in harvests if harvest._counts_catch]


def living_populations(spec: ModelSpec) -> list[str]:
    """Return the names of all populations but the catches."""
    yields = catches(spec)
    return [name for name in spec.names if name not in yields]


def _check_individuals(spec: ModelSpec) -> None:
    """Let each rule that draws whole individuals check itself, and warn if there is none."""
    drawing = [bound_rule.rule for bound_rule in spec.bound_rules if bound_rule.draw_description]
    for rule in drawing:
        rule._check_individuals()
    if spec.individuals and not drawing:
        warn(
            "demographic_noise=True changes nothing here, because no rule draws individuals. "
            "Rate equations do not, and a rule of your own does so with es.chance.",
            code="no_individuals_drawn",
        )


def _warn_of_misplaced_noise(spec: ModelSpec, noise: DemographicNoise) -> None:
    """Warn of the first rule whose results this noise makes too variable."""
    for bound_rule in spec.bound_rules:
        rule = bound_rule.rule
        if set(rule._written).isdisjoint(noise._written):
            continue
        if bound_rule.draw_description and not bound_rule.transfer:
            warn(
                f'The rule "{rule.name}" draws whole individuals, and {noise._title} draws them a '
                "second time. With demographic_noise=True, leave that rule out.",
                code="individuals_drawn_twice",
            )
            return
        if rule._has_survivors:
            warn(
                f'{noise._title} draws the survivors of "{rule.name}" from a Poisson '
                "distribution, as if they were births. That greatly overstates the risk of "
                "extinction. Leave it out, and give the Ecosystem demographic_noise=True.",
                code="survival_drawn_as_births",
            )
            return


def _warn_of_survival_drawn_as_births(spec: ModelSpec) -> None:
    for address, is_births in spec.drawn_as_births.items():
        if address in spec.parameters.unasked:
            warn(
                f'"{address}" comes from an iterator, so its values are not known beforehand. It '
                f"is drawn as births. {SURVIVAL_OR_BIRTHS_ADVICE}",
                code="survival_or_births",
            )
        elif is_births and spec.parameters.lowest_mean(address) < 1:
            warn(
                f'"{address}" is above 1 in some patches or seasons, so it is drawn as births in '
                f"all, also where it is under 1. {SURVIVAL_OR_BIRTHS_ADVICE}",
                code="survival_or_births",
            )
