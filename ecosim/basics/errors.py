"""Errors, warnings and notes, and the checks that every package words alike.

Each carries a `code`. Programs, ours and users', decide by the code and never by the text, so a
message can always be reworded. docs/messages.md lists the codes.
"""

from __future__ import annotations

import difflib
import importlib
import numbers
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

from ecosim.basics.stack_level import warn_at_users_line

if TYPE_CHECKING:
    import pandas as pd

# On difflib's scale from 0 to 1, this accepts one wrong letter in four, or two in seven.
_SIMILARITY = 0.7
# A longer list of choices would bury the message.
_MOST_LISTED = 30


class ConfigurationError(ValueError):
    """A model, an argument or a file is wrong.

    The message says which value is wrong and how to fix it. This error is a `ValueError`.

    Parameters
    ----------
    *args : object
        The message.
    code : str
        The kind of mistake, which stays the same when the message is reworded. It is
        "invalid_input" unless a program could act on a more exact one.

    Examples
    --------
    >>> try:
    ...     es.Population("hare", initial=-5)
    ... except es.ConfigurationError as error:
    ...     print(error)
    Population("hare"): initial is -5, but must be a finite number of at least 0.
    """

    def __init__(self, *args: object, code: str = "invalid_input") -> None:
        super().__init__(*args)
        self.code = code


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
    code : str
        The same as `kind`, under the name that all of ecosim's errors and warnings share.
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

    @property
    def code(self) -> str:
        """The same as `kind`, under the name that all of ecosim's errors and warnings share."""
        return self.kind


class EcosimWarning(UserWarning):
    """A result may not mean what it seems to, or something was assumed.

    All of ecosim's own warnings are of this class, so one filter can hide them or turn them into
    errors. This warning is a `UserWarning`.

    Parameters
    ----------
    *args : object
        The message.
    code : str
        The kind of warning, which stays the same when the message is reworded.

    Examples
    --------
    >>> import warnings
    >>> class Chase(es.PatchRule):
    ...     def update(self, hare, lynx):
    ...         return hare - 0.01 * lynx, lynx
    >>> populations = [es.Population("hare", 50), es.Population("lynx", 5)]
    >>> with warnings.catch_warnings(action="error", category=es.EcosimWarning):
    ...     try:
    ...         es.Ecosystem(populations=populations, rules=[Chase("lynx", "hare")])
    ...     except es.EcosimWarning as warning:
    ...         print(warning.code)
    swapped_populations
    """

    # Pickle calls this with the message alone, and sets the code afterwards.
    def __init__(self, *args: object, code: str = "unspecified") -> None:
        super().__init__(*args)
        self.code = code


class Note(str):
    """A remark on a result, with its code. The result's `notes` get it through `plain_texts`."""

    code: str

    def __new__(cls, text: str, code: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return str(self), self.code

    def warn(self) -> None:
        """Give it as a warning too."""
        warn(str(self), code=self.code)


def plain_texts(notes: Iterable[str]) -> tuple[str, ...]:
    """Notes as users get them. YAML and other formats would refuse a subclass of `str`."""
    return tuple(map(str, notes))


def is_numerical(error: Exception) -> bool:
    """Whether the error comes from the numbers, so that the same code might work on others."""
    if isinstance(error, ConfigurationError):
        return False
    return isinstance(error, ArithmeticError | ValueError)


def is_failed_trial(error: Exception) -> bool:
    """Whether the error may only mean that a search has tried densities that a rule cannot take."""
    # SciPy's solvers raise these two when they do not converge. Subclasses of RuntimeError, such as
    # NotImplementedError, mean something else.
    is_from_solver = type(error) is RuntimeError or type(error).__name__ == "NoConvergence"
    return is_from_solver or is_numerical(error)


def closest_choice(given: object, choices: Iterable[object]) -> str | None:
    """The choice that the user may have misspelled, if any is similar enough. Case is ignored."""
    by_lower_case = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(given).lower(), by_lower_case, n=1, cutoff=_SIMILARITY)
    return by_lower_case[close[0]] if close else None


def suggestion(given: object, choices: Iterable[object]) -> str:
    """A sentence that offers the closest choice, or else lists the choices."""
    names = [str(choice) for choice in choices]
    if not names:
        return "There are none."
    closest = closest_choice(given, names)
    if closest is not None:
        return f'Did you mean "{closest}"?'
    listing = ", ".join(f'"{name}"' for name in names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listing += f" and {len(names) - _MOST_LISTED} more"
    return f"Choose from {listing}."


# In the checks below, `what` names the value as the user knows it, and begins the message.


def check_choice(what: str, given: object, choices: Iterable[str]) -> str:
    options = list(choices)
    if not isinstance(given, str) or given not in options:
        raise ConfigurationError(f"{what} cannot be {given!r}. {suggestion(given, options)}")
    return given


def check_count(what: str, given: Any, minimum: int = 0) -> int:
    """A whole number as an int. A float such as 1e6 is accepted."""
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (is_number and float(given).is_integer() and given >= minimum):
        raise ConfigurationError(
            f"{what} must be a whole number of at least {minimum}, not {given!r}."
        )
    return int(given)


def check_name(what: str, given: object) -> str:
    if not isinstance(given, str) or not given.strip():
        raise ConfigurationError(f"{what} must be text that is not empty, not {given!r}.")
    return given


def check_unique(what: str, names: Iterable[str], advice: str) -> None:
    """Refuse a name that occurs twice. Here `what` is a plural, such as "rules"."""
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


def warn(message: str, *, code: str) -> None:
    """Give an `EcosimWarning` that points to the user's line, however deep the call."""
    warn_at_users_line(EcosimWarning(message, code=code))
