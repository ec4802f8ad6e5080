"""The draws of `parts/draws/samplers.py` on whole vectors. No lane depends on the others."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from ecosim.compiler.native import elementary
from ecosim.compiler.native.writer import REAL, Value, Writer, vector
from ecosim.parts.draws import samplers
from ecosim.parts.draws.rejection import LARGE_MEAN, Proposal, binomial_proposal, poisson_proposal

_MATH = SimpleNamespace(
    log=elementary.FUNCTIONS["log"],
    log1p=elementary.FUNCTIONS["log1p"],
    sqrt=lambda x: x.intrinsic("sqrt"),
    floor=lambda x: x.intrinsic("floor"),
    fabs=lambda x: x.intrinsic("fabs"),
)


def definition(name: str, width: int) -> str:
    """The function `@vector_<name>` as text."""
    kind, function = vector(REAL, width), FUNCTIONS[name]
    writer = Writer(f"vector_{name}", kind, [kind] * function.__code__.co_argcount)
    writer.give(function(*writer.arguments))
    return writer.text("alwaysinline" if name in ("uniform", "normal") else "noinline")


def _uniform(key: Value, counter: Any) -> Value:
    bits = key.flipped() + (key.like(counter) + 2.0**52).flipped() * _signed(samplers.INCREMENT)
    for shift, factor in samplers.MIXING:
        bits = (bits ^ (bits >> shift)) * _signed(factor)
    return (((bits ^ (bits >> 31)) >> 12) | samplers.ONE).flipped() - (1 - 2.0**-53)


def _signed(word: int) -> int:
    return word - 2**64 * (word >= 2**63)


def _normal(u: Value) -> Value:
    radius = (elementary.ordinary_log(u) * -2.0).intrinsic("sqrt")
    return radius * elementary.small_sine((_uniform(u, 0) - 0.5) * math.pi)


def _poisson(mean: Value, u: Value) -> Value:
    def small(wanted: Value) -> Value:
        return _inverted(wanted, u, elementary.moderate_exp(-mean), mean, mean.like(0))

    return _by_mean(mean, u, small, lambda: poisson_proposal(_MATH, mean))


def _binomial(n: Value, p: Value, u: Value) -> Value:
    flipped = p > 0.5
    rare = flipped.select(1.0 - p, p)

    def small(wanted: Value) -> Value:
        odds, first = rare / (1.0 - rare), elementary.moderate_exp(n * _MATH.log1p(-rare))
        level = flipped.select(1.0 - u, u)
        return _inverted(wanted, level, first, (n + 1.0) * odds, odds).at_most(n)

    drawn = _by_mean(n * rare, u, small, lambda: binomial_proposal(_MATH, n, rare))
    return flipped.select(n - drawn, drawn)


def _by_mean(
    mean: Value, u: Value, small: Callable[[Value], Value], proposal: Callable[[], Proposal]
) -> Value:
    w = mean.writer
    drawn, wanted = w.variable(mean), (mean > 0.0) & (mean < LARGE_MEAN)
    with w.when(wanted.any()):
        drawn.set(wanted.select(small(wanted), mean))
    large = (mean >= LARGE_MEAN) & (mean < math.inf)
    with w.when(large.any()):
        propose, waiting, counter = proposal(), w.variable(large), w.variable(mean.like(0))
        with w.forever() as leave_if:
            at, before = counter.get(), waiting.get()
            count, accepted = propose(_uniform(u, at), _uniform(u, at + 1.0))
            drawn.set(before.select(count, drawn.get()))
            waiting.set(before & ~accepted & (at < 2.0 * (samplers.MOST_TRIES - 1)))
            counter.set(at + 2.0)
            leave_if(~waiting.get().any())
    return drawn.get()


def _inverted(wanted: Value, u: Value, first: Value, a: Value, b: Value) -> Value:
    w = u.writer
    found, term, count = w.variable(u.like(0)), w.variable(first), w.variable(w.constant(REAL, 0))
    rest, width = w.variable(wanted.select(u - first, 0.0)), u.width
    still = w.variable(wanted)
    with w.forever() as leave_if:
        going = still.get() & (rest.get() > 0.0) & (term.get() > samplers.NEGLIGIBLE)
        leave_if(~going.any())
        still.set(going)
        count.set(count.get() + 1.0)
        found.set(going.select(count.get().splat(width), found.get()))
        term.set(term.get() * (a * (1.0 / count.get()).splat(width) - b))
        rest.set(rest.get() - term.get())
    return found.get()


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "uniform": _uniform,
    "normal": _normal,
    "poisson": _poisson,
    "binomial": _binomial,
}
