"""Calling a rule's formula, and making sense of what it returns."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ecosim.engine.locality import NotLocalError, OneOfMany, require_local
from ecosim.errors import ConfigurationError
from ecosim.landscapes.base import Landscape
from ecosim.landscapes.transfers import Transfer
from ecosim.rules.base import Rule
from ecosim.values import Array


def numeric_addresses(rule: Rule) -> list[str]:
    return [address for address, _, field, _ in rule._entries() if not field.convert]


def first_values(rule: Rule, values: Mapping[str, Any]) -> dict[str, float]:
    """The rule's parameters in the first patch, for trying it on made-up densities."""
    return {address: float(np.ravel(values[address])[0]) for address in numeric_addresses(rule)}


def unpack(rule: Rule, result: Any, ndim: int) -> list[Any]:
    """One value for each population that the rule changes."""
    wanted = len(rule._written)
    stacked = isinstance(result, np.ndarray) and (result.ndim > ndim or result.dtype == object)
    values = list(result) if isinstance(result, tuple | list) or stacked else [result]
    if any(value is None for value in values):
        raise ConfigurationError(
            f"{rule._title}: {rule._formula} returned None. It must return the next densities."
        )
    if len(values) != wanted:
        hint = " An array of values per patch must be a field of the rule." if stacked else ""
        raise ConfigurationError(
            f"{rule._title}: {rule._formula} returned {len(values)} value(s) for {wanted} "
            f"population(s). Return one for each of {', '.join(rule._written)}, in that order."
            f"{hint}"
        )
    return values


def call(
    rule: Rule,
    values: Mapping[str, Any],
    context: Any,
    densities: Sequence[Array],
    bound: Rule | None = None,
) -> list[Array]:
    """The rule's results on arrays of one shape. A formula for single numbers goes patch by patch.

    `bound` is the rule with `values` already in its fields, where the caller has it.
    """
    shape = densities[0].shape
    bound = bound or rule._with(values, checked=False)
    # A formula may change its arguments in place. Those of transfers are our own, and do not.
    given = densities if isinstance(context, Transfer) else [each.copy() for each in densities]
    try:
        result = bound._apply(context, *given)
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(error, ConfigurationError) or isinstance(context, Transfer):
            raise
        result = None
    if result is not None:
        return _as_densities(rule, result, shape)
    try:
        return list(_call_by_patch(rule, values, context, densities))
    except NotLocalError:
        raise LandscapeError(
            f"{rule._title}: {rule._formula} looks at other patches, but also needs single "
            "numbers, which densities and per-patch parameters are not. Write np.where for if, "
            "np.maximum for max, and NumPy's functions for those of math."
        ) from None


def _call_by_patch(
    rule: Rule, values: Mapping[str, Any], context: Any, densities: Sequence[Array]
) -> Array:
    shape = densities[0].shape
    local = {
        address: np.broadcast_to(values[address], shape)
        for address in numeric_addresses(rule)
        if np.ndim(values[address])
    }
    bound = rule._with(values, checked=False)
    many = densities[0].size > 1
    if local and many and not rule._draws:
        uniform = rule._with(first_values(rule, values), checked=False)
        require_local(
            lambda *given: _as_densities(rule, uniform._apply(context, *given), shape),
            len(densities),
            shape,
        )
    number: Any = OneOfMany if many else np.float64
    results = np.empty((len(rule._written), *shape))
    for index in np.ndindex(shape):
        here = bound
        if local:
            here = bound._with(
                {key: float(each[index]) for key, each in local.items()}, checked=False
            )
        try:
            given = (number(each[index]) for each in densities)
            result = unpack(rule, here._apply(context, *given), 0)
        except OverflowError:
            result = [np.inf] * len(results)
        results[(slice(None), *index)] = [_as_density(rule, each, ()) for each in result]
    return results


def rehearse(rule: Rule, values: Mapping[str, Any], landscape: Landscape) -> None:
    """Call the rule on a few patches, so that a wrong number of results is known before the run."""
    if rule._transfer(landscape) is not None:
        return
    shape = (3, 5) if len(landscape._layout) == 2 else (3,)
    few = first_values(rule, values)
    densities = [np.full(shape, 0.5) for _ in rule.populations]
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            call(rule, few, np.random.default_rng(0) if rule._draws else None, densities)
    except LandscapeError:
        pass  # It may hold arrays of the real landscape's shape.
    except ConfigurationError:
        raise
    except Exception:  # The same goes for any other failure; a real one recurs in the first step.
        pass


class LandscapeError(ConfigurationError):
    """A formula does not fit these patches, though it may fit others."""


def _as_densities(rule: Rule, result: Any, shape: tuple[int, ...]) -> list[Array]:
    return [_as_density(rule, each, shape) for each in unpack(rule, result, len(shape))]


def _as_density(rule: Rule, value: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise ConfigurationError(
            f"{rule._title}: {rule._formula} must return real numbers, not {value!r:.60}."
        )
    if array.shape != shape:
        if array.size != 1:
            raise LandscapeError(
                f"{rule._title}: {rule._formula} returned shape {array.shape} for patches of shape "
                f"{shape}. Return one density for each patch."
            )
        array = np.full(shape, array.item())
    return array.astype(float, copy=False)
