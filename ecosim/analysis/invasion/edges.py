"""Whether the sides of a narrow lattice make a front slower than it is on a plane without edges."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecosim.analysis.invasion.fronts import FRONT_TRANSIENT
from ecosim.analysis.invasion.growth_at_steady_state import growth_at_steady_state
from ecosim.analysis.invasion.homogeneous import HomogeneousLattice, stencils_of
from ecosim.analysis.invasion.invader import Invader
from ecosim.analysis.invasion.residents import settle_residents
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.parts.landscapes.lattice import Lattice

# Edges are noted if they leave less than this share of the log growth factor, or of the variance of
# the moves. A speed goes roughly as the square root of either, so it is then 2% lower.
_LEFT_BY_EDGES = 0.96
# A lattice that is this many times as long as it is wide is a corridor, and no sample of a plane.
_CORRIDOR_WIDTHS = 4


def notes_on_edges(
    homogeneous: HomogeneousLattice, lattice: Lattice, *, grows_when_rare: bool
) -> list[Note]:
    """Return a note if the sides of the user's `lattice` would slow a front, or stop it."""
    if lattice.boundary == "periodic" or len(lattice.shape) < 2:
        return []
    if lattice.boundary == "absorbing" and grows_when_rare:
        effect = _losses(homogeneous.invader, lattice)
    elif lattice.boundary == "absorbing":
        effect = _lost_moves(homogeneous.invader, lattice)
    else:
        effect = _blocked_moves(homogeneous, lattice)
    text = f"This is the speed on a plane without edges. Here, {effect}, which slows it."
    return [Note(text, "edges_slow_front")] if effect else []


def _lost_moves(invader: Invader, lattice: Lattice) -> str | None:
    """Describe how many moves end beyond the absorbing sides, if that is a notable share."""
    width = min(lattice.shape)
    for stencil in stencils_of(invader).values():
        across = stencil.weights.sum(axis=1 if lattice.shape[0] == width else 0)
        # A move across k rows leaves the lattice from k of them.
        lost = np.minimum(abs(_offsets(len(across))) / width, 1) @ across + 1 - across.sum()
        if 1 - lost < _LEFT_BY_EDGES:
            return f"{lost:.0%} of the moves end beyond the sides"
    return None


def _losses(invader: Invader, lattice: Lattice) -> str | None:
    """Describe how absorbing edges lower the growth of the rare invader, if they notably do."""
    snapshot = invader.map.snapshot
    torus = Lattice(lattice.shape, lattice.neighborhood, "periodic")
    spec = ModelSpec(snapshot.spec.populations, snapshot.spec.rules, torus, snapshot.spec.refuges)
    on_torus = Invader(replace(snapshot, spec=spec), invader.names, invader.caller)
    with_edges = _growth_factor(invader)
    without_edges = _growth_factor(on_torus)
    if not with_edges < without_edges**_LEFT_BY_EDGES:
        return None
    return (
        "losses at the edges lower the growth factor of a rare population from "
        f"{without_edges:.4g} to {with_edges:.4g}"
    )


def _growth_factor(invader: Invader) -> float:
    residents = settle_residents(invader, FRONT_TRANSIENT).state
    return growth_at_steady_state(invader.rare_among(residents)).factor


def _blocked_moves(homogeneous: HomogeneousLattice, lattice: Lattice) -> str | None:
    """Describe how the reflecting sides of a corridor turn back oblique moves, if they often do."""
    width = min(lattice.shape)
    if max(lattice.shape) < _CORRIDOR_WIDTHS * width:
        return None
    invader = homogeneous.invader
    plane = homogeneous.torus(2 * homogeneous.reach + 1, invader.map.start[:, :1])
    for name, stencil in stencils_of(invader).items():
        weights = stencil.weights if lattice.shape[0] == width else stencil.weights.T
        # A move across k rows stays on the lattice from all but k of them.
        stays = 1 - abs(_offsets(len(weights))) / width
        variance = _variance(stays @ weights)
        free_variance = _variance(stencils_of(plane)[name].weights.sum(axis=0))
        if variance < _LEFT_BY_EDGES * free_variance:
            return f"the sides turn back {1 - variance / free_variance:.0%} of the moves along them"
    return None


def _offsets(count: int) -> Array:
    return np.arange(count) - count // 2


def _variance(shares: Array) -> float:
    """Return the variance of the moves, given `shares[offset]` about their middle."""
    return float(shares @ _offsets(len(shares)) ** 2)
