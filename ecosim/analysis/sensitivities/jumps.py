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
# Up to this many entries are changed one by one. That covers most tables, at two runs for each.
_MOST_SINGLY = 30
# More are changed together in this many ways, since their effects can cancel in one.
_MIXTURES = 2
# An effect is judged as if its elasticity were at least this, under which nobody acts on it.
_LEAST_ELASTICITY = 0.01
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


def note_on_jumps(
    what: str, around: Neighborhood, gradient: Array, name_of: Callable[[int], str]
) -> str | None:
    """Return a note if jumps keep the gradient from predicting the effect of a small change."""
    # An entry without a finite derivative has had its warning, and is left as it is.
    is_finite = np.isfinite(gradient)
    gradient = np.where(is_finite, gradient, 0)
    # No entry's effect may hide the others', so those with an elasticity over 1 change less.
    elasticities = abs(gradient) * around.scale / around.size
    lengths = is_finite * _REACH * around.scale / np.maximum(elasticities, 1)
    for direction in _directions(len(gradient)):
        for signed in (direction, -direction):
            amounts = np.clip(signed * lengths, -around.room_below, around.room_above)
            error = _error_from_jumps(around, gradient, amounts)
            if not error:
                continue
            changed = np.flatnonzero(amounts).tolist()
            change = f"values changed by up to {_REACH:.0%}"
            if len(changed) == 1:
                change = f"{name_of(changed[0])} changed by {amounts.sum():.3g}"
            claimed = gradient @ amounts + 0.0
            return (
                f"The derivatives in {what} hold only between jumps, as when a threshold is "
                f"crossed a step sooner. With {change}, they predict a change of {claimed:.3g}, "
                f"but a run gives {claimed + error:.3g}. Compare runs with es.sweep."
            )
    return None


def _directions(count: int) -> Array:
    """Return `[direction, entry]`: each entry alone if there are few, and else random mixtures."""
    if count <= _MOST_SINGLY:
        return np.eye(count)
    rng = np.random.default_rng(0)
    shape = (_MIXTURES, count)
    return np.asarray(rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape))


def _error_from_jumps(around: Neighborhood, gradient: Array, amounts: Array) -> float:
    """Return what the gradient misses of this change's effect, or 0 unless that is by jumps."""
    if not amounts.any():
        return 0.0
    claimed = float(gradient @ amounts)

    def unexplained(share: float) -> float:
        return around.change(share * amounts) - share * claimed

    least_effect = _LEAST_ELASTICITY * _REACH * around.size
    effect = max(float(np.linalg.norm(gradient * amounts)), least_effect)
    least_jump = _LEAST_SIGNAL * around.noise
    # A rule may have a bound that it does not declare.
    with contextlib.suppress(SimulationError):
        error = unexplained(1)
        is_missed = abs(error) > _TOLERANCE * effect + least_jump
        if is_missed and _jump(unexplained, error) > least_jump:
            return error
    return 0.0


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
