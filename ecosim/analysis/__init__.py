"""Analyses. Each takes a model, starts from its present state, and leaves it untouched."""

from ecosim.analysis.attractors import attractor
from ecosim.analysis.bifurcation import bifurcations, branches
from ecosim.analysis.diagrams import orbit_diagram
from ecosim.analysis.exponents import lyapunov
from ecosim.analysis.extinction import persistence_time, quasi_extinction
from ecosim.analysis.fixed_points import equilibria
from ecosim.analysis.humps import hump_bounds
from ecosim.analysis.jury_test import jury
from ecosim.analysis.patterns import pattern
from ecosim.analysis.periodic import cycles
from ecosim.analysis.projection import demography
from ecosim.analysis.recurrences import closed_form
from ecosim.analysis.regions import boundary, stability_region
from ecosim.analysis.relations import interactions
from ecosim.analysis.spatial import morans_i, spiral_cores, synchrony, wavelength
from ecosim.analysis.stability import jacobian, neutral_test
from ecosim.analysis.summaries import summarize
from ecosim.analysis.uniform import isolate, wavenumbers

__all__ = [
    "attractor",
    "bifurcations",
    "boundary",
    "branches",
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
    "morans_i",
    "neutral_test",
    "orbit_diagram",
    "pattern",
    "persistence_time",
    "quasi_extinction",
    "spiral_cores",
    "stability_region",
    "summarize",
    "synchrony",
    "wavelength",
    "wavenumbers",
]
