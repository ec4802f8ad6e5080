"""Refusing a user's function that takes the wrong arguments, or gives the wrong kind of answer."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence

from ecosim.basics.errors import ConfigurationError


def require_arguments(
    what: str, function: Callable[..., object], names: Sequence[str], method: str | None = None
) -> None:
    """Refuse a function that cannot be called with one value for each of these `names`.

    `what` names the function as the user knows it, and begins the message. If it is a bound
    method, give that `method`'s name.
    """
    listed = ", ".join(names)
    example = f"def {method}(self, {listed})" if method else f"lambda {listed}"
    if not callable(function):
        raise ConfigurationError(f"{what} must be a function, not {function!r:.60}.")
    try:
        # A decorator may supply some arguments of the function that it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        if not inspect.ismethod(function):  # Some functions that are written in C have none.
            return
        signature = inspect.Signature()
    try:
        signature.bind(*names)
    except TypeError:
        raise ConfigurationError(
            f"{what} must take ({listed}), but takes ({', '.join(signature.parameters)}). "
            f"Write it as {example}: ..."
        ) from None


def single_answer(what: str, returned: object) -> bool:
    """Return the truth of what a function has `returned`, or refuse an array of several values."""
    try:
        return bool(returned)
    except ValueError:
        raise ConfigurationError(
            f"{what} must return True or False, not one value for each patch or step "
            f"({type(returned).__name__}). Use .any() or .all(), or compare a total."
        ) from None
