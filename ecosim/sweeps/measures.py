"""What a sweep keeps of each run."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecosim.errors import ConfigurationError, check_choice
from ecosim.values import Array

_STATISTICS = ("final", "mean", "min", "max", "std")


class Statistics:
    """The named measures. One gives columns like the series'; a list gives `<column>_<name>`."""

    def __init__(self, measure: Any) -> None:
        self._single = not isinstance(measure, list | tuple)
        names = [measure] if self._single else measure
        self.names = [check_choice("measure", name, _STATISTICS) for name in names]

    def label(
        self, columns: Sequence[str], count: int, found: Mapping[str, Array]
    ) -> dict[str, Any]:
        """The measures, from each column's "final", "mean", "min", "max" and sum of "squares"."""
        with np.errstate(all="ignore"):
            found = {**found, "std": np.sqrt(found.get("squares", np.nan) / np.float64(count - 1))}
        return {
            column if self._single else f"{column}_{name}": found[name][index].tolist()
            for index, column in enumerate(columns)
            for name in self.names
        }


class Tally:
    """Statistics of rows that arrive in pieces, in memory that does not grow with their number."""

    def __init__(self, first: Array) -> None:
        self.count = 0
        unknown = np.full(len(first), np.nan)
        self.found = dict.fromkeys(("mean", "min", "max", "squares"), unknown) | {"final": first}

    def add(self, rows: Array, *, counts: bool) -> None:
        if not len(rows):
            return
        old, self.found = self.found, self.found | {"final": rows[-1].copy()}
        if not counts:
            return
        with np.errstate(all="ignore"):
            mean = (rows / len(rows)).sum(axis=0)
            squares = ((rows - mean) ** 2).sum(axis=0)
            if self.count:
                share = len(rows) / (self.count + len(rows))
                squares += old["squares"] + (mean - old["mean"]) ** 2 * self.count * share
                mean = old["mean"] + (mean - old["mean"]) * share
        low, high = np.fmin(old["min"], rows.min(axis=0)), np.fmax(old["max"], rows.max(axis=0))
        self.found |= {"mean": mean, "squares": squares, "min": low, "max": high}
        self.count += len(rows)


def as_columns(result: Any) -> dict[str, Any]:
    """A measure function's result as plain values, which a checkpoint can hold."""
    if isinstance(result, Mapping | pd.Series):
        return {str(name): _plain(value) for name, value in result.items()}
    return {"measure": _plain(result)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if value is None or value is pd.NA:
        return None
    if not isinstance(value, numbers.Real | str):
        raise ConfigurationError(
            "A measure must return a number, text, a list, or a dict or Series of those, "
            f"not {type(value).__name__}."
        )
    return value
