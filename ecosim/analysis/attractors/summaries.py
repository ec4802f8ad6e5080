"""What can be said from a series alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from ecosim.analysis.attractors.periodicity import estimate_lag, estimate_period, exact_period
from ecosim.analysis.attractors.rhythm_checks import (
    REGULAR,
    Checked,
    Observations,
    check_lag_of_changes,
    check_lag_of_cycles,
    check_period,
)
from ecosim.analysis.attractors.series_times import by_time
from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.values import Array

# The coefficient of variation under which a column is called constant, as `summarize` documents.
_CONSTANT_BELOW = 0.01
# An even grid has at most this many points for each row, so that one huge gap cannot fill the
# memory.
_MOST_POINTS_PER_ROW = 100
# Where more than this share of an even grid is empty, only a close fit settles a rhythm. Field
# counts with a few missing years stay well under it.
_MOST_MISSING = 0.25
# Gaps of one length are a schedule if they make up this share of all gaps.
_SCHEDULE = 0.15
# To bound its cost, a check takes only the last values: this many, and this many cycles.
_CHECKED_VALUES = 5000
_CHECKED_CYCLES = 20
# Fewer values cannot show the shortest cycle twice.
_FEWEST_VALUES = 4
# In fewer values, small counts may repeat by chance after what only looks like a transient.
_FEWEST_LATER_VALUES = 20
# Noise rises and falls by turns, and does so regularly by chance in fewer values.
_FEWEST_DIRECTIONS = 30
# Columns are in units of their largest value, in which a smaller change is rounding.
_ROUNDING = 1e-13
# Two series must share this many cycles, so that a whole one is left at a lag of half a period.
_FEWEST_CYCLES = 1.5


def summarize(series: pd.DataFrame | pd.Series, *, time: Hashable | None = None) -> pd.DataFrame:
    """Describe each column of a time series: its mean, its variation and its period.

    This needs no model, so it also works for counts from the field and for runs with noise or
    agents. Leave out the transient first, as in `series.loc[300:]`.

    Parameters
    ----------
    series : pandas.DataFrame or pandas.Series
        One run, in the order of time. Columns that do not hold numbers are left out.
    time : str, optional
        The column that holds the time, or "index". The default is the column `step`, or else the
        index, with a warning if another column looks like the time.

    Returns
    -------
    pandas.DataFrame
        A row for each column, with its `mean`, `min`, `max`, `range` and coefficient of variation
        `cv`. `constant` means that `cv` is under 0.01. `period` is that of an exact repetition or
        else of a clear oscillation, and NaN if there is neither. `lag` is the time by which the
        column follows the first that is not the time, apart from their trends if that one has a
        period. With dates, `period` and `lag` are in days. Both are checked against the
        observations, and `attrs["verification"]` says how each was found, and how sure it is.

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
    timed = by_time(pd.DataFrame(series), time)
    table = _columns_of_numbers(timed.table)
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

    times = scaled.index.to_numpy(float)
    if np.isnan(times).any() or (np.diff(times) <= 0).any():
        raise ConfigurationError(
            "summarize needs an index that increases, without blanks; give it one run at a time."
        )
    columns = [
        pd.Series(values, times - times[0], name=name)[np.isfinite(values)]
        for name, values in zip(scaled.columns, scaled.to_numpy().T, strict=True)
    ]
    measured = [column for column in columns if column.name not in timed.other_clocks]
    leader = (measured or columns)[0]
    first_period = _period(leader)
    periods = []
    lags = []
    accounts = []
    for column, is_constant in zip(columns, summary["constant"], strict=True):
        if is_constant:
            period = lag = Checked(math.nan, f"not examined, as its cv is under {_CONSTANT_BELOW}")
        else:
            period = first_period if column is leader else _period(column)
            lag = _lag(leader, column, first_period.value)
            _warn_of_doubts(column, leader, period, lag)
        periods.append(period.value)
        lags.append(lag.value)
        account = period.account
        if not (is_constant or column is leader):
            account += f", and {lag.account}"
        accounts.append(f"{column.name}: {account}")
    summary["period"] = periods
    summary["lag"] = lags
    summary.attrs["verification"] = (
        "Checked on the observed values, against red noise and rival periods. Regular visits are "
        f"assumed to come at least twice in a cycle. {'; '.join(accounts)}."
    )
    if len(times) > 1:
        interval = np.median(np.diff(times))
        summary.attrs["verification"] += (
            f" The time is {timed.clock}, with rows {interval:.4g} apart."
        )
    if len(columns) > 1:
        summary.attrs["verification"] += f' Lags are behind "{leader.name}".'
    return summary


def _warn_of_doubts(column: pd.Series, leader: pd.Series, period: Checked, lag: Checked) -> None:
    """Warn if the times of the observations leave a column's period or lag in doubt."""
    if period.alias:
        warn(
            f'summarize: at the times when "{column.name}" was observed, a period of '
            f"{period.alias:.4g} fits about as well as {period.value:.4g}. Only observations at "
            "other times can tell them apart.",
            code="check_failed",
        )
        return
    for checked, source in ((period, column), (lag, column), (lag, leader)):
        if math.isnan(checked.value) or checked.is_decisive:
            continue
        missing = _missing_share(source.index.to_numpy(float))
        if missing > _MOST_MISSING:
            warn(
                f'summarize: {missing:.0%} of "{source.name}" is missing between its visits, '
                "and no cycle fits closely, so periods and lags may come from the gaps. Compare "
                "them with those of a stretch without gaps.",
                code="gaps_bridged",
            )
            return


def _missing_share(times: Array) -> float:
    """Return the share of visits that the most frequent schedule in the series would add."""
    gaps = np.diff(times)
    lengths, counts = np.unique(gaps, return_counts=True)
    interval = min([np.median(gaps), *lengths[counts > max(_SCHEDULE * len(gaps), 2)]])
    return float(1 - len(gaps) * interval / np.ptp(times))


def _period(column: pd.Series) -> Checked:
    """Return the period of a column without blanks."""
    return _on_the_better_scale(_period_of_values, column)


def _lag(leader: pd.Series, follower: pd.Series, period: float) -> Checked:
    """Return the lag in the stretch that both columns cover."""
    return _on_the_better_scale(partial(_lag_of_values, period=period), leader, follower)


def _on_the_better_scale(measure: Callable[..., Checked], *columns: pd.Series) -> Checked:
    """Measure the values. Unless they fit closely, try other scales, and take one that does."""
    plain = measure(*columns)
    if plain.is_decisive:
        return plain
    scales: dict[str, Callable[..., Any]] = {}
    # Populations grow by factors, so their swings grow with their level, and outbreaks are skewed.
    if all(column.min() > 0 for column in columns):
        scales["in logarithms"] = np.log
    if math.isnan(plain.value) and all(map(_is_long_and_even, columns)):
        # No outlier, change of level or damping can hide when a series rises and when it falls.
        scales["seen only in its rises and falls, and so to about half a row"] = _directions
    for description, transform in scales.items():
        checked = measure(*map(transform, columns))
        if checked.is_decisive:
            return replace(checked, account=f"{checked.account}, {description}")
    return plain


def _is_long_and_even(column: pd.Series) -> bool:
    gaps = np.diff(column.index)
    return len(column) >= _FEWEST_DIRECTIONS and np.ptp(gaps) < 2 * REGULAR * gaps.mean()


def _directions(column: pd.Series) -> pd.Series:
    """Return 1 where a column has risen, -1 where it has fallen, and 0 within rounding."""
    changes = column.diff().iloc[1:]
    return (changes > _ROUNDING).astype(float) - (changes < -_ROUNDING)


def _period_of_values(column: pd.Series) -> Checked:
    if len(column) < _FEWEST_VALUES or column.min() == column.max():
        return Checked(math.nan, "no period, as there are too few different values")
    times = column.index.to_numpy(float)
    values = column.to_numpy()
    grid, interval = _even_times(times)
    positions = (times - times[0]) / interval
    if abs(positions - np.rint(positions)).max() < REGULAR:
        exact = _exact_repetition(_observed_at(grid, column))
        if exact:
            return replace(exact, value=exact.value * interval)

    estimate = estimate_period(np.interp(grid, times, values)) * interval
    return check_period(_observations(column, estimate), estimate)


def _exact_repetition(values: Array) -> Checked | None:
    """Return the period in rows with which the values repeat, if need be after a transient."""
    account = "period of an exact repetition"
    period = exact_period(values)
    observed = np.flatnonzero(np.isfinite(values))
    later = values[observed[len(observed) // 2] :]
    swings = np.nanmax(later) - np.nanmin(later) > _CONSTANT_BELOW * np.nanmax(abs(values))
    if math.isnan(period) and len(later) >= _FEWEST_LATER_VALUES and swings:
        account += " in its later half"
        values = later
        period = exact_period(later)
    if math.isnan(period):
        return None
    peaks = round(period * len(signal.find_peaks(values[np.isfinite(values)])[0]) / len(values))
    if peaks > 1:
        account += f", with {peaks} peaks in each"
    return Checked(period, account, is_decisive=True)


def _lag_of_values(leader: pd.Series, follower: pd.Series, period: float) -> Checked:
    too_short = Checked(math.nan, "no lag, as the two columns do not vary over a shared stretch")
    if leader.empty or follower.empty:
        return too_short
    shared = slice(
        max(leader.index[0], follower.index[0]), min(leader.index[-1], follower.index[-1])
    )
    pair = [leader.loc[shared], follower.loc[shared]]
    if any(len(column) < _FEWEST_VALUES or column.min() == column.max() for column in pair):
        return too_short
    if pair[0].equals(pair[1]):
        return Checked(0.0, "equal to the first column", is_decisive=True)
    grid, interval = _even_times(np.union1d(pair[0].index, pair[1].index))
    if len(grid) * interval < _FEWEST_CYCLES * period:
        return too_short

    bridged = [np.interp(grid, column.index, column) for column in pair]
    # A cycle that is too fast for the grid leaves only its fit.
    estimate = math.nan
    if not period < 2 * (1 - REGULAR) * interval:
        estimate = estimate_lag(bridged[0], bridged[1], period / interval)
    if not math.isnan(period):
        seen = [_observations(column, period) for column in pair]
        return check_lag_of_cycles(seen[0], seen[1], period, estimate * interval)
    observed = [_observed_at(grid, column) for column in pair]
    checked = check_lag_of_changes(observed[0], observed[1], estimate)
    return replace(checked, value=checked.value * interval)


def _columns_of_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the other columns. Warn of counts that are text, as one "n.d." makes them."""
    table = table.infer_objects()
    numbers = table.select_dtypes(include="number", exclude="timedelta")
    leading = table.select_dtypes(include=["number", "bool", "boolean"], exclude="timedelta")
    if len(numbers.columns) and leading.columns[0] != numbers.columns[0]:
        warn(
            f'summarize leaves out "{leading.columns[0]}", which holds True and False, so no lag '
            "is measured from it. To include it, convert it with astype(float).",
            code="column_left_out",
        )
    for name, column in table.items():
        is_text = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
        if (
            is_text
            and pd.to_numeric(column.astype(str), errors="coerce").count() > column.count() / 2
        ):
            warn(
                f'summarize leaves out "{name}", whose numbers are stored as text, so no lag is '
                'measured from it. To include it, convert it with pd.to_numeric(errors="coerce").',
                code="column_left_out",
            )
    return numbers


def _observations(column: pd.Series, period: float) -> Observations:
    """Return the values against which a `period` is checked: all, or the end of a long series."""
    if len(column) > _CHECKED_VALUES and not math.isnan(period):
        start = min(column.index[-_CHECKED_VALUES], column.index[-1] - _CHECKED_CYCLES * period)
        column = column.loc[start:]
    return Observations(column.index.to_numpy(float), column.to_numpy())


def _even_times(times: Array) -> tuple[Array, float]:
    """Return a grid from the first time to the last at about the usual gap, and its interval."""
    gaps = np.diff(times)
    usual_gap = np.median(gaps)
    # Months differ in length, so their median would miscount a long record.
    usual_gaps = gaps[abs(gaps / usual_gap - 1) < REGULAR]
    if len(usual_gaps):
        usual_gap = usual_gaps.mean()
    count = min(round(np.ptp(times) / usual_gap) + 1, _MOST_POINTS_PER_ROW * len(times))
    return np.linspace(times[0], times[-1], count), np.ptp(times) / (count - 1)


def _observed_at(grid: Array, column: pd.Series) -> Array:
    """Put each value at the nearest time of the grid, and NaN where there is none."""
    values = np.full(len(grid), np.nan)
    values[np.rint(np.interp(column.index, grid, np.arange(len(grid)))).astype(int)] = column
    return values
