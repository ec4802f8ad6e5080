"""The densities of a model, changed one whole generation at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.basics.values import Array


class State:
    """`now[row]` holds one variable in all patches.

    Between `begin` and `commit`, the last good densities can be brought back. A stage can `write`
    single values, edit `writable()`, or fill `spare()` and hand it to `replace`, which spares a
    copy. Once `pin` has been called `now` stays the same array, so that views on it stay live.
    """

    def __init__(self, now: Array) -> None:
        self._undo: tuple[int, Array] | None = None
        self._take(now)
        self.step = 0
        #: The census of `now`, where the stage that wrote it has taken one.
        self.totals: list[float] | None = None
        self._pinned = False
        self._buffers = [now]
        self._forget_edits()

    @property
    def may_be_wrong(self) -> bool:
        """Whether `now` may hold a value that nothing has checked."""
        return self._pinned or self.unchecked

    @property
    def before(self) -> Array:
        return self.now if self._undo is None else self._undo[1]

    @property
    def in_step(self) -> bool:
        return self._undo is not None

    def begin(self, *, has_lags: bool) -> None:
        """Lags are taken from `before`, which must then not be edited."""
        before, self._has_lags = self.now, has_lags
        if self._pinned:
            before = self.spare()
            np.copyto(before, self.now)
        self._undo, self.is_shared = (self.step, before), before is self.now

    def commit(self) -> None:
        self.step += 1
        self.totals = None
        self._undo, self.is_shared = None, False
        self._edits.clear()

    def roll_back(self) -> None:
        if self._undo is not None:
            self.step, before = self._undo
            for index, old in reversed(self._edits):
                before.flat[index] = old
            self.replace(before)
            self._undo, self.is_shared = None, False
            self._forget_edits()

    def spare(self) -> Array:
        before = self.before
        for buffer in self._buffers:
            if buffer is not self.now and buffer is not before:
                return buffer
        self._buffers.append(np.empty_like(self.now))
        return self._buffers[-1]

    def replace(self, new: Array, totals: list[float] | None = None) -> None:
        if not self._pinned:
            self._take(new)
        elif new is not self.now:
            np.copyto(self.now, new)
        self.totals = totals

    def writable(self) -> Array:
        self.totals = None
        if self.is_shared:
            copy = self.spare()
            np.copyto(copy, self.now)
            self._take(copy)
        return self.now

    def write(self, index: int, value: float) -> None:
        """Change `flat[index]`, at a cost that does not depend on the number of patches."""
        if self.is_shared:
            self._prepare_edit(index, self.flat[index])
        self.flat[index] = value
        self.totals = None

    def write_many(self, indices: Array, values: Any) -> None:
        if self.is_shared:
            self._prepare_edit(indices, self.now.take(indices))
        self.now.put(indices, values)
        self.totals = None

    def restart(self, now: Array) -> None:
        """With other variables."""
        self._take(now)
        self._buffers, self._pinned = [now], False

    def pin(self) -> Array:
        self.writable()
        self._pinned = True
        return self.now

    def _prepare_edit(self, index: Any, old: Any) -> None:
        if self._has_lags:
            self.writable()
        else:
            self._edits.append((index, old))

    def _take(self, now: Array) -> None:
        self.now = now
        #: Whether `now` is also what a failed step would go back to.
        self.is_shared = self._undo is not None and self._undo[1] is now
        #: `now` in one row, whose items are Python's floats.
        self.flat: Any = now.ravel().data

    def _forget_edits(self) -> None:
        self._has_lags = False
        #: What has been overwritten in `before` during this step.
        self._edits: list[tuple[Any, Any]] = []
        #: Whether a value has been written that its population may not allow.
        self.unchecked = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffers": [self.now], "flat": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._forget_edits()
        vars(self).update(state)
        self._take(self.now)
