"""The densities of a model, changed one whole generation at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.basics.values import Array


class State:
    """`now[row]` holds one variable in all patches.

    Between `begin` and `commit`, `before` keeps the last good densities. A stage either edits
    `writable()`, or fills `spare()` and hands it to `replace`, which spares a copy. Once `pin` has
    been called `now` stays the same array, so that views on it stay live.
    """

    def __init__(self, now: Array) -> None:
        self.now = now
        self.step = 0
        #: The census of `now`, where the stage that wrote it has taken one.
        self.totals: list[float] | None = None
        self._pinned = False
        self._undo: tuple[int, Array] | None = None
        self._buffers = [now]

    @property
    def before(self) -> Array:
        return self.now if self._undo is None else self._undo[1]

    @property
    def in_step(self) -> bool:
        return self._undo is not None

    def begin(self) -> None:
        before = self.now
        if self._pinned:
            before = self.spare()
            np.copyto(before, self.now)
        self._undo = (self.step, before)

    def commit(self) -> None:
        self.step += 1
        self.totals = None
        self._undo = None

    def roll_back(self) -> None:
        if self._undo is not None:
            self.step, before = self._undo
            self.replace(before)
            self._undo = None

    def spare(self) -> Array:
        before = self.before
        for buffer in self._buffers:
            if buffer is not self.now and buffer is not before:
                return buffer
        self._buffers.append(np.empty_like(self.now))
        return self._buffers[-1]

    def replace(self, new: Array, totals: list[float] | None = None) -> None:
        if not self._pinned:
            self.now = new
        elif new is not self.now:
            np.copyto(self.now, new)
        self.totals = totals

    def writable(self) -> Array:
        self.totals = None
        if self._undo is not None and self._undo[1] is self.now:
            copy = self.spare()
            np.copyto(copy, self.now)
            self.now = copy
        return self.now

    def pin(self) -> Array:
        self.writable()
        self._pinned = True
        return self.now

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffers": [self.now]}
