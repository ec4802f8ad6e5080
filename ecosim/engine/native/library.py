"""The routines that generated kernels call, and the compiler that joins the two."""

from __future__ import annotations

import math
from typing import Any

import numba

from ecosim.engine.native import lanes, table
from ecosim.engine.native.lanes import (
    add,
    below,
    between,
    load,
    multiply,
    put,
    real,
    splat,
    with_lane,
    word,
)
from ecosim.engine.native.processor import WIDTH

# Without Python's errors and Numba's memory management, the code needs no runtime of theirs.
_BARE: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INLINED: dict[str, Any] = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_routine: Any = numba.njit(**_BARE, **_INLINED)


@_routine
def beside(sent: int, row: int, column: int, rows: int, columns: int, beyond: Any) -> Any:
    """The cells of a row from `column` on, with `beyond` for those off the lattice."""
    on_lattice = between(-column, columns - column)
    return load(sent, row * columns + column, on_lattice, beyond) if 0 <= row < rows else beyond


@_routine
def around(sent: int, row: int, column: int, rows: int, columns: int) -> Any:
    """The same on a torus, for a place that is at most one turn away."""
    row += rows * ((row < 0) - (row >= rows))
    column += columns * ((column < 0) - (column >= columns))
    past_the_edge = between(columns - column, 2 * columns - column)
    wrapped = load(sent, (row - 1) * columns + column, past_the_edge, splat(0.0))
    return load(sent, row * columns + column, below(columns - column), wrapped)


@_routine
def from_afar(sent: int, row: int, column: int, words: int, slot: int, periodic: bool) -> Any:
    """The arrivals by a list of offsets, each with its share."""
    rows, columns = word(words, table.ROWS), word(words, table.COLUMNS)
    offsets, shares = word(words, slot + 1), word(words, slot + 2)
    arrived = splat(0.0)
    for i in range(word(words, slot)):
        r, c = row + word(offsets, 2 * i), column + word(offsets, 2 * i + 1)
        if periodic:
            senders = around(sent, r, c, rows, columns)
        else:
            senders = beside(sent, r, c, rows, columns, splat(0.0))
        arrived = add(arrived, multiply(splat(real(shares, i)), senders))
    return arrived


@_routine
def by_links(sent: int, first: int, words: int, slot: int) -> Any:
    """The arrivals by a sparse matrix in CSR form."""
    starts, sources, shares = word(words, slot), word(words, slot + 1), word(words, slot + 2)
    arrived = splat(0.0)
    for patch in range(first, min(first + WIDTH, word(words, table.SIZE))):
        amount = 0.0
        for link in range(word(starts, patch), word(starts, patch + 1)):
            amount += real(shares, link) * real(sent, word(sources, link))
        arrived = with_lane(arrived, patch - first, amount)
    return arrived


@_routine
def census(words: int, state: int, counted: int, step: int) -> bool:
    """Write the totals, overall and in each plot, and tell whether they are finite."""
    totals, at = word(words, table.TOTALS), step * word(words, table.STRIDE)
    starts, positions = word(words, table.PLOT_STARTS), word(words, table.PLOT_POSITIONS)
    size, sums = word(words, table.SIZE), word(words, table.SUMS)
    finite = True
    for row in range(counted):
        amount = 0.0
        for block in range(word(words, table.BLOCKS)):
            amount += real(sums, block * counted + row)
        put(totals, at + row, amount)
        finite = finite and abs(amount) < math.inf
        for plot in range(word(words, table.PLOTS)):
            amount = 0.0
            for member in range(word(starts, plot), word(starts, plot + 1)):
                amount += real(state, row * size + word(positions, member))
            put(totals, at + (plot + 1) * counted + row, amount)
    return finite


def translate(source: str) -> tuple[str, str]:
    """The LLVM text of a generated module, and the name in it of the function `kernel`."""
    routines = {each.__name__: each for each in (beside, around, from_afar, by_links, census)}
    names = {**vars(lanes), **lanes.OPERATIONS, **vars(table), **routines, "routine": _routine}
    names |= {"__name__": "ecosim_kernel", "inf": math.inf, "nan": math.nan}
    exec(source, names)
    signature = numba.int64(*[numba.int64] * 5)
    compiled = numba.cfunc(signature, **_BARE)(names["kernel"])
    return compiled.inspect_llvm(), compiled.native_name
