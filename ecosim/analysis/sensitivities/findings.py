"""What the check of a gradient has found, in the user's terms.

In these functions, `name_of(position)` names an entry of the gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ecosim.analysis.sensitivities.gradient_check import GradientCheck
from ecosim.basics.errors import Note

# A longer list would bury the message.
_MOST_NAMED = 4

_NO_DERIVATIVE = Note(
    "The run passes a point where the model has no derivative, so some are NaN.", "no_derivative"
)


def describe_check(what: str, check: GradientCheck, name_of: Callable[[int], str]) -> str:
    """Return a sentence on how `what`, such as "the table", was checked."""
    subject = what[0].upper() + what[1:]
    source = f"{subject} comes from the adjoint method"
    if check.failure:
        return f"{source}, and finite differences do not confirm it."
    if len(check.unchecked) == check.count:
        return f"{source}, and is not checked."
    replaced = sorted({*check.corrected, *check.kinks, *check.singular})
    if len(replaced) + len(check.unchecked) == check.count:
        sentence = f"{subject} comes from finite differences, as the adjoint method fails here"
    else:
        sentence = f"{source}, and a finite difference in a random direction confirms it"
        if replaced:
            sentence += f", but differences replace it for {_listing(map(name_of, replaced))}"
    if check.unchecked:
        sentence += f". It is not checked for {_listing(map(name_of, check.unchecked))}"
    return f"{sentence}."


def notes_on_check(what: str, check: GradientCheck, name_of: Callable[[int], str]) -> list[Note]:
    """Return what a user must know of it. A derivative that was put right needs no note."""
    notes = []
    if check.failure:
        notes.append(
            Note(
                f"Along one direction, {what} gives the slope {check.failure.claimed:.6g}, but "
                f"finite differences of the model give {check.failure.measured:.6g}. Some "
                "derivatives are wrong, or the model has kinks or jumps here. Compare runs with "
                "es.sweep.",
                "check_failed",
            )
        )
    if check.kinks:
        sides = (
            f"{name_of(entry)} ({below:.6g} for a fall, {above:.6g} for a rise)"
            for entry, (below, above) in check.kinks.items()
        )
        notes.append(
            Note(
                f"The model is at a kink or a threshold, so {what} has two derivatives for "
                f"{_listing(sides)}. It gives those for a rise.",
                "one_sided_derivative",
            )
        )
    if check.singular:
        names = _listing(map(name_of, check.singular))
        notes.append(
            Note(
                f"In {what}, the derivative is infinite or undefined for {names}. The slightest "
                "change has a large effect, as when it crosses a threshold, lets in a population "
                "that then invades, or drains a conserved total. Compare runs with es.sweep.",
                "no_derivative",
            )
        )
    elif np.isnan(check.gradient).any():
        notes.append(_NO_DERIVATIVE)
    return notes


def _listing(items: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(items))
    listing = ", ".join(distinct[:_MOST_NAMED])
    if len(distinct) > _MOST_NAMED:
        listing += f" and {len(distinct) - _MOST_NAMED:,} more"
    return listing
