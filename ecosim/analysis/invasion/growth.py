"""What `growth_at_steady_state` and `growth_along_run` share.

A patch's contribution is its share of the invader's reproductive value: the numbers there, times
what each will add to the population in the long run.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.rare_map import RareMap

# Two results of a step are the same if they differ by less than this share, which the printed
# digits barely show.
_SAME = 1e-6
# A rule that loses digits, or nears its limit slowly, may differ by this many times its own error.
_SAME_IN_ERRORS = 30

NO_CONTRIBUTIONS = Note(
    "The contributions of the patches are NaN, because the derivatives that they need have failed "
    "their check. This does not affect the growth factor.",
    "check_failed",
)


@dataclass(frozen=True)
class InvaderGrowth:
    """The invader's growth in one period of the seasons."""

    factor: float
    error: float
    #: `[patch]`: shares that sum to 1.
    contributions: Array
    #: How the factor was found and checked.
    verification: str
    #: What calls for caution.
    notes: tuple[Note, ...] = ()


def mismatch(first: Array, second: Array, before: Array) -> float:
    """Return the share by which two results of a step from the numbers `before` differ."""
    size = max(abs(first).sum(), abs(second).sum(), abs(before).sum())
    share = abs(first - second).sum() / size if size else 0.0
    return float(np.nan_to_num(share, nan=np.inf))


def allowed_mismatch(rare: RareMap) -> float:
    """Return the largest `mismatch` between a plain step and a derivative that are both right."""
    return _SAME + _SAME_IN_ERRORS * float((rare.precision + rare.drift).max())


def accuracy(share: float) -> str:
    """Put a `mismatch` into words."""
    return f"to {share:.0e}" if share else "exactly"


def require_finite(rare: RareMap, factor: float) -> None:
    """Refuse a factor that is infinite or no number."""
    if np.isnan(factor):
        # If the model fails there, its own error says why.
        rare.map.run(rare.state(rare.probe), rare.map.period)
    if not np.isfinite(factor):
        raise SimulationError(
            "The model has no finite derivative where this population is absent, so it has no "
            "growth factor there. With Gompertz growth, for example, that is infinite."
        )
