"""Refusing a user's function that does not take the arguments with which it will be called."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence

from ecosim.basics.errors import ConfigurationError


def require_arguments(what: str, function: Callable[..., object], names: Sequence[str]) -> None:
    """Refuse a function that cannot be called with one value for each of these `names`.

    `what` names the function as the user knows it, and begins the message.
    """
    try:
        # A decorator may supply some arguments of the function that it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some functions that are written in C have no signature.
        return
    try:
        signature.bind(*names)
    except TypeError:
        listed = ", ".join(names)
        raise ConfigurationError(
            f"{what} must take ({listed}), but takes ({', '.join(signature.parameters)}). "
            f"Write it as lambda {listed}: ..."
        ) from None
