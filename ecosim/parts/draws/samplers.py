"""Draws on arrays. Each is a function of its arguments alone, and has a twin in machine code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.parts.draws.rejection import LARGE_MEAN, Proposal, binomial_proposal, poisson_proposal

#: The increment and the (shift, multiplier) pairs of SplitMix64 (Steele, Lea and Flood 2014).
INCREMENT = 0x9E3779B97F4A7C15
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
#: The bits of 1.0.
ONE = 1023 << 52
#: Rounding can keep a sum of probabilities under 1. Its terms end here.
NEGLIGIBLE = 1e-30
#: It is all but impossible to be rejected so often.
MOST_TRIES = 100


def uniform(key: Any, counter: Any) -> Array:
    """The number at a whole `counter` under 2⁵² in the stream of a `key`. It is never 0 or 1."""
    with np.errstate(over="ignore"):
        bits = np.asarray(key, float).view(np.uint64)
        bits = bits + (np.asarray(counter, float) + 2.0**52).view(np.uint64) * np.uint64(INCREMENT)
        for shift, factor in MIXING:
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        bits = (bits ^ (bits >> np.uint64(31))) >> np.uint64(12)
    return np.asarray(bits | np.uint64(ONE)).view(float) - (1 - 2.0**-53)


def normal(u: Any) -> Array:
    """A standard normal number for each uniform one, by the method of Box and Muller."""
    return np.asarray(np.sqrt(-2 * np.log(u)) * np.sin(np.pi * (uniform(u, 0) - 0.5)))


def poisson(mean: Any, u: Any) -> Array:
    """For a small mean it is the quantile at `u`. A mean that is negative or infinite stays."""
    mean, u = np.broadcast_arrays(np.asarray(mean, float), u)
    drawn = mean.copy()
    if (small := (mean > 0) & (mean < LARGE_MEAN)).any():
        some = mean[small]
        drawn[small] = _inverted(u[small], np.exp(-some), some, np.zeros(len(some)))
    if (large := (mean >= LARGE_MEAN) & (mean < np.inf)).any():
        drawn[large] = _rejected(poisson_proposal, u[large], mean[large])
    return drawn


def binomial(n: Any, p: Any, u: Any) -> Array:
    """For a whole `n`, and `p` from 0 to 1."""
    n, p, u = np.broadcast_arrays(np.asarray(n, float), p, u)
    flipped = p > 0.5
    rare = np.where(flipped, 1 - p, p)
    mean = n * rare
    drawn = np.array(mean)
    if (small := (mean > 0) & (mean < LARGE_MEAN)).any():
        size, chance = n[small], rare[small]
        odds, first = chance / (1 - chance), np.exp(size * np.log1p(-chance))
        found = _inverted(np.where(flipped, 1 - u, u)[small], first, (size + 1) * odds, odds)
        drawn[small] = np.minimum(found, size)
    if (large := (mean >= LARGE_MEAN) & (mean < np.inf)).any():
        drawn[large] = _rejected(binomial_proposal, u[large], n[large], rare[large])
    return np.where(flipped, n - drawn, drawn)


def _inverted(u: Array, term: Array, a: Array, b: Array) -> Array:
    """The quantile, where the probability of k is that of k - 1 times a/k - b."""
    found, at, rest, count = np.zeros(len(u)), np.arange(len(u)), u - term, 0
    while len(going := np.flatnonzero((rest > 0) & (term > NEGLIGIBLE))):
        if 2 * len(going) < len(at):
            at, rest, term, a, b = (each[going] for each in (at, rest, term, a, b))
            going = np.arange(len(at))
        count += 1
        found[at[going]] = count
        term = term * (a * (1 / count) - b)
        rest = rest - term
    return found


def _rejected(proposal: Callable[..., Proposal], u: Array, *args: Array) -> Array:
    found, at = np.empty(len(u)), np.arange(len(u))
    for attempt in range(MOST_TRIES):
        with np.errstate(all="ignore"):
            propose, key = proposal(np, *(each[at] for each in args)), u[at]
            found[at], accepted = propose(uniform(key, 2 * attempt), uniform(key, 2 * attempt + 1))
        if not len(at := at[~accepted]):
            break
    return found


SAMPLERS: dict[str, Callable[..., Array]] = {
    each.__name__: each for each in (uniform, normal, poisson, binomial)
}


def generator(key: float) -> np.random.Generator:
    """For draws that no single patch can make by itself."""
    return np.random.Generator(np.random.SFC64(int(key * 2**53)))
