"""What `es.fit` returns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_choice, check_count, suggestion
from ecosim.basics.values import Array, as_confidence, as_rng
from ecosim.fitting.counts import Counts
from ecosim.fitting.observation import Observation
from ecosim.fitting.profiles import Profile, Profiler
from ecosim.model.ecosystem import Ecosystem

if TYPE_CHECKING:
    from ecosim.fitting.least_squares import LeastSquares
    from ecosim.fitting.state_space import StateSpace

_MOST_LISTED = 12
_PARTS = ("estimate", "low", "high")


class NoteWarning(UserWarning):
    """A warning that also stands among a fit's notes."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted `model`, standing at the start of the data, and how well it fits.

    `estimates` has a row for each unknown: `estimate`, `standard_error`, the interval from `low` to
    `high`, and whether it is `identifiable`. `observed`, `predicted` and `residuals` (observed less
    predicted, on the scale of the fit) are tables by time. `left_out` lists each count that was not
    compared, with its `row` in the data and the `reason`. `notes` say what calls for caution.

    `log_likelihood` and `aic` are for the counts as they are, so they compare fits to the same
    counts by any method and on either scale.

    A state-space fit also has the true `states`, its `fitted_observations`, all `maxima` that it
    found, and both the `laplace_log_likelihood` and the `filter_log_likelihood`, with its
    `filter_standard_error`.
    """

    model: Ecosystem
    estimates: pd.DataFrame
    converged: bool
    notes: tuple[str, ...]
    aic: float
    sum_of_squares: float
    observations: int
    observed: pd.DataFrame
    predicted: pd.DataFrame
    residuals: pd.DataFrame
    left_out: pd.DataFrame
    method: str
    scale: str
    confidence: float
    log_likelihood: float = math.nan
    states: pd.DataFrame | None = None
    fitted_observations: tuple[Observation, ...] = ()
    maxima: pd.DataFrame | None = None
    laplace_log_likelihood: float | None = None
    filter_log_likelihood: float | None = None
    filter_standard_error: float | None = None
    _problem: LeastSquares | StateSpace | None = None

    def profile(self, parameter: str, *, confidence: float | None = None) -> Profile:
        """The values of one unknown that the counts accept, with the others fitted anew.

        It warns if the linear interval disagrees. The `confidence` is by default that of the fit.
        """
        problem = self._needing("profile")
        if len(places := problem.unknowns.places(parameter, "profile")) != 1:
            hint = suggestion(parameter, problem.unknowns.names)
            raise ConfigurationError(f'"{parameter}" is not one of the fit\'s unknowns. {hint}')
        profiler = Profiler(problem, places[0], as_confidence(confidence or self.confidence))
        profile = profiler.profile()
        for remark in profiler.remarks(profile):
            warnings.warn(remark, stacklevel=2)
        return profile

    def forecast(
        self,
        steps: int,
        *,
        of: Literal["counts", "states"] = "counts",
        covariates: Mapping[str, Any] | None = None,
        confidence: float | None = None,
        rng: Any = 0,
    ) -> pd.DataFrame:
        """For so many `steps` after the last count, the median `estimate` and its interval.

        The interval, from `low` to `high`, allows for the uncertainty of the parameters and for the
        noise that the method knows of. `of` is "counts", with their errors of observation, or
        "states" for the true densities. `covariates` gives the future values of each such column.
        """
        problem, steps = self._needing("forecast"), check_count("steps", steps, 1)
        counted = check_choice("of", of, ("counts", "states")) == "counts"
        tail, counts = (1 - as_confidence(confidence or self.confidence)) / 2, problem.counts
        clock, tables = problem.clock.extended(steps, covariates), []
        if not problem.identifiable.all():
            warnings.warn(
                "Some parameters are not identifiable, and the forecast holds them as they are. "
                "Its interval may be too narrow.",
                stacklevel=2,
            )
        for series, draws in problem.future(steps, clock, as_rng(rng), counted=counted).items():
            values = np.array(list(draws.values()))[:, 1:]
            if (failed := np.isnan(values[:, -1]).any(axis=(0, 2)).mean()) > tail / 5:
                warnings.warn(
                    f"The model failed in {failed:.1%} of the simulated futures, which the "
                    "forecast leaves out.",
                    stacklevel=2,
                )
            with warnings.catch_warnings(action="ignore"):
                found = np.nanquantile(values, [0.5, tail, 1 - tail], axis=2, method="inverted_cdf")
            ahead, places = np.indices(found.shape[2:]).reshape(2, -1)
            times = clock.time_of(clock.steps[counts.series == series].max() + 1 + ahead)
            index = counts.index(np.full(len(times), series), places, times)
            tables.append(_banded(index, list(draws), found.reshape(*found.shape[:2], -1)))
        return pd.concat(tables)

    def _needing(self, what: str) -> LeastSquares | StateSpace:
        if self._problem is None:
            raise ConfigurationError(f"This fit is of an earlier release. Fit again for a {what}.")
        return self._problem

    def __repr__(self) -> str:
        first, *rest = self._sentences()
        table = self.estimates.to_string(float_format="{:.6g}".format, index_names=False)
        return "\n".join([first, "", table, "", *rest])

    def _repr_html_(self) -> str:
        first, *rest = (f"<p>{escape(each)}</p>" for each in self._sentences())
        return "".join([first, self.estimates.to_html(float_format="{:.6g}".format), *rest])

    def _sentences(self) -> list[str]:
        how, measure = f" on the {self.scale} scale,", f"Sum of squares {self.sum_of_squares:.6g}"
        if self.method == "state_space":
            how, both = (
                "",
                f"filter {self.filter_log_likelihood:.6g} ± {self.filter_standard_error:.2g}",
            )
            if self.laplace_log_likelihood is not None:
                both = f"Laplace {self.laplace_log_likelihood:.6g}, {both}"
            measure = f"Log likelihood {self.log_likelihood:.6g} ({both})"
        sentences = [
            f"A {self.method.replace('_', '-')} fit{how} to {self.observations} counts of "
            f"{', '.join(self.observed)} by {', '.join(map(str, self.observed.index.names))}.",
            f"Intervals are {100 * self.confidence:g}%. {measure}, AIC {self.aic:.6g}.",
        ]
        for (reason, name), cells in self.left_out.groupby(["reason", "population"], sort=False):
            rows = [*map(str, cells["row"][:_MOST_LISTED]), *["..."] * (len(cells) > _MOST_LISTED)]
            sentences.append(f"Not compared ({reason}): {name} in row {', '.join(rows)}.")
        return [*sentences, *self.notes]


def band_of(fit: Fit) -> pd.DataFrame | None:
    """The predictions with their intervals."""
    if (problem := fit._problem) is None:
        return None
    parts = np.array([problem.predicted, *problem.band(fit.confidence)])
    return bands(problem.counts, problem.counts.targets, parts)


def bands(counts: Counts, names: Sequence[str], values: Array) -> pd.DataFrame:
    """From `[estimate low high, name, cell]`, with one row for each time."""
    index = counts.index(counts.series, counts.places, counts.times)
    return _banded(index, names, values)[~index.duplicated()]


def _banded(index: pd.Index, names: Sequence[str], values: Array) -> pd.DataFrame:
    columns = {
        (name, part): values[i, row]
        for row, name in enumerate(names)
        for i, part in enumerate(_PARTS)
    }
    return pd.DataFrame(columns, index)
