"""Whole individuals who choose among many destinations."""

from __future__ import annotations

import math

import numpy as np

from ecosim.basics.values import Array
from ecosim.parts.movement.routes import Links, Route, Stencil

# So many individuals, or pairs of a patch and a destination, are handled at once.
_CHUNK = 2**18
# Up to so many pairs of a patch and a destination are kept in a table.
_FEW_PAIRS = 4000
# Larger numbers are whole anyway, and move by their expected shares.
_COUNTABLE = 2.0**62
#: In the place of a destination that is no habitat.
_NOWHERE = -1


class Scatter:
    """A patch's leavers go one by one if they are fewer than its destinations, or else in groups.

    Those who head for no habitat are lost if the boundary is `absorbing`, and else stay at home.
    """

    def __init__(
        self, route: Route, stay: Array | None, habitat: Array | None, absorbing: bool
    ) -> None:
        self._habitat, self._absorbing = None if habitat is None else habitat.ravel(), absorbing
        self._choices = _Offsets(route) if isinstance(route, Stencil) else _Rows(route, stay)
        self._table = self._all_pairs(self._choices.size)

    def _all_pairs(self, size: int) -> tuple[Array, Array, Array] | None:
        """Each patch's homes, goals and shares, with the largest share last."""
        if self._habitat is not None or size * self._choices.most > _FEW_PAIRS:
            return None
        goals, shares = self._choices.all(np.arange(size))
        order = np.argsort(shares := np.broadcast_to(shares, goals.shape), axis=1)
        goals, shares = (np.take_along_axis(each, order, 1) for each in (goals, shares))
        homes = np.repeat(np.arange(size), goals.shape[1])
        return homes, goals.ravel(), shares / shares.sum(axis=1, keepdims=True)

    def __call__(
        self, rng: np.random.Generator, leavers: Array, appeal: Array, mean: Array, admitted: Array
    ) -> Array:
        """Where the leavers end up. `mean` is the mean `appeal` of each patch's destinations."""
        if self._table and 0 <= leavers.min() <= leavers.max() < 1e9 and (appeal == 1).all():
            # On a small landscape, one draw for all patches costs less than sorting them out.
            (homes, goals, shares), arrived = self._table, np.zeros(len(leavers) + 1)
            counts = rng.multinomial(leavers.astype(int), shares)
            self._arrive(rng, arrived, homes, goals, counts.ravel(), admitted)
            return arrived[:-1]
        usable = (leavers >= 0) & (leavers < np.inf) & (mean > 0) & (mean < np.inf)
        present = leavers != 0 if self._habitat is None else (leavers != 0) & self._habitat
        # The last place takes those who are lost.
        arrived = np.append(np.where(present & ~usable, np.nan, 0.0), 0.0)
        sources = np.flatnonzero(present & usable)
        best = np.fmax.reduce(appeal if self._habitat is None else appeal[self._habitat])
        # One who goes alone tries destinations until one appeals, which takes so many tries.
        tries = leavers[sources] * (best / mean[sources])
        alone = tries < self._choices.counts(sources)
        for some in _chunks(sources[alone], leavers[sources[alone]]):
            homes = np.repeat(some, leavers[some].astype(int))
            goals = self._one_by_one(rng, homes, appeal / best)
            self._arrive(rng, arrived, homes, goals, np.ones(len(homes), int), admitted)
        for some in _chunks(sources[~alone], np.full((~alone).sum(), self._choices.most)):
            goals, shares = self._choices.all(some)
            goals, homes = self._within(goals), np.broadcast_to(some[:, None], goals.shape)
            shares = shares * appeal[np.where(goals == _NOWHERE, homes, goals)]
            counts = _shared_out(rng, leavers[some], shares / shares.sum(axis=1, keepdims=True))
            taken = counts > 0
            self._arrive(rng, arrived, homes[taken], goals[taken], counts[taken], admitted)
        return arrived[:-1]

    def _one_by_one(self, rng: np.random.Generator, homes: Array, appeal: Array) -> Array:
        goals, undecided = np.empty(len(homes), int), np.arange(len(homes))
        while len(undecided):
            own = homes[undecided]
            tried = goals[undecided] = self._within(self._choices.one(own, rng.random(len(own))))
            chance = appeal[np.where(tried == _NOWHERE, own, tried)]
            undecided = undecided[rng.random(len(own)) >= chance if chance.min() < 1 else []]
        return goals

    def _within(self, goals: Array) -> Array:
        return goals if self._habitat is None else np.where(self._habitat[goals], goals, _NOWHERE)

    def _arrive(
        self,
        rng: np.random.Generator,
        arrived: Array,
        homes: Array,
        goals: Array,
        counts: Array,
        admitted: Array,
    ) -> None:
        beyond = goals == _NOWHERE
        chance = admitted[np.where(beyond, homes, goals)]
        if (chance < 1).any():
            entering = _shared_out(rng, counts, np.stack([chance, 1 - chance], 1))[:, 0]
            np.add.at(arrived, homes, 1.0 * (counts - entering))
            counts = entering
        np.add.at(
            arrived, goals if self._absorbing else np.where(beyond, homes, goals), 1.0 * counts
        )


def _shared_out(rng: np.random.Generator, counts: Array, shares: Array) -> Array:
    # NumPy gives the last share whatever rounding has left, so that should be the largest.
    rows, largest = np.arange(len(shares)), shares.argmax(axis=1)

    def exchanged(table: Array) -> Array:
        table[rows, largest], table[:, -1] = table[:, -1].copy(), table[rows, largest]
        return table

    countable = counts < _COUNTABLE
    drawn = rng.multinomial(np.where(countable, counts, 0).astype(int), exchanged(shares.copy()))
    drawn = exchanged(drawn)
    return (
        drawn if countable.all() else np.where(countable[:, None], drawn, shares * counts[:, None])
    )


def _chunks(sources: Array, costs: Array) -> list[Array]:
    ends = np.flatnonzero(np.diff(np.cumsum(costs) // _CHUNK)) + 1
    return [each for each in np.split(sources, ends) if len(each)]


class _Offsets:
    """The destinations of a stencil."""

    def __init__(self, route: Stencil) -> None:
        self._route, weights = route, route.weights
        offsets, shares = np.argwhere(weights) - np.array(weights.shape) // 2, weights[weights > 0]
        if not route.periodic:
            # The stencil lacks the moves that are longer than the lattice.
            offsets = np.append(offsets, [route.shape], axis=0)
            shares = np.append(shares, max(1 - shares.sum(), 0))
        self._offsets, self._shares, self.most = offsets.T, shares, len(shares)
        self._ends, self.size = np.cumsum(shares) / shares.sum(), math.prod(route.shape)

    def counts(self, sources: Array) -> int:
        return self.most

    def one(self, sources: Array, levels: Array) -> Array:
        choice = np.minimum(np.searchsorted(self._ends, levels, "right"), self.most - 1)
        return self._moved(sources, *self._offsets[:, choice])

    def all(self, sources: Array) -> tuple[Array, Array]:
        return self._moved(sources[:, None], *self._offsets), self._shares

    def _moved(self, sources: Array, down: Array, across: Array) -> Array:
        rows, columns = self._route.shape
        row, column = sources // columns + down, sources % columns + across
        if self._route.periodic:
            return np.asarray(row % rows * columns + column % columns)
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        return np.where(inside, row * columns + column, _NOWHERE)


class _Rows:
    """The destinations of links, home among them."""

    def __init__(self, route: Route, stay: Array | None) -> None:
        from scipy import sparse

        assert isinstance(route, Links)
        matrix = route.matrix.T if stay is None else route.matrix.T + sparse.diags_array(stay)
        matrix = matrix.tocsr()
        matrix.eliminate_zeros()
        self._starts, self._goals, self._shares = matrix.indptr, matrix.indices, matrix.data
        self._ends = np.append(0, np.cumsum(self._shares))
        self.most, self.size = int(np.diff(self._starts).max()), matrix.shape[0]

    def counts(self, sources: Array) -> Array:
        return np.asarray(self._starts[sources + 1] - self._starts[sources])

    def one(self, sources: Array, levels: Array) -> Array:
        first, end = self._starts[sources], self._starts[sources + 1]
        low, high = self._ends[first], self._ends[end]
        links = np.searchsorted(self._ends, low + levels * (high - low), "right") - 1
        return np.asarray(self._goals[np.clip(links, first, end - 1)])

    def all(self, sources: Array) -> tuple[Array, Array]:
        counts = self.counts(sources)[:, None]
        ranks = np.arange(counts.max())
        links = self._starts[sources, None] + np.minimum(ranks, counts - 1)
        return self._goals[links], np.where(ranks < counts, self._shares[links], 0.0)
