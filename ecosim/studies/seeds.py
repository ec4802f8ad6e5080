"""A seed and a generator for each run."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from ecosim.basics.values import Array

_FEW = 16


def seeds(entropy: int, count: int) -> list[int]:
    # With 48 bits a seed survives a spreadsheet.
    return list((np.random.SeedSequence(entropy).generate_state(count, np.uint64) >> 16).tolist())


def seed_array(entropy: int, count: int) -> Array:
    """Other seeds of that size, which take less time to make."""
    return np.random.default_rng(entropy).integers(2**48, size=count)


def generators(seeds: Sequence[int]) -> list[np.random.Generator]:
    """`default_rng(seed)` for each. Hashing all seeds at once saves most of its time."""
    if len(seeds) > _FEW:
        states = _states(np.array(seeds, np.uint64))
        if (states[0] == np.random.SeedSequence(seeds[0]).generate_state(4, np.uint64)).all():
            hashed: Any = map(_Hashed, seeds, states)
            return [np.random.Generator(np.random.PCG64(each)) for each in hashed]
    return list(map(np.random.default_rng, seeds))


class _Hashed(ISpawnableSeedSequence):
    """A seed sequence whose first state is known."""

    def __init__(self, seed: int, state: Array) -> None:
        self._seed, self._state = seed, state
        self._whole: Any = None

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        if n_words == 4 and dtype is np.uint64:
            return self._state
        return np.random.SeedSequence(self._seed).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        self._whole = self._whole or np.random.SeedSequence(self._seed)
        return self._whole.spawn(n_children)


def _states(seeds: Array) -> Array:
    """NumPy's SeedSequence, which is M. E. O'Neill's hash, on a column of 64-bit seeds."""

    def constants(first: int, factor: int) -> Iterator[tuple[int, int]]:
        return itertools.pairwise(first * pow(factor, n, 2**32) % 2**32 for n in itertools.count())

    def hashed(words: Array, keys: Iterator[tuple[int, int]]) -> Array:
        key, factor = next(keys)
        return folded((words ^ key) * factor)

    def folded(words: Array) -> Array:
        return words ^ (words >> 16)

    keys = constants(0x43B0D7E5, 0x931E8875)
    pool = [
        hashed(each.astype(np.uint32), keys) for each in (seeds, seeds >> 32, 0 * seeds, 0 * seeds)
    ]
    for source, target in itertools.permutations(range(4), 2):
        pool[target] = folded(pool[target] * 0xCA01F9DD - hashed(pool[source], keys) * 0x4973F715)
    keys = constants(0x8B51F9DD, 0x58F38DED)
    words = np.array([hashed(each, keys) for each in pool * 2], np.uint64).T
    return np.ascontiguousarray(words[:, ::2] | (words[:, 1::2] << 32))
