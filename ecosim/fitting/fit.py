"""`es.fit`."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import randomness
from ecosim.basics.errors import ConfigurationError, check_choice, check_count
from ecosim.basics.values import Array, as_confidence, as_rng
from ecosim.fitting.clock import Clock
from ecosim.fitting.counts import Counts, Layout
from ecosim.fitting.fitted import fitted_model
from ecosim.fitting.least_squares import LeastSquares
from ecosim.fitting.likelihood import REPEATS
from ecosim.fitting.observation import POSITIVE, Observation, changed
from ecosim.fitting.profiles import Profiler
from ecosim.fitting.result import Fit, NoteWarning, bands
from ecosim.fitting.specification import Specification, observed
from ecosim.fitting.state_space import StateSpace
from ecosim.fitting.unknowns import Unknowns
from ecosim.model.access import describe
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.description import Description

# The linear intervals of so many unknowns are checked against their profiles.
_MOST_CHECKED = 12


def fit(
    model: Ecosystem,
    data: Any,
    parameters: Iterable[str] | Mapping[str, float],
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    time: str | Sequence[str] | None = None,
    interval: float | str | datetime.timedelta | None = None,
    method: Literal["trajectory", "one_step", "state_space"] = "trajectory",
    scale: Literal["natural", "log"] = "natural",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    estimate_initial: bool | Iterable[str] = False,
    starts: int = 8,
    confidence: float = 0.95,
    rng: Any = 0,
    observations: Sequence[Observation] | None = None,
    initial: Literal["known", "estimated", "stationary"] | None = None,
    particles: int = 10_000,
    by: str | Sequence[str] | None = None,
    patch: str | Sequence[str] | None = None,
    species: str | None = None,
    count: str | None = None,
    repeats: bool = False,
    covariates: Mapping[str, str] | None = None,
    date_format: str | None = None,
    start_time: Any = None,
) -> Fit:
    """Estimate a model's `parameters` from the counts in `data`, a DataFrame or a file.

    `parameters` lists addresses, or maps them to first guesses, and `bounds` maps them to (low,
    high). The search begins from `starts` places, drawn with the seed `rng`. Intervals have this
    `confidence`.

    The `method` "trajectory" runs the model once, and suits errors of observation. "one_step"
    predicts each count from the one before, and suits noise in the process. Both are least squares
    on the "natural" or "log" `scale`. "state_space" allows for both kinds of noise. It takes a
    model with noise, and `observations` that say how counts arise. Its filter has `particles`.

    `initial` says how each series starts: "known" is the model's present state, "estimated" makes
    the start an unknown, and "stationary" draws it from the model's long run. By default, least
    squares starts from the first counts. `estimate_initial` is True, or lists the populations whose
    start is unknown. `start_time` is the time of the start, if that is before the first row.

    `columns` maps populations to columns that are named otherwise. `time` names the column of times
    or dates, or a list such as ["Year", "Month"], with a `date_format` if need be. One step covers
    `interval`, such as 1 or "7D". `by` names the columns that tell several series apart, and
    `patch` those that name a patch of the landscape. In long format, `species` names the column of
    populations and `count` that of their counts. `repeats=True` allows several rows for one time.
    `covariates` maps addresses to the columns that drive them.
    """
    check_choice("method", method, ("trajectory", "one_step", "state_space"))
    check_choice("scale", scale, ("natural", "log"))
    starts, confidence = check_count("starts", starts, 1), as_confidence(confidence)
    if not isinstance(columns, Mapping | None) or columns == {}:
        raise ConfigurationError(f"fit: columns must be {{population: column}}, not {columns!r}.")
    layout = Layout(
        time, by, patch, species, count, repeats, date_format, start_time, interval, covariates
    )
    seen: list[Observation] = []
    if method == "state_space":
        now, seen, counts = observed(
            model, data, observations, columns, layout, 'method="state_space"'
        )
    else:
        now, counts = _for_least_squares(model, data, columns or {}, layout, observations)
    others = {key: (v, POSITIVE) for each in seen for key, v in each.parameters.items()}
    unknowns = Unknowns(now.blueprint, parameters, others)
    clock = Clock(now, counts, unknowns.addresses)
    unknowns.add_slopes(clock.sloped)
    if unknowns.has_settings or now.custom_logic:
        if covariates or method != "trajectory":
            raise ConfigurationError(
                "fit: agents, or a distance or season among the unknowns, need "
                'method="trajectory" and no covariates.'
            )
    kind, rows = _start(now, counts, method, initial, estimate_initial)
    unknowns.add_starts(now.blueprint, counts, rows, _first_states(now, counts, seen, rows))
    unknowns.close(bounds)
    options: dict[str, Any] = {"starts": starts, "rng": as_rng(rng)}
    problem: LeastSquares | StateSpace
    if method == "state_space":
        spec = Specification(
            now, seen, counts, clock, kind == "stationary", unknowns.addresses, unknowns.starts
        )
        problem = StateSpace(
            _at_the_guess(spec, unknowns),
            unknowns,
            particles=check_count("particles", particles, REPEATS),
            **options,
        )
    else:
        options["from_model"] = (
            kind == "known"
            or patch is not None
            or (start_time is not None and method == "trajectory")
        )
        problem = LeastSquares(
            model, counts, clock, unknowns, method=method, scale=scale, **options
        )
    return _result(model, problem, method, scale, confidence)


def _for_least_squares(
    model: Ecosystem, data: Any, columns: Mapping[str, Any], layout: Layout, observations: Any
) -> tuple[Description, Counts]:
    now = describe(model, "fit")
    blueprint = now.blueprint
    if observations is not None:
        raise ConfigurationError('fit: observations need method="state_space".')
    if reason := randomness(now):
        raise ConfigurationError(
            f'Least squares does not apply to a model with {reason}. Use method="state_space", or '
            "fit model.deterministic()."
        )
    if bool(blueprint.landscape.shape) != (layout.patch is not None):
        raise ConfigurationError(
            'fit: counts on a landscape need patch=, such as patch=["row", "column"]. For one '
            "patch of it, take es.analysis.isolate(model)."
            if layout.patch is None
            else "fit: patch= needs a model with a landscape. For separate sites, give by=."
        )
    for name in columns:
        blueprint.row(name, "fit")
    counts = Counts(data, blueprint.names, columns, layout, blueprint.ground)
    for row, population in enumerate(blueprint.populations):
        if population.negative != "allow":
            counts.require(row, lambda values: values >= 0, "a count cannot be {}.")
    return now, counts


def _start(
    model: Description, counts: Counts, method: str, initial: Any, estimated: Any
) -> tuple[str | None, list[int]]:
    """The kind of start, and the rows that are estimated."""
    blueprint = model.blueprint
    if initial is not None:
        check_choice("initial", initial, ("known", "estimated", "stationary"))
    if initial == "stationary" and (method != "state_space" or estimated):
        raise ConfigurationError(
            'fit: initial="stationary" needs method="state_space", and no estimate_initial.'
        )
    if initial == "known" and method == "one_step":
        raise ConfigurationError(
            'fit: method="one_step" starts from the counts. Leave out initial.'
        )
    several = method == "state_space" and counts.series.any()
    if not estimated and (initial == "estimated" or (initial is None and several)):
        estimated = True
    names = (
        blueprint.names
        if estimated is True
        else [estimated]
        if isinstance(estimated, str)
        else estimated or []
    )
    return initial, [blueprint.row(name, "estimate_initial") for name in dict.fromkeys(names)]


def _first_states(
    model: Description, counts: Counts, seen: list[Observation], rows: list[int]
) -> Array:
    """First guesses `[series, row]` of the starts: the first counts above 0, or the model's."""
    totals = model.state.reshape(len(model.state), -1).sum(axis=1)
    guesses = np.tile(np.where(totals != 0, totals, 1.0), (counts.series.max() + 1, 1))
    if model.blueprint.landscape.shape:
        for row in (each for each in rows if not totals[each]):
            raise ConfigurationError(
                f"fit: on a landscape only the total of a start is estimated, so give "
                f'"{model.blueprint.names[row]}" a start that shows where it is.'
            )
        return guesses
    groups = [(model.blueprint.rows(each.populations), each.scale) for each in seen]
    for values, (group, scale) in zip(
        counts.values, groups or [([row], 1) for row in range(len(counts.values))], strict=True
    ):
        for series, guess in enumerate(guesses):
            for first in values[(counts.series == series) & (abs(values) > 0)][:1]:
                guess[group] = guess[group] / guess[group].sum() * first / scale
    return guesses


def _at_the_guess(spec: Specification, unknowns: Unknowns) -> Specification:
    """The first guesses decide which noises the program has."""
    guesses = dict(zip(unknowns.addresses, unknowns.guess.tolist(), strict=False))
    entries = spec.model.blueprint.addresses.entries
    for address in (each for each in spec.varied if each.endswith(".sd") and not guesses[each]):
        raise ConfigurationError(f'fit: the first guess of "{address}" must be above 0.')
    own = {
        key: guesses[key] for key in spec.varied if key in entries and key not in spec.clock.sloped
    }
    blueprint = spec.model.blueprint.changed(own)
    for address in (each for each in spec.varied if each in entries and entries[each].part_of):
        if entries[address].part_of not in [
            layer.address for layer in blueprint.parameters.shocked
        ]:
            raise ConfigurationError(
                f'fit: the noise of "{address}" has an sd of 0. Give a number.'
            )
    return replace(spec, model=replace(spec.model, blueprint=blueprint))


def _result(
    model: Ecosystem, problem: LeastSquares | StateSpace, method: str, scale: str, confidence: float
) -> Fit:
    unknowns, counts, clock = problem.unknowns, problem.counts, problem.clock
    low, high = problem.linear(confidence)
    faults = [*clock.notes, *problem.faults]
    if not problem.converged:
        chaos = '; for chaotic counts, method="one_step"' * (method == "trajectory")
        faults.append(
            "The fit did not converge, so do not trust its estimates. Try other first guesses, "
            f"bounds or more starts{chaos}."
        )
    if not problem.identifiable.all():
        faults.append(
            f"Not identifiable from these counts: {unknowns.listed(~problem.identifiable)}. "
            "Other values fit equally well, so hold one of them fixed."
        )
    values = dict(zip(unknowns.addresses, problem.optima[0].tolist(), strict=False))
    more: dict[str, Any] = {}
    if isinstance(problem, StateSpace):
        more = {
            "states": bands(counts, problem.spec.model.blueprint.names, problem.states(confidence)),
            "fitted_observations": tuple(
                changed(each, values) for each in problem.spec.observations
            ),
            "laplace_log_likelihood": problem.laplace_log_likelihood,
            "maxima": problem.maxima,
            "filter_log_likelihood": problem.check.log_likelihood,
            "filter_standard_error": problem.check.standard_error,
        }
    checked = problem.identifiable[: min(len(unknowns.addresses), _MOST_CHECKED)]
    for index in np.flatnonzero(checked & problem.worth_profiles).tolist():
        if (profiler := Profiler(problem, index, confidence)).doubtful():
            profile = profiler.profile()
            faults += profiler.remarks(profile)
            low[index], high[index] = profile.low, profile.high
    for note in faults:
        warnings.warn(note, NoteWarning, stacklevel=3)
    table = {
        "estimate": problem.optima[0],
        "standard_error": problem.errors,
        "low": low,
        "high": high,
        "identifiable": problem.identifiable,
    }
    height = (
        problem.check.log_likelihood
        if isinstance(problem, StateSpace) and problem.rough
        else problem.log_likelihood
    )
    return Fit(
        model=fitted_model(model, values, clock, *problem.beginning(), int(counts.series[0])),
        estimates=pd.DataFrame(table, pd.Index(unknowns.names, name="parameter")),
        converged=problem.converged,
        notes=(*faults, *problem.cautions),
        aic=2 * (problem.rank - height),
        sum_of_squares=problem.squares,
        observations=int((problem.reasons == "").sum()),
        observed=counts.frame(counts.values),
        predicted=counts.frame(problem.predicted),
        residuals=counts.frame(problem.residuals),
        left_out=_left_out(counts, problem.reasons),
        method=method,
        scale=scale,
        confidence=confidence,
        log_likelihood=height,
        _problem=problem,
        **more,
    )


def _left_out(counts: Counts, reasons: Array) -> pd.DataFrame:
    cells, targets = np.nonzero(((reasons != "") & np.not_equal(counts.rows, None)).T)  # type: ignore[call-overload]
    times = counts.clock.labels(counts.times[cells]) if counts.clock.unit else counts.times[cells]
    rows = [
        (counts.rows[target, cell], time, counts.targets[target], reasons[target, cell])
        for cell, target, time in zip(cells, targets, times, strict=True)
    ]
    rows += [(row, np.nan, name, "no time") for row, name in counts.undated]
    return pd.DataFrame(rows, columns=["row", "time", "population", "reason"])
