"""The two errors that ecosim raises, and the checks that every layer words alike."""

from __future__ import annotations

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# The packages whose calls can stand between a user's line and a warning.
_BETWEEN = ("ecosim", "mesa", "functools", "contextlib")


class ConfigurationError(ValueError):
    """A model, an argument or a file is wrong.

    The message says which value is wrong and how to fix it. This error is a `ValueError`.

    Examples
    --------
    >>> try:
    ...     es.Population("hare", initial=-5)
    ... except es.ConfigurationError as error:
    ...     print(error)
    Population("hare"): initial is -5, but must be a finite number of at least 0.
    """


class SimulationError(ArithmeticError):
    """A simulation or a numerical search has failed.

    Most often, a step gave a NaN, an overflow or a forbidden negative density. The model then keeps
    the state and the series of the last good step. This error is an `ArithmeticError`. Its keywords
    are also its attributes, and are None where they do not apply.

    Parameters
    ----------
    message : str
        What went wrong, and how to fix it.
    kind : str
        A step fails with "nan", "overflow" or "negative", or with "parameter" if a varying
        parameter has left its range. An analysis can also fail with "underflow", or with
        "convergence" if its search finds no solution. The kind is "cancelled" if an executor has
        closed, or if a model has stopped itself during an analysis.
    rule : str, optional
        The name of the rule that failed.
    population : str, optional
        The name of the population with the wrong density.
    patch : tuple, int or id, optional
        The patch with the wrong density, as in `Patch.location`.
    step : int, optional
        The step that could not be reached.

    Attributes
    ----------
    table : pandas.DataFrame or None
        If the executor of a `sweep` has closed, the sweep's table with the runs that had finished.

    Examples
    --------
    >>> model = es.catalog.logistic(4.5, initial=0.5)
    >>> try:
    ...     model.run(10)
    ... except es.SimulationError as error:
    ...     print(error.kind, error.population, error.step)
    negative n 2
    >>> model.steps
    1
    """

    table: pd.DataFrame | None = None

    def __init__(
        self,
        message: str,
        *,
        kind: str = "nan",
        rule: str | None = None,
        population: str | None = None,
        patch: Hashable | None = None,
        step: int | None = None,
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.rule = rule
        self.population = population
        self.patch = patch
        self.step = step


def is_numerical(error: Exception) -> bool:
    """Whether the same code might work on other numbers."""
    return isinstance(error, ArithmeticError | ValueError) and not isinstance(
        error, ConfigurationError
    )


def suggestion(given: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or else lists the choices."""
    names = [str(choice) for choice in choices]
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(given).lower(), folded, n=1, cutoff=0.7)
    if close:
        return f'Did you mean "{folded[close[0]]}"?'
    if not names:
        return "There are none."
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return "Choose from " + ", ".join(f'"{name}"' for name in names[:30]) + more + "."


def check_choice(what: str, given: object, choices: Iterable[str]) -> str:
    options = list(choices)
    if not isinstance(given, str) or given not in options:
        raise ConfigurationError(f"{what} cannot be {given!r}. {suggestion(given, options)}")
    return given


def check_count(what: str, given: Any, minimum: int = 0) -> int:
    whole = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (whole and float(given).is_integer() and given >= minimum):
        raise ConfigurationError(
            f"{what} must be a whole number of at least {minimum}, not {given!r}."
        )
    return int(given)


def check_name(what: str, given: object) -> str:
    if not isinstance(given, str) or not given.strip():
        raise ConfigurationError(f"{what} must be text that is not empty, not {given!r}.")
    return given


def check_unique(what: str, names: Iterable[str], advice: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ConfigurationError(f'Two {what} are named "{name}". {advice}')
        seen.add(name)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConfigurationError(
            f'{purpose} needs the "{extra}" extra ({error}). '
            f'In the ecosim folder, run: pip install ".[{extra}]"'
        ) from error


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points to the user's line, however deep the call."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
