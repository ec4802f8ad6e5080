"""What users' code reads beside its arguments and fields: global variables, closures, generators.

A trace holds such values as constants, so it is right only while they stay as they are. Code whose
calls change them, as a counter or a generator does, cannot be traced at all. And a call that is no
step of a run must leave them as they were.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator

from ecosim.compiler.calling.generator_states import GeneratorStates
from ecosim.compiler.calling.inventory import Inventory, written_arrays
from ecosim.compiler.calling.watches import ArrayWatch


class CapturedVariables:
    """The outside values of some classes or functions, as they were when this was made."""

    def __init__(self, roots: Iterable[object], inventory: Inventory | None = None) -> None:
        self.roots = list(roots)
        self.inventory = inventory or Inventory(self.roots)
        # The newest inventory of the same roots, which is used again while nothing changes.
        self._latest = self.inventory
        #: Whether a trial call has been seen to take random numbers that no seed controls.
        self.has_drawn = False
        #: Whether a trial call has been seen to change a variable, as a counter or a log does.
        self.keeps_state = False

    @property
    def is_unseeded(self) -> bool:
        """Whether the code takes random numbers that the model's seed does not control."""
        return self.has_drawn or self.inventory.names_generator

    @property
    def may_draw(self) -> bool:
        """Whether two calls could get different values, from a generator or an iterator."""
        return self.has_drawn or self.inventory.may_draw

    @property
    def has_iterator(self) -> bool:
        """Whether the code reads an iterator. No trial may call it, as that cannot be undone."""
        return bool(self.inventory.iterators)

    def refreshed(self) -> CapturedVariables:
        """Return the same variables with their present values."""
        refreshed = CapturedVariables(self.roots, self._present_inventory())
        refreshed.has_drawn = self.has_drawn
        refreshed.keeps_state = self.keeps_state
        return refreshed

    def have_changed(self) -> bool:
        """Return whether a value is seen to have changed. An incomplete inventory may miss it."""
        return self.inventory.has_data and _is_out_of_date(self.inventory)

    def restore(self) -> None:
        """Put back the values that users' variables had when this was made."""
        for watch in self.inventory.watches:
            if watch.has_changed():
                watch.restore()

    def reaches_objects(self) -> bool:
        """Return whether the code may reach a model, an agent or another object that is opaque."""
        # A variable or a container may have been given such an object since.
        return self.inventory.has_objects or self._present_inventory().has_objects

    @contextlib.contextmanager
    def trial(self, *, keeps_draws: bool = False) -> Iterator[None]:
        """Surround calls that are no steps of a run, to notice their effects and undo them.

        With `keeps_draws`, the generators are put back only if a variable has changed too.
        """
        inventory = self._present_inventory()
        states = GeneratorStates(inventory.generators)
        try:
            yield
        finally:
            changed = [watch for watch in inventory.watches if watch.has_changed()]
            for watch in changed:
                watch.restore()
            self.keeps_state |= bool(changed)
            if changed or not keeps_draws:
                self.has_drawn |= states.restore()

    def watch_written_arrays(self, try_code: Callable[[], object], largest: int) -> None:
        """Watch from now on the large arrays that `try_code` changes, such as a map of seeds.

        Those with over `largest` entries are taken for data that is only read.
        """
        arrays = [array for array in self.inventory.unwatched_arrays if array.size <= largest]
        if not arrays:
            return
        watches = [ArrayWatch(array) for array in arrays]
        try_code()
        for array, watch in zip(arrays, watches, strict=True):
            if watch.has_changed():
                watch.restore()
                written_arrays[id(array)] = array
                self.keeps_state = True
        self.inventory = self._latest = Inventory(self.roots)

    def _present_inventory(self) -> Inventory:
        if _is_out_of_date(self._latest):
            self._latest = Inventory(self.roots)
        return self._latest


def _is_out_of_date(inventory: Inventory) -> bool:
    return any(watch.has_changed() for watch in (*inventory.watches, *inventory.library_watches))
