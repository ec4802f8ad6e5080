"""A faster way to read a long text table, whose body is left to pandas' parser.

The layout is found from both ends of the file. If anything in between is irregular, this way is
given up, and the file is read row by row. Both ways give the same table.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Hashable
from pathlib import Path

import pandas as pd

from ecosim.basics.stack_level import deferred_warnings
from ecosim.basics.values import Array
from ecosim.tables.cells import SAMPLE_ROWS, FileRow, tidy
from ecosim.tables.columns import DistinctCells
from ecosim.tables.delimited import split_rows
from ecosim.tables.layout import TableLayout, find_table
from ecosim.tables.numerals import MISSING_NUMBERS, evident_mark, is_number, is_word

# The lines at each end that are read row by row: a whole sample, and room for titles or notes.
_END_LINES = SAMPLE_ROWS + 100
# In a shorter file, the two ends would be most of the work anyway.
_FEWEST_LINES = 4 * _END_LINES
# Before version 3.1, pandas by default converts numbers in a way that is exact only to 15 digits.
_PANDAS_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_DIGITS = 15
# pandas minds the case. With another spelling, it leaves the column as text, which is safe.
_MISSING_SPELLINGS = sorted(
    {case(word) for word in MISSING_NUMBERS for case in (str.lower, str.upper, str.title)} | {"NaN"}
)
_COMMENT_LINE = re.compile(r'\n[\s",;|]*#')


class _IrregularError(ValueError):
    """The file is not one that pandas would read as the slower way does."""


def read_bulk(path: Path, text: str, separator: str, decimal: str | None) -> BulkColumns | None:
    """Return the columns of a long, regular file, or None if it must be read row by row."""
    if text.count("\n") < _FEWEST_LINES:
        return None
    try:
        # Warnings are held back, because the other way would give them again.
        with deferred_warnings():
            return _read_from_both_ends(path, text, separator, decimal)
    except (ValueError, csv.Error):  # The other way words any error, with the right row.
        return None


class BulkColumns:
    """The `RawColumns` of a file's `body`, which has a line for each of the `rows`.

    The body of the `layout` has only the rows from the two ends of the file.
    """

    def __init__(
        self, body: str, separator: str, layout: TableLayout, rows: range, decimal: str | None
    ) -> None:
        self._body = body.encode()
        self._separator = separator
        names = layout.column_names()
        self.names = pd.RangeIndex(len(layout.file_columns)) if names is None else pd.Index(names)
        self.rows = pd.RangeIndex.from_range(rows)
        # Below, a column goes by its index in the file.
        self._file_column = dict(zip(self.names, layout.file_columns, strict=True))

        sampled_columns = zip(*(row.cells for row in layout.body), strict=True)
        numeric = {
            column: cells
            for column, cells in zip(layout.file_columns, sampled_columns, strict=True)
            if not any(map(is_word, cells))
        }
        sampled_numbers = {cell for cells in numeric.values() for cell in cells if is_number(cell)}
        marks = {mark for mark in map(evident_mark, sampled_numbers) if mark}
        mark = decimal or ("," if marks == {","} else ".")
        frame = self._parse(layout.file_width, list(numeric), mark, sampled_numbers)
        _require_only_the_table(frame, layout, len(rows))

        # Floats are taken from pandas only if the decimal mark is beyond doubt. Any other column
        # is read again as text when it is asked for.
        is_certain = decimal or marks == {mark} or (separator == "," and not marks)
        trusted_kinds = "iuf" if is_certain and mark != separator else "iu"
        self._numbers = {
            column: frame[column].to_numpy(float)
            for column in numeric
            if frame[column].dtype.kind in trusted_kinds
        }
        self._texts = {
            column: frame[column] for column in layout.file_columns if column not in numeric
        }

    def parsed(self, name: Hashable) -> Array | None:
        return self._numbers.get(self._file_column[name])

    def distinct(self, name: Hashable) -> DistinctCells:
        column = self._file_column[name]
        if column not in self._texts:
            self._texts[column] = self._read_csv(usecols=[column], dtype=object)[column]
        codes, texts = pd.factorize(self._texts[column])
        return DistinctCells(codes, [tidy(text) for text in texts.tolist()])

    def _parse(
        self, width: int, numeric: list[int], mark: str, sampled_numbers: set[str]
    ) -> pd.DataFrame:
        """Return all columns of the file. Those that are not `numeric` stay text."""
        options: dict[str, object] = {
            "dtype": {column: object for column in range(width) if column not in numeric},
            "na_values": dict.fromkeys(numeric, _MISSING_SPELLINGS),
            "decimal": "." if mark == self._separator else mark,
        }
        has_long_numbers = any(
            len(cell) > _EXACT_DIGITS or "e" in cell.lower() for cell in sampled_numbers
        )
        if has_long_numbers and not _PANDAS_IS_EXACT:
            options["float_precision"] = "round_trip"
        return self._read_csv(**options)

    def _read_csv(self, **options: object) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(self._body),
            sep=r"\s+" if self._separator == " " else self._separator,
            header=None,
            skipinitialspace=True,
            keep_default_na=False,
            low_memory=False,
            **options,
        )


def _require_only_the_table(frame: pd.DataFrame, layout: TableLayout, row_count: int) -> None:
    """Raise unless pandas found a row in each line, and nothing in columns that seemed empty."""
    other_cells = set(frame.drop(columns=layout.file_columns).to_numpy().ravel())
    if len(frame) != row_count or any(cell.strip() for cell in other_cells):
        raise _IrregularError


def _read_from_both_ends(path: Path, text: str, separator: str, decimal: str | None) -> BulkColumns:
    head = _first_lines(text)
    tail = _last_lines(text)
    skipped = text.count("\n") + 1 - 2 * _END_LINES
    rows = [
        row if row.number <= _END_LINES else FileRow(row.number + skipped, row.cells)
        for row in split_rows(path, "\n".join(head + tail), separator)
    ]
    layout = find_table(path, rows, separator)

    # The body must run from the head into the tail, and every line in it must be one of its rows.
    first = layout.body[0].number
    last = layout.body[-1].number
    numbers = range(first, last + 1)
    if not first <= _END_LINES < last or len(numbers) != len(layout.body) + skipped:
        raise _IrregularError

    above = head[: first - 1]
    below = tail[last - _END_LINES - skipped :]
    body = text[_length(above) : len(text) - _length(below)]
    header = head[layout.header_number - 1] if layout.header_number else None
    if _has_other_lines(body, separator, header):
        raise _IrregularError
    if not _has_all_cells(body, separator, layout.file_width, len(numbers)):
        raise _IrregularError
    return BulkColumns(body, separator, layout, numbers, decimal)


def _first_lines(text: str) -> list[str]:
    end = -1
    for _ in range(_END_LINES):
        end = text.find("\n", end + 1)
    return text[:end].split("\n")


def _last_lines(text: str) -> list[str]:
    start = len(text)
    for _ in range(_END_LINES):
        start = text.rfind("\n", 0, start)
    return text[start + 1 :].split("\n")


def _length(lines: list[str]) -> int:
    """Return the number of characters in these lines, with a line end for each."""
    return sum(len(line) + 1 for line in lines)


def _has_other_lines(body: str, separator: str, header: str | None) -> bool:
    """Whether there is a repeated header, a comment or an empty row among the data."""
    if header and f"\n{header}\n" in body:
        return True
    if "#" in body and _COMMENT_LINE.search(body):  # The first test is far quicker.
        return True
    return bool(re.search(rf'\n[ "{re.escape(separator)}]*\n', body))


def _has_all_cells(body: str, separator: str, width: int, row_count: int) -> bool:
    """Whether no row is short of cells, which pandas would fill up in silence.

    It refuses rows with too many, so it is enough that the total is right.
    """
    if separator == " ":
        return '"' not in body and len(body.split()) == row_count * width
    if body.count(separator) == row_count * (width - 1):
        return True
    # There may be separators within quoted cells.
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True)
    return set(map(len, reader)) == {width}
