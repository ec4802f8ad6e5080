"""The speed of a pulled front, from the model linearized ahead of it.

A rare invader shaped like exp(-s x) keeps that shape, and grows by a factor ρ(s) in each step. It
therefore moves at the speed log ρ(s) / s. A front that starts in a bounded region takes the least
of these speeds (Weinberger 1982). With stages, ρ(s) is the dominant eigenvalue of the matrix of the
moment generating functions of the moves between them (Neubert and Caswell 2000).

Plain steps of such a wave check ρ(s) at the steepness that sets the speed. They give all values of
ρ(s) if they disagree, or if growth is not linear when rare, as with two sexes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from ecosim.analysis.invasion.growth import accuracy
from ecosim.analysis.invasion.homogeneous import HomogeneousLattice, profile_cells, stencils_of
from ecosim.analysis.invasion.invader import Invader
from ecosim.analysis.invasion.rare_wave import RareWave
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import growth_of
from ecosim.parts.movement.routes import Stencil

# The flattest front that is tried is a thousand times as wide as the farthest move.
_FLATTEST_TIMES_REACH = 1e-3
# At the steepest, the speed is all but that of the farthest move, which is the limit for a
# population that grows very fast.
_STEEPEST = 1e4
# The steepness is sought to this share. The speed is at a minimum there, and so has about the
# square of this error.
_STEEPNESS_SHARE = 1e-7
# The exponential of a little more than this overflows.
_LARGEST_LOG = 700
# Plain steps take a wave that rises by at most this many factors of e over the farthest move. That
# is 26 decades, so the invader is rare all along it.
_STEEPEST_RISE = 60.0
# A step of such a wave costs far more than a sum, so its steepness is sought to this share only.
_PLAIN_STEEPNESS_SHARE = 1e-4
# The search has ended at its bound if it is within a hundred times that.
_AT_THE_BOUND = 0.99

# The test of whether a kernel's radius limits the speed is empirical. It looks at the far moves,
# which are those beyond this share of the radius.
_FAR_SHARE = 0.8
# The far moves must be under this share of all moves. Otherwise the radius is meant as a limit.
_RARE_SHARE = 0.01
# And yet they must give over this share of the pull on the front, so that longer moves would
# matter.
_PULL_SHARE = 0.05


@dataclass(frozen=True)
class LinearTheory:
    """What the linearized model predicts. The defaults are for one that has no prediction."""

    #: In cells per step. It is NaN unless the invader grows when it is rare.
    speed: float = math.nan
    #: The factor by which the rare invader grows in one step.
    growth_factor: float = 0.0
    #: The front falls by the factor e in 1 / `steepness` cells.
    steepness: float = math.nan
    #: How the speed was found and checked.
    verification: str = ""
    notes: tuple[Note, ...] = ()


def linear_theory(lattice: HomogeneousLattice, residents: Array) -> LinearTheory:
    """Predict the spread into residents that have the steady state `[row, 1]` in every patch."""
    # A diagonal move crosses twice as many cells of the profile. None may wrap around the torus.
    farthest = 2 * lattice.reach if lattice.is_diagonal else lattice.reach
    torus = lattice.torus(2 * farthest + 1, residents)
    theory = _checked_by_plain_steps(lattice, torus, farthest)
    if not theory.speed > 0:
        return theory
    notes = _notes_on_radius(torus, theory.steepness * lattice.cell_distance)
    return replace(theory, notes=notes)


def _checked_by_plain_steps(
    lattice: HomogeneousLattice, torus: Invader, farthest: int
) -> LinearTheory:
    """Return the prediction from the kernels if plain steps confirm it, and else theirs."""
    period = torus.map.period
    flattest = _FLATTEST_TIMES_REACH / lattice.reach
    steepest = _STEEPEST_RISE / (farthest * lattice.cell_distance)
    distances = np.arange(-farthest, farthest + 1) * lattice.cell_distance
    kernels = _transition_kernels(torus, farthest)
    if np.isfinite(kernels).all():
        log_growth = partial(_log_growth, kernels, distances)
        theory = _slowest_wave(log_growth, flattest, _STEEPEST, _STEEPNESS_SHARE)
        steepness = min(theory.steepness, steepest) if theory.speed > 0 else 0.0
        wave = RareWave(torus, steepness * lattice.cell_distance)
        if wave.is_linear:
            plain = growth_of(wave)
            factor = math.exp(min(period * log_growth(steepness), _LARGEST_LOG))
            if plain.agrees(factor):
                share = abs(plain.factor.item() - factor) / max(factor, 1)
                check = f"Plain steps of its leading edge confirm the theory {accuracy(share)}."
                return replace(theory, verification=check)

    def plain_log_growth(steepness: float) -> float:
        factor = growth_of(RareWave(torus, steepness * lattice.cell_distance)).factor.item()
        return math.log(factor) / period if factor else -math.inf

    theory = _slowest_wave(plain_log_growth, flattest, steepest, _PLAIN_STEEPNESS_SHARE)
    return replace(theory, verification="The theory comes from plain steps of its leading edge.")


def _slowest_wave(
    log_growth: Callable[[float], float], flattest: float, steepest: float, tolerance: float
) -> LinearTheory:
    """Find the least speed, given log ρ(s). That is convex, so the speed has one minimum."""
    growth_factor = math.exp(log_growth(0))
    if not 1 < growth_factor < math.inf:
        return LinearTheory(growth_factor=growth_factor)

    def wave_speed(steepness: float) -> float:
        return log_growth(steepness) / steepness

    # On a very steep front, a stage that does not move underflows beside one that does.
    while steepest > 2 * flattest and not math.isfinite(log_growth(steepest)):
        steepest /= 2
    slowest = minimize_scalar(
        lambda log_steepness: wave_speed(math.exp(log_steepness)),
        bounds=(math.log(flattest), math.log(steepest)),
        options={"xatol": tolerance},
    )
    steepness = math.exp(slowest.x)
    speed = float(slowest.fun)
    if steepness > _AT_THE_BOUND * steepest:
        # The speed is still falling toward its limit, and does so as 1 / steepness.
        speed = min(speed, 2 * wave_speed(steepest) - wave_speed(steepest / 2))
    return LinearTheory(float(speed), growth_factor, steepness)


def _transition_kernels(torus: Invader, farthest: int) -> Array:
    """Return `[season, source, target, offset]`: what one individual leaves after one step.

    `source` and `target` are among the invader's rows. The offsets are in cells of the front's
    profile, from -`farthest` to `farthest`.
    """
    model_map = torus.map
    stages = np.flatnonzero(torus.rows)
    width = 2 * farthest + 1
    # The individual is in the first patch, whose cell of the profile goes to the middle.
    offset_of_patch = (profile_cells(torus) + farthest) % width
    frames = torus.made_rare(model_map.trajectory(model_map.start, model_map.period)[:-1])
    kernels = np.empty((model_map.period, len(stages), len(stages), width))
    for season in range(model_map.period):
        step = model_map.along(frames[season : season + 1], season)
        for source, row in enumerate(stages):
            individual = np.zeros(model_map.start.shape)
            individual[row, 0] = 1
            for target, descendants in enumerate(step.jvp(individual)[stages]):
                kernels[season, source, target] = np.bincount(offset_of_patch, descendants)
    return kernels


def _log_growth(kernels: Array, distances: Array, steepness: float) -> float:
    """Return log ρ(s) per step, for the kernels of one period and the distance of each offset.

    The terms exp(s x) soon overflow, so each matrix is kept as a scaled one and the log of a scale.
    """
    product = np.eye(kernels.shape[1])
    log_scale = 0.0
    for kernel in kernels:
        with np.errstate(divide="ignore"):
            log_terms = np.log(abs(kernel)) + steepness * distances
        largest_log = log_terms.max()
        if largest_log == -np.inf:
            return -np.inf
        generating_matrix = (np.sign(kernel) * np.exp(log_terms - largest_log)).sum(axis=2).T
        product = generating_matrix @ product
        largest_entry = abs(product).max() or 1.0
        product = product / largest_entry
        log_scale = log_scale + largest_log + math.log(largest_entry)
    spectral_radius = abs(np.linalg.eigvals(product)).max()
    if spectral_radius == 0:
        return -np.inf
    return (log_scale + math.log(spectral_radius)) / len(kernels)


def _notes_on_radius(torus: Invader, steepness_per_cell: float) -> tuple[Note, ...]:
    """Return a note for each kernel whose radius cuts off moves that would pull the front."""
    return tuple(
        Note(
            f'The radius of "{name}" limits this speed, because rare long-distance moves drive the '
            "spread. Try a larger radius.",
            "radius_limits_speed",
        )
        for name, stencil in stencils_of(torus).items()
        if _is_pulled_by_its_tail(stencil, steepness_per_cell)
    )


def _is_pulled_by_its_tail(stencil: Stencil, steepness_per_cell: float) -> bool:
    """Return whether a kernel's longest moves are rare, and yet matter to a front this steep."""
    by_column = stencil.weights.sum(axis=0)
    if not by_column.any():
        return False
    offsets = np.flatnonzero(by_column) - len(by_column) // 2
    shares = by_column[by_column > 0]
    # A move pulls the front by its term in the moment generating function.
    log_pulls = np.log(shares) + steepness_per_cell * offsets
    pulls = np.exp(log_pulls - log_pulls.max())
    is_far = offsets > _FAR_SHARE * offsets.max()
    are_rare = shares[is_far].sum() < _RARE_SHARE * shares.sum()
    return bool(are_rare and pulls[is_far].sum() > _PULL_SHARE * pulls.sum())
