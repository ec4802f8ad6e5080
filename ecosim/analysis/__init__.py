"""Analyses. Each takes a model, starts from its present state, and leaves it untouched."""

from ecosim.analysis.applicability import isolate
from ecosim.analysis.attractors import attractor
from ecosim.analysis.diagrams import orbit_diagram
from ecosim.analysis.exponents import lyapunov
from ecosim.analysis.fixed_points import equilibria
from ecosim.analysis.humps import hump_bounds
from ecosim.analysis.jury_test import jury
from ecosim.analysis.periodic import cycles
from ecosim.analysis.projection import demography
from ecosim.analysis.recurrences import closed_form
from ecosim.analysis.relations import interactions
from ecosim.analysis.stability import jacobian, neutral_test
from ecosim.analysis.summaries import summarize

__all__ = [
    "attractor",
    "closed_form",
    "cycles",
    "demography",
    "equilibria",
    "hump_bounds",
    "interactions",
    "isolate",
    "jacobian",
    "jury",
    "lyapunov",
    "neutral_test",
    "orbit_diagram",
    "summarize",
]
