"""Choosing the runs that go on, in proportion to their weights."""

from __future__ import annotations

import contextlib

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.native import resampling


def resample(
    logs: Array, rng: np.random.Generator, *, compiled: bool
) -> tuple[Array, Array, Array]:
    """Systematic resampling within each row of log weights, where NaN counts as no weight.

    Returns the ancestors' places in the flattened array, and for each row the logarithm of its mean
    weight and its effective number of particles.
    """
    (blocks, size), tops = logs.shape, np.fmax.reduce(logs, axis=1)
    facts = np.column_stack([np.where(tops > -np.inf, tops, 0), rng.random(blocks)])
    tops, ancestors = facts[:, 0].copy(), None
    if compiled and size >= resampling.WIDTH:
        with contextlib.suppress(Exception):
            function, logs = resampling.resampler(), np.ascontiguousarray(logs, float)
            arrays = logs, np.empty(size), np.empty(logs.size + 1, np.int64), facts
            function(*(each.ctypes.data for each in arrays), blocks, size)
            ancestors = arrays[2][:-1]
    with np.errstate(all="ignore"):
        if ancestors is None:
            weights = np.nan_to_num(np.exp(logs - tops[:, None]))
            sums = np.cumsum(weights, axis=1)
            ends = np.minimum(
                np.nan_to_num(sums * (size / sums[:, -1:])) + facts[:, 1:], size
            ).astype(int)
            ends[:, -1] = size
            ancestors = np.repeat(np.arange(logs.size), np.diff(ends, prepend=0).ravel())
            facts = np.column_stack([sums[:, -1], (weights**2).sum(axis=1)])
        total, squares = facts.T
        return ancestors, tops + np.log(total / size), np.nan_to_num(total**2 / squares)
