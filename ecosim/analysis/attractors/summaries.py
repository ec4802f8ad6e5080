"""What can be said from a series alone."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from ecosim.analysis.attractors.periodicity import estimate_lag, estimate_period, exact_period
from ecosim.analysis.attractors.rhythm_checks import (
    REGULAR,
    Checked,
    Observations,
    check_lag_of_changes,
    check_lag_of_cycles,
    check_period,
)
from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.values import Array

# The coefficient of variation under which a column is called constant, as `summarize` documents.
_CONSTANT_BELOW = 0.01
# A column of one of these names is probably the time.
_TIME_NAMES = ("time", "t", "day", "week", "year", "date", "generation")
# These may also name a measurement, such as a temperature, so they count only if they increase.
# So does a longer name that holds any of these words, such as "Census year".
_POSSIBLE_TIME_NAMES = ("T", "hour", "month", "yr", "days", "weeks", "months", "years")
# A month or a day as a whole number, such as 202401 or 20240131.
_DATE_AS_NUMBER = re.compile(r"(18|19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
# The start of a date as text, such as 2024-01-31.
_ISO_DATE = r"\d{4}-\d\d-\d\d"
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
# Two series must share this many cycles, so that a whole one is left at a lag of half a period.
_FEWEST_CYCLES = 1.5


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
        dates, `period` and `lag` are in days. Both are checked against the observations, and
        `attrs["verification"]` says how each was found.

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
    table = _indexed_by_time(pd.DataFrame(series))
    clock = "the index" if table.index.name is None else f'"{table.index.name}"'
    table = _with_numeric_times(table)
    table = _columns_of_numbers(table)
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
    first_period = _period(columns[0])
    periods = []
    lags = []
    accounts = []
    for column, is_constant in zip(columns, summary["constant"], strict=True):
        if is_constant:
            period = lag = Checked(math.nan, "constant")
        else:
            period = first_period if column is columns[0] else _period(column)
            lag = _lag(columns[0], column, first_period.value)
            _warn_of_doubts(column, columns[0], period, lag)
        periods.append(period.value)
        lags.append(lag.value)
        account = period.account
        if not (is_constant or column is columns[0]):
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
        summary.attrs["verification"] += f" The time is {clock}, with rows {interval:.4g} apart."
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
    if len(column) < _FEWEST_VALUES or column.min() == column.max():
        return Checked(math.nan, "no period, as there are too few different values")
    times = column.index.to_numpy(float)
    values = column.to_numpy()
    grid, interval = _even_times(times)
    positions = (times - times[0]) / interval
    if abs(positions - np.rint(positions)).max() < REGULAR:
        period = exact_period(_observed_at(grid, column))
        if not math.isnan(period):
            return Checked(period * interval, "period of an exact repetition", is_decisive=True)

    estimate = estimate_period(np.interp(grid, times, values)) * interval
    return check_period(_observations(column, estimate), estimate)


def _lag(leader: pd.Series, follower: pd.Series, period: float) -> Checked:
    """Return the lag in the stretch that both columns cover."""
    too_short = Checked(math.nan, "no lag, as the two columns share too little")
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
    if math.isnan(estimate) or not check_lag_of_changes(observed[0], observed[1], estimate):
        return Checked(math.nan, "no lag, as none clearly lines up the observations")
    account = "lag from the cross-correlation, which lines up the observations"
    return Checked(estimate * interval, account)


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
    steps = np.diff(table.index)
    gaps = {name: _gaps_between_dates(column) for name, column in table.items()}
    gaps_by_date = {name: values for name, values in gaps.items() if values is not None}
    agree = [(np.isclose(gap, steps) | np.isnan(gap)).all() for gap in gaps_by_date.values()]
    if gaps_by_date and not any(agree):
        _warn_that_index_is_the_time(next(iter(gaps_by_date)))
    elif not len(dated):
        for name in table:
            _warn_if_it_is_the_time(table, name)
    return table


def _gaps_between_dates(column: pd.Series) -> Array | None:
    """Return the time from each row to the next, or None unless the column has rising dates.

    It is in days, or in the unit of periods. Next to a blank it is NaN.
    """
    if is_numeric_dtype(column):
        return None
    if isinstance(column.dtype, pd.PeriodDtype):
        gaps = np.diff(_ordinals(pd.PeriodIndex(column)))
    elif column.dropna().astype(str).str.match(_ISO_DATE).all():
        times = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce", utc=True)
        gaps = (times.diff() / pd.Timedelta(days=1)).to_numpy()[1:]
    else:
        return None
    return gaps if (gaps > 0).any() and not (gaps < 0).any() else None


def _ordinals(periods: pd.PeriodIndex) -> Array:
    """Count periods in their own unit, with NaN for a blank."""
    return np.where(periods.isna(), np.nan, periods.asi8)


def _warn_if_it_is_the_time(table: pd.DataFrame, name: Hashable) -> None:
    """Warn of a column that is named like the time, unless it advances just as the index does."""
    column = table[name]
    label = str(name).strip()
    if label == "T" or label.lower() not in _TIME_NAMES:
        # A single letter in a longer name, as in "N_t", is a subscript.
        words = {label, *map(str.lower, re.findall(r"[A-Z]?[a-z]{2,}|[A-Z]{2,}", label))}
        is_increasing = isinstance(column, pd.Series) and column.is_monotonic_increasing
        if words.isdisjoint(_TIME_NAMES + _POSSIBLE_TIME_NAMES) or not is_increasing:
            return
    if not (is_numeric_dtype(column) and np.allclose(np.diff(column), np.diff(table.index))):
        _warn_that_index_is_the_time(name)


def _warn_that_index_is_the_time(name: Hashable) -> None:
    warn(
        f'summarize takes the index for time, not the column "{name}". If that is '
        f'the time, pass table.set_index("{name}").',
        code="time_assumed",
    )


def _columns_of_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the other columns. Warn of counts that are text, as one "n.d." makes them."""
    table = table.infer_objects()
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
    return table.select_dtypes(include="number", exclude="timedelta")


def _with_numeric_times(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index into numbers. Dates and durations count in days, and periods as themselves."""
    times = table.index
    if isinstance(times, pd.PeriodIndex):
        return table.set_axis(_ordinals(times))
    # Steps that pass through such numbers are evenly spaced, and dates jump at the end of a year.
    is_uneven = is_integer_dtype(times) and times.to_series().diff().nunique() > 1
    if is_uneven and all(_DATE_AS_NUMBER.fullmatch(str(time)) for time in times):
        warn(
            f"summarize takes times such as {times[0]} for plain numbers. If they are dates, "
            "convert them with pd.to_datetime and a format.",
            code="time_assumed",
        )
    if is_numeric_dtype(times) or not len(times):
        return table
    if not isinstance(times, pd.TimedeltaIndex):
        are_years = re.fullmatch(r"\d{4}", str(times[0]))
        if times.inferred_type == "integer":
            times = times.astype(str)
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
