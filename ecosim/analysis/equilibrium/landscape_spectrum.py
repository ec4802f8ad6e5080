"""The stability of a landscape's steady state, from its Jacobian, and checked by plain steps.

The Jacobian can mislead in two ways. Absent populations may grow by a map that is not linear, as
two sexes do, and then `dynamics/rare_growth.py` gives their factor. The others may rest on a kink,
a jump or a rounding, and then `dynamics/disturbances.py` gives theirs. Disturbances that would
change a conserved total are left out. States are `[row, patch]`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecosim.analysis.equilibrium.landscape_jacobian import (
    LandscapeJacobian,
    count_totals_among,
    doubt_about,
    may_drift,
    require_finite_slope,
)
from ecosim.analysis.equilibrium.landscape_search import (
    TRACE,
    local_units,
    row_units,
    try_trajectory,
)
from ecosim.analysis.equilibrium.rounded_rules import has_rounding_operation
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals
from ecosim.dynamics.disturbances import (
    COARSE,
    MODERATE,
    SMALL,
    STEP_ROUNDING,
    TINY,
    DisturbanceGrowth,
    Disturbances,
)
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_growth import RareGrowth, factors_agree, fastest_growth, growth_of
from ecosim.dynamics.rare_map import RareMap
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.dynamics.zero_limits import LOW_DENSITIES, is_unbounded
from ecosim.numerics.arnoldi import Eigenpairs, leading_order
from ecosim.numerics.eigenvalues import stability

#: An eigenvalue this near to 1 may be that of a conserved total or of a continuum. It is above the
#: error of finite differences.
NEAR_ONE = 1e-5
# Plain steps confirm the Jacobian if they miss it by less than this share. That is a thousand times
# the effect of an ordinary curvature on a small disturbance. A lesser kink only widens the margin.
_SAME_SLOPE = 1e-4
# A size that rises above the rounding of any state that the search accepts, which is 1e-10.
_ABOVE_ROUNDING = 1e-5
# A verdict needs the spectral radius to lie this many times as far from 1 as plain steps miss the
# Jacobian. At a fold it does not, since the state is then off by less than a small disturbance.
_DECISIVE_MISSES = 4
# Larger disturbances feel more curvature, so they may miss it by this many times their size.
_CURVATURE = 10
# A coarse disturbance must grow by the spectral radius to within this, which allows for curvature.
_SAME_GROWTH = 0.05
# The power method is trusted if its error is under this, which leaves it two decimals at least.
_TRUSTED_ERROR = 2e-3
# With a drift, its few hundred periods are trusted only on this many patches. On more, a
# disturbance may keep growing as it travels, and yet be washed out in the end.
_FEW_PATCHES = 20


@dataclass(frozen=True)
class LandscapeStability:
    """The verdict on a steady state. `stable` is None if the eigenvalues do not decide."""

    stable: bool | None
    eigenpairs: Eigenpairs
    notes: tuple[Note, ...]
    #: Sentences on how the verdict was reached and checked.
    verification: str = ""
    #: For a radius near 1, how closely plain steps have confirmed it. The eigenvalue's own error,
    #: by which a bifurcation is located, can be far less.
    unconfirmed: float = 0.0

    @property
    def error(self) -> float:
        return max(self.eigenpairs.error, self.unconfirmed)

    @property
    def spectral_radius(self) -> float:
        return float(abs(self.eigenpairs.values[0]))

    @property
    def neutral_directions(self) -> Array:
        """The vectors `[index, row, patch]` whose eigenvalue is 1, as it is along a continuum."""
        return self.eigenpairs.vectors[_is_one(self.eigenpairs)].real


def landscape_stability(
    model_map: ModelMap, state: Array, count: int = 1, totals: ConservedTotals | None = None
) -> LandscapeStability:
    """Judge a steady state by its `count` leading eigenvalues.

    Unless the conserved `totals` are given, they are looked for if one of those eigenvalues is 1.
    """
    totals = totals.sized_like(state) if totals else totals
    active = _free_entries(model_map, state, totals)
    rare = _rare_map(model_map, state, active)
    linear = _linear_theory(model_map, state, active, rare, count, totals)
    if totals is None and _is_one(linear.pairs).any():
        totals = conserved_totals(model_map, state)
        if totals:
            return landscape_stability(model_map, state, count, totals)

    verdict = _checked_by_plain_steps(model_map, state, linear, rare, totals)
    if not linear.keeps_totals:
        return verdict
    assumption = "The verdict is on disturbances that keep the conserved totals."
    return replace(verdict, verification=f"{verdict.verification} {assumption}")


@dataclass(frozen=True)
class _LinearTheory:
    """The leading pairs at a steady state, and the derivative from which they come."""

    pairs: Eigenpairs
    derivative: TangentLinearModel
    #: Whether the eigenvalues of conserved totals are left out.
    keeps_totals: bool
    #: Whether plain steps take a tiny density to a far higher one, though its slope is finite.
    jumps_at_zero: bool = False


def _free_entries(model_map: ModelMap, state: Array, totals: ConservedTotals | None) -> Array:
    """The entries that can be disturbed: those in the habitat that no total of 0 holds at 0."""
    habitat = np.tile(model_map.habitat, (len(state), 1))
    if not totals:
        return habitat
    weights = totals.weights
    is_signed = np.repeat(model_map.signed, state.shape[1])
    can_cancel = ((weights < 0).sum(axis=1) > 0) | (abs(weights) @ is_signed > 0)
    is_empty = (weights @ state.ravel() == 0) & ~can_cancel
    free = habitat & (abs(weights).T @ is_empty == 0).reshape(state.shape)
    return free if free.any() else habitat


def _rare_map(model_map: ModelMap, state: Array, active: Array) -> RareMap | None:
    """The map of the entries that are empty and stay so, if there are any."""
    is_trace = (
        active & ~model_map.signed[:, None] & (state <= TRACE * local_units(model_map, state))
    )
    if not is_trace.any():
        return None
    residents = np.where(is_trace, 0, state)
    frames = try_trajectory(model_map, residents)
    if frames is None:
        # A rule such as i / (s + i) fails in an empty patch, so the traces must stay.
        return None
    absent = is_trace & (frames[-1] == 0)
    return RareMap(model_map, residents, absent) if absent.any() else None


def _linear_theory(
    model_map: ModelMap,
    state: Array,
    active: Array,
    rare: RareMap | None,
    count: int,
    totals: ConservedTotals | None,
) -> _LinearTheory:
    """The Jacobian's leading pairs, with the true growth of the absent populations."""
    units = row_units(state)
    # An absent population has no size of its own, and borrows the largest.
    is_present = state.any(axis=1, keepdims=True)
    units = np.where(is_present, units, units.max(where=is_present, initial=0) or 1.0)

    def at(point: Array, entries: Array) -> _LinearTheory:
        freedom = int(entries.sum()) - (count_totals_among(totals, entries) if totals else 0)
        # If the totals fix every entry, only the disturbances that change them are left to judge.
        kept = totals if freedom else None
        jacobian = LandscapeJacobian(model_map, point, entries, units, kept)
        pairs = jacobian.right_eigenpairs(min(count, freedom or count))
        return _LinearTheory(pairs, jacobian.linear_model, bool(kept))

    if rare is not None and not model_map.is_exact and _hides_infinite_growth(rare):
        return replace(at(state, active), jumps_at_zero=True)
    if rare is None or (rare.is_linear and _is_slope_of(rare, rare.probe)):
        return at(state, active)

    require_finite_slope(model_map, state, active)
    growth = fastest_growth(rare, growth_of(rare))
    if np.isinf(growth.factor):
        return replace(at(state, active), jumps_at_zero=True)
    if growth.is_steady and not rare.drift and _is_slope_of(rare, growth.state * rare.active):
        # On the shape that the rare populations tend to, the Jacobian has their growth factor.
        linear = at(np.where(rare.active, growth.state, state), active)
        if not _outgrows(linear.pairs, growth, rare.active):
            source = "Absent populations have the mix that they tend to when rare."
            pairs = replace(linear.pairs, verification=f"{source} {linear.pairs.verification}")
            return replace(linear, pairs=pairs)

    pairs = _pair_of_rare(model_map, growth)
    if not (active & ~rare.active).any():
        return _LinearTheory(pairs, model_map.linearized(state), keeps_totals=False)
    linear = at(state, active & ~rare.active)
    return replace(linear, pairs=_merged(linear.pairs, pairs, count))


def _hides_infinite_growth(rare: RareMap) -> bool:
    """Whether rare populations grow ever faster as they fall, until a rule loses its digits."""
    decades = np.log10(LOW_DENSITIES * (abs(rare.residents).max() or 1))
    totals = np.array([rare.at_decade(decade)(rare.probe).sum() for decade in decades])
    return bool(is_unbounded(totals, rare(rare.probe).sum()))


def _is_slope_of(rare: RareMap, shape: Array) -> bool:
    """Whether the Jacobian at a tiny density of this shape does to it what plain steps do."""
    shape = shape / shape.max()
    expected = rare(shape)
    slopes = rare.map.linearized(rare.state(shape)).jvp(shape) * rare.active
    scale = np.maximum(expected, shape).max(axis=1, keepdims=True)
    scale[scale == 0] = 1
    return bool(factors_agree(slopes / scale, expected / scale, rare.precision).all())


def _outgrows(pairs: Eigenpairs, growth: RareGrowth, absent: Array) -> bool:
    """Whether an eigenvalue says that the absent entries grow faster than plain steps let them.

    That happens where the shape is too small for a float, so that its mix is not known.
    """
    moduli = abs(pairs.values)
    is_faster = (moduli > growth.factor) & ~factors_agree(
        moduli, growth.factor, growth.error + pairs.error
    )
    is_of_absent = abs(pairs.vectors[:, absent]).max(axis=1) > TRACE
    return bool((is_faster & is_of_absent).any())


def _pair_of_rare(model_map: ModelMap, growth: RareGrowth) -> Eigenpairs:
    return Eigenpairs(
        values=np.array([growth.factor.item()], complex),
        vectors=growth.shape[None] / np.linalg.norm(growth.shape),
        error=growth.error.item(),
        is_reliable=bool(growth.is_steady) or not _may_be_transient(model_map),
        verification="The leading eigenvalue is the growth of the absent populations in plain "
        "steps from a tiny density.",
    )


def _merged(first: Eigenpairs, second: Eigenpairs, count: int) -> Eigenpairs:
    """The `count` leading pairs of two blocks of one matrix."""
    values = np.append(first.values, second.values)
    order = leading_order(values, count)
    leader = first if order[0] < len(first.values) else second
    vectors = np.concatenate([first.vectors, second.vectors])
    return replace(leader, values=values[order], vectors=vectors[order])


def _checked_by_plain_steps(
    model_map: ModelMap,
    state: Array,
    linear: _LinearTheory,
    rare: RareMap | None,
    totals: ConservedTotals | None,
) -> LandscapeStability:
    """The verdict of the linear theory if small disturbances follow it, and else theirs."""
    pairs = linear.pairs
    if linear.jumps_at_zero:
        cause = "A rule jumps where a population is absent, or loses its digits at tiny densities."
        growth = DisturbanceGrowth(np.inf, 0.0, pairs.vectors[0].real)
        return _disputed(model_map, pairs, growth, "a tiny density", cause)
    residents = state if rare is None else np.where(rare.active, 0, state)
    kept = totals.sized_like(residents) if totals and linear.keeps_totals else None
    units = local_units(model_map, residents)
    disturbances = Disturbances(model_map, residents, kept, local_units=units)
    directions = disturbances.directions(pairs.vectors[0])

    radius = abs(pairs.values[0])

    def follows_coarsely() -> bool:
        # A small patch must move by no greater share than a large one, or it feels its curvature.
        magnitudes = np.where(model_map.signed[:, None], row_units(residents), residents)
        alike = [np.sign(random) * magnitudes for random in disturbances.random_directions(2)]
        return _is_same_slope(disturbances.mismatch(linear.derivative, alike, COARSE), COARSE)

    def growth_at(size: float) -> DisturbanceGrowth:
        growth = disturbances.fastest_growth(directions, size)
        if rare is None:
            return growth
        when_rare = fastest_growth(rare, growth_of(rare))
        if not when_rare.factor > growth.factor:
            return growth
        return DisturbanceGrowth(when_rare.factor.item(), when_rare.error.item(), when_rare.shape)

    sizes = [SMALL, _ABOVE_ROUNDING, TINY] + ([] if model_map.is_exact else [MODERATE])
    follows = False
    margin = np.inf
    for size in sizes:
        mismatch = disturbances.mismatch(linear.derivative, directions, size)
        follows = follows or _is_same_slope(mismatch, size)
        margin = min(margin, _DECISIVE_MISSES * (mismatch + STEP_ROUNDING / size))
        if follows and abs(radius - 1) > margin:
            break
    if not follows:
        is_jump = disturbances.meets_a_jump(directions)
        return _verdict_at_a_kink(model_map, pairs, growth_at(SMALL), is_jump)

    if _may_round(model_map) and not follows_coarsely():
        coarse = growth_at(COARSE)
        if abs(coarse.factor - radius) > _SAME_GROWTH + coarse.error:
            cause = "A rule rounds its numbers, or has a threshold nearby."
            return _disputed(model_map, pairs, coarse, f"{COARSE:.0%} of the densities", cause)
    verdict = _verdict(model_map, pairs, "Plain steps from small disturbances agree.")
    if abs(radius - 1) > margin:
        return verdict
    # Elsewhere too, a verdict needs twice the error.
    return replace(verdict, stable=None, unconfirmed=margin / 2)


def _is_same_slope(mismatch: float, size: float) -> bool:
    return mismatch <= max(_SAME_SLOPE, _CURVATURE * size)


def _verdict_at_a_kink(
    model_map: ModelMap, pairs: Eigenpairs, growth: DisturbanceGrowth, is_jump: bool
) -> LandscapeStability:
    """The verdict where the Jacobian does not hold, from the growth of a small disturbance."""
    if is_jump:
        cause = "The model jumps or fails right beside this state, as at a threshold."
        return _disputed(model_map, pairs, growth, f"{SMALL:.0e} of the densities", cause)
    if factors_agree(growth.factor, abs(pairs.values[0]), growth.error + pairs.error):
        pairs = replace(pairs, error=max(pairs.error, growth.error))
        return _verdict(model_map, pairs, "The model has a kink here, but plain steps agree.")
    if _may_be_transient(model_map) or growth.error > _TRUSTED_ERROR:
        cause = "The model has a kink at this state, and neither number is certain."
        return _disputed(model_map, pairs, growth, f"{SMALL:.0e} of the densities", cause)

    measured = Eigenpairs(
        values=np.array([-growth.factor if growth.alternates else growth.factor], complex),
        vectors=growth.shape[None] / (np.linalg.norm(growth.shape) or 1),
        error=growth.error,
        verification="The Jacobian does not hold here, as at a kink.",
    )
    source = "The leading eigenvalue is the growth of small disturbances in plain steps."
    return _verdict(model_map, measured, source)


def _verdict(model_map: ModelMap, pairs: Eigenpairs, check: str) -> LandscapeStability:
    note = doubt_about(pairs)
    notes = (note,) if note else ()
    if not pairs.is_reliable:
        return LandscapeStability(None, pairs, notes, pairs.verification)
    stable = stability(pairs.values, exact=model_map.is_exact, error=pairs.error).stable
    return LandscapeStability(stable, pairs, notes, f"{pairs.verification} {check}")


def _disputed(
    model_map: ModelMap, pairs: Eigenpairs, growth: DisturbanceGrowth, size: str, cause: str
) -> LandscapeStability:
    """The verdict with a note that gives both numbers. It decides only if they lie on one side."""
    verdict = _verdict(model_map, pairs, "Plain steps from disturbances do not confirm it.")
    note = Note(
        f"The derivatives give the spectral radius {verdict.spectral_radius:.4g}, but in plain "
        f"steps a disturbance of {size} changes by the factor {growth.factor:.4g}. {cause} Run the "
        "model from beside the state to see what it does.",
        "check_failed",
    )
    stable = verdict.stable if verdict.stable == (growth.factor < 1) else None
    return replace(verdict, stable=stable, notes=(*verdict.notes, note))


def _may_be_transient(model_map: ModelMap) -> bool:
    """Whether the growth in some hundreds of plain steps may be only that of a passing pulse."""
    return may_drift(model_map) and bool(model_map.habitat.sum() > _FEW_PATCHES)


def _may_round(model_map: ModelMap) -> bool:
    """Whether a rule rounds, or might do so unseen because it is not traced."""
    return model_map.calls_rules or has_rounding_operation(model_map)


def _is_one(pairs: Eigenpairs) -> Array:
    return np.asarray(abs(pairs.values - 1) <= max(NEAR_ONE, 2 * pairs.error))
