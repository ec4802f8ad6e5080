"""A user's counts, matched to the populations of a model and put in order of time."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.io.tables.reading import Table
from ecosim.parts.blueprint import Blueprint

_TIME_NAMES = ("step", "time", "generation", "year", "month", "week", "day", "hour", "date", "t")


class Counts:
    """`values[population, moment]` at `times`, with NaN where nothing was counted."""

    def __init__(
        self, blueprint: Blueprint, data: Any, columns: Mapping[str, str] | None, time: str | None
    ) -> None:
        table = data if isinstance(data, Table) else Table(data)
        clock = (
            table.find(time)
            if time
            else table.match(*(n for n in _TIME_NAMES if n not in blueprint.names))
        )
        self.columns = _match(blueprint, table, columns, clock)
        self.time_name, times = _times(table, clock, self.columns)
        for doubt in _doubts(table, times, self.time_name, self.columns) if clock is None else ():
            warnings.warn(f"{table.title}: {doubt}", stacklevel=3)
        self.undated = table.rows[np.isnan(times)].tolist()
        order = np.argsort(times, kind="stable")[: len(times) - len(self.undated)]
        for position in order[1:][np.diff(times[order]) == 0]:
            raise table.error(
                position,
                self.time_name,
                f"the time {times[position]:g} occurs twice. Fit one series at a time, or name "
                "another column with time=.",
            )
        values = np.full((len(blueprint.names), len(times)), np.nan)
        for name, column in self.columns.items():
            row = blueprint.row(name, "fit")
            values[row] = table.numbers(column)
            if blueprint.owner(row).negative != "allow":
                for position in np.flatnonzero(values[row] < 0):
                    raise table.error(
                        position, column, f"a count cannot be {values[row, position]:g}."
                    )
        if len(order) < 2:
            raise ConfigurationError(f"{table.title} needs counts at two times or more.")
        self.times, self.values, self.rows = times[order], values[:, order], table.rows[order]
        self.observed = np.isin(blueprint.names, list(self.columns))
        self._names = list(blueprint.names)

    def frame(self, values: Array) -> pd.DataFrame:
        """Values like the counts, as a table by time."""
        whole = (self.times == self.times.round()).all()
        index = pd.Index(self.times.astype(int) if whole else self.times, name=self.time_name)
        return pd.DataFrame(values.T, index, self._names).loc[:, self.observed]


def _match(blueprint: Blueprint, table: Table, given: Any, clock: Any) -> dict[str, Any]:
    if given is not None:
        if not isinstance(given, Mapping) or not given:
            raise ConfigurationError(f"fit: columns must be {{population: column}}, not {given!r}.")
        for name in given:
            blueprint.row(name, "fit")
    named = {name: table.find(column) for name, column in (given or {}).items()}
    alike = {name: table.match(name) for name in blueprint.names if name not in named}
    found = {k: v for k, v in alike.items() if v is not None and v not in named.values()} | named
    others = [name for name in table.names if name != clock and table.is_numeric(name)]
    if clock is None and not found and len(others) == 2 and _could_be_time(table, others[0]):
        others = others[1:]
    if not found and len(others) == len(blueprint.names) == 1:
        return {blueprint.names[0]: others[0]}
    if not found:
        raise ConfigurationError(
            f"{table.title} has no column named like a population ({', '.join(blueprint.names)}). "
            f"Say which is which, with columns={{population: column}} or --column, from: "
            f"{', '.join(map(str, table.names))}."
        )
    return found


def _could_be_time(table: Table, name: Any) -> bool:
    return bool(name == table.names[0] and _monotone(table.numbers(name)))


def _monotone(values: Array) -> bool:
    turns = np.sign(np.diff(values))
    return bool(abs(turns.sum()) == len(turns))


def _doubts(table: Table, times: Array, taken: str, columns: Mapping[str, Any]) -> Iterator[str]:
    """What speaks against times that no name vouches for."""
    if table.in_memory and table.rows.name:
        return
    gaps = abs(np.diff(times))
    if taken == "step" and (gaps != 1).any():
        yield (
            "its index has gaps, and is taken as the times. If they are left from filtering, use "
            "reset_index(drop=True); if they are real, give the index a name."
        )
    for name in (each for each in table.names if each not in columns.values()):
        with contextlib.suppress(ConfigurationError):
            values = table.numbers(name)
            if len(values) > 3 and _monotone(values) and (abs(np.diff(values)) != gaps).any():
                yield f'the counts are timed by {taken}. If "{name}" holds the times, give time=.'


def _dates(table: Table, name: Any) -> ConfigurationError:
    return ConfigurationError(
        f'{table.title}: "{name}" may be dates, which fit cannot read. Add a column of steps, days '
        "or years, and name it with time=."
    )


def _times(table: Table, clock: Any, columns: Mapping[str, Any]) -> tuple[str, Array]:
    if clock is not None:
        if not table.is_numeric(clock):
            raise _dates(table, clock)
        return str(clock), table.numbers(clock)
    index = table.rows
    if table.in_memory and (index.name or not index.equals(pd.RangeIndex(len(index)))):
        if not pd.api.types.is_numeric_dtype(index):
            raise ConfigurationError(
                "fit: the index of the table is not numbers. Add a column of days or years, and "
                "name it with time=."
            )
        return str(index.name or "step"), index.to_numpy(float)
    first = table.names[0]
    if first not in columns.values():
        # Rows are taken as consecutive steps only if nothing suggests otherwise.
        if not table.is_numeric(first):
            if len(set(table.labels(first))) == len(index):
                raise _dates(table, first)
        elif _could_be_time(table, first):
            return str(first), table.numbers(first)
    for position in np.flatnonzero(np.diff(index) != np.diff(index).min(initial=2**30)):
        raise ConfigurationError(
            f"{table.title}: the empty rows above row {index[position + 1]} may be missing counts. "
            "Write NA in them, or add a column of times."
        )
    return "step", np.arange(len(index), dtype=float)
