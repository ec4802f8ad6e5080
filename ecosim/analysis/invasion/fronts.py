"""What the two ways of measuring a front share: `straight_front` and `front_on_map`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import Note
from ecosim.basics.values import Array

#: A cell counts as invaded from this share of the density behind the front. So low a level lies on
#: the smooth leading edge, even if the density behind it fluctuates.
FRONT_LEVEL = 0.02
#: The most steps for which a front is followed. It trades time against the speed of a slow front.
LONGEST_RUN = 4000
#: The steps that the residents ahead get to settle. They get more if they still have a trend.
FRONT_TRANSIENT = 2000


@dataclass(frozen=True)
class MeasuredFront:
    """The speed of a front in a run, in cells per step. It is NaN if there was no front."""

    speed: float
    notes: tuple[Note, ...] = ()
    #: The length of the run.
    steps: int = 0
    #: The speed that the front gained from the third quarter of the run to the fourth.
    gain: float = 0.0


def regression_slope(positions: Sequence[float] | Array) -> float:
    """Return the distance gained from one position to the next, by least squares."""
    return float(np.polyfit(np.arange(len(positions)), positions, 1)[0])
