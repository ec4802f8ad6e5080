"""The one parameter of a diagram, as users give it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from ecosim.basics.errors import ConfigurationError

ValuesT = TypeVar("ValuesT")


def parameter_with_values(
    caller: str, parameter: str | Mapping[str, ValuesT], values: ValuesT | None, example: str
) -> tuple[str, ValuesT]:
    """Return the address and its values, from two arguments or from a dict with one entry."""
    if isinstance(parameter, Mapping):
        if len(parameter) == 1 and values is None:
            return next(iter(parameter.items()))
    elif values is not None:
        return parameter, values
    raise ConfigurationError(
        f'{caller} varies one parameter, as in {caller}(model, "rate", {example}). For two, use '
        "stability_region or boundary."
    )
