"""Movement in machine code: the arrivals in one block of patches, written to scratch space.

Each routine takes the address of its route's table, of all that is sent, and of the scratch space,
and then the number of the block, its first patch, its end, and the number of all patches.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.native.writer import POINTER, REAL, WORD, Value, Writer, folded, vector
from ecosim.parts.movement.routes import Links, Neighbors, Route, Stencil

#: The numbers that a routine may touch beyond the end of a block, or of a line of senders.
SLACK = 32


def routine(route: Route) -> str:
    """The name of the one for this route."""
    if isinstance(route, Neighbors):
        return f"gather_{len(route.offsets)}_{route.boundary == 'absorbing':d}"
    return "gather_stencil" if isinstance(route, Stencil) else "gather_links"


def table(route: Route, starts: Array) -> list[Any]:
    """Whole numbers and arrays, for blocks of patches that begin at `starts`."""
    if isinstance(route, Neighbors):
        cells, sources = route.rim
        offsets = [row * route.shape[1] + column for row, column in route.offsets]
        return [max(offsets), np.searchsorted(cells, starts), cells, sources.T, *offsets]
    if isinstance(route, Stencil):
        return [*route.shape, *route.weights.shape, int(route.periodic), route.weights[::-1, ::-1]]
    assert isinstance(route, Links)
    matrix = route.matrix
    return [matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data]


def room(route: Route, block: int) -> int:
    """The scratch space that its routine needs for a block of this length."""
    line = block + route.weights.shape[1] + SLACK if isinstance(route, Stencil) else 0
    return -(-(block + SLACK + line) // 8) * 8


def definition(name: str, width: int) -> str:
    writer = Writer(name, "void", [POINTER] * 3 + [WORD] * 4)
    kind = name.removeprefix("gather_")
    if kind[0].isdecimal():
        _neighbors(writer, width, *map(int, kind.split("_")))
    else:
        (_stencil if kind == "stencil" else _links)(writer, width)
    writer.give()
    return writer.text("noinline")


def _neighbors(writer: Writer, width: int, count: int, absorbing: int) -> None:
    """First as if the rows were one long line, and then again for the cells at the edges."""
    words, sent, out, block, first, end, size = writer.arguments
    reach, (starts, cells, sources) = (
        words.load(WORD),
        ((words + i).load(POINTER) for i in (1, 2, 3)),
    )
    senders = [sent + (words + (4 + i)).load(WORD) for i in range(count)]
    out = out + -first

    def add_up(at: Value, kind: str) -> None:
        (out + at).store(
            folded([(each + at).load(kind) for each in senders], operator.add) * (1 / count)
        )

    _span(writer, first.at_least(reach), end.at_most(size - reach), width, add_up)
    with writer.loop((starts + block).load(WORD), (starts + block + 1).load(WORD)) as index:
        places = [(sources + (index * count + i)).load(WORD) for i in range(count)]
        shares = [(sent + (at.at_least(0) if absorbing else at)).load(REAL) for at in places]
        if absorbing:
            shares = [(at < 0).select(0.0, share) for at, share in zip(places, shares, strict=True)]
        (out + (cells + index).load(WORD)).store(folded(shares, operator.add) * (1 / count))


def _span(writer: Writer, low: Value, high: Value, width: int, act: Callable[..., None]) -> None:
    """Act on each place from `low` to `high`. The last vector may overlap the one before."""
    wide = high - low >= width
    with writer.when(wide), writer.loop(low, high, width) as at:
        act(at.at_most(high - width), vector(REAL, width))
    with writer.when(~wide), writer.loop(low, high) as at:
        act(at, REAL)


def _stencil(writer: Writer, _: int) -> None:
    """Row by row of the stencil, from a copy of the senders' line that has margins."""
    words, sent, out, _block, first, end, _size = writer.arguments
    rows, columns, high, wide, periodic = ((words + i).load(WORD) for i in range(5))
    weights, wraps, lanes = (words + 5).load(POINTER), periodic > 0, vector(REAL, SLACK)
    line, zero = out + (end - first + SLACK), writer.constant(lanes, 0)

    def wrapped(place: Value, length: Value) -> tuple[Value, Value]:
        """The place on a torus, and whether anything is there."""
        inner = (place < 0).select(place + length, (place >= length).select(place - length, place))
        return inner, wraps | inner.compare("eq", place)

    with writer.loop(first / columns, (end - 1) / columns + 1) as row:
        left, right = (first - row * columns).at_least(0), (end - row * columns).at_most(columns)
        target, count = out + (row * columns + left - first), right - left
        with writer.loop(0, count, SLACK) as at:
            (target + at).store(zero)
        with writer.loop(0, high) as i:
            source, exists = wrapped(row + i - high / 2, rows)
            with writer.when(exists):
                senders, start, stop = sent + source * columns, left - wide / 2, right + wide / 2

                def copy(at: Value, kind: str) -> None:
                    (line + (at - start)).store((senders + at).load(kind))

                _span(writer, start.at_least(0), stop.at_most(columns), 8, copy)
                for margin in ((start, 0), (columns, stop)):
                    with writer.loop(*margin) as at:
                        column, exists = wrapped(at, columns)
                        (line + (at - start)).store(exists.select((senders + column).load(REAL), 0))
                with writer.loop(0, count, SLACK) as at:
                    total = writer.variable((target + at).load(lanes))
                    with writer.loop(0, wide) as j:
                        share = (weights + (i * wide + j)).load(REAL).splat(SLACK)
                        total.set(share.fma((line + (at + j)).load(lanes), total.get()))
                    (target + at).store(total.get())


def _links(writer: Writer, _: int) -> None:
    words, sent, out, _block, first, end, _size = writer.arguments
    starts, sources, shares = ((words + i).load(POINTER) for i in range(3))
    with writer.loop(first, end) as patch:
        amount = writer.variable(writer.constant(REAL, 0))
        with writer.loop((starts + patch).load(WORD), (starts + patch + 1).load(WORD)) as link:
            source = sources.offset(link, "i32").load("i32").cast("zext", WORD)
            amount.set(amount.get() + (shares + link).load(REAL) * (sent + source).load(REAL))
        (out + (patch - first)).store(amount.get())
