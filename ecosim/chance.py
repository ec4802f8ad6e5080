"""Draws for your own rules.

In a model with `demographic_noise=True` they give whole individuals, drawn in each patch by itself.
Everywhere else they give their means, so the same rule can be analyzed and fitted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecosim.parts.draws.luck import present

__all__ = ["binomial", "multinomial", "poisson"]


def binomial(n: Any, p: Any) -> Any:
    """How many of `n` individuals meet a fate that has the probability `p`. Its mean is n p."""
    return _each(lambda n, p: multinomial(n, [p])[0], n, p)


def poisson(mean: Any) -> Any:
    """A number of births, or of other independent events, with this `mean`."""
    return _each(present.get().poisson, mean)


def multinomial(n: Any, shares: Sequence[Any]) -> tuple[Any, ...]:
    """Share out `n` individuals among fates, and return the number that meets each.

    `shares` has the probability of each fate. They may add up to less than 1. The individuals that
    are left over, such as the dead, are not returned.
    """
    luck = present.get()
    return tuple(luck.multinomial(luck.whole(n), list(shares)))


def _each(draw: Callable[..., Any], *args: Any) -> Any:
    """A list of stages is drawn stage by stage."""
    stacks = [each for each in args if _is_stack(each)]
    if not stacks:
        return draw(*args)
    shape = (len(stacks[0]),)
    listed = (_is_stack(each) or getattr(each, "shape", None) == shape for each in args)
    columns = (each if many else [each] * shape[0] for each, many in zip(args, listed, strict=True))
    return np.array([_each(draw, *row) for row in zip(*columns, strict=True)])


def _is_stack(value: Any) -> bool:
    boxed = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    return boxed or isinstance(value, list | tuple)
