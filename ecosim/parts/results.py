"""Making sense of what a rule's formula returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.parts.rules.base import Rule


class ShapeError(ConfigurationError):
    """A formula does not fit these patches, though it may fit others."""


def unpack(rule: Rule, result: Any, ndim: int) -> list[Any]:
    """One value for each population that the rule changes."""
    wanted = len(rule._written)
    stacked = isinstance(result, np.ndarray) and result.ndim > ndim
    values = list(result) if isinstance(result, tuple | list) or stacked else [result]
    if any(value is None for value in values):
        raise ConfigurationError(
            f"{rule._title}: {rule._formula} returned None. It must return the next densities."
        )
    if len(values) != wanted:
        hint = " An array of values per patch must be a field of the rule." if stacked else ""
        hint += "".join(
            f' "{each}" counts agents, so return nothing for it.' for each in rule._only_read
        )
        raise (ShapeError if stacked and ndim == 0 else ConfigurationError)(
            f"{rule._title}: {rule._formula} returned {len(values)} value(s) for {wanted} "
            f"population(s). Return one for each of {', '.join(rule._written)}, in that order."
            f"{hint}"
        )
    return values


def as_densities(rule: Rule, result: Any, shape: tuple[int, ...]) -> list[Array]:
    return [_as_density(rule, each, shape) for each in unpack(rule, result, len(shape))]


def _as_density(rule: Rule, value: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise ConfigurationError(
            f"{rule._title}: {rule._formula} must return real numbers, not {value!r:.60}."
        )
    if array.shape != shape:
        if array.size != 1:
            raise ShapeError(
                f"{rule._title}: {rule._formula} returned shape {array.shape} for patches of shape "
                f"{shape}. Return one density for each patch."
            )
        array = np.full(shape, array.item())
    return array.astype(float, copy=False)
