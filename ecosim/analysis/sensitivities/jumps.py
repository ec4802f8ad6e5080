"""Jumps beside a run, which its derivatives leave out. They are located by bisection.

If a pest is sprayed above a threshold, a slight change of any parameter leaves the steps of the
sprays as they are. The derivatives are then exact, but a change of a few percent moves those steps,
and has quite another effect.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from ecosim.analysis.sensitivities.differences import Neighborhood
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array

# Values are changed by up to this share, about the least that anyone would use an elasticity for.
_REACH = 0.03
# Effects can cancel in one direction, as those of a threshold and a start do if both are scaled.
_DIRECTIONS = 2
# The derivatives may miss the effect of that by this share, as curvature often makes them.
_TOLERANCE = 0.1
# This many halvings leave a millionth of the way, in which even a long run has few jumps.
_HALVINGS = 20
# In this many last halvings, a continuous change shrinks 64-fold, and a jump stays.
_LAST_HALVINGS = 6
# The border between the two, halfway on a logarithmic scale.
_REMAINING_SHARE = 1 / 8
# A jump must be this many times the rounding error of the objective.
_LEAST_SIGNAL = 1000


def note_on_jumps(what: str, around: Neighborhood, gradient: Array) -> str | None:
    """Return a note if jumps keep the gradient from predicting a small change of all values."""
    if not np.isfinite(gradient).all():
        return None
    # No entry's effect may hide the others', so those with an elasticity over 1 change less.
    elasticities = abs(gradient) * around.scale / around.size
    lengths = _REACH * around.scale / np.maximum(elasticities, 1)
    lengths[(lengths > around.room_above) | (lengths > around.room_below)] = 0
    rng = np.random.default_rng(0)
    for _ in range(_DIRECTIONS):
        amounts = lengths * rng.choice([-1, 1], len(lengths)) * rng.uniform(0.5, 1, len(lengths))
        for signed in (amounts, -amounts):
            # A rule may have a bound that it does not declare.
            with contextlib.suppress(SimulationError):
                if note := _note_along(what, around, gradient, signed):
                    return note
    return None


def _note_along(what: str, around: Neighborhood, gradient: Array, amounts: Array) -> str | None:
    claimed = float(gradient @ amounts) + 0.0

    def unexplained(share: float) -> float:
        return around.change(share * amounts) - share * claimed

    error = unexplained(1)
    least_jump = _LEAST_SIGNAL * around.noise
    if abs(error) <= _TOLERANCE * np.linalg.norm(gradient * amounts) + least_jump:
        return None
    if _jump(unexplained, error) <= least_jump:
        return None
    return (
        f"The derivatives in {what} hold only between jumps, as when a threshold is crossed a step "
        f"sooner. With values changed by up to {_REACH:.0%}, they predict a change of "
        f"{claimed:.3g}, but a run gives {claimed + error:.3g}. Compare runs with es.sweep."
    )


def _jump(function: Callable[[float], float], at_end: float) -> float:
    """Return the size of a jump between 0, where the function is 0, and 1, or else 0."""
    end = 1.0
    start = 0.0
    at_start = 0.0
    changes = []
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        at_middle = function(middle)
        if abs(at_middle - at_start) > abs(at_end - at_middle):
            end = middle
            at_end = at_middle
        else:
            start = middle
            at_start = at_middle
        changes.append(abs(at_end - at_start))
    stays = changes[-1] > _REMAINING_SHARE * changes[-1 - _LAST_HALVINGS]
    return changes[-1] if stays else 0.0
