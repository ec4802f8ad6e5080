"""A model whose rules are 0/0 where the invader is absent, continued there by its limit.

Births of 2 f m / (f + m) are such a rule. Each step adds a trace of the invader before the model's
rules, and takes away what has become of that trace after them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecosim.analysis.invasion.invader import Invader
from ecosim.analysis.invasion.residents import Residents, with_its_mates
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.parts.rules.base import PatchRule

# This is far under the lowest density of a rare invader, 1e-120, and its square does not underflow.
_TRACE = 1e-150
# What is under this after a step has come from the trace, which may grow by ten decades in a step.
_NEGLIGIBLE = 1e-140
# The limit is checked with this share of the invader's present density, which 1 - exp(-x) resolves.
_LOW_DENSITY = 1e-7
# The residents' next state may then differ by this share. A lost term changes it by far more.
_SAME_LIMIT = 1e-4


class _AddTrace(PatchRule):
    def update(self, density: Array) -> Array:
        return density + _TRACE


class _RemoveTrace(PatchRule):
    def update(self, density: Array) -> Array:
        return np.where(abs(density) < _NEGLIGIBLE, 0.0, density)


def settle_even_if_undefined(invader: Invader, transient: int) -> tuple[Invader, Residents]:
    """Do what `with_its_mates` does, also where a rule is undefined without the invader."""
    try:
        return with_its_mates(invader, transient)
    except SimulationError as error:
        if error.kind != "nan":
            raise
        continued = _with_traces(invader)
        if not _has_limit(continued, invader.combined(0, invader.map.start)):
            raise
        continued, residents = with_its_mates(continued, transient)
        if not _has_limit(continued, residents.state):
            raise
    assumption = "A rule is undefined without the invader, so its limit from above was taken."
    verification = f"{residents.verification} {assumption}".strip()
    return continued, replace(residents, verification=verification)


def _with_traces(invader: Invader) -> Invader:
    """Return the invader in a model in which no rule finds it exactly absent."""
    spec = invader.snapshot.spec
    before = [_AddTrace(name, name=f"add_trace_of_{name}") for name in invader.names]
    # The trace may pass to others, as from females to the males that they bear.
    after = [_RemoveTrace(name, name=f"remove_trace_of_{name}") for name in spec.names]
    spec = ModelSpec(spec.populations, [*before, *spec.rules, *after], spec.landscape, spec.refuges)
    return Invader(replace(invader.snapshot, spec=spec), invader.names, invader.caller)


def _has_limit(invader: Invader, residents: Array) -> bool:
    """Tell whether a trace of the invader stays one, and acts on the others as a low density does.

    It does not if a rule loses its digits, as (1 - exp(-x)) / x does, which comes out as 0.
    """
    model_map = invader.map
    low_density = _LOW_DENSITY * (abs(model_map.start[invader.rows]).max() or 1)
    try:
        at_trace = model_map.run(residents, model_map.period)
        at_low_density = model_map.run(residents + low_density * invader.active, model_map.period)
    except SimulationError:
        return False
    gaps = abs(invader.combined(0, at_low_density) - at_trace)
    sizes = np.maximum(abs(at_trace), abs(model_map.start)).max(axis=1, keepdims=True)
    is_same = gaps <= _SAME_LIMIT * np.where(sizes > 0, sizes, abs(model_map.start).max())
    return bool(is_same.all() and not at_trace[invader.rows].any())
