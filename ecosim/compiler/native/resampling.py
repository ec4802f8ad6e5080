"""The weighing and systematic resampling of a particle filter, block by block."""

from __future__ import annotations

import functools
import math
from typing import Any

from ecosim.compiler.native.cache import machine_code
from ecosim.compiler.native.writer import POINTER, REAL, WORD, Writer, vector

#: The fewest particles in a block.
WIDTH = 8


@functools.cache
def resampler() -> Any:
    """Its arguments are the addresses of the log weights, of scratch space, of the ancestors and of
    the facts, and then the numbers of blocks and of particles in each.

    A block's facts are its largest log weight and a uniform number. It puts the sum of the
    weights, and that of their squares, in their place. The ancestors need one spare place.
    """
    w = Writer("entry", WORD, [POINTER] * 4 + [WORD] * 2, "")
    logs, weights, ancestors, facts, blocks, size = w.arguments
    lanes, zero = vector(REAL, WIDTH), w.constant(REAL, 0)
    with w.loop(0, blocks) as block:
        first, own = block * size, facts + block * 2
        top, offset = own.load(REAL).splat(WIDTH), (own + 1).load(REAL)
        with w.loop(0, size, WIDTH) as start:
            at = start.at_most(size - WIDTH)
            excess = (logs + (first + at)).load(lanes) - top
            found = w.call(lanes, "vector_exp", excess.at_least(-700.0))
            (weights + at).store((excess > -math.inf).select(found, 0.0))
        total, squares = w.variable(zero), w.variable(zero)
        with w.loop(0, size) as at:
            weight = (weights + at).load(REAL)
            total.set(total.get() + weight)
            squares.set(squares.get() + weight * weight)
            (weights + at).store(total.get())
            (ancestors + (first + at)).store(first)
        own.store(total.get())
        (own + 1).store(squares.get())
        scale = (total.get() > 0.0).select(size.cast("sitofp", REAL) / total.get(), 0.0)
        # Each particle marks where its copies begin. One without any is overwritten by the next.
        with w.loop(1, size) as at:
            place = ((weights + (at - 1)).load(REAL) * scale + offset).cast("fptosi", WORD)
            (ancestors + (first + place.at_most(size))).store(first + at)
        last = w.variable(first)
        with w.loop(first, first + size) as at:
            last.set((ancestors + at).load(WORD).at_least(last.get()))
            (ancestors + at).store(last.get())
    w.give(blocks)
    return machine_code(w.text(), ["exp"], WIDTH)
