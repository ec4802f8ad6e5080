"""The compiled engine."""

from __future__ import annotations

import array
import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ecosim.basics.machine import cores, require_memory
from ecosim.basics.values import Array
from ecosim.compiler.calls import Host
from ecosim.compiler.graph import PATCH, RUN, Node, Reduction
from ecosim.compiler.native import entry, gathering, table
from ecosim.compiler.native.cache import machine_code
from ecosim.compiler.native.processor import processor
from ecosim.compiler.native.source import Source
from ecosim.compiler.program import Program
from ecosim.stepper.plan import Segment
from ecosim.stepper.runs import Runs

_BLOCK = 512
# A thread for fewer patches would cost more than it gains.
_SMALLEST_SHARE = 32_768
_TASKS_PER_THREAD = 8


class Compiled:
    """A segment as machine code, with the methods of `OnArrays`.

    Its lanes are the patches of one run, or else the runs of a model of one patch.
    """

    def __init__(self, segment: Segment, program: Program, lanes: int, threads: int | None) -> None:
        self._segment, self._lanes, self._by_run = segment, lanes, program.graph.patches == 1
        self._axes = RUN if self._by_run else PATCH
        width = processor().width if lanes >= processor().width else 1
        if width not in segment.prepared:
            segment.prepared[width] = self._write(program, width)
        source = self._source = segment.prepared[width]
        self._function = machine_code(source.text, source.functions, width)
        self._blocks = max(lanes // _BLOCK, 1)
        self._threads = max(min(threads or cores(), lanes // _SMALLEST_SHARE), 1)
        self._words = words = array.array("q", [0] * source.size)
        self._at = words.buffer_info()[0]
        # The table holds bare addresses, so every array in it is kept here.
        self._held: dict[Hashable, Any] = {}
        self._banks: dict[int, tuple[Array, int]] = {}
        self._slots = [(node, source.slots[node]) for node in segment.given if node in source.slots]
        self._own: dict[Node, Array] = {}
        routes = [key for key in source.slots if not isinstance(key, Node | Reduction)]
        room = max((gathering.room(route, 2 * _BLOCK) for route in routes), default=0)
        words[table.LANES], words[table.BLOCK], words[table.BLOCKS] = lanes, _BLOCK, self._blocks
        words[table.ROOM] = room
        self._scratch = np.zeros((self._threads, room * source.moves + 8))
        self._rooms = [-(-row.ctypes.data // 64) * 64 for row in self._scratch]
        self._hold(table.PARTIALS, np.zeros(self._blocks * len(source.reductions)))
        self._hold(table.REDUCED, np.zeros(len(source.reductions)))
        self._flags = self._hold(table.FLAGS, np.zeros(lanes if self._by_run else 1))
        self._unrecorded = np.zeros((1, len(program.observed), len(self._flags)))
        self._fill_slots()

    def compute(self, values: dict[Node, Any], runs: Runs, host: Host) -> Array | None:
        self._bind(values, runs)
        values.update(self._own)
        return None if self._run(1) else self._failing()

    def finish(
        self, values: dict[Node, Any], runs: Runs, host: Host, record: Array
    ) -> Array | None:
        self._words[table.RECORD] = self._address(record)
        return self.compute(values, runs, host)

    def repeat(
        self,
        values: dict[Node, Any],
        fed: Mapping[Node, Array],
        runs: Runs,
        host: Host,
        steps: int,
        record: Array | None,
    ) -> int:
        words = self._words
        self._bind(values, runs)
        words[table.RECORD] = (
            self._address(self._unrecorded) if record is None else record.ctypes.data
        )
        words[table.STRIDE] = 0 if record is None else self._unrecorded.size
        for node, course in fed.items():
            if slot := self._source.slots.get(node):
                words[slot], words[slot + 1] = course.ctypes.data, course.strides[0]
                self._held[slot] = course
        done = self._run(steps)
        if done % 2:
            runs.exchange()
        return done

    def _write(self, program: Program, width: int) -> Source:
        segment, places = self._segment, list[Any]()
        if segment.is_last:
            banks = table.NEXT_STATE, table.NEXT_MEMORY, table.RECORD
            for bank, nodes in zip(
                banks, (program.state, program.memory, program.observed), strict=True
            ):
                places += [(bank, row) for row in range(len(nodes))]
        outputs = list(itertools.zip_longest(segment.results, places))
        return Source(segment.given, outputs, segment.checks, self._axes, width, flags=self._by_run)

    def _fill_slots(self) -> None:
        given = set(self._segment.given)
        starts = np.append(np.arange(self._blocks) * _BLOCK, self._lanes)
        for key, slot in self._source.slots.items():
            if isinstance(key, Reduction):
                self._hold(slot, np.append(len(key.positions), key.positions))  # type: ignore[arg-type]
            elif not isinstance(key, Node):
                entries = [
                    e if isinstance(e, int) else np.ascontiguousarray(e)
                    for e in gathering.table(key, starts)
                ]  # type: ignore[arg-type]
                self._held[key] = entries
                self._hold(
                    slot,
                    np.array(
                        [e if isinstance(e, int) else e.ctypes.data for e in entries], np.int64
                    ),
                )
            elif key not in given:
                length = self._lanes if self._axes <= key.axes else 1
                require_memory(8 * length, "Scratch space", "Use a smaller landscape.")
                shape = (length, 1) if self._by_run else (1, length)
                self._own[key] = self._hold(slot, np.empty(shape, bool if key.boolean else float))

    def _bind(self, values: Mapping[Node, Any], runs: Runs) -> None:
        words, held, address = self._words, self._held, self._address
        for node, slot in self._slots:
            if (value := values[node]) is not held.get(slot):
                stored = np.ascontiguousarray(value, bool if node.boolean else float)
                if stored.size != (length := self._lanes if self._axes <= node.axes else 1):
                    stored = np.full(length, stored.item())
                held[slot], held[-slot] = value, stored
                words[slot], words[slot + 1] = stored.ctypes.data, 0
        words[table.STATE], words[table.NEXT_STATE] = address(runs.state), address(runs.spare)
        words[table.TRAIL] = 0 if runs.trail is None else runs.state.size
        if runs.before is not None:
            words[table.BEFORE] = address(runs.before)
        if len(runs.spare_memory):
            words[table.MEMORY] = address(runs.memory)
            words[table.NEXT_MEMORY] = address(runs.spare_memory)

    def _run(self, steps: int) -> int:
        """Returns the number of steps before the first that fails."""
        function, at, rooms = self._function, self._at, self._rooms
        if self._threads == 1:
            return function(at, rooms[0], steps, 1, 0, 0)
        shared = np.zeros(8, np.int64)
        shared[entry.FAILED] = steps
        job = steps, _TASKS_PER_THREAD * self._threads, shared.ctypes.data, _give_way()
        helpers: list[Any] = []
        try:
            helpers.extend(
                _pool(os.getpid()).submit(function, at, room, *job) for room in rooms[1:]
            )
            function(at, rooms[0], *job)
        finally:
            wait([helper for helper in helpers if not helper.cancel()])
        return int(shared[entry.FAILED])

    def _failing(self) -> Array:
        return self._flags != 0 if self._by_run else np.ones(1, bool)

    def _address(self, values: Any) -> int:
        """Looking it up is faster than asking NumPy."""
        if (known := self._banks.get(id(values))) is None:
            assert values.dtype == float and values.flags.c_contiguous
            if len(self._banks) > 8:
                self._banks.clear()
            known = self._banks[id(values)] = values, values.ctypes.data
        return known[1]

    def _hold(self, slot: int, values: Array) -> Array:
        self._held[slot], self._words[slot] = values, values.ctypes.data
        return values


@functools.cache
def _give_way() -> int:
    """The address of the system's function by which a waiting thread lets others run."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a fork does not inherit threads."""
    return ThreadPoolExecutor(thread_name_prefix="ecosim")
