"""Projection matrices as users give them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecosim.errors import ConfigurationError, check_unique
from ecosim.values import Range, as_numbers


def as_matrix(given: Any) -> pd.DataFrame:
    """A square table of numbers that are not negative, with the stages' names on both sides.

    Where a table names its rows, in its index or its first column, they are matched to the columns.
    """
    if isinstance(given, pd.DataFrame):
        given, names = _labeled(given)
    else:
        names = []
    values = np.asarray(as_numbers("The matrix", given))
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise ConfigurationError(f"The matrix must be square, but has shape {values.shape}.")
    names = names or [f"stage_{i + 1}" for i in range(len(values))]
    for row, column in np.argwhere(~Range(0).holds(values))[:1]:
        what = f'The matrix in row "{names[row]}" and column "{names[column]}"'
        Range(0).check(what, values[row, column])
    return pd.DataFrame(values, index=names, columns=names)


def _labeled(table: pd.DataFrame) -> tuple[Any, list[str]]:
    if table.shape[1] == len(table) + 1:
        table = table.set_index(table.columns[0])
    if isinstance(table.columns, pd.RangeIndex):
        return table.to_numpy(), []
    names = [str(name) for name in table.columns]
    check_unique("stages", names, "Rename one.")
    rows, columns = ([str(each).strip().lower() for each in side] for side in (table.index, names))
    if sorted(rows) == sorted(columns):
        table = table.iloc[[rows.index(name) for name in columns]]
    elif any(name in columns and columns.index(name) != i for i, name in enumerate(rows)):
        if not isinstance(table.index, pd.RangeIndex):
            raise ConfigurationError(
                f"The matrix has the rows {', '.join(rows)} but the columns {', '.join(columns)}. "
                "Name the stages alike on both sides."
            )
    return table.to_numpy(), names
