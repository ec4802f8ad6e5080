"""`es.read_table`, and the columns of any table that a user gives."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_choice, suggestion
from ecosim.basics.files import existing_file
from ecosim.basics.values import Array
from ecosim.io.tables.cells import as_cell, read_rows
from ecosim.io.tables.layout import find_table
from ecosim.io.tables.numerals import BLANKS, MISSING, is_number, is_word, value_of

_STAND_INS = (-999, -9999)


def read_table(
    path: str | Path,
    *,
    text: Collection[str] = (),
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a text table or an xlsx workbook of up to 50 MB, as people save it.

    The encoding, the separator, the decimal mark and the header are found from the file. Titles,
    comments and empty rows are passed over, and the usual spellings of "missing" become NaN. Where
    a file can be read in two ways, the error names the row, the column and the option that decides.
    `text` names columns to keep as text, such as ids of which only some are numbers.
    """
    table = Table(path, sheet=sheet, separator=separator, decimal=decimal, encoding=encoding)
    return table.frame([table.find(name) for name in ([text] if isinstance(text, str) else text)])


class Table:
    """A file or a DataFrame, whose columns are judged only when they are asked for."""

    def __init__(
        self,
        source: Any,
        *,
        sheet: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self._decimal = decimal and check_choice("decimal", decimal, (".", ","))
        self.in_memory = isinstance(source, pd.DataFrame | pd.Series | Mapping)
        if self.in_memory:
            self.title, self._separator, self._cells = "The table", "", pd.DataFrame(source)
        else:
            path = existing_file(source)
            rows, self._separator = read_rows(path, encoding, separator, sheet)
            names, body = find_table(path, rows, self._separator)
            if names:
                names = [" ".join(name.split()) or f"column_{i}" for i, name in enumerate(names, 1)]
            numbers, cells = zip(*body, strict=True)
            self.title, self._cells = str(path), pd.DataFrame(cells, numbers, names, object)
        self.names = list(self._cells.columns)
        #: What the user calls each row: its number in a file, or its label in a DataFrame.
        self.rows = self._cells.index
        for name in self._cells.columns[self._cells.columns.duplicated()]:
            raise ConfigurationError(f'{self.title} has two columns named "{name}". Rename one.')

    def match(self, *wanted: Any) -> Any:
        """The column with the first of these names that there is, whatever its case and padding."""
        for name in wanted:
            found = [each for each in self.names if each == name]
            found = found or [each for each in self.names if _folded(each) == _folded(name)]
            if len(found) > 1:
                raise ConfigurationError(
                    f'{self.title}: "{name}" could be the column "{found[0]}" or "{found[1]}".'
                )
            if found:
                return found[0]
        return None

    def find(self, name: Any) -> Any:
        if (found := self.match(name)) is None:
            raise ConfigurationError(
                f'{self.title} has no column "{name}". {suggestion(name, self.names)}'
            )
        return found

    def error(self, position: Any, name: Any, cause: str) -> ConfigurationError:
        return ConfigurationError(
            f'{self.title}, row {self.rows[position]}, column "{name}": {cause}'
        )

    def is_numeric(self, name: Any) -> bool:
        """Whether it is meant to hold numbers, even if some cell does not."""
        if pd.api.types.is_numeric_dtype(self._cells[name]):
            return True
        cells = self._text(name)
        return sum(map(is_number, cells)) >= sum(map(is_word, cells))

    def numbers(self, name: Any) -> Array:
        """Finite floats, with NaN for what is missing."""
        if pd.api.types.is_numeric_dtype(self._cells[name]):
            values = self._cells[name].to_numpy(float, na_value=np.nan)
        else:
            values = self._parse(name)
        for position in np.flatnonzero(np.isinf(values)):
            raise self.error(position, name, "the number is infinite.")
        return values

    def labels(self, name: Any) -> list[Any]:
        """Ids as they are written, so "007" is not 7. A missing one is None."""
        if self.in_memory:
            return [None if as_cell(each) == "" else each for each in self._cells[name].tolist()]
        cells = [None if cell.lower() in BLANKS else cell for cell in self._text(name)]
        whole = all(re.fullmatch("0|-?[1-9][0-9]*", cell) for cell in cells if cell)
        return [cell and int(cell) for cell in cells] if whole else cells

    def frame(self, text: Iterable[Any] = ()) -> pd.DataFrame:
        if self.in_memory:
            return self._cells.copy()
        columns: dict[Any, Any] = {}
        for name in self.names:
            cells = self._text(name)
            if name in text or not self.is_numeric(name):
                columns[name] = [np.nan if cell.lower() in BLANKS else cell for cell in cells]
            else:
                values = self.numbers(name)
                whole = (values == values.round()).all() and abs(values).max() < 2**53
                columns[name] = values.astype(int) if whole else values
        return pd.DataFrame(columns).set_axis(self._cells.columns, axis=1)

    def _text(self, name: Any) -> list[str]:
        cells = self._cells[name].tolist()
        return list(map(as_cell, cells)) if self.in_memory else cells

    def _parse(self, name: Any) -> Array:
        cells = self._text(name)
        spelled = [cell for cell in dict.fromkeys(cells) if cell.lower() not in MISSING]
        for cell in filter(is_word, spelled):
            mend = "Mend it, leave it empty, or name the column in text=."
            raise self.error(cells.index(cell), name, f'"{cell:.60}" is not a number. {mend}')
        decimal = self._decimal or self._mark_of(name, cells, spelled)
        known = {cell: value_of(cell, decimal) for cell in spelled}
        for cell in (cell for cell, value in known.items() if value is None):
            raise self.error(
                cells.index(cell), name, f'"{cell}" does not go with the decimal mark "{decimal}".'
            )
        values = np.array([known.get(cell, np.nan) for cell in cells], float)
        if np.isin(values[values < 0], _STAND_INS).all():
            values[values < 0] = np.nan
        return values

    def _mark_of(self, name: Any, cells: list[str], spelled: list[str]) -> str:
        """The decimal mark that the column shows, or else the rest of the table."""
        if shown := next(filter(None, map(_mark_shown, spelled)), None):
            return shown
        doubtful = [cell for cell in spelled if "." in cell or "," in cell]
        if len(self._marks) == 1 or not doubtful:
            return next(iter(self._marks), ".")
        # Where points separate thousands, tables come with semicolons, or with tabs.
        grouped = self._separator == ";" or (self._separator == "\t" and doubtful != spelled)
        if grouped or any("," in cell for cell in doubtful):
            raise self.error(
                cells.index(doubtful[0]),
                name,
                f'"{doubtful[0]}" may be {value_of(doubtful[0], "."):g} or '
                f'{value_of(doubtful[0], ","):g}. Give decimal="." or decimal=",".',
            )
        return "."

    @cached_property
    def _marks(self) -> set[str]:
        columns = (set(self._text(name)) for name in self.names if self.is_numeric(name))
        return {mark for column in columns for mark in map(_mark_shown, column) if mark}


def _mark_shown(cell: str) -> str | None:
    """The decimal mark, if only one makes a number of the cell."""
    fitting = [mark for mark in ".," if value_of(cell, mark) is not None]
    return fitting[0] if len(fitting) == 1 else None


def _folded(name: Any) -> str:
    return re.sub(r"[\s_\-]+", "", str(name).casefold())
