"""How fast an invasion spreads: by linear theory where that holds, and else by measurement."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ecosim.analysis.common.applicability import (
    require_differentiable,
    require_lattice,
    require_local_rules,
)
from ecosim.analysis.invasion.edges import notes_on_edges
from ecosim.analysis.invasion.front_on_map import measure_front_on_map
from ecosim.analysis.invasion.fronts import FRONT_TRANSIENT, MeasuredFront
from ecosim.analysis.invasion.homogeneous import HomogeneousLattice, is_homogeneous
from ecosim.analysis.invasion.invader import Invader
from ecosim.analysis.invasion.linear_theory import LinearTheory, linear_theory
from ecosim.analysis.invasion.low_densities import notes_on_low_densities
from ecosim.analysis.invasion.proportions import notes_on_proportions
from ecosim.analysis.invasion.residents import Residents, settle_residents, with_its_mates
from ecosim.analysis.invasion.straight_front import measure_straight_front
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import ConfigurationError, Note, check_choice, plain_texts
from ecosim.basics.values import Array
from ecosim.compiler.spec.plausibility import catches
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.finer_steps import Answer, check_steps
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice

# Residents count as even if their densities differ among patches by at most this share.
_EVEN_SHARE = 0.01
# A pulled front nears its speed from below, so one that is faster by this factor is pushed. The
# margin is for the error of the measurement.
_PUSHED_FACTOR = 1.01
# After t steps, a pulled front of steepness s still lacks 3 / (2 s t) of its speed (Bramson 1983).
# It is measured over the later half of a run, so the lag is about 2 / (s t). Twice that is allowed.
_LAG_TIMES_STEEPNESS_AND_STEPS = 4
# Crowding that reaches far ahead makes the lag longer. If it falls as 1 / t, it is three times
# the gain in speed from the third quarter of the run to the fourth. Twice that is allowed.
_LAG_IN_GAINS = 6
# It may be slower by this share too, since fluctuations behind a front shift its measured place.
_LAG_SHARE = 0.03
# Residents that move are tried on a torus of this side, which has room for the waves of a pattern
# at the scale of the cells. With longer moves, a line gets this many times their reach.
_PATTERN_SIDE = 48
_PATTERN_SIDE_IN_REACHES = 8

_RESIDENTS_SPREAD_FIRST = Note(
    "This is the speed once the other populations have filled the lattice.", "residents_spread"
)


@dataclass(frozen=True, eq=False, repr=False)
class InvasionSpeed(ReprMixin):
    """The speed of a front, as `invasion_speed` returns it.

    Attributes
    ----------
    speed : float
        In cells per step. It is negative if the front retreats, and NaN if there is no front.
    method : str
        "theory" or "measurement".
    theoretical : float
        The speed of a front that is pulled by its rare leaders, or NaN if that does not apply.
    measured : float
        The speed in a simulation. A pulled front nears its speed slowly from below.
    notes : tuple of str
        Why theory does not hold, and what else calls for caution.
    verification : str
        How the speed was found and checked.
    """

    speed: float
    method: Literal["theory", "measurement"]
    theoretical: float
    measured: float
    notes: tuple[str, ...]
    verification: str = field(default="", kw_only=True)

    def __repr__(self) -> str:
        if math.isnan(self.speed):
            summary = "The population forms no front, so it has no speed."
        else:
            summary = f"The front moves {self.speed:.7g} cells per step, by {self.method}."
        return "\n".join(filter(None, [summary, self.verification, *self.notes]))


def invasion_speed(
    model: Ecosystem,
    population: str | Sequence[str],
    *,
    direction: Literal["axis", "diagonal"] = "axis",
) -> InvasionSpeed:
    """Find how fast a population spreads into a lattice where it is absent.

    In theory the speed is the minimum over s of log ρ(s) / s, where ρ(s) is the growth factor of a
    rare population shaped like exp(-s x). A straight front is always simulated too. Its speed is
    the answer where it contradicts the theory, or where that does not apply, as with an Allee
    effect or an extinction threshold.

    That is the speed on a landscape without edges. If patches differ, by a mask, refuges, a
    parameter or another population, the front is measured on that map as it spreads from where the
    population is now.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice, without noise or agents. Its parameters may be `es.Seasonal`, and the
        speed is still per step.
    population : str or list of str
        The invader, or all its stages.
    direction : {"axis", "diagonal"}
        The way in which a straight front moves on a plane.

    Returns
    -------
    InvasionSpeed
        With the `speed` in cells per step, and the `method` that gave it.

    Examples
    --------
    >>> model = es.catalog.beverton_holt(2, landscape=es.Lattice((9, 9)), dispersal=0.6)
    >>> round(es.analysis.invasion_speed(model, "n").speed, 4)
    0.6459
    """
    caller = "invasion_speed"
    is_diagonal = check_choice("direction", direction, ("axis", "diagonal")) == "diagonal"
    lattice = require_lattice(model, caller, plane=is_diagonal)
    snapshot = require_differentiable(model, caller)
    require_local_rules(snapshot, caller)

    def speed_in(model: Snapshot) -> InvasionSpeed:
        return _invasion_speed(model, population, lattice, is_diagonal=is_diagonal)

    result = speed_in(snapshot)
    step_check = check_steps(snapshot, _answers(result), lambda finer: _answers(speed_in(finer)))
    return step_check.reported_in(result)


def _answers(result: InvasionSpeed) -> dict[str, Answer]:
    return {"the speed": Answer.amount(result.speed)}


def _invasion_speed(
    snapshot: Snapshot, population: str | Sequence[str], lattice: Lattice, *, is_diagonal: bool
) -> InvasionSpeed:
    caller = "invasion_speed"
    named = Invader(snapshot, population, caller)
    invader = named

    even_state = _state_with_even_residents(invader) if is_homogeneous(snapshot) else None
    if even_state is None:
        front = measure_front_on_map(invader, lattice)
        notes = list(front.notes)
        result = _measured(front, math.nan, "Measured in a run on this map.")
    else:
        homogeneous = HomogeneousLattice(invader, lattice, is_diagonal=is_diagonal)
        one_patch = homogeneous.torus(1, _patch_ahead(invader, even_state))
        one_patch, residents = with_its_mates(one_patch, FRONT_TRANSIENT)
        if one_patch.names != named.names:
            invader = Invader(snapshot, one_patch.names, caller)
            homogeneous = HomogeneousLattice(invader, lattice, is_diagonal=is_diagonal)
        result, notes = _straight_front_speed(homogeneous, one_patch, residents)
        if not _has_even_residents(invader, invader.map.start):
            notes.insert(0, _RESIDENTS_SPREAD_FIRST)
        if result.theoretical > 0 or result.speed > 0:
            notes += notes_on_edges(homogeneous, lattice, grows_when_rare=result.theoretical > 0)

    for note in notes:
        note.warn()
    sentences = [result.verification, invader.describe_mates(named)]
    verification = " ".join(filter(None, sentences))
    return replace(result, notes=plain_texts(notes), verification=verification)


def _measured(front: MeasuredFront, theoretical: float, verification: str) -> InvasionSpeed:
    return InvasionSpeed(
        front.speed, "measurement", theoretical, front.speed, (), verification=verification
    )


def _has_even_residents(invader: Invader, state: Array) -> bool:
    """Return whether each resident has about the same density in all patches of this state."""
    spec = invader.map.spec
    residents = state[~invader.rows & ~np.isin(spec.variables, catches(spec))]
    return not (np.ptp(residents, axis=1) > _EVEN_SHARE * abs(residents).max(axis=1)).any()


def _state_with_even_residents(invader: Invader) -> Array | None:
    """Return a state in which the residents are even: the current one, or else the long-run one.

    Return None if they are uneven in both.
    """
    if _has_even_residents(invader, invader.map.start):
        return invader.map.start
    long_run = settle_residents(invader, FRONT_TRANSIENT).state
    return long_run if _has_even_residents(invader, long_run) else None


def _patch_ahead(invader: Invader, state: Array) -> Array:
    """Return `[row, 1]`: the mean of the patches without the invader, or else of all."""
    is_ahead = ~state[invader.rows].any(axis=0)
    if is_ahead.any():
        state = state[:, is_ahead]
    return np.asarray(state.mean(axis=1, keepdims=True))


def _straight_front_speed(
    lattice: HomogeneousLattice, one_patch: Invader, residents: Residents
) -> tuple[InvasionSpeed, list[Note]]:
    """Predict and measure a straight front, into the residents that have settled in one patch."""
    if not lattice.reach:
        raise ConfigurationError(f'invasion_speed: no rule moves "{one_patch.names[0]}".')

    theory = LinearTheory()
    ahead = residents.state
    objection = None
    if not residents.is_steady:
        objection = "the others do not settle at an equilibrium"
    elif (pattern := _pattern_of_residents(lattice, residents.state)) is not None:
        ahead = pattern
        objection = "the others form a pattern"
    else:
        theory = linear_theory(lattice, residents.state)
    front = measure_straight_front(lattice, ahead, theory)
    objection = objection or _objection_to_theory(theory, front, one_patch)

    notes = [*theory.notes, *residents.notes]
    rare = one_patch.rare_among(residents.state)
    if residents.is_steady:
        notes += notes_on_proportions(rare)
    if objection:
        text = f"Theory does not hold, because {objection}. The front was measured."
        notes += [Note(text, "speed_measured"), *front.notes]
        notes += notes_on_low_densities(rare, theory.growth_factor**rare.map.period)
        return _measured(front, theory.speed, "Measured in a run of a straight front."), notes
    if math.isnan(front.speed):
        check = "No front could be measured, so it is assumed to be pulled."
    else:
        check = (
            f"A run of {front.steps:,} steps gives {front.speed:.4g}, which fits a pulled front."
        )
    result = _measured(front, theory.speed, f"{theory.verification} {check}")
    return replace(result, speed=theory.speed, method="theory"), notes


def _pattern_of_residents(lattice: HomogeneousLattice, even_state: Array) -> Array | None:
    """Return the residents' state on a small torus, if their movement makes it uneven."""
    invader = lattice.invader
    rules = invader.snapshot.spec.bound_rules
    reach = sum(rule.reach for rule in rules if rule.transfer and not invader.rows[rule.writes[0]])
    if not reach or not even_state.any():
        return None
    side = _PATTERN_SIDE
    if not lattice.is_diagonal:
        side = max(side, _PATTERN_SIDE_IN_REACHES * reach)
    torus = lattice.torus(side, even_state)
    state = settle_residents(torus, FRONT_TRANSIENT).state
    return None if _has_even_residents(torus, state) else state


def _objection_to_theory(
    theory: LinearTheory, front: MeasuredFront, invader: Invader
) -> str | None:
    """Return why the front is not pulled by its rare leaders, or None if it is."""
    if not math.isfinite(theory.growth_factor):
        return "the growth factor of a rare population is infinite"
    if not theory.growth_factor > 1:
        return "the population does not grow when rare"
    if invader.has_threshold:
        return "an extinction threshold holds the front back"
    if math.isnan(front.speed):
        return None
    if front.speed > _PUSHED_FACTOR * theory.speed:
        return "denser parts push the front, as with a weak Allee effect"
    lag = _LAG_TIMES_STEEPNESS_AND_STEPS / (theory.steepness * front.steps)
    lag = max(lag, _LAG_IN_GAINS * front.gain)
    if front.speed < (1 - _LAG_SHARE) * theory.speed - lag:
        return f"the front is slower than the {theory.speed:.4g} that its rare leaders would reach"
    return None
