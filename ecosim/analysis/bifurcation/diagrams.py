"""Orbit diagrams: the states that long runs of one patch visit, along one parameter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecosim.analysis.bifurcation.arguments import parameter_with_values
from ecosim.analysis.bifurcation.long_runs import periods_of, states_after_transient
from ecosim.analysis.bifurcation.rare_multipliers import corrected_multipliers
from ecosim.analysis.common.exact_repeats import repeats_exactly
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.tables import require_free_names
from ecosim.analysis.common.underflow import TAIL, TINY, refuse_underflow
from ecosim.analysis.equilibrium.patch_equations import monodromy
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.equilibrium.verdict import patch_stability
from ecosim.analysis.equilibrium.verification import describe_steps_at
from ecosim.basics.errors import ConfigurationError, SimulationError, check_count
from ecosim.basics.machine import cores, require_memory
from ecosim.basics.values import Array, as_numbers
from ecosim.dynamics.flat_slopes import FLAT_SLOPE, cleaned_jacobians
from ecosim.dynamics.lyapunov_runs import LyapunovRuns, lyapunov_stepper
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.eigenvalues import eigenvalues
from ecosim.numerics.lyapunov import growth_through

# With fewer runs side by side, Python's share of each step would outweigh the arithmetic.
_FEWEST_AT_ONCE = 64
# A kept density is copied about five times on its way into the table.
_BYTES_PER_DENSITY = 40
# Under this density a product of three, as in the derivative of a mating function, underflows.
_DIED_OUT = 1e-100
# The residents of a run count as repeating up to this period, the default of `bifurcations`.
_LONGEST_CYCLE = 16
# A run that repeats itself is unstable above this exponent. A neutral cycle may have a smaller one
# if the steps end partway through it.
_UNSTABLE = 0.01
# Fewer states than this often go one way within a cycle. The checks get them whatever is kept.
_FEWEST_FOR_A_TREND = 20
# A change shows in a diagram if it is this share of the variable's largest value there.
_VISIBLE = 1e-3
# Swings still change if their range does so by this share in this many more steps. Those that fade
# more slowly have a multiplier within 5e-5 of the unit circle.
_CHANGE_OF_SWINGS = 0.05
_FURTHER_STEPS = 1000
# The steps of rate equations are checked at up to this many values, to bound the time.
_CHECKED_VALUES = 20


@dataclass(frozen=True)
class _SettledRuns:
    """What is kept of some runs. Each array has the runs along its last axis."""

    #: `[visit, variable, run]`
    states: Array
    exponents: Array
    #: "ok", or the kind of the failure.
    status: Array
    #: Whether a step between two visits all but wiped the tangent out.
    passes_flat_slope: Array


@dataclass(frozen=True)
class _RunLengths:
    transient: int
    #: The steps after the transient, of which the last `keep` give the states.
    steps: int
    keep: int


def orbit_diagram(
    model: Ecosystem,
    parameter: str | Mapping[str, Iterable[float] | float],
    values: Iterable[float] | float | None = None,
    steps: int = 1000,
    transient: int = 1000,
    *,
    keep: int = 100,
) -> pd.DataFrame:
    """Run a model at many values of one parameter, and keep the last states of each run.

    Each run starts from the present state. Rate equations are followed in the steps that the model
    really takes, with a warning if those are coarse. With seasons, `steps`, `transient` and `keep`
    count whole periods, and one state is kept in each. `es.plot.orbit_diagram` draws the result.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    parameter : str or dict
        The address of the parameter, or of one season, such as "rate.season_1". A dict of one
        address and its values takes the place of `values`.
    values : iterable of float
        The values of the parameter.
    steps : int
        The number of steps after the transient.
    transient : int
        The number of steps to discard first.
    keep : int
        How many of the last states of each run to keep. No more than `steps` are kept.

    Returns
    -------
    pandas.DataFrame
        A row for each state: the `value` of the parameter, a column for each population,
        `lyapunov` and `status`. `lyapunov` is the run's largest exponent per step, after the
        transient. A run that fails has one row without densities, whose `status` is "overflow",
        "negative", "nan" or "underflow" in place of "ok". `attrs["verification"]` says what the
        exponents rest on, and names runs that sit on an unstable state or have not settled.

    Examples
    --------
    >>> table = es.analysis.orbit_diagram(es.catalog.logistic(), "rate", [2.5, 3.2, 3.5])
    >>> table.round(6).groupby("value")["n"].nunique().tolist()
    [1, 2, 4]
    """
    parameter, values = parameter_with_values("orbit_diagram", parameter, values, "[1, 2, 3]")
    patch = OnePatch.of(model, "orbit_diagram", discretized=True)
    require_free_names(patch.caller, patch.names, ["value", "lyapunov", "status"])
    address = patch.address(parameter)
    steps = check_count("steps", steps, 1)
    transient = check_count("transient", transient)
    keep = min(check_count("keep", keep, 1), steps)
    grid = _checked_values(patch, address, values)
    visits = min(max(keep, _FEWEST_FOR_A_TREND), steps)
    densities = patch.map.size * visits * grid.size
    require_memory(_BYTES_PER_DENSITY * densities, "This orbit diagram", "Use a smaller keep.")
    warn_of_rounding(patch)

    runs = _run_all(patch, address, grid, _RunLengths(transient, steps, visits))
    _mark_superstable(patch, address, grid, runs)
    _correct_exponents(patch, address, grid, runs)
    _mark_underflows(patch, address, grid, runs)
    table = _long_table(patch, grid, replace(runs, states=runs.states[-keep:]))
    table.attrs["parameter"] = parameter
    table.attrs["verification"] = " ".join(
        [_verification(patch, address, grid, runs), *_describe_steps(patch, address, grid, runs)]
    )
    return table


def _verification(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> str:
    text = (
        "The densities are those of plain runs. The exponents come from the derivatives along "
        "them, and are checked only where several populations have died out and the rest repeat."
    )
    if patch.totals:
        text += (
            f" At its own value the model conserves {patch.totals.describe()}. A conserved total "
            "has the exponent 0, so the largest is then never negative."
        )
    if len(runs.states) < _FEWEST_FOR_A_TREND:
        text += " There are too few steps to tell whether the runs have settled."
    if (runs.status == "underflow").any():
        text += (
            ' The status "underflow" means that a population fell to 0, by rounding or by clipping,'
            " although it grows when rare."
        )
    on_unstable = grid[_sits_on_unstable(patch, address, grid, runs)]
    if on_unstable.size:
        text += (
            f" At {on_unstable.size} of the values, first at {on_unstable[0]:.6g}, the run sits on "
            "an unstable equilibrium or cycle, so its positive exponent is no chaos. Try a less "
            "round start, with every population present, and no slope of exactly 2."
        )
    unsettled = grid[_keeps_moving(patch, address, grid, runs)]
    if unsettled.size:
        text += (
            f" At {unsettled.size} of the values, first at {unsettled[0]:.6g}, a density still "
            "rises or falls through all the last states, or its swings still fade or grow. Give a "
            "longer transient, or keep more."
        )
    return text


def _sits_on_unstable(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> Array:
    """Tell for each run whether it repeats itself exactly, although disturbances grow."""
    is_suspect = repeats_exactly(runs.states) & (runs.exponents > 0) & (runs.status == "ok")
    is_unstable = is_suspect & (runs.exponents > _UNSTABLE)
    # For a smaller exponent, the multipliers of one whole turn decide.
    is_return = (runs.states[::-1] == runs.states[-1]).all(axis=1)
    is_return[0] = False
    periods = np.where(is_suspect & ~is_unstable, is_return.argmax(axis=0), 0)
    for period in np.unique(periods[periods > 0]).tolist():
        members = periods == period
        model_map = patch.map.with_values({address: grid[members]})
        is_unstable[members] = [
            patch_stability(model_map, eigenvalues(jacobian)).stable is False
            for jacobian in monodromy(model_map, runs.states[-1][:, members], period)
        ]
    return np.asarray(is_unstable)


def _describe_steps(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> list[str]:
    """Say how near the steps of rate equations are to finer ones, where some of the runs end."""
    finished = np.flatnonzero(runs.status == "ok")
    finished = finished[grid[finished].argsort()]
    sample = np.linspace(0, finished.size - 1, min(finished.size, _CHECKED_VALUES)).astype(int)
    ends = [(runs.states[-1][:, [run]], {address: grid[run]}) for run in finished[sample]]
    # The diagram has to take the steps, but the user has not asked for them.
    return describe_steps_at(replace(patch, discretized=False), ends)


def _keeps_moving(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> Array:
    """Tell for each run whether it has a trend, or swings that change, which the diagram shows."""
    is_ok = runs.status == "ok"
    if len(runs.states) < _FEWEST_FOR_A_TREND:
        return np.zeros(len(is_ok), bool)
    states = np.where(is_ok, runs.states, 0)
    swings = np.ptp(states, axis=0)
    least_visible = _VISIBLE * abs(states).max(axis=(0, 2))[:, None]
    is_visible = swings > least_visible
    # A population that grows while it is rare will show later.
    is_invading = abs(states[-1]) > (1 + _VISIBLE) * abs(states[0])
    keeps_moving = (_goes_one_way(states) & (is_visible | is_invading)).any(axis=0)

    # Swings that slowly fade or grow would pass for a cycle or a closed curve. In chaos, their
    # range changes by chance.
    may_change = is_ok & (runs.exponents < _UNSTABLE) & ~repeats_exactly(states)
    suspects = np.flatnonzero(may_change & ~keeps_moving & swings.any(axis=0))
    if suspects.size:
        stepper = patch.map.stepper(varied=[address], steps=_FURTHER_STEPS, runs=suspects.size)
        onward = patch.map.runs(states[-1][:, suspects, None], values={address: grid[suspects]})
        later = np.ptp(states_after_transient(stepper, onward, _FURTHER_STEPS, len(states)), axis=0)
        wider = np.maximum(later, swings[:, suspects])
        has_changed = abs(later - swings[:, suspects]) > _CHANGE_OF_SWINGS * wider
        keeps_moving[suspects] = (has_changed & (wider > least_visible)).any(axis=0)
    return np.asarray(keeps_moving)


def _goes_one_way(states: Array) -> Array:
    changes = np.diff(states, axis=0)
    return np.asarray((changes > 0).all(axis=0) | (changes < 0).all(axis=0))


def _checked_values(patch: OnePatch, address: str, values: Iterable[float] | float) -> Array:
    listed = list(values) if np.iterable(values) else values
    grid = np.ravel(as_numbers("orbit_diagram: values", listed))
    if not grid.size:
        raise ConfigurationError("orbit_diagram has no values to run.")
    allowed = patch.map.spec.addresses.entries[address].field.allowed
    for extreme in (grid.min(), grid.max()):
        allowed.check(f'"{address}"', extreme)
    return grid


def _run_all(patch: OnePatch, address: str, grid: Array, lengths: _RunLengths) -> _SettledRuns:
    """Run the model at each value, in batches that go side by side."""
    all_steps = lengths.transient + lengths.steps
    stepper = lyapunov_stepper(patch.map, varied=[address], steps=all_steps, runs=len(grid))
    batch_size = max(stepper.capacity, _FEWEST_AT_ONCE)
    batches = np.array_split(grid, math.ceil(len(grid) / batch_size))

    def run_batch(values: Array) -> _SettledRuns:
        starts = np.repeat(patch.state[:, None, None], len(values), axis=1)
        runs = LyapunovRuns(patch.map, stepper.clone(), starts, values={address: values})
        return _settle(patch, runs, lengths)

    # Threads gain only while no Python code runs between the steps.
    with ThreadPoolExecutor(cores() if stepper.is_fully_fused else 1) as threads:
        parts = list(threads.map(run_batch, batches))
    return _SettledRuns(
        states=np.concatenate([part.states for part in parts], axis=-1),
        exponents=np.concatenate([part.exponents for part in parts]),
        status=np.concatenate([part.status for part in parts]),
        passes_flat_slope=np.concatenate([part.passes_flat_slope for part in parts]),
    )


def _settle(patch: OnePatch, disturbed: LyapunovRuns, lengths: _RunLengths) -> _SettledRuns:
    """Take the runs through all their steps, and keep their last states and largest exponents."""
    runs = disturbed.runs
    size = patch.map.size
    disturbed.settle(lengths.transient)
    states = np.empty((lengths.keep, size, runs.count))
    log_growth = np.empty((lengths.keep, runs.count))
    steps_to_next_visit = lengths.steps - lengths.keep + 1
    for visit in range(lengths.keep):
        log_growth[visit] = disturbed.advance(steps_to_next_visit)[0]
        states[visit] = runs.last_states()[:size, :, 0]
        steps_to_next_visit = 1

    runs.raise_non_numerical()
    status = np.full(runs.count, "ok", dtype=object)
    for run, error in runs.errors.items():
        status[run] = error.kind if isinstance(error, SimulationError) else "nan"
    exponents = log_growth.sum(axis=0) / (lengths.steps * patch.map.period)
    passes_flat_slope = log_growth[1:].min(axis=0, initial=0) < math.log(FLAT_SLOPE)
    return _SettledRuns(states, exponents, status, passes_flat_slope)


def _mark_superstable(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> None:
    """Give the exponent -inf to runs in which only a rounding error keeps a disturbance alive."""
    units = patch.scales.typical
    tangent = np.random.default_rng(0).normal(size=(1, patch.map.size))
    for run in np.flatnonzero(runs.passes_flat_slope & np.isfinite(runs.exponents)):
        model_map = patch.map.with_values({address: grid[run]})
        jacobians = cleaned_jacobians(model_map, runs.states[:, :, run].T, units)
        if np.isneginf(growth_through(jacobians, tangent).logs).any():
            runs.exponents[run] = -np.inf


def _correct_exponents(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> None:
    """Give runs in which two sexes have died out the exponent of their true growth when rare.

    Their ratio is lost to underflow, and with it the derivatives. Only runs in which the other
    populations settle on an equilibrium or a short cycle can be put right.
    """
    is_gone = (abs(runs.states) < _DIED_OUT).all(axis=0) & ~patch.map.signed[:, None]
    suspects = np.flatnonzero((is_gone.sum(axis=0) > 1) & (runs.status == "ok"))
    if not suspects.size:
        return
    is_gone = is_gone[:, suspects]
    states = np.where(is_gone, 0.0, runs.states[-1][:, suspects])
    stepper = patch.map.stepper(varied=[address], engine="numpy")
    onward = patch.map.runs(states[:, :, None], values={address: grid[suspects]})
    tails = states_after_transient(stepper, onward, 0, 2 * _LONGEST_CYCLE)
    periods = periods_of(tails, _LONGEST_CYCLE)
    periods[(tails.any(axis=0) & is_gone).any(axis=0)] = 0

    # Runs with the same period and the same absent populations are taken together.
    kinds, labels = np.unique(np.vstack([periods, is_gone]), axis=1, return_inverse=True)
    for label, (period, *absent) in enumerate(kinds.T.tolist()):
        if not period:
            continue
        members = labels.ravel() == label
        model_map = patch.map.with_values({address: grid[suspects[members]]})
        jacobians = monodromy(model_map, states[:, members], period)
        multipliers = corrected_multipliers(
            model_map, states[:, members], period, np.array(absent, bool), jacobians
        )
        for run, values in zip(suspects[members], multipliers, strict=True):
            if values is not None:
                with np.errstate(divide="ignore"):
                    runs.exponents[run] = np.log(abs(values[0])) / (period * patch.map.period)


def _mark_underflows(patch: OnePatch, address: str, grid: Array, runs: _SettledRuns) -> None:
    """Change the status of each run that has lost a population which would grow when rare."""
    was_present = patch.state != 0
    is_gone = (abs(runs.states) < TINY).all(axis=0)
    has_lost_one = (is_gone & was_present[:, None]).any(axis=0)
    # With a negative exponent, nothing grows when rare.
    is_stable = np.isfinite(runs.exponents) & (runs.exponents < 0)
    suspects = np.flatnonzero(has_lost_one & (runs.status == "ok") & ~is_stable)
    if not suspects.size:
        return
    stepper = patch.map.stepper(varied=[address], engine="numpy")
    last_states = runs.states[-1][:, suspects, None]
    onward = patch.map.runs(last_states, values={address: grid[suspects]})
    tails = states_after_transient(stepper, onward, 0, TAIL)
    for run, tail in zip(suspects, tails.T, strict=True):
        try:
            refuse_underflow(patch.map.with_values({address: grid[run]}), tail, was_present)
        except SimulationError as error:
            runs.status[run] = error.kind


def _long_table(patch: OnePatch, grid: Array, runs: _SettledRuns) -> pd.DataFrame:
    """A row for each visit of each run, or one row without numbers for a run that has failed."""
    is_ok = runs.status == "ok"
    is_first_visit = np.arange(len(runs.states)) == 0
    run, visit = np.nonzero(is_ok[:, None] | is_first_visit)
    columns = {name: runs.states[visit, row, run] for row, name in enumerate(patch.names)}
    columns["lyapunov"] = runs.exponents[run]
    numbers = {name: np.where(is_ok[run], column, np.nan) for name, column in columns.items()}
    return pd.DataFrame({"value": grid[run], **numbers, "status": runs.status[run]})
