"""Lyapunov exponents of a model, by Benettin's method (`numerics/lyapunov.py`)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.attractors.aperiodic import BOUNDED_GROWTH, describe_drift, trends_of
from ecosim.analysis.attractors.rounding_traps import is_trapped_by_rounding, with_leak
from ecosim.analysis.common.applicability import require_autonomous
from ecosim.analysis.common.exact_repeats import repeats_exactly
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.underflow import TAIL, refuse_underflow_in
from ecosim.analysis.equilibrium.rounded_rules import (
    rounding_note,
    rounds_around,
    warn_of_rounding,
)
from ecosim.basics.errors import (
    ConfigurationError,
    SimulationError,
    check_count,
    is_numerical,
    warn,
)
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.finer_steps import Answer, check_steps
from ecosim.dynamics.flat_slopes import cleaned_jacobians
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import Orbit, is_compiled
from ecosim.dynamics.separation import Separation, confirms_tangent, nearly_all
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.eigenvalues import finite_slopes
from ecosim.numerics.lyapunov import growth_through, householder

# In one patch, the tangents join for this many last steps of the transient, to find their
# directions.
_ALIGNMENT = 500
# The Jacobians of this many steps are computed at once. More would only take more memory.
_JACOBIANS_AT_ONCE = 4096
# A slope as large as this is an infinite one that was evaluated beside its pole.
_INFINITE_SLOPE = 1e60
# A variable's unit is its median on the orbit, but within this factor of its typical density, so
# that one that is dying out still has a sensible unit.
_UNIT_RANGE = 1e3
# A landscape's state and each of its tangents are held about this many times during a step.
_COPIES = 3
# In one patch, about this many steps, spread over the orbit, are checked against two plain runs.
_CHECKED_STEPS = 64
# On a landscape each costs as much as a few steps of the analysis, and they follow its last one.
_CHECKED_LANDSCAPE_STEPS = 8
# A landscape is watched this long for a return, which covers cycles of up to four doublings.
_RETURN_PERIODS = 16
# An exponent that failed its check stands if plain runs come this near to it after all.
_SAME_EXPONENT = 1e-3
# The product of two densities under this underflows, so the slopes are taken at 0.
_VANISHED = 1e-150
# The steps are divided into this many batches, whose scatter shows what chance does to a mean.
_BATCHES = 20
# The two halves of the steps agree if their exponents differ by under this share of the larger.
_SAME_IN_BOTH_HALVES = 0.2
# Chance hardly ever makes them differ by this many standard errors, even from so few batches.
_STANDARD_ERRORS = 6
# A doubtful mean is compared with that of a run that is this many times as long. In machine code,
# that costs less than the Jacobians did. Other models run only as long again.
_LONGER = 30
# On a landscape it costs as much as the analysis itself, for each multiple.
_LONGER_ON_A_LANDSCAPE = 10
# The two agree within this share of the mean size of a step's log growth. That is a scale even
# where the exponent itself is 0.
_SHARE_OF_A_STEP = 0.05
# An exponent under this is 0, but for rounding or the error of a numerical derivative.
_NEUTRAL = 1e-7

_NO_DERIVATIVE = (
    "The orbit passes a point where the model has no finite derivative, so it has no Lyapunov "
    "exponent."
)


@dataclass(frozen=True)
class _Estimate:
    """The exponents, with what shows whether their means have settled."""

    exponents: Array
    #: `[batch, tangent]`: the log growth in each of up to `_BATCHES` parts of the steps.
    batches: Array
    #: Gives a clause such as '"hare" still rises' if the densities have a trend, or else "".
    drift: Callable[[], str] = str
    #: The orbit after its last step, if a longer run from there can check the exponent.
    orbit: Orbit | None = None
    #: With an `orbit`, the mean size of the first tangent's log growth in a step.
    local_rate: float = 0.0
    #: Whether the run ends on an equilibrium or a cycle, to the last digit.
    repeats: bool = False

    @property
    def leading_batches(self) -> Array:
        """The log growth in each batch, of the tangent that grows most."""
        return self.batches[:, self.batches.sum(axis=0).argmax()]


def lyapunov(
    model: Ecosystem,
    steps: int | None = None,
    transient: int | None = None,
    *,
    count: int | None = None,
) -> Array:
    """Compute Lyapunov exponents: the rates at which nearby orbits move apart.

    A positive exponent is the mark of chaos. The exponents come from the model's derivatives along
    its orbit from the present state. For one variable with the map f::

        λ = mean of ln |f'(n)| over the orbit

    The leading one is checked against the separation of two nearby runs. Where derivatives do not
    describe that, as at a kink, it is measured from those runs.

    They are per step, also with seasons. For rate equations they belong to the steps that the model
    really takes, so divide by `step_size` to get a rate in time. There is a warning if more
    substeps give another leading exponent.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents, on any landscape. Its parameters may be `es.Seasonal`.
    steps : int, optional
        The number of steps to average over. The default is 10,000, or 1,000 on a landscape. With
        seasons it is rounded up to whole periods. A warning says if the defaults are too short.
    transient : int, optional
        The number of steps to discard first. The default is 1,000, or 500 on a landscape. If you
        leave it out, there is a warning when the orbit has not settled after those.
    count : int, optional
        How many exponents to compute. The default is all of them, or 1 on a landscape.

    Returns
    -------
    numpy.ndarray
        The exponents, largest first.

    Raises
    ------
    SimulationError
        If the run fails, a population underflows to 0 although it grows when rare, or the orbit
        passes a point without a finite derivative.

    Examples
    --------
    >>> es.analysis.lyapunov(es.catalog.logistic(3.2), 1000).round(4).tolist()
    [-0.9163]
    """
    snapshot = require_autonomous(model, "lyapunov")
    is_spatial = snapshot.spec.is_spatial
    dimension = len(snapshot.spec.variables) * len(snapshot.spec.patch_index.positions())
    has_default_length = steps is None and transient is None
    if steps is None:
        steps = 1000 if is_spatial else 10_000
    must_settle = transient is None
    if transient is None:
        transient = 500 if is_spatial else 1000
    if count is None:
        count = 1 if is_spatial else dimension
    steps = check_count("steps", steps, 1)
    transient = check_count("transient", transient)
    count = check_count("count", count, 1)
    if count > dimension:
        raise ConfigurationError(
            f"This model has {dimension} exponent(s), so count cannot be {count}."
        )
    exponents_of = _exponents_of_a_landscape if is_spatial else _exponents_of_one_patch
    estimate = exponents_of(snapshot, steps, transient, count)
    doubt = _disagreement_of_halves(estimate, steps) if must_settle else ""
    if has_default_length and not doubt:
        doubt = _doubt_of_the_long_run(estimate, steps)
    if doubt:
        warn(doubt, code="not_settled")
    step_check = check_steps(
        snapshot,
        _answers(estimate, steps),
        lambda finer: _answers(exponents_of(finer, steps, transient, 1), steps),
    )
    for note in step_check.notes:
        note.warn()
    return np.sort(estimate.exponents)[::-1]


def _answers(estimate: _Estimate, steps: int) -> dict[str, Answer]:
    """Return the leading exponent, which chance alone changes from one chaotic run to another."""
    batches = estimate.leading_batches
    if not np.isfinite(batches).all():
        return {}
    standard_error = batches.std() * math.sqrt(len(batches)) / steps
    # Along a cycle, a disturbance swells and shrinks by an amount that depends on where it stops.
    noise = _STANDARD_ERRORS * standard_error + BOUNDED_GROWTH / steps
    return {"the leading exponent": Answer.amount(float(estimate.exponents.max()), noise)}


def _disagreement_of_halves(estimate: _Estimate, steps: int) -> str:
    """Return a warning if the halves disagree, and neither chance nor a torus explains that."""
    batches = estimate.leading_batches
    if len(batches) < _BATCHES or not np.isfinite(batches).all():
        return ""
    early, late = (half.sum() for half in np.split(batches, 2))
    difference = abs(late - early)
    if difference <= _SAME_IN_BOTH_HALVES * max(abs(early), abs(late)):
        return ""
    # Differences of neighbors give the scatter, which a single shift in the mean hardly inflates.
    standard_error = math.sqrt(np.mean(np.diff(batches) ** 2) / 2 * _BATCHES)
    drift = estimate.drift()
    if not drift and difference <= max(_STANDARD_ERRORS * standard_error, BOUNDED_GROWTH):
        return ""
    return (
        f"The orbit has not settled: {drift or 'it changes its behavior'}, and the "
        f"leading exponent is {2 * early / steps:.3g} in the first half of the steps but "
        f"{2 * late / steps:.3g} in the second. Give a longer transient, and more steps."
    )


def _doubt_of_the_long_run(estimate: _Estimate, steps: int) -> str:
    """Return a warning if the leading exponent is not that of the model's attractor, or else ""."""
    orbit = estimate.orbit
    leading = estimate.exponents.max()
    if not np.isfinite(estimate.leading_batches).all():
        return ""
    if estimate.repeats:
        if leading * steps < BOUNDED_GROWTH:
            return ""
        return (
            "The run sits on an unstable equilibrium or cycle, so its positive exponent is no sign "
            "of chaos. Try a less round start, with every population present."
        )
    if orbit is None:
        return ""
    tolerance = max(_SHARE_OF_A_STEP * estimate.local_rate, _NEUTRAL)
    standard_error = estimate.leading_batches.std() * math.sqrt(_BATCHES) / steps
    is_precise = _STANDARD_ERRORS * standard_error < _SAME_IN_BOTH_HALVES * abs(leading)
    if is_precise and not estimate.drift() and not orbit.map.is_spatial:
        return ""
    longer = _LONGER_ON_A_LANDSCAPE if orbit.map.is_spatial else _LONGER
    more_steps = longer * steps if is_compiled(orbit.map) else steps
    later = _later_exponent(orbit, more_steps)
    if abs(later) * more_steps > 2 * BOUNDED_GROWTH:
        tolerance = min(tolerance, _SAME_IN_BOTH_HALVES * abs(later))
    if not abs(later - leading) > tolerance:
        return ""
    return (
        f"The run is too short for this model: the leading exponent is {leading:.3g}, but "
        f"{later:.3g} in the next {more_steps:,} steps. Give a longer transient, and more steps."
    )


def _later_exponent(orbit: Orbit, steps: int) -> float:
    """Return the leading exponent in the next steps, or NaN if they leave the range of numbers."""
    periods = math.ceil(steps / orbit.map.period)
    # A landscape's orbit may have stopped in any season, which a fork keeps.
    onward = orbit.fork() if orbit.map.is_spatial else Orbit(orbit.map, periods, orbit.state.copy())
    onward.disturb()
    try:
        onward.settle(_ALIGNMENT)
        log_growth = onward.log_growth(periods)[0]
    except Exception as error:
        if not is_numerical(error):
            raise
        return math.nan
    # The slopes at 0 need not be those beside it, if there is a ratio of densities.
    has_vanished = (abs(onward.state) < _VANISHED) & (abs(orbit.state) >= _VANISHED)
    if has_vanished.any(axis=1).sum() > 1 or not np.isfinite(log_growth):
        return math.nan
    return float(log_growth / (periods * orbit.map.period))


def disturbed_landscape(snapshot: Snapshot, caller: str, steps: int, *, count: int) -> Orbit:
    """Return the orbit of a landscape with `count` tangents."""
    require_memory(
        _COPIES * (1 + count) * snapshot.state.nbytes, caller, "Use a smaller landscape."
    )
    orbit = Orbit(ModelMap(snapshot), steps)
    orbit.disturb(count)
    return orbit


def _exponents_of_a_landscape(
    snapshot: Snapshot, steps: int, transient: int, count: int
) -> _Estimate:
    # The mean is over whole periods, or some seasons would count more than others.
    period = snapshot.spec.parameters.period
    periods = math.ceil(steps / period)
    steps = periods * period
    orbit = disturbed_landscape(snapshot, "lyapunov", transient + steps, count=count)
    if rounds_around(orbit.map, orbit.state):
        rounding_note("lyapunov").warn()
    from_start = orbit.fork()
    orbit.settle(transient)
    growths = []
    totals = []
    for batch in _in_batches(np.arange(periods)):
        growths.append(orbit.log_growth(len(batch) * period))
        totals.append(orbit.state.sum(axis=1))
    batches = np.array(growths)
    logs = batches.sum(axis=0)
    if np.isnan(logs).any():
        raise SimulationError(_NO_DERIVATIVE)

    sizes = abs(orbit.state).max(axis=1)
    # A population that is absent or has died out borrows its size from its start, or from others.
    start_sizes = abs(orbit.map.start).max(axis=1)
    sizes = np.maximum(
        sizes, np.where(start_sizes > 0, start_sizes, start_sizes.max() or 1) / _UNIT_RANGE
    )
    repeats = logs.max() > BOUNDED_GROWTH and _returns_exactly(orbit)
    if logs[0] > -np.inf and confirms_tangent(orbit, sizes, _CHECKED_LANDSCAPE_STEPS):
        # A longer run is costly here, so only a trend in the totals calls for one.
        trends = trends_of(orbit.map, np.transpose(totals), sizes) if periods >= _BATCHES else []
        if not describe_drift(orbit.map, trends):
            return _Estimate(logs / steps, batches, repeats=repeats)
        local_rate = abs(batches[:, 0]).sum() / steps
        return _Estimate(logs / steps, batches, str, orbit, local_rate, repeats)
    alignment = min(transient, _ALIGNMENT)
    from_start.advance(transient - alignment)
    separation = Separation(from_start, sizes[:, None, None])
    exponents = _with_measured_leader(logs / steps, separation, steps, alignment)
    return _Estimate(exponents, batches, repeats=repeats)


def _returns_exactly(orbit: Orbit) -> bool:
    """Tell whether a landscape comes back to its present state within a few periods."""
    onward = orbit.fork()
    for _ in range(_RETURN_PERIODS):
        onward.advance(orbit.map.period)
        if np.array_equal(onward.state, orbit.state):
            return True
    return False


def _exponents_of_one_patch(
    snapshot: Snapshot, steps: int, transient: int, count: int
) -> _Estimate:
    """Follow the orbit first, and then take the tangents through its Jacobians.

    Jacobians allow a QR decomposition after every step, which the lowest exponents need. They also
    have the right limits where a density is 0.
    """
    patch = OnePatch.of(snapshot, "lyapunov", discretized=True)
    period = patch.map.period
    periods = math.ceil(steps / period)
    transient_periods = math.ceil(transient / period)
    orbit = Orbit(patch.map, transient_periods + periods)
    states = orbit.follow(transient_periods + periods)
    if repeats_exactly(states.T) and _is_repelled(orbit) and is_trapped_by_rounding(snapshot):
        return _exponents_of_one_patch(with_leak(snapshot), steps, transient, count)
    warn_of_rounding(patch)
    refuse_underflow_in(orbit)
    alignment = min(transient_periods, _ALIGNMENT)
    aligning = orbit.fork(states[:, transient_periods - alignment, None])
    states = states[:, transient_periods - alignment : -1]
    states = np.where(abs(states) < _VANISHED, 0.0, states)

    typical = patch.scales.typical
    # In these units no variable drowns in the rounding errors of another.
    units = np.clip(np.median(abs(states), axis=1), typical / _UNIT_RANGE, typical * _UNIT_RANGE)
    logs, tangents = _log_growth_by_step(patch.map, states, units, count)
    exponents = np.asarray(logs[alignment:].mean(axis=0) / period)

    sizes = np.maximum(units, np.median(abs(states), axis=1))
    separation = Separation(aligning, sizes[:, None, None], units[:, None, None])
    checked = list(tangents)
    directions = np.transpose(list(tangents.values()))[:, :, None]
    is_confirmed = separation.confirms(
        states[:, checked, None], directions, np.exp(logs[checked, 0])
    )
    is_from_slopes = exponents.max() > -np.inf and nearly_all(is_confirmed)
    if not is_from_slopes:
        exponents = _with_measured_leader(exponents, separation, periods, alignment, period)

    batches = np.array([batch.sum(axis=0) for batch in _in_batches(logs[alignment:])])

    def drift() -> str:
        return describe_drift(patch.map, trends_of(patch.map, states[:, alignment:], typical))

    if not is_from_slopes:
        return _Estimate(exponents, batches, drift)
    local_rate = abs(logs[alignment:, 0]).mean() / period
    return _Estimate(
        exponents, batches, drift, orbit, local_rate, bool(repeats_exactly(orbit.last.T))
    )


def _is_repelled(orbit: Orbit) -> bool:
    """Tell whether a disturbance grows along the last states that an orbit has followed."""
    jacobians = finite_slopes(orbit.map.jacobian(orbit.last[:, -TAIL:]))
    tangent = np.random.default_rng(0).normal(size=(1, orbit.map.size))
    return bool(growth_through(jacobians, tangent).logs.sum() > BOUNDED_GROWTH)


def _in_batches(by_step: Array) -> list[Array]:
    """Split the steps so that the longer batches are spread evenly, and the halves are alike."""
    count = min(_BATCHES, len(by_step))
    return np.split(by_step, np.arange(1, count) * len(by_step) // count)


def _log_growth_by_step(
    model_map: ModelMap, states: Array, units: Array, count: int
) -> tuple[Array, dict[int, Array]]:
    """Return `[step, tangent]`: the log growth of `count` tangents along `states[row, step]`.

    Lengths are in the `units` of the variables. With it comes the first tangent before some of the
    steps, by step.
    """
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(states), count)))[0].T
    # An odd spacing keeps those steps from all falling on one point of a doubled cycle.
    spacing = states.shape[1] // _CHECKED_STEPS | 1
    logs = []
    tangents = {}
    for first in range(0, states.shape[1], _JACOBIANS_AT_ONCE):
        jacobians = cleaned_jacobians(
            model_map, states[:, first : first + _JACOBIANS_AT_ONCE], units
        )
        if not (abs(jacobians) < _INFINITE_SLOPE).all():
            raise SimulationError(_NO_DERIVATIVE)
        jacobians = jacobians * units / units[:, None]
        for offset in range(0, len(jacobians), spacing):
            tangents[first + offset] = basis[0] * units
            growth = growth_through(jacobians[offset : offset + spacing], basis, householder)
            logs.append(growth.logs)
            basis = growth.basis
    return np.concatenate(logs), tangents


def _with_measured_leader(
    exponents: Array, separation: Separation, periods: int, alignment: int, period: int = 1
) -> Array:
    """Return the exponents with the one from two plain runs in the place of the leading one."""
    exponents = np.sort(exponents)[::-1].copy()
    leading = exponents[0]
    if leading == -np.inf and separation.fades_with_distance(alignment):
        return exponents
    measured = float(separation.log_growth(periods, alignment).mean()) / period
    if math.isnan(measured):
        raise SimulationError(_NO_DERIVATIVE)
    if math.isclose(leading, measured, abs_tol=_SAME_EXPONENT):
        return exponents
    if len(exponents) > 1:
        warn(
            f"Two nearby runs give the leading exponent {measured:.4g}, which is returned. The "
            f"model's derivatives give {leading:.4g}, so the orbit may lie on a kink. The other "
            "exponents come from those derivatives. Use count=1 to leave them out.",
            code="check_failed",
        )
    exponents[0] = measured
    return np.asarray(np.minimum(exponents, measured))
