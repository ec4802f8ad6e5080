"""What can be said from a series alone."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from ecosim.analysis.attractors.periodicity import (
    bridged,
    estimate_lag,
    estimate_period,
    is_aliased,
)
from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.values import Array

# The coefficient of variation under which a column is called constant, as `summarize` documents.
_CONSTANT_BELOW = 0.01
# A column of one of these names is probably the time.
_TIME_NAMES = ("time", "t", "day", "week", "year", "date", "generation")
# An even grid has at most this many points for each row, so that one huge gap cannot fill the
# memory.
_MOST_POINTS_PER_ROW = 100
# Where more than this share of an even grid is filled in, a rhythm may come from the filling. Field
# counts with a few missing years stay well under it.
_MOST_BRIDGED = 0.25
# A gap under this share of the usual one belongs to a denser schedule. Months differ far less.
_DENSER = 0.8


def summarize(series: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Describe each column of a time series: its mean, its variation and its period.

    This needs no model, so it also works for counts from the field and for runs with noise or
    agents. Leave out the transient first, as in `series.loc[300:]`.

    Parameters
    ----------
    series : pandas.DataFrame or pandas.Series
        One run. Its index, or its column `step`, is the time and must increase. Columns that do
        not hold numbers are left out.

    Returns
    -------
    pandas.DataFrame
        A row for each column, with its `mean`, `min`, `max`, `range` and coefficient of variation
        `cv`. `constant` means that `cv` is under 0.01. `period` is that of an exact repetition or
        else of a clear oscillation, and NaN if there is neither. `lag` is the time by which the
        column follows the first column, apart from their trends if that one has a period. With
        dates, `period` and `lag` are in days.

    Examples
    --------
    >>> series = es.catalog.logistic(3.2).run(400)
    >>> table = es.analysis.summarize(series.loc[300:])
    >>> table.loc["n", ["min", "max", "period"]].astype(float).round(3).tolist()
    [0.513, 0.799, 2.0]
    """
    if not isinstance(series, pd.DataFrame | pd.Series):
        raise ConfigurationError(
            f"summarize takes a DataFrame, such as model.series, not {series!r:.60}."
        )
    table = _with_numeric_times(_indexed_by_time(pd.DataFrame(series)))
    table = table.select_dtypes(include="number", exclude="timedelta")
    # A spreadsheet may end in blank rows.
    table = table[table.index.notna() | table.notna().any(axis=1)]
    if table.empty:
        raise ConfigurationError("summarize needs at least one row and one column of numbers.")

    # In units of its largest value, no sum of squares overflows.
    units = table.astype(float).abs().replace(np.inf, 0).max().replace(0, 1)
    scaled = table.astype(float) / units
    summary = pd.DataFrame({"mean": scaled.mean() * units, "min": table.min(), "max": table.max()})
    summary["range"] = summary["max"].astype(float) - summary["min"]
    with np.errstate(invalid="ignore"):  # The logarithm of a count of 0 is infinite.
        cv = scaled.std() / scaled.mean().abs()
    summary["cv"] = cv.mask(summary["max"] == summary["min"], 0.0)
    summary["constant"] = summary["cv"] < _CONSTANT_BELOW

    columns, interval = _evenly_spaced(scaled)
    periods = []
    lags = []
    for column in columns:
        # Between wide gaps, the few values that are left could repeat by chance.
        must_repeat = column["seen"] | (column["seen"].mean() < 1 - _MOST_BRIDGED)
        periods.append(estimate_period(column["value"].to_numpy(), must_repeat.to_numpy()))
        leader, follower = columns[0]["value"].align(column["value"], join="inner")
        lags.append(estimate_lag(leader.to_numpy(), follower.to_numpy(), periods[0]))
    summary["period"] = np.where(summary["constant"], np.nan, np.array(periods) * interval)
    summary["lag"] = np.where(summary["constant"], np.nan, np.array(lags) * interval)
    _warn_of_gaps(summary, 1 - np.isfinite(scaled).sum() / list(map(len, columns)))
    return summary


def _warn_of_gaps(summary: pd.DataFrame, missing: pd.Series) -> None:
    """Warn if a column has a period or a lag, although this share of it is `missing`."""
    has_rhythm = summary["period"].notna() | (summary["lag"].fillna(0) != 0)
    doubtful = missing[has_rhythm & (missing > _MOST_BRIDGED)]
    if len(doubtful):
        warn(
            f'summarize: {doubtful.iloc[0]:.0%} of "{doubtful.index[0]}" is missing at its usual '
            "interval, so periods and lags may come from how the gaps were bridged. Compare them "
            "with those of a stretch without gaps.",
            code="gaps_bridged",
        )


def _indexed_by_time(table: pd.DataFrame) -> pd.DataFrame:
    """Make the column `step` the index, or the only column of dates if rows are only numbered."""
    if "step" in table.columns:
        return table.set_index("step")
    rows_are_numbered = table.index.name is None and is_integer_dtype(table.index)
    if not rows_are_numbered:
        return table
    dated = table.select_dtypes(["datetime", "datetimetz", "timedelta"]).columns
    if len(dated) == 1:
        return table.set_index(dated[0])
    if not len(dated):
        for name in table:
            _warn_if_it_is_the_time(table, name)
    return table


def _warn_if_it_is_the_time(table: pd.DataFrame, name: Hashable) -> None:
    """Warn of a column that is named like the time, unless it advances just as the index does."""
    if str(name).strip().lower() not in _TIME_NAMES:
        return
    column = table[name]
    if not (is_numeric_dtype(column) and np.allclose(np.diff(column), np.diff(table.index))):
        warn(
            f'summarize takes the index for time, not the column "{name}". If that is '
            f'the time, pass table.set_index("{name}").',
            code="time_assumed",
        )


def _with_numeric_times(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index into numbers. Dates and durations count in days, and periods as themselves."""
    times = table.index
    if isinstance(times, pd.PeriodIndex):
        return table.set_axis(times.asi8)
    if is_numeric_dtype(times) or not len(times):
        return table
    if not isinstance(times, pd.TimedeltaIndex):
        are_years = re.fullmatch(r"\d{4}", str(times[0]))
        try:
            times = pd.to_datetime(times, format="ISO8601")
        except (TypeError, ValueError):
            warn(
                "summarize cannot read the index as time, so each row is one step.",
                code="time_assumed",
            )
            return table.reset_index(drop=True)
        if are_years:
            return table.set_axis(times.year)
    return table.set_axis((times - times[0]) / pd.Timedelta(days=1))


def _evenly_spaced(table: pd.DataFrame) -> tuple[list[pd.DataFrame], float]:
    """Return the columns at even times, and the interval.

    Each reaches from its first known value to its last. Its `value` has the gaps bridged, and
    `seen` is False in those. The index counts intervals from the start of the table.
    """
    times = table.index.to_numpy(float)
    if np.isnan(times).any() or (np.diff(times) <= 0).any():
        raise ConfigurationError(
            "summarize needs an index that increases, without blanks; give it one run at a time."
        )
    even_times = _even_times(times, table.to_numpy().T)
    count = len(even_times)
    nearest = np.rint(np.interp(times, even_times, np.arange(count))).astype(int)
    columns = []
    for values in table.to_numpy().T:
        is_known = np.isfinite(values)
        column = pd.DataFrame({"value": 0.0, "seen": np.isin(range(count), nearest[is_known])})
        if is_known.any():
            column["value"] = bridged(times[is_known], values[is_known], even_times)
            column = column.loc[nearest[is_known][0] : nearest[is_known][-1]]
        columns.append(column)
    return columns, np.ptp(times) / max(count - 1, 1)


def _even_times(times: Array, columns: Array) -> Array:
    """Return a grid at the usual interval, or at a shorter one if a column's rhythm needs that."""

    def grid(interval: float) -> Array:
        count = min(round(np.ptp(times) / interval) + 1, _MOST_POINTS_PER_ROW * len(times))
        return np.linspace(times[0], times[-1], count)

    usual_gap = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    for values in columns:
        is_known = np.isfinite(values)
        gaps = np.diff(times[is_known])
        short_gaps = gaps[gaps < _DENSER * usual_gap]
        if len(short_gaps):
            finer = grid(float(np.median(short_gaps)))
            if is_aliased(times[is_known], values[is_known], usual_gap, finer):
                return finer
    return grid(usual_gap)
