"""Which rows of a file are the header and the body, and which are titles, notes and comments."""

from __future__ import annotations

import itertools
import re
import warnings
from pathlib import Path

from ecosim.basics.errors import ConfigurationError
from ecosim.io.tables.cells import SAMPLE, Row
from ecosim.io.tables.numerals import is_number, is_word

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def find_table(path: Path, rows: list[Row], separator: str) -> tuple[list[str] | None, list[Row]]:
    """The names, if there are any, and the body, in rows of equal length."""
    plain = [row for row in rows if not row.comment]
    if not plain:
        raise ConfigurationError(f"{path} holds no table: every row is empty or a comment.")
    numeric = _numeric_columns(plain[-SAMPLE:])
    header = _header(plain, numeric)
    if header is None:
        body = list(itertools.dropwhile(lambda row: not _is_data(row, numeric), plain))
        _refuse_split_decimals(path, plain, body, separator)
        header = _commented_header(rows, body[0], separator)
    else:
        body = [row for row in plain if row.number > header.number and row.cells != header.cells]
    body = _without_totals(path, _without_notes(_without_units(body), numeric))
    if not body:
        raise ConfigurationError(f"{path} has no rows of data below row {plain[0].number}.")
    if header and separator in (" ", "\t") and all(row.filled > len(header.cells) for row in body):
        header = Row(header.number, ["", *header.cells])  # R gives its row names no name.
    _warn_of_hidden_data(path, rows, body[0], numeric)
    body = [_fitted(path, row, header or body[0]) for row in body]
    top = [header.cells] if header else []
    used = [any(column) for column in zip(*top, *(row.cells for row in body), strict=True)]
    body = [Row(row.number, list(itertools.compress(row.cells, used))) for row in body]
    return list(itertools.compress(header.cells, used)) if header else None, body


def _numeric_columns(rows: list[Row]) -> set[int]:
    columns = itertools.zip_longest(*(row.cells for row in rows), fillvalue="")
    return {
        index
        for index, column in enumerate(columns)
        # A title and a header may stand above a single number.
        if (count := sum(map(is_number, column))) and count + 2 >= sum(map(is_word, column))
    }


def _in(row: Row, columns: set[int]) -> list[str]:
    return [cell for index, cell in enumerate(row.cells) if index in columns]


def _is_data(row: Row, numeric: set[int]) -> bool:
    cells = _in(row, numeric)
    return any(map(is_number, cells)) and not any(map(is_word, cells))


def _header(rows: list[Row], numeric: set[int]) -> Row | None:
    above = list(itertools.takewhile(lambda row: not _is_data(row, numeric), rows))
    if len(above) == len(rows):
        return max(rows, key=lambda row: row.filled)
    first = rows[len(above)]
    wide = max(row.filled for row in rows[len(above) :][:SAMPLE]) > 1
    above = [row for row in above if row.filled > wide or not row.cells[0]]
    above = [row for row in above if not row.cells[0].endswith(":")]
    names = [row for row in above if not any(map(is_number, _in(row, numeric)))] or above
    if not names:
        # Ages or years as names look like data, but for the corner.
        corner = is_word(first.cells[0]) or (not first.cells[0] and rows[-1].cells[0])
        return first if corner else None
    widest = max(row.filled for row in names)
    chosen, *later = [row for row in names if row.filled == widest]
    for row in later:
        if row.number > chosen.number + 1 or widest == 1:
            chosen = row
    return chosen


def _refuse_split_decimals(path: Path, rows: list[Row], body: list[Row], separator: str) -> None:
    if separator in (",", " ") and len(rows[0].cells) == 1 and len(body[0].cells) == 2:
        raise ConfigurationError(
            f'{path}, row {body[0].number}: "{separator.join(body[0].cells)}" may be two columns, '
            f'or one number under "{rows[0].cells[0]}". Name both columns, or give separator=";".'
        )


def _commented_header(rows: list[Row], first: Row, separator: str) -> Row | None:
    """The last comment above the data, if it has a word for each column, as NumPy writes it."""
    for row in [row for row in rows if row.number < first.number and row.comment][-1:]:
        cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
        cells = cells[1:] if separator == " " and not cells[0] else cells
        if len(cells) == len(first.cells) and all(map(is_word, cells)):
            return Row(row.number, cells)
    return None


def _without_units(body: list[Row]) -> list[Row]:
    units = body and all(re.fullmatch(r"\(\D*\)|\[\D*\]|-*", cell) for cell in body[0].cells)
    return body[1:] if units and len(body[0].cells) > 1 else body


def _without_totals(path: Path, body: list[Row]) -> list[Row]:
    while len(body) > 1 and (label := body[-1].cells[0]).lower().rstrip(":") in _SUMMARIES:
        if any(row.cells[0] == label for row in body[:-1]):
            break
        warnings.warn(
            f'{path}, row {body[-1].number}: "{label}" was left out as a summary.', stacklevel=2
        )
        body = body[:-1]
    return body


def _without_notes(body: list[Row], numeric: set[int]) -> list[Row]:
    """A last row of one word is a note if it stands apart, or where a number belongs."""
    end = len(body)
    while end > 1 and body[0].filled > 1 and body[end - 1].filled == 1:
        if not any(map(is_word, body[end - 1].cells)):
            break
        end -= 1
    for index in range(end, len(body)):
        if body[index].number > body[index - 1].number + 1 or any(_in(body[index], numeric)):
            return body[:index]
    return body


def _warn_of_hidden_data(path: Path, rows: list[Row], first: Row, numeric: set[int]) -> None:
    hidden = [
        row.number
        for row in rows
        if row.comment and len(row.cells) == len(first.cells) and _is_data(row, numeric - {0})
    ]
    if hidden:
        warnings.warn(
            f'{path}: {len(hidden)} row(s) of data begin with "#" and were left out as comments, '
            f"first row {hidden[0]}.",
            stacklevel=2,
        )


def _fitted(path: Path, row: Row, model: Row) -> Row:
    width = len(model.cells)
    needed = max(index for index, cell in enumerate(model.cells) if cell) + 1
    if any(row.cells[width:]) or len(row.cells) < needed:
        mend = (
            "If commas mark decimals, separate the columns with semicolons."
            if len(row.cells) > width
            else "Keep the separators around a missing value."
        )
        raise ConfigurationError(
            f"{path}, row {row.number} has {len(row.cells)} cell(s), but row {model.number} has "
            f"{needed}. {mend}"
        )
    return Row(row.number, (row.cells + [""] * width)[:width])
