"""`es.fit`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import one_patch, randomness
from ecosim.basics.errors import ConfigurationError, SimulationError, check_choice, check_count
from ecosim.basics.values import Array, Range, as_confidence, as_number, as_rng
from ecosim.fitting.counts import Counts
from ecosim.fitting.misfit import Misfit
from ecosim.fitting.prediction import Clock
from ecosim.fitting.result import Fit, NoteWarning
from ecosim.fitting.search import Minimum, Search
from ecosim.fitting.uncertainty import Uncertainty
from ecosim.fitting.unknowns import Unknowns
from ecosim.model.access import describe, install, state_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.blueprint import Blueprint
from ecosim.parts.rules.rates import RateRule


def fit(
    model: Ecosystem,
    data: Any,
    parameters: Iterable[str] | Mapping[str, float],
    *,
    columns: Mapping[str, str] | None = None,
    time: str | None = None,
    interval: float | None = None,
    method: str = "trajectory",
    scale: str = "natural",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    estimate_initial: bool | Iterable[str] = False,
    starts: int = 8,
    confidence: float = 0.95,
    rng: Any = 0,
) -> Fit:
    """Estimate parameters of a one-patch model from counts, by least squares.

    `data` is a DataFrame or a file. `parameters` lists addresses, or maps them to first guesses.
    `columns` maps populations to columns that are named otherwise, and `time` names the column of
    times, in which one step covers `interval` (1, or a rate rule's `step_size`).

    The `method` "trajectory" runs the model once from the first counts, and suits errors of
    observation. `estimate_initial` (True, or some populations) makes that start unknown too.
    "one_step" predicts each count from the counts before, and suits noise in the process. `scale`
    is "natural" or "log". The search begins from `starts` places, drawn with the seed `rng`.
    """
    now = one_patch(model, "fit")
    if reason := randomness(now):
        raise ConfigurationError(f"fit does not apply to a model with {reason}. Fit it without.")
    check_choice("method", method, ("trajectory", "one_step"))
    check_choice("scale", scale, ("natural", "log"))
    starts, confidence = check_count("starts", starts, 1), as_confidence(confidence)
    counts = Counts(now.blueprint, data, columns, time)
    interval = None if interval is None else as_number("interval", interval, Range(positive=True))
    clock = Clock(now, counts.times, interval)
    unknowns = Unknowns(now, counts, parameters, bounds, estimate_initial)
    if method == "one_step" and (reason := _against_one_step(model, counts, unknowns.rows)):
        raise ConfigurationError(f'fit: {reason}, which needs method="trajectory".')
    misfit = Misfit(model, counts, clock, unknowns.addresses, unknowns.rows, method, scale)
    misfit.leave_out_dead_ends(unknowns.guess)
    if (count := int(misfit.used.sum())) <= len(unknowns.names):
        raise ConfigurationError(
            f"fit has {count} usable count(s) for {len(unknowns.names)} unknown(s), and needs "
            "more. "
            f"Left out: {', '.join(sorted(set(misfit.reasons[counts.observed].flat) - {''}))}."
        )
    search = Search(
        misfit,
        _guide(model, counts, clock, unknowns),
        len(unknowns.addresses),
        unknowns.low,
        unknowns.high,
    )
    density = float(np.mean(abs(counts.values[misfit.used]))) or 1.0
    minima = search.minima(unknowns.guess, starts, density, as_rng(rng))
    if not minima:
        raise SimulationError(
            "fit: from every start the model overflows, or predicts a count that has no logarithm. "
            "Give first guesses as parameters={address: value}, or bounds."
        )
    best = minima[0]
    residuals, slopes = misfit(best.values)
    spread = Uncertainty(residuals, slopes, np.nonzero(misfit.used)[0], misfit.predictor.exact)
    pinned = _on_a_bound(unknowns, best.values, spread)
    rounding = 1e-20 * count * (1 if scale == "log" else density**2)
    converged = best.settled and spread.gain_left(~pinned) <= 1e-4 * best.squares + rounding
    notes = list(_faults(converged, unknowns, spread))
    if finer := _with_finer_steps(model):
        timing = Clock(describe(finer), counts.times, interval)
        check = Misfit(finer, counts, timing, unknowns.addresses, unknowns.rows, method, scale)
        check.reasons = misfit.reasons
        notes += _step_error(
            unknowns, best.values, spread, slopes, check(best.values)[0] - residuals
        )
    for note in notes:
        warnings.warn(note, NoteWarning, stacklevel=2)
    predicted = misfit.predict(best.values)[0]
    notes += _cautions(unknowns, minima, spread, pinned, rounding)
    if (predicted[misfit.used] < 0).any() and not (counts.values < 0).any():
        notes.append("The fitted model predicts negative counts.")
    differences = np.full(counts.values.shape, np.nan)
    differences[misfit.used] = -residuals
    # The likelihood of logarithms becomes one of the counts by the slope of the logarithm.
    deviance = 2 * np.log(counts.values[misfit.used]).sum() if scale == "log" else 0
    deviance += count * (math.log(2 * math.pi * max(best.squares, rounding) / count) + 1)
    return Fit(
        model=_fitted_model(model, unknowns, best.values, misfit.start),
        estimates=_estimates(unknowns, best.values, spread, confidence),
        converged=bool(converged),
        notes=tuple(notes),
        aic=float(deviance + 2 * (spread.rank + 1)),
        sum_of_squares=float(best.squares),
        observations=count,
        observed=counts.frame(counts.values),
        predicted=counts.frame(predicted),
        residuals=counts.frame(differences),
        left_out=_left_out(model, counts, misfit),
        method=method,
        scale=scale,
        confidence=confidence,
    )


def _against_one_step(model: Ecosystem, counts: Counts, estimated: list[int]) -> str | None:
    if logic := describe(model).custom_logic:
        return f"the model has {logic}"
    if not counts.observed.all():
        return f'"{model.populations[np.argmin(counts.observed)].name}" has no column of counts'
    return "estimate_initial is set" if estimated else None


def _guide(model: Ecosystem, counts: Counts, clock: Clock, unknowns: Unknowns) -> Misfit | None:
    """The one-step fit on the log scale, which seldom has more than one minimum."""
    if _against_one_step(model, counts, []) or not unknowns.addresses:
        return None
    try:
        scale = "natural" if (counts.values < 0).any() else "log"
        guide = Misfit(model, counts, clock, unknowns.addresses, [], "one_step", scale)
    except ConfigurationError:
        return None
    guide.leave_out_dead_ends(unknowns.guess[: len(unknowns.addresses)])
    return guide if guide.used.sum() > len(unknowns.addresses) else None


def _with_finer_steps(model: Ecosystem) -> Ecosystem | None:
    """The model with its rate equations in half steps. An Euler step may be meant as it is."""
    rules = [r for r in model.rules if isinstance(r, RateRule) and r.method != "euler"]
    changes = {f"{rule.name}.substeps": 2 * rule.substeps for rule in rules}
    return model.with_parameters(changes) if changes else None


def _step_error(
    unknowns: Unknowns, values: Array, spread: Uncertainty, slopes: Array, change: Array
) -> Iterator[str]:
    """`change` is what finer steps do to the residuals."""
    if np.isfinite(change).all() and np.isfinite(slopes).all():
        shift = abs(np.linalg.lstsq(slopes, change)[0])
        if (moved := shift > np.maximum(spread.errors / 2, 1e-3 * abs(values))).any():
            yield (
                f"The rate equations are stepped too coarsely, which biases: "
                f"{_listed(unknowns, moved)}. Raise the rule's substeps."
            )


def _on_a_bound(unknowns: Unknowns, values: Array, spread: Uncertainty) -> Array:
    room = np.minimum(values - unknowns.low, unknowns.high - values)
    return np.asarray(
        room < 1e-6 * np.fmin(spread.errors, np.maximum(abs(values), abs(unknowns.guess)))
    )


def _listed(unknowns: Unknowns, chosen: Array) -> str:
    return ", ".join(np.array(unknowns.names)[chosen])


def _faults(converged: bool, unknowns: Unknowns, spread: Uncertainty) -> Iterator[str]:
    if not converged:
        yield (
            "The fit did not converge, so do not trust its estimates. Try other first guesses, "
            'bounds or more starts; for chaotic counts, method="one_step".'
        )
    if not spread.identifiable.all():
        yield (
            f"Not identifiable from these counts: {_listed(unknowns, ~spread.identifiable)}. "
            "Other values fit equally well, so hold one of them fixed."
        )


def _cautions(
    unknowns: Unknowns, minima: list[Minimum], spread: Uncertainty, pinned: Array, rounding: float
) -> Iterator[str]:
    best, *others = minima
    if pinned.any():
        yield f"On a bound, where intervals are rough: {_listed(unknowns, pinned)}."
    if (vague := unknowns.positive & ~pinned & (spread.errors > best.values)).any():
        yield f"The counts say little about: {_listed(unknowns, vague)}."
    if others and others[0].squares > 1.001 * best.squares + rounding:
        yield "Only one start reached this minimum, so more starts may find a better one."


def _estimates(
    unknowns: Unknowns, values: Array, spread: Uncertainty, confidence: float
) -> pd.DataFrame:
    reach = spread.reach(confidence)
    table = {
        "estimate": values,
        "standard_error": spread.errors,
        "low": np.maximum(values - reach, unknowns.low),
        "high": np.minimum(values + reach, unknowns.high),
        "identifiable": spread.identifiable,
    }
    return pd.DataFrame(table, pd.Index(unknowns.names, name="parameter"))


def _left_out(model: Ecosystem, counts: Counts, misfit: Misfit) -> pd.DataFrame:
    moments, rows = np.nonzero((~misfit.used & counts.observed[:, None]).T)
    cells = [
        (
            counts.rows[moment],
            counts.times[moment],
            model.populations[row].name,
            misfit.reasons[row, moment],
        )
        for moment, row in zip(moments, rows, strict=True)
    ]
    cells += [(row, np.nan, name, "no time") for row in counts.undated for name in counts.columns]
    return pd.DataFrame(cells, columns=["row", "time", "population", "reason"])


def _fitted_model(model: Ecosystem, unknowns: Unknowns, values: Array, start: Array) -> Ecosystem:
    fitted = model.with_parameters(dict(zip(unknowns.addresses, values.tolist(), strict=False)))
    start = start.copy()
    start[unknowns.rows] = values[len(unknowns.addresses) :]
    install(fitted, Blueprint(describe(fitted).blueprint.populations_at(start), fitted.rules))
    state_of(fitted)[:, 0] = start
    return fitted
