"""What the analyses say about a model, in words and tables that a student can read."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ecosim import analysis
from ecosim.analysis.common.applicability import why_not_autonomous
from ecosim.analysis.common.system import System
from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.model.access import describe
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice

_MOST_EIGENVALUES = 4
_LARGEST_CLASSIFIED = 200**2
_FATES = {
    "equilibrium": "The densities settle at an equilibrium.",
    "cycle": "The densities settle on a cycle of period {period:.6g}.",
    "quasiperiodic": "The densities oscillate without ever quite repeating (quasiperiodic).",
    "chaos": "The densities are chaotic, with Lyapunov exponent {lyapunov:.3g} per step.",
    "extinct": "The populations die out.",
    "divergent": "The densities diverge, or leave the range in which the model holds.",
    "undetermined": "What happens is not known.",
}


@dataclass(frozen=True)
class Finding:
    title: str
    sentences: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None

    def __str__(self) -> str:
        body = [] if self.table is None else [self.table.to_string(index=False), ""]
        return "\n".join([self.title, "-" * len(self.title), *body, *self.sentences])


def findings(model: Ecosystem) -> list[Finding]:
    found = []
    topics = [_lone_patch, _pattern] if model.landscape.shape else [_equilibria, _long_run]
    if reason := why_not_autonomous(describe(model)):
        advice = "Run it, and use es.analysis.summarize on its series."
        verdict = f"Stability analysis does not apply to a model with {reason}."
        found.append(Finding("Analysis", [verdict, advice]))
        topics = [_pattern] if model.landscape.shape else []
    for topic in topics:
        try:
            found.append(topic(model))
        except (ConfigurationError, SimulationError) as error:
            found.append(Finding("Not analyzed", [str(error)]))
    return found


def _lone_patch(model: Ecosystem) -> Finding:
    return _equilibria(
        analysis.isolate(model), "Equilibria of one patch on its own, outside refuges"
    )


def _equilibria(model: Ecosystem, title: str = "Equilibria") -> Finding:
    table, system = analysis.equilibria(model), System(model, "analyze")
    if table.empty:
        return Finding(
            title, ["No equilibrium was found among the densities that the model allows."]
        )
    stability = table["stable"].map({True: "stable", False: "unstable"}).fillna("not decided")
    described = {
        "stability": stability,
        "kind": table["kind"],
        "motion": table["oscillates"].map({True: "oscillating", False: "monotone"}),
        "eigenvalues": table["eigenvalues"].map(_spell),
    }
    shown = pd.concat([table[system.names].map("{:.7g}".format), pd.DataFrame(described)], axis=1)
    test = "a negative real part" if system.flow else "a modulus under 1"
    sentences = [f"Small disturbances of an equilibrium fade if each eigenvalue has {test}."]
    if (table["kind"] == "line").any():
        sentences.append('A "line" is a whole continuum of equilibria, of which one is shown.')
    if not system.exact:
        sentences.append("The derivatives are numerical; model.explain() says why.")
    return Finding(title, sentences, shown)


def _pattern(model: Ecosystem) -> Finding:
    title = "Spatial pattern"
    if not isinstance(model.landscape, Lattice) or len(model.landscape.shape) < 2:
        return Finding(title, ["Patterns are named only on lattices of rows and columns."])
    if math.prod(model.landscape.shape) > _LARGEST_CLASSIFIED:
        return Finding(
            title, ["On so large a lattice this takes a while; call es.analysis.pattern."]
        )
    if why_not_autonomous(describe(model)):
        return Finding(title, ["Naming it takes 2,500 more steps; call es.analysis.pattern."])
    found = analysis.pattern(model)
    sentences = [f"The pattern is: {found.kind}.", found.reason]
    if found.margin < 0.3:
        sentences.append(f'It is near the border with "{found.rival}".')
    return Finding(title, sentences)


def _long_run(model: Ecosystem) -> Finding:
    fate = analysis.attractor(model)
    start = ", ".join(f"{each.name} = {model.density(each.name):.6g}" for each in model.populations)
    verdict = _FATES[fate.kind].format(period=fate.period, lyapunov=fate.lyapunov)
    return Finding("In the long run", [f"From {start}:", verdict, fate.reason])


def _spell(values: Any) -> str:
    upper = [value for value in values if not value.imag < 0]
    words = [f"{v.real + 0:.4g}" + (f" ± {v.imag:.4g}i" if v.imag else "") for v in upper]
    return ", ".join(words[:_MOST_EIGENVALUES] + ["..."] * (len(words) > _MOST_EIGENVALUES))
