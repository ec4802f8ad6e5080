"""A compiled program, ready to run on arrays."""

from __future__ import annotations

import array
import functools
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ecosim.engine.graph import Node
from ecosim.engine.native import table
from ecosim.engine.native.cache import machine_code
from ecosim.engine.native.source import Source
from ecosim.engine.tracing import Program
from ecosim.landscapes.transfers import Links, Stencil
from ecosim.machine import cores, require_memory
from ecosim.values import Array

_BLOCK = 4096
# Beyond the cache, memory is fastest when read in order, so there a long row is a block by itself.
_FITS_THE_CACHE, _LONG_ROW = 2**16, 64
# Waking a thread costs about as much as this many patches.
_SMALLEST_SHARE = 32_768
# Python sees Ctrl-C only between calls, so one call does at most this many patch steps.
_LONGEST_CALL = 2**23


class Kernel:
    """States are C-contiguous float64 arrays with one row of `layout` for each output."""

    def __init__(
        self,
        program: Program,
        layout: tuple[int, ...],
        plots: Sequence[Array] = (),
        threads: int | None = None,
    ) -> None:
        source = _source_of(program)
        self._source, self._function = source, machine_code(source.text)
        self._layout, self._size = layout, math.prod(layout)
        self._shape = (len(program.outputs), *layout)
        columns = layout[1] if len(layout) == 2 else _BLOCK
        rows = math.ceil(self._size / columns)
        in_order = self._size > _FITS_THE_CACHE and columns >= _LONG_ROW
        height = 1 if in_order else max(_BLOCK // columns, 1)
        self._blocks = math.ceil(rows / height)
        self._threads = max(min(threads or cores(), self._size // _SMALLEST_SHARE), 1)
        self._words = words = array.array("q", [0] * source.size)
        self._at = words.buffer_info()[0]
        # The table holds bare addresses, so every array in it is kept here.
        self._held: dict[int, Array] = {}
        self._states: dict[int, tuple[Array, int]] = {}
        words[table.SIZE], words[table.ROWS], words[table.COLUMNS] = self._size, rows, columns
        words[table.HEIGHT], words[table.BLOCKS] = height, self._blocks
        words[table.PLOTS] = len(plots)
        words[table.INFINITY] = int(np.float64(np.inf).view(np.int64))
        self._numbers = self._hold(table.NUMBERS, np.zeros(len(source.numbers)))
        self._totals = self._hold(table.TOTALS, np.zeros(program.counted * (len(plots) + 1)))
        self._hold(table.SUMS, np.zeros(self._blocks * program.counted))
        self._hold(table.PLOT_STARTS, np.cumsum([0, *map(len, plots)]), np.int64)
        self._hold(table.PLOT_POSITIONS, np.concatenate([[], *plots]), np.int64)
        self._fill_slots(program)

    def bind(self, values: Mapping[str, Any]) -> None:
        self._numbers[:] = [values[address] for _, address in self._source.numbers]
        for address, slot in self._per_patch:
            value = values[address]
            self._hold(
                slot, value if np.shape(value) == self._layout else np.full(self._layout, value)
            )

    def step(self, source: Array, target: Array, before: Array) -> list[float] | None:
        """Write the next state to `target`. Return its totals, or None if a check failed."""
        words, states = self._words, self._states
        words[table.SOURCE] = (states.get(id(source)) or self._admit(source))[1]
        words[table.TARGET] = (states.get(id(target)) or self._admit(target))[1]
        words[table.BEFORE] = (states.get(id(before)) or self._admit(before))[1]
        return self._totals.tolist() if self._run(1) else None

    def advance(
        self, state: Array, values: Mapping[str, Any], steps: int, history: Array | None = None
    ) -> int:
        self.bind(values)
        words, done = self._words, 0
        places = [self._address(state), self._address(self._other)]
        stretch = max(_LONGEST_CALL // self._size, 1) if self._threads == 1 else 1
        if history is not None:
            assert history.shape == (steps, len(self._totals)) and history.flags.c_contiguous
        words[table.STRIDE] = 0 if history is None else len(self._totals)
        totals = (self._totals if history is None else history).ctypes.data
        while done < steps:
            wanted = min(stretch, steps - done)
            words[table.SOURCE], words[table.TARGET] = places[done % 2], places[1 - done % 2]
            words[table.TOTALS] = totals + 8 * done * words[table.STRIDE]
            good = self._run(wanted)
            done += good
            if good < wanted:
                break
        words[table.TOTALS] = self._totals.ctypes.data
        if done % 2:
            np.copyto(state, self._other)
        return done

    @functools.cached_property
    def _other(self) -> Array:
        return np.empty(self._shape)

    def _run(self, steps: int) -> int:
        if self._threads == 1:
            return self._function(self._at, table.WHOLE_STEPS, 0, self._blocks, steps)
        bounds = [self._blocks * thread // self._threads for thread in range(self._threads + 1)]
        first, *others = itertools.pairwise(bounds)
        for part in range(self._source.passes):
            jobs = [_pool(os.getpid()).submit(self._share, part, *share) for share in others]
            try:
                good = self._share(part, *first)
            finally:
                wait(jobs)
            if not (good and all(job.result() for job in jobs)):
                return 0
        return self._function(self._at, table.CENSUS, 0, 0, 1)

    def _share(self, part: int, low: int, high: int) -> int:
        return self._function(self._at, part, low, high, 1)

    def _admit(self, state: Array) -> tuple[Array, int]:
        self._states[id(state)] = state, self._address(state)
        return self._states[id(state)]

    def _address(self, state: Array) -> int:
        assert state.shape == self._shape and state.dtype == float and state.flags.c_contiguous
        return state.ctypes.data

    def _hold(self, slot: int, values: Any, kind: Any = float) -> Array:
        self._held[slot] = np.ascontiguousarray(values, kind)
        self._words[slot] = self._held[slot].ctypes.data
        return self._held[slot]

    def _fill_slots(self, program: Program) -> None:
        self._per_patch: list[tuple[str, int]] = []
        for key, slot in self._source.slots.items():
            if isinstance(key, Node):
                require_memory(
                    8 * self._size, "A kernel's scratch space", "Use a smaller landscape."
                )
                self._hold(slot, np.empty(self._layout))
            elif isinstance(key, Stencil):
                offsets, shares = zip(*key.offsets(), strict=True)
                self._words[slot] = len(shares)
                self._hold(
                    slot + 1,
                    np.mod(offsets, self._layout) if key.edge == "periodic" else offsets,
                    np.int64,
                )
                self._hold(slot + 2, shares)
            elif isinstance(key, Links):
                self._hold(slot, key.matrix.indptr, np.int64)
                self._hold(slot + 1, key.matrix.indices, np.int64)
                self._hold(slot + 2, key.matrix.data)
            elif key[0] == "parameter":
                self._per_patch.append((key[1], slot))
            else:
                self._hold(slot, program.graph.fixed[key], bool if key[0] == "mask" else float)


def _source_of(program: Program) -> Source:
    """Written once for each program, however many threads have a kernel of it."""
    if "_source" not in vars(program):
        vars(program)["_source"] = Source(program)
    found: Source = vars(program)["_source"]
    return found


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a fork does not inherit threads."""
    return ThreadPoolExecutor(thread_name_prefix="ecosim")
