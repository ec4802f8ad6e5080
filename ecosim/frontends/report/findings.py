"""What the analyses say about a model, in words and tables that a student can read."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import pandas as pd

from ecosim import analysis
from ecosim.analysis.common.applicability import why_not_autonomous
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.invasion.homogeneous import is_homogeneous
from ecosim.analysis.invasion.stages import stage_groups
from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice

# A report is for a quick look, so it lists only this many eigenvalues.
_MOST_EIGENVALUES = 4
# Only the largest effects of parameters are named, as many as one sentence holds.
_MOST_EFFECTS = 3
# Speeds of spread are added only up to this many sentences, to keep the finding short.
_MOST_SENTENCES_WITH_SPEEDS = 8
# On more patches than this, the slow analyses are left to the user, so that a report takes seconds.
_MOST_PATCHES = 200**2
# The steps over which growth when rare is averaged. More would be more exact, and slower.
_INVASION_STEPS = 1000
# A smaller elasticity is the error of the linear solver, and no effect.
_SMALLEST_ELASTICITY = 1e-6
# A growth factor that is 1 in theory, as in a closed population, can be this far above it.
_ROUNDING = 1e-9
# A pattern whose margin is smaller could be named otherwise after a slightly different run.
_NARROW_MARGIN = 0.3

_TOO_LARGE = "On so large a landscape this takes a while; call es.analysis.{}."
_STABILITY = {
    True: "It is stable: small disturbances fade.",
    False: "It is unstable: small disturbances grow, so a run does not settle there.",
    None: "The eigenvalues do not decide whether it is stable.",
}
_FATES = {
    "equilibrium": "The densities settle at an equilibrium.",
    "cycle": "The densities settle on a cycle of period {period:.6g}.",
    "quasiperiodic": "The densities oscillate without ever quite repeating (quasiperiodic).",
    "chaos": "The densities are chaotic, with Lyapunov exponent {lyapunov:.3g} per step.",
    "extinct": "The populations die out.",
    "divergent": "The densities diverge, or leave the range in which the model holds.",
    "undetermined": "What happens is not known.",
}
_PATTERNS = {
    "spiral": "Waves of high density travel over the map and turn around a few centers.",
    "waves": "Waves of high density travel over the map.",
    "chaos": "The map keeps changing irregularly, and small differences grow with time.",
    "crystal": "High and low patches form a fine pattern that stands still.",
    "mosaic": "Large areas of high and low density stand still.",
    "periodic": "The map repeats itself after a few steps, and nothing travels.",
    "front": "A population is still spreading into empty patches.",
    "uniform": "All patches have about the same density.",
    "extinct": "The populations die out everywhere.",
    "divergent": "The densities grow without limit.",
    "undetermined": "The run fits none of the known patterns clearly.",
}


@dataclass(frozen=True)
class Finding:
    """One section of the report."""

    title: str
    sentences: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None

    def __str__(self) -> str:
        body = [] if self.table is None else [self.table.to_string(index=False), ""]
        return "\n".join([self.title, "-" * len(self.title), *body, *self.sentences])


_Topic = Callable[[Ecosystem], Finding | None]


def findings(model: Ecosystem) -> list[Finding]:
    """A section for each analysis that applies to this model."""
    is_spatial = model.landscape._is_spatial
    sections = []
    topics: list[_Topic]
    obstacle = why_not_autonomous(snapshot_of(model))
    if obstacle:
        sections.append(_no_stability_analysis(model, obstacle))
        topics = [_pattern] if is_spatial else []
    elif is_spatial:
        topics = [_lone_patch, _steady_state, _invasion, _pattern]
    else:
        topics = [_equilibria, _long_run]
    for topic in topics:
        section = _with_its_warnings(topic, model)
        if section is not None:
            sections.append(section)
    return sections


def _with_its_warnings(topic: _Topic, model: Ecosystem) -> Finding | None:
    """A topic's section, which ends with the warnings that it does not already quote.

    A report is read apart from the terminal, so a doubt about a number must stand beside it.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            section = topic(model)
        except (ConfigurationError, SimulationError) as error:
            section = Finding("Not analyzed", [str(error)])
    if section is not None:
        for warning in caught:
            text = str(warning.message)
            if not any(text in sentence for sentence in section.sentences):
                section.sentences.append(text)
    return section


def _no_stability_analysis(model: Ecosystem, obstacle: str) -> Finding:
    snapshot = snapshot_of(model)
    advice = "Run it, and use es.analysis.summarize on its series."
    if snapshot.spec.noisy and not snapshot.custom_logic:
        advice += " Or analyze model.deterministic(), which has no noise."
    verdict = f"Stability analysis does not apply to a model with {obstacle}."
    return Finding("Analysis", [verdict, advice])


def _equilibria(model: Ecosystem, title: str = "Equilibria") -> Finding:
    table = analysis.equilibria(model)
    if table.empty:
        sentence = "No equilibrium was found among the densities that the model allows."
        return Finding(title, [sentence])
    patch = OnePatch.of(model, "analyze")
    densities = table[patch.names].map("{:.7g}".format)
    verdicts = {
        "stability": table["stable"].map({True: "stable", False: "unstable"}).fillna("not decided"),
        "kind": table["kind"],
        "motion": table["oscillates"].map({True: "oscillating", False: "monotone"}),
        "eigenvalues": table["eigenvalues"].map(_eigenvalues_in_words),
    }
    criterion = "a negative real part" if patch.map.is_flow else "a modulus under 1"
    sentences = [f"Small disturbances of an equilibrium fade if each eigenvalue has {criterion}."]
    if patch.map.period > 1:
        sentences.append(
            f"These states return after each whole period of {patch.map.period} steps."
        )
    if (table["kind"] == "line").any():
        sentences.append('A "line" is a whole continuum of equilibria, of which one is shown.')
    if not patch.map.is_exact:
        sentences.append("The derivatives are numerical; model.explain() says why.")
    sentences.append(table.attrs["verification"])
    return Finding(title, sentences, pd.concat([densities, pd.DataFrame(verdicts)], axis=1))


def _long_run(model: Ecosystem) -> Finding:
    attractor = analysis.attractor(model)
    names = [population.name for population in model.populations]
    start = ", ".join(f"{name} = {model.density(name):.6g}" for name in names)
    fate = _FATES[attractor.kind].format(period=attractor.period, lyapunov=attractor.lyapunov)
    return Finding("In the long run", [f"From {start}:", fate, attractor.reason])


def _lone_patch(model: Ecosystem) -> Finding | None:
    """The equilibria of one patch. Where patches differ, none of them stands for the landscape."""
    title = "Equilibria of one patch on its own"
    if model.refuges:
        title += ", outside refuges"
    try:
        return _equilibria(analysis.isolate(model), title)
    except ConfigurationError as error:
        if error.code == "differs_among_patches":
            return None
        raise


def _steady_state(model: Ecosystem) -> Finding:
    title = "Steady state of the whole landscape"
    if _is_large(model):
        return Finding(title, [_TOO_LARGE.format("steady_state")])
    try:
        state = analysis.steady_state(model, count=_MOST_EIGENVALUES)
    except SimulationError as error:
        return Finding(title, [str(error)])
    sentences = [
        _STABILITY[state.stable],
        f"The leading eigenvalues are {_eigenvalues_in_words(state.eigenvalues)}, so the "
        f"spectral radius is {state.spectral_radius:.6g}.",
        state.verification,
        *state.notes,
    ]
    largest = state.totals.idxmax()
    if state.stable and largest in [population.name for population in model.populations]:
        sentences += _largest_effects(state.model, largest)
    table = state.totals.map("{:.7g}".format).rename_axis("series").reset_index(name="total")
    return Finding(title, sentences, table)


def _largest_effects(model: Ecosystem, population: str) -> list[str]:
    """A sentence on the parameters that a population's total depends on most, if there are any."""
    elasticities = analysis.sensitivity(model, population).table["elasticity"]
    elasticities = elasticities[~elasticities.index.str.endswith(".permeability")]
    noticeable = elasticities[abs(elasticities) > _SMALLEST_ELASTICITY]
    if noticeable.empty:
        return []
    largest = noticeable.sort_values(key=abs, ascending=False)[:_MOST_EFFECTS]
    effects = ", ".join(f"{value:+.3g}% for {address}" for address, value in largest.items())
    return [f"Raising a parameter by 1% changes the total of {population} by {effects}."]


def _invasion(model: Ecosystem) -> Finding:
    title = "Growth when rare"
    if _is_large(model):
        return Finding(title, [_TOO_LARGE.format("invasion_rate")])
    snapshot = snapshot_of(model)
    sentences: list[str] = []
    for stages in stage_groups(snapshot):
        name = " and ".join(stages)
        try:
            rate = analysis.invasion_rate(model, stages, steps=_INVASION_STEPS)
        except (ConfigurationError, SimulationError) as error:
            sentences += [f"The growth factor of {name} is not known.", str(error)]
            continue
        invades = rate.growth_factor > 1 + _ROUNDING
        unit = "step" if rate.period == 1 else f"period of {rate.period} steps"
        ability = "can" if invades else "cannot"
        sentences.append(
            f"The growth factor of {name} is {rate.growth_factor:.6g} in each {unit}, so it "
            f"{ability} increase from low numbers."
        )
        sentences += rate.notes
        has_room = len(sentences) < _MOST_SENTENCES_WITH_SPEEDS
        if invades and has_room and is_homogeneous(snapshot):
            sentences += _speed_of_spread(model, stages)
    return Finding(title, sentences)


def _speed_of_spread(model: Ecosystem, stages: list[str]) -> list[str]:
    """A sentence on the speed of the front, or no sentence if it has no speed."""
    try:
        front = analysis.invasion_speed(model, stages)
    except (ConfigurationError, SimulationError):
        return []
    return [repr(front)] if math.isfinite(front.speed) else []


def _pattern(model: Ecosystem) -> Finding:
    title = "Spatial pattern"
    if not isinstance(model.landscape, Lattice) or len(model.landscape.shape) < 2:
        return Finding(title, ["Patterns are named only on lattices of rows and columns."])
    if _is_large(model):
        sentence = "On so large a lattice this takes a while; call es.analysis.pattern."
        return Finding(title, [sentence])
    snapshot = snapshot_of(model)
    if why_not_autonomous(snapshot) or snapshot.spec.parameters.seasons:
        sentence = "The pattern is not named here. es.analysis.pattern names it from a longer run."
        return Finding(title, [sentence])
    pattern = analysis.pattern(model)
    sentences = [f"The pattern is: {pattern.kind}.", _PATTERNS[pattern.kind], pattern.reason]
    if pattern.margin < _NARROW_MARGIN:
        sentences.append(f'It is near the border with "{pattern.rival}".')
    return Finding(title, sentences)


def _is_large(model: Ecosystem) -> bool:
    return math.prod(model.landscape.shape) > _MOST_PATCHES


def _eigenvalues_in_words(eigenvalues: Iterable[complex]) -> str:
    """The first few, with a complex pair written once as a ± bi."""
    words = []
    for value in eigenvalues:
        if value.imag < 0:
            continue
        word = f"{value.real:z.4g}"
        if value.imag:
            word += f" ± {value.imag:.4g}i"
        words.append(word)
    if len(words) > _MOST_EIGENVALUES:
        words[_MOST_EIGENVALUES:] = ["..."]
    return ", ".join(words)
