"""The long-run state of the residents, which are all populations but the invader."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ecosim.analysis.equilibrium.landscape_jacobian import LandscapeJacobian
from ecosim.analysis.equilibrium.landscape_search import nearby_steady_state, row_units
from ecosim.analysis.invasion.invader import Invader
from ecosim.analysis.invasion.stages import LEAST_SLOPE
from ecosim.analysis.invasion.trends import BATCHES, has_trend
from ecosim.basics.errors import ConfigurationError, Note, SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.rays import BESIDE_ZERO
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals
from ecosim.dynamics.fixed_point_check import describe_return, is_returned, return_error
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_map import RareMap

# The residents start with a relative disturbance of this size, or they would stay on an unstable
# equilibrium.
_NUDGE = 1e-7
# If they end within this share of their start, a hundred times the nudge, they have not left it.
_RETURNED = 1e-5
# If a period changes them by less than this share, a steady state may be near enough for Newton's
# method to find.
_NEARLY_STEADY = 1e-4
# If it finds none, the state counts as steady only if the change is under this: mere rounding.
_ROUNDING = 1e-12
# A state repels if a disturbance grows by this share in a period. Conserved totals give exactly 0.
_REPELS = 1e-6
# The run then goes on until the nudge has grown by this factor, which leaves it time to level off.
_ESCAPE = 1e10
# A resident under this share of its start has died out, if it is still falling.
_ALL_BUT_GONE = 1e-9
# It is watched for twice this many periods, which outlasts a crash in a chaotic run.
_WATCHED_PERIODS = 100
# It is falling if its peak in the second half is under this share of that in the first. One that is
# slower takes over 200,000 periods to become so rare.
_FALLING_SHARE = 0.99
# An absent population matters if it changes the invader's growth by this share, which the printed
# digits would show. A rule that loses digits is allowed this many times its error too.
_EFFECT_SHARE = 1e-6
_EFFECT_IN_ERRORS = 100

# A trait at 0 has no size to take a share of, so it is moved by this, tiny in any usual unit.
_TRAIT_NUDGE = 1e-14
# It has left 0 if that grows by this factor, which is more than a passing swing gives.
_TRAIT_ESCAPE = 1000

# Waiting for a trend to end takes at most this many times the transient, since it may never end.
_MOST_TRANSIENTS = 50
# In that limit the transient counts as at least its default, so that a short one still waits.
_LEAST_TRANSIENT = 1000
# On a large landscape, this limit on the densities times the steps bounds the time.
_WORK_LIMIT = 3e9
# The rest of the way is then tried from this many starts, which cost under a tenth of the wait.
_STARTS_ON_THE_WAY = 16


@dataclass(frozen=True)
class Residents:
    """Where the residents have gone without the invader."""

    #: `[row, patch]`, in the same season as the model's present state. The invader's rows are 0.
    state: Array
    #: Whether that state returns after each period. If not, they cycle or are chaotic.
    is_steady: bool
    #: Why that may not be their long-run state, as when they were still changing.
    notes: tuple[Note, ...] = ()
    #: How that state was found and checked. It is empty if there are no residents.
    verification: str = ""
    #: The rows of running totals, which keep rising and act on nothing.
    total_rows: tuple[int, ...] = ()


def with_its_mates(invader: Invader, transient: int) -> tuple[Invader, Residents]:
    """Settle the residents, and add to the invader any sex that it both bears and needs."""
    residents = settle_residents(invader, transient)
    mate = _absent_mate(invader, residents.state)
    if mate is None:
        notes = (*residents.notes, *_notes_on_traits_at_zero(invader, residents.state))
        return invader, replace(residents, notes=notes)
    both = Invader(invader.snapshot, [*invader.names, mate], invader.caller)
    return with_its_mates(both, transient)


def settle_residents(invader: Invader, transient: int) -> Residents:
    """Remove the invader, and run the others on for at least about `transient` steps."""
    try:
        return _settle(invader, transient)
    except SimulationError as error:
        if error.kind == "overflow":
            cause = "the other populations grow without limit, so there is no state to invade."
        else:
            cause = f"the run of the other populations fails. {error}"
        raise SimulationError(
            f'{invader.caller}: without "{invader.names[0]}", {cause}', kind=error.kind
        ) from None


def _notes_on_traits_at_zero(invader: Invader, state: Array) -> list[Note]:
    """Return a note if a resident that may be negative stays at 0 only by being exactly there."""
    model_map = invader.map
    is_at_zero = model_map.signed & ~invader.rows & ~state.any(axis=1)
    if not is_at_zero.any():
        return []
    steps = model_map.period * _LEAST_TRANSIENT
    nudged = state + _TRAIT_NUDGE * (is_at_zero[:, None] & model_map.habitat)
    try:
        is_at_zero &= ~model_map.run(state, steps).any(axis=1)
        sizes = abs(model_map.run(nudged, steps)).max(axis=1)
    except SimulationError:
        return []
    has_left = is_at_zero & (sizes > _TRAIT_ESCAPE * _TRAIT_NUDGE)
    if not has_left.any():
        return []
    text = (
        f'"{model_map.spec.variables[has_left.argmax()]}" stays at 0 here, but would leave it '
        "after the slightest disturbance. Start it a little above or below 0."
    )
    return [Note(text, "unstable_steady_state")]


def _settle(invader: Invader, transient: int) -> Residents:
    """Do what `settle_residents` says, but let a failure of the model pass as it is."""
    model_map = invader.map
    start = invader.combined(0, model_map.start)
    _require_no_other_source(invader, start)
    start, assumption = _with_totals_of_the_model(invader, start)
    if not start.any() and not model_map.run(start, model_map.period).any():
        return Residents(start, is_steady=True)

    nudged = start * np.random.default_rng(0).normal(1, _NUDGE, start.shape)
    # The residents alone may conserve totals that the invader would break.
    totals = conserved_totals(model_map, start, np.flatnonzero(invader.rows).tolist())
    state, is_total, notes = _run_until_no_trend(invader, totals.restore(nudged), transient)
    units = row_units(np.maximum(abs(state), abs(start)))
    if np.allclose(state / units, start / units, rtol=0, atol=_RETURNED):
        # A resident that never changes would otherwise keep its nudge.
        state = start

    steady_state = _steady_state_near(model_map, state, units, totals)
    is_steady = steady_state is not None
    if notes and steady_state is not None and _leads_to(model_map, state, steady_state, units):
        notes = ()
    state = _without_the_dying(model_map, state if steady_state is None else steady_state, start)
    _require_no_other_source(invader, state)
    if is_steady:
        check = describe_return(model_map, return_error(model_map, state), "them")
        outcome = f"The others settled from their present state. {check}"
    elif is_total.any():
        name = model_map.spec.names[is_total.argmax()]
        outcome = f'The others ran on from their present state. "{name}" rises, but has no effect.'
    else:
        outcome = "The others had not come to rest in a run from their present state."
    total_rows = tuple(np.flatnonzero(is_total).tolist())
    return Residents(state, is_steady, notes, f"{outcome} {assumption}".strip(), total_rows)


def _with_totals_of_the_model(invader: Invader, start: Array) -> tuple[Array, str]:
    """Return the residents with the invader's share of any conserved total, and what that assumes.

    In an epidemic, the hosts that are infected now would be susceptible without the disease.
    """
    if invader.rows.all():
        return start, ""
    totals = conserved_totals(invader.map)
    if not totals.drift(start):
        return start, ""
    # A total that consists of the invader alone cannot be kept.
    is_resident = (~invader.rows[:, None] & invader.map.habitat).ravel()
    is_kept = abs(totals.weights) @ is_resident > 0
    totals = replace(totals, weights=totals.weights[is_kept], pivots=totals.pivots[is_kept])
    if not totals.drift(start):
        return start, ""
    # Where the invader has all of a total, there is nothing to scale up. The residents share it.
    is_empty = abs(totals.weights) @ abs(start).ravel() == 0
    is_seeded = is_resident & (abs(totals.weights).T @ is_empty > 0)
    seeded = np.where(is_seeded.reshape(start.shape), abs(invader.map.start).max(), start)
    restored = invader.combined(0, totals.restore(seeded))
    return restored, f"They were scaled up to keep {totals.describe()}."


def _steady_state_near(
    model_map: ModelMap, state: Array, units: Array, totals: ConservedTotals
) -> Array | None:
    """Return the steady state at which a run has all but arrived, or None if it has not."""
    change = (abs(model_map.run(state, model_map.period) - state) / units).max()
    if not change < _NEARLY_STEADY or _is_recovering(model_map, state, units):
        return None
    steady_state = nearby_steady_state(model_map, state, totals)
    if steady_state is not None and is_returned(model_map, steady_state):
        return steady_state
    return state if change < _ROUNDING else None


def _leads_to(model_map: ModelMap, state: Array, steady_state: Array, units: Array) -> bool:
    """Tell whether a run that is too slow to wait for would end at the steady state.

    That must not repel, and plain steps must bring each density nearer from all along the way.
    """
    steps = _WATCHED_PERIODS * model_map.period
    for share in np.linspace(0, 1, _STARTS_ON_THE_WAY, endpoint=False):
        # The first run lets the fast variables catch up with the slow ones.
        earlier = model_map.run(state + share * (steady_state - state), steps)
        gaps = abs(model_map.run(earlier, steps) - steady_state)
        has_arrived = gaps <= _RETURNED * abs(steady_state)
        if not (has_arrived | (gaps < abs(earlier - steady_state))).all():
            return False
    return not _escape_time(model_map, steady_state, steady_state != 0, units)


def _is_recovering(model_map: ModelMap, state: Array, units: Array) -> bool:
    """Tell whether a resident barely changes only because it has crashed, as it may in chaos."""
    sizes = abs(state).max(axis=1)
    has_crashed = (sizes > 0) & (sizes < _NEARLY_STEADY * units[:, 0]) & ~model_map.signed
    if not has_crashed.any():
        return False
    first, second = _peaks(model_map, state)
    return bool((has_crashed & (_FALLING_SHARE * np.maximum(first, second) > sizes)).any())


def _without_the_dying(model_map: ModelMap, state: Array, start: Array) -> Array:
    """Return the state with 0 for each resident that is dying out.

    What is left of it would still far outnumber a rare invader, which matters if ratios do.
    """
    sizes = abs(state).max(axis=1)
    limits = _ALL_BUT_GONE * abs(start).max(axis=1)
    is_faint = (sizes > 0) & (sizes < limits)
    if not is_faint.any():
        return state
    first, second = _peaks(model_map, state)
    is_dying = is_faint & (first < limits) & (second < _FALLING_SHARE * first)
    # The smallest floats may round back to themselves, and so never fall.
    is_dying |= sizes < np.finfo(float).tiny
    return np.where(is_dying[:, None], 0.0, state)


def _peaks(model_map: ModelMap, state: Array) -> tuple[Array, Array]:
    """Return `[row]`: the highest densities after whole periods, in the two halves of a watch."""
    peaks = []
    for _ in range(2 * _WATCHED_PERIODS):
        state = model_map.run(state, model_map.period)
        peaks.append(abs(state).max(axis=1))
    return np.max(peaks[:_WATCHED_PERIODS], axis=0), np.max(peaks[_WATCHED_PERIODS:], axis=0)


def _run_until_no_trend(
    invader: Invader, state: Array, transient: int
) -> tuple[Array, Array, tuple[Note, ...]]:
    """Run for ever longer, while a population has a trend.

    Return the state, a mask of the rows of running totals, and a note on giving up.
    """
    model_map = invader.map
    names = model_map.spec.names
    start = state
    start_totals = abs(start[: len(names)]).sum(axis=1)
    # The first half of the transient is not looked at. Each batch is a number of whole periods.
    unit = model_map.period * BATCHES
    steps = unit * max(math.ceil(transient / (2 * unit)), 1)
    state = model_map.run(state, steps)

    most_steps = min(_MOST_TRANSIENTS * max(transient, _LEAST_TRANSIENT), _WORK_LIMIT / state.size)
    steps_watched = 0
    while True:
        totals = np.empty((steps, len(names)))
        state = model_map.run(state, steps, record=totals)
        steps_watched += steps
        steps *= 2
        means = totals.reshape(BATCHES, -1, len(names)).mean(axis=1)
        is_changing = has_trend(means, start_totals)
        is_total = invader.running_totals(state, is_changing & (abs(means[-1]) > abs(means[0])))
        is_changing &= ~is_total[: len(names)]
        if is_changing.any():
            subject = f'"{names[is_changing.argmax()]}" was still changing'
        elif escape_steps := _steps_to_escape(model_map, state, start, is_total):
            subject = "The others were still leaving an unstable equilibrium"
            steps = max(steps, unit * math.ceil(min(escape_steps, most_steps) / unit))
        else:
            return state, is_total, ()
        if steps_watched > most_steps:
            text = (
                f"{subject} after {steps_watched:,} steps, so this is not yet the long-run state. "
                "Give a longer transient."
            )
            return state, is_total, (Note(text, "not_settled"),)


def _steps_to_escape(model_map: ModelMap, state: Array, start: Array, is_total: Array) -> float:
    """Return how long a run needs to leave an unstable equilibrium that it is beside, or else 0.

    The totals show no trend while a faint oscillation or pattern grows, or while a trace of
    immigrants fills a habitat beyond a barrier.
    """
    units = row_units(np.maximum(abs(state), abs(start)))
    counts = ~is_total[:, None]
    changes = (model_map.run(state, model_map.period) - state) * counts
    change = (abs(changes) / units).max()
    # A whole population that has crashed in chaos is at no equilibrium.
    has_crashed = abs(state).max(axis=1, keepdims=True) < _NEARLY_STEADY * units
    has_rising_trace = ((changes > _NEARLY_STEADY * abs(state)) & ~has_crashed).any()
    if not (change < _NEARLY_STEADY and (change > _ROUNDING or has_rising_trace)):
        return 0.0
    return _escape_time(model_map, state, (state != 0) & counts, units)


def _escape_time(model_map: ModelMap, state: Array, is_disturbed: Array, units: Array) -> float:
    """Return the steps in which a nudge of the marked densities grows large, or 0 if it fades."""
    try:
        pairs = LandscapeJacobian(model_map, state, is_disturbed, units).right_eigenpairs()
    except SimulationError:
        return 0.0
    radius = abs(pairs.values[0])
    if not (pairs.is_reliable and radius > 1 + _REPELS + pairs.error):
        return 0.0
    return model_map.period * math.log(_ESCAPE) / math.log(radius)


def _require_no_other_source(invader: Invader, state: Array) -> None:
    """Refuse an invader that arises from anything but itself, since it then cannot stay rare."""
    model_map = invader.map
    spec = model_map.spec
    # What passes through lags takes longer to arrive.
    frames = model_map.trajectory(state, model_map.period * (1 + len(spec.lags)))
    # With random weights, effects on different stages or patches do not cancel.
    weights = invader.active * np.random.default_rng(0).uniform(1, 2, state.shape)
    # A resident that is absent must still outnumber any trace of the invader, in case ratios count.
    present = model_map.beside_zero(np.where(abs(frames) < BESIDE_ZERO, 0, frames))
    effects = model_map.along(invader.combined(frames, present)[:-1]).vjp(weights)
    is_source = (abs(effects[:, model_map.habitat]) > LEAST_SLOPE).any(axis=1) & ~invader.rows
    sources = [spec.owner(row).name for row in np.flatnonzero(is_source).tolist()]
    if sources:
        all_stages = list(dict.fromkeys([*invader.names, *sources]))
        raise ConfigurationError(
            f'{invader.caller}: "{sources[0]}" gives rise to "{invader.names[0]}". If they are '
            f"stages of one species, list all of them: {all_stages}."
        )
    if frames[:, invader.rows].any():
        raise ConfigurationError(
            f'{invader.caller}: "{invader.names[0]}" appears even where it is absent, as by a '
            "release or an inflow. Set that to 0 first."
        )


def _absent_mate(invader: Invader, state: Array) -> str | None:
    """Return an absent population that the invader bears and needs, as females do males.

    It would be as rare as the invader, and so is no resident. Any other such tie is refused.
    """
    is_absent = np.asarray(~state.any(axis=1))
    if not (is_absent & ~invader.rows).any():
        return None
    rare = RareMap(invader.map, state, is_absent)
    image = rare(rare.probe)
    together = image[invader.rows].sum()
    share = _EFFECT_SHARE + _EFFECT_IN_ERRORS * (rare.precision + rare.drift).max()
    least_effect = share * max(together, rare.probe[invader.rows].sum())
    spec = invader.map.spec
    owners = np.array([spec.owner(row).name for row in range(len(state))])
    for name in dict.fromkeys(owners[is_absent & ~invader.rows].tolist()):
        without = rare(rare.probe * (owners != name)[:, None])
        effect = together - without[invader.rows].sum()
        if effect > least_effect:
            without_invader = rare(rare.probe * ~invader.rows[:, None])
            if (image - without_invader)[owners == name].sum() > least_effect:
                return str(name)
            tie = f'needs "{name}", which is absent without it'
        elif effect < -least_effect and without[owners == name].any():
            tie = f'gives rise to "{name}", which holds it back however rare both are'
        else:
            continue
        raise ConfigurationError(
            f'{invader.caller}: "{invader.names[0]}" {tie}. They can only invade together, so '
            f"list all of them: {[*invader.names, name]}."
        )
    return None
