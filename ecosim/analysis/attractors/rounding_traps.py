"""Chaotic orbits that binary rounding brings to rest.

A slope of exactly 2, as in the tent map, shifts one binary digit out of the state in each step and
brings no new one in. After about 50 steps, every run sits on an unstable cycle or at 0. A tiny leak
in each step makes the slope no power of 2, and gives the orbit its digits back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecosim.analysis.common.exact_repeats import repeats_exactly
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import Orbit
from ecosim.parts.rules.base import PatchRule

# The share that leaks in a step. It renews about six binary digits, and even a million steps of it
# do not make a constant density seem to fall.
_LEAK = 1e-14
# The runs with and without it are compared for this many steps, which hold any cycle that
# `convergence.py` names.
_COMPARED_STEPS = 1200
# They have parted at this share of a variable's largest value. A slope of 2 brings the leak there
# in 37 steps, well before the digits are used up.
_PARTED = 1e-3

LEAK_REMARK = (
    f"Each step lost {_LEAK:.0e} of each density, because binary rounding brings plain runs to "
    "rest on an unstable state, as a slope of exactly 2 does."
)


class _Leak(PatchRule):
    def update(self, density: Array) -> Array:
        return (1 - _LEAK) * density


def with_leak(snapshot: Snapshot) -> Snapshot:
    """Return the same model, in which every density loses a tiny share in each step."""
    spec = snapshot.spec
    leaks = [_Leak(name, name=f"rounding_leak_{row}") for row, name in enumerate(spec.names)]
    rules = [*spec.rules, *leaks]
    return replace(snapshot, spec=ModelSpec(spec.populations, rules, spec.landscape, spec.refuges))


def is_trapped_by_rounding(snapshot: Snapshot) -> bool:
    """Tell whether a run that ends on an unstable state gets there only through rounding.

    It does if the run with a leak parts from it while it is still on its way, and never repeats.
    A round start that leads there exactly has arrived long before the two part.
    """
    if any(isinstance(rule, _Leak) for rule in snapshot.spec.rules):
        return False
    try:
        plain = _first_states(snapshot)
        leaky = _first_states(with_leak(snapshot))
    except SimulationError:
        return False
    has_parted = abs(leaky - plain) > _PARTED * abs(plain).max(axis=0)
    if not has_parted.any() or repeats_exactly(leaky):
        return False
    step, row = np.argwhere(has_parted)[0]
    return plain[step, row] not in plain[step + 1 :, row]


def _first_states(snapshot: Snapshot) -> Array:
    """Return `[step, row]`: the states of a run in one patch."""
    return Orbit(ModelMap(snapshot), _COMPARED_STEPS).follow(_COMPARED_STEPS).T
