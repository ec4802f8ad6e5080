"""`es.likelihood`."""

from __future__ import annotations

import datetime
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from ecosim.basics.errors import check_choice, check_count
from ecosim.basics.values import Array, as_rng
from ecosim.fitting.clock import Clock
from ecosim.fitting.counts import Counts, Layout
from ecosim.fitting.observation import Observation
from ecosim.fitting.particles import Beginning, Diary, Filter
from ecosim.fitting.result import NoteWarning, bands
from ecosim.fitting.specification import Specification, observed
from ecosim.fitting.transition import why_not_smooth
from ecosim.model.ecosystem import Ecosystem

#: The particles are shared among so many independent filters, whose spread gives the error.
REPEATS = 10
COLLAPSE = "The weights collapse"
_FEW_EFFECTIVE = 2 * REPEATS


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """The `log_likelihood` of counts, with the `standard_error` of its simulation.

    `notes` say what calls for caution. The tables have a row for each time.
    """

    log_likelihood: float
    standard_error: float
    notes: tuple[str, ...]
    _counts: Counts
    _names: tuple[str, ...]
    _diary: Diary

    @cached_property
    def shares(self) -> pd.DataFrame:
        """Each count's log likelihood, given the counts before it. They add up to the whole."""
        return self._counts.frame(self._diary.shares)

    @cached_property
    def effective_particles(self) -> pd.DataFrame:
        """For each count, how many particles of equal weight would say as much."""
        return self._counts.frame(self._diary.effective)

    @cached_property
    def states(self) -> pd.DataFrame:
        """Given the counts so far: the median `estimate`, and 95% from `low` to `high`."""
        return bands(self._counts, self._names, filtered(self._diary, 0.95))

    def __repr__(self) -> str:
        first = f"Log likelihood {self.log_likelihood:.6g} ± {self.standard_error:.2g}"
        return "\n".join([first, *self.notes])


def likelihood(
    model: Ecosystem,
    data: Any,
    *,
    observations: Sequence[Observation],
    particles: int = 10_000,
    initial: Literal["known", "stationary"] = "known",
    time: str | Sequence[str] | None = None,
    interval: float | str | datetime.timedelta | None = None,
    by: str | Sequence[str] | None = None,
    species: str | None = None,
    count: str | None = None,
    repeats: bool = False,
    covariates: Mapping[str, str] | None = None,
    date_format: str | None = None,
    start_time: Any = None,
    rng: Any = None,
) -> Likelihood:
    """The likelihood of counts under a model of one patch, by a filter with so many `particles`.

    `observations` say how the counts in `data` arise. With `initial="known"` the model's state is
    that at the table's first time, and with "stationary" it is drawn from the model's long run. The
    seed is `rng`, or else the model's. The other arguments describe the table, as in `es.fit`.
    """
    layout = Layout(
        time, by, None, species, count, repeats, date_format, start_time, interval, covariates
    )
    now, given, counts = observed(model, data, observations, None, layout, "likelihood")
    stationary = check_choice("initial", initial, ("known", "stationary")) == "stationary"
    spec = Specification(now, given, counts, Clock(now, counts), stationary)
    particles = check_count("particles", particles, REPEATS)
    found = evaluate(
        spec,
        Filter(spec, beginning(spec)),
        np.empty(0),
        particles,
        as_rng(now.seed if rng is None else rng),
    )
    for note in found.notes:
        warnings.warn(note, NoteWarning, stacklevel=2)
    return found


def beginning(spec: Specification, laplace: Any = None) -> Beginning | None:
    """For a stationary start, draws by linear theory where that applies."""
    if not spec.stationary or why_not_smooth(spec.model.blueprint):
        return None
    from ecosim.fitting.laplace import Laplace

    return partial(_near_equilibrium, spec, laplace or Laplace(spec))


def _near_equilibrium(
    spec: Specification,
    laplace: Any,
    draws: Array,
    series: int,
    particles: int,
    rng: np.random.Generator,
) -> Array:
    means, roots = (each[:, list(spec.spans).index(series)] for each in laplace.beginnings(draws))
    drawn = means[..., None] + roots @ rng.standard_normal((*means.shape, particles))
    return np.asarray(
        laplace.transition.densities(drawn.swapaxes(0, 1).reshape(means.shape[1], -1))
    )


def evaluate(
    spec: Specification, run: Filter, values: Array, particles: int, rng: np.random.Generator
) -> Likelihood:
    counts = spec.counts
    diary = Diary(*np.full((2, *counts.values.shape), np.nan))
    heights = run(np.tile(values, (REPEATS, 1)), -(-particles // REPEATS), rng, diary)
    ratios = np.exp(heights - heights.max(axis=1, keepdims=True))
    # By the jackknife, which sees when one of the repeats outweighs all others.
    with np.errstate(all="ignore"):
        others = np.log(ratios @ (1 - np.eye(REPEATS)))
        error = (
            math.nan if diary.misses else float(np.sqrt((REPEATS - 1) * others.var(axis=1).sum()))
        )
    error = math.inf if math.isnan(error) and not diary.misses else error
    notes = (*spec.clock.notes, *_remarks(spec, diary, error))
    return Likelihood(
        float(np.nansum(diary.shares)), error, notes, counts, spec.model.blueprint.names, diary
    )


def filtered(diary: Diary, confidence: float) -> Array:
    """`[median low high, variable, cell]`."""
    levels = [0.5, (1 - confidence) / 2, (1 + confidence) / 2]
    with warnings.catch_warnings(action="ignore"):
        found = [
            np.nanquantile(diary.states[cell], levels, axis=1) for cell in sorted(diary.states)
        ]
    return np.stack(found, axis=-1)


def _remarks(spec: Specification, diary: Diary, error: float) -> Iterator[str]:
    counts = spec.counts
    for (target, cell), (low, high) in list(diary.misses.items())[:1]:
        cause = f"their predictions run from {low:.4g} to {high:.4g}"
        if math.isnan(low):
            cause = (
                "the model has failed on all of them, with a negative density, a NaN or an overflow"
            )
        elif high == 0:
            cause = "all of them have died out"
        others = f" The same holds for {len(diary.misses) - 1} later count(s)." * (
            len(diary.misses) > 1
        )
        yield (
            f"The likelihood is 0, because no particle explains {counts.where(target, cell)}: "
            f"{cause}.{others} Check that count and the start, or allow for more noise."
        )
    if diary.misses:
        return
    target, cell = divmod(int(np.nanargmin(diary.effective)), diary.effective.shape[1])
    if (fewest := diary.effective[target, cell]) < _FEW_EFFECTIVE or error > 1:
        yield (
            f"{COLLAPSE}: only {fewest:.0f} particles count for "
            f"{counts.where(target, cell)}. The filter's log likelihood is then too low, "
            "by more than its standard error says. Use more particles, or allow for more noise."
        )
    for series, span in spec.spans.items() if not spec.stationary and not spec.starts else ():
        first = (counts.series == series) & (spec.clock.steps == span[0])
        usual = np.nanmedian(diary.shares)
        for target, cell in np.argwhere(first & (diary.shares < usual - 12))[:1]:
            yield (
                f"The model's present state is taken as the start, but it is far from "
                f'{counts.where(target, cell)}. Set it, or give initial="stationary" or, in a fit, '
                '"estimated".'
            )
    if diary.failing > 0.01:
        yield (
            f"The model failed on up to {diary.failing:.0%} of the particles, with a negative "
            "density, a NaN or an overflow. They count as impossible."
        )
