"""The time of a series that is to be summarized, and the check that no column is a better one."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_integer_dtype, is_numeric_dtype

from ecosim.basics.errors import ConfigurationError, suggestion, warn
from ecosim.basics.values import Array
from ecosim.tables.dates import read_dates, read_months, read_winters
from ecosim.tables.table import Table

# A column of one of these names is probably the time, even if its rows are out of order.
_TIME_NAMES = ("step", "time", "t", "day", "week", "year", "date", "generation")
# Along a curve of growth, each step is nearly the one before, so that their differences have far
# less variance than the steps. Visits at random give twice as much. The border lies between.
_SMOOTH = 1.0
# In fewer rows, any column is too often in order by chance.
_FEWEST_ROWS = 4
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class TimedTable:
    """A `table` whose index is the time as numbers, and what a message calls that `clock`.

    `other_clocks` are the columns that seem to hold the time too.
    """

    table: pd.DataFrame
    clock: str
    other_clocks: list[Hashable]


def by_time(table: pd.DataFrame, time: Hashable | None) -> TimedTable:
    """Index a table by the column `time`. Without one, warn if the choice is in doubt."""
    is_stated = time is not None
    if not is_stated:
        time = _default_column(table)
    if time is not None and time in table.columns:
        table = table.set_index(time)
    elif time not in (None, "index", table.index.name):
        raise ConfigurationError(
            f"summarize finds no column {time!r} for the time.{suggestion(time, table.columns)}"
        )
    name = table.index.name
    times, unit = _as_numbers(table.index, is_stated)
    clock = ("the index" if name is None else f'"{name}"') + (f", in {unit}" if unit else "")

    steps_of = {label: _steps_if_a_clock(column) for label, column in table.items()}
    clocks = {label: steps for label, steps in steps_of.items() if steps is not None}
    is_trusted = is_stated or unit or _is_named_for_time(name)
    agreeing = [label for label, steps in clocks.items() if _agree(steps, np.diff(times))]
    rivals = [label for label in clocks if label not in agreeing]
    # A column that is named for the time outweighs one that merely counts the rows.
    is_confirmed = any(map(_is_named_for_time, agreeing))
    if rivals and len(table.columns) > 1 and not (is_trusted or is_confirmed):
        rival = max(rivals, key=_is_named_for_time)
        warn(
            f'summarize takes {clock} for time, not the column "{rival}". If that is the time, '
            f'pass time="{rival}" or table.set_index("{rival}"). If not, pass time="index".',
            code="time_assumed",
        )
    return TimedTable(table.set_axis(times), clock, agreeing)


def _default_column(table: pd.DataFrame) -> Hashable | None:
    """Return the column `step`, or the only column of dates if the rows are only numbered."""
    if "step" in table.columns:
        return "step"
    dated = table.select_dtypes(["datetime", "datetimetz", "timedelta"]).columns
    rows_are_numbered = table.index.name is None and is_integer_dtype(table.index)
    return dated[0] if rows_are_numbered and len(dated) == 1 else None


def _as_numbers(times: pd.Index, is_stated: bool) -> tuple[Array, str | None]:
    """Return the times as numbers, with NaN for a blank, and their unit if they have one."""
    times = times.to_flat_index().infer_objects()
    if isinstance(times, pd.PeriodIndex):
        ordinals = np.where(times.isna(), np.nan, times.asi8)
        return ordinals, f"units of {times.freqstr.lstrip('0123456789')}"
    if is_numeric_dtype(times) or not len(times):
        _warn_of_dates_as_numbers(times)
        return times.to_numpy(float, na_value=np.nan), None
    if isinstance(times, pd.TimedeltaIndex | pd.DatetimeIndex):
        return np.asarray((times - times.min()) / _DAY), "days"

    try:
        return _read_text(times)
    except ConfigurationError:
        if is_stated:
            raise
    warn("summarize cannot read the index as time, so each row is one step.", code="time_assumed")
    return np.arange(len(times), dtype=float), "rows"


def _read_text(times: pd.Index) -> tuple[Array, str | None]:
    """Read numbers, winters such as 2001/02, or dates whose order of day and month is clear."""
    labels = pd.Series(times)
    numbers = pd.to_numeric(labels.astype(str), errors="coerce")
    cells = Table({"time": labels})
    winters = read_winters(cells, "time")
    if winters is not None:
        return winters, "years"
    dates = pd.to_datetime(labels.astype(str), format="ISO8601", errors="coerce", utc=True)
    are_years = numbers.between(1000, 9999).all()
    if dates.count() == labels.count() and not are_years:
        return np.asarray((dates - dates.min()) / _DAY), "days"
    if numbers.count() == labels.count():
        return numbers.to_numpy(float), None
    written = read_dates(cells, "time")
    if written is None:
        raise ConfigurationError(f"summarize cannot read {labels[0]!r} as a time.")
    return np.asarray((written.dates - written.dates.min()) / _DAY), "days"


def _warn_of_dates_as_numbers(times: pd.Index) -> None:
    # Steps that pass through such numbers are evenly spaced, and dates jump at the end of a year.
    is_uneven = is_integer_dtype(times) and times.to_series().diff().nunique() > 1
    if is_uneven and _are_dates(times.to_series()):
        warn(
            f"summarize takes times such as {times[0]} for plain numbers. If they are dates, "
            "convert them with pd.to_datetime and a format.",
            code="time_assumed",
        )


def _are_dates(labels: pd.Series) -> bool:
    cells = Table({"time": labels.reset_index(drop=True)})
    try:
        readers = (read_winters, read_months, read_dates)
        return any(read(cells, "time") is not None for read in readers)
    except ConfigurationError:
        # Most are dates, but some are misspelled, or the day cannot be told from the month.
        return True


def _steps_if_a_clock(column: pd.Series) -> Array | None:
    """Return the time from each row to the next, or None if the column is unlike a time.

    A step beside a blank is NaN. Dates that cannot be read have infinite steps.
    """
    column = column.infer_objects()
    is_named = _is_named_for_time(column.name)
    if is_bool_dtype(column) or not column.count():
        return None
    if is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        with np.errstate(invalid="ignore"):  # The logarithm of a count of 0 is infinite.
            return np.diff(values) if is_named or _ticks(values[np.isfinite(values)]) else None
    try:
        is_text = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
        if is_text and not (is_named or _are_dates(column)):
            return None
        return np.diff(_as_numbers(pd.Index(column), is_stated=True)[0])
    except ConfigurationError:
        return np.full(len(column) - 1, np.inf) if is_text or is_named else None


def _ticks(values: Array) -> bool:
    """Tell whether numbers run one way as the times of visits do, and not as a curve of growth."""
    steps = np.diff(values / (abs(values).max(initial=0) or 1))
    if len(values) < _FEWEST_ROWS or not steps.any() or steps.min() < 0 < steps.max():
        return False
    moves = steps[steps != 0]
    has_schedule = np.isclose(moves[1:], moves[:-1], atol=0).sum() >= len(moves) // 2
    return bool(has_schedule or np.diff(steps).var() > _SMOOTH * steps.var())


def _agree(steps: Array, other_steps: Array) -> bool:
    return bool((np.isclose(steps, other_steps) | np.isnan(steps + other_steps)).all())


def _is_named_for_time(name: Hashable) -> bool:
    # A capital T is more often a temperature.
    return name != "T" and str(name).strip().lower() in _TIME_NAMES
