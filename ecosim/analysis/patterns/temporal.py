"""What the map of one population does in time. Its frames are `[step, patch]`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.patterns.spatial_statistics import CONSTANT
from ecosim.basics.values import Array

# The longest period that is looked for. It fits three times into the frames of `pattern`.
_LONGEST_PERIOD = 64
# A map repeats itself if no patch is off by more than this share of the mean swing. Less would miss
# a cycle that is still being approached; more would take narrow bands of chaos for a cycle.
_REPEATS = 0.01
# A cycle up to this long is one in which patches merely alternate. Its phase tells no direction.
_ALTERNATING = 2.5
# The Hann window spreads a pure cycle over this many frequencies on each side.
_LEAKAGE = 2
# A patch counts as empty under this share of the highest density in the poorest step. Dispersal
# leaves traces far ahead of a front, so exact zeros cannot be asked for.
_EMPTY = 1e-9


@dataclass(frozen=True)
class MainCycle:
    """The strongest frequency in the power spectrum of all patches together."""

    #: Its period in steps.
    length: float
    #: 0 if all patches swing together or in opposition, and 1 if all phases are equally common, as
    #: in a wave that travels.
    travel: float
    #: Its share of the variance over time.
    regularity: float


def period(logs: Array) -> int | None:
    """Return the least number of steps, from 2 on, after which the whole map is the same again.

    All frames count, since a map may rest for the last few, as in winter.
    """
    mean_swing = logs.std(axis=0).mean()
    for lag in range(2, min(_LONGEST_PERIOD, len(logs) // 3) + 1):
        pairs = zip(logs[lag:], logs[:-lag], strict=True)
        if all(abs(later - earlier).max() < _REPEATS * mean_swing for later, earlier in pairs):
            return lag
    return None


def main_cycle(logs: Array) -> MainCycle:
    """Return the strongest cycle. All its measures are NaN if nothing changes beyond rounding."""
    if logs.std(axis=0).max() <= CONSTANT:
        return MainCycle(math.nan, math.nan, math.nan)
    swings = (logs - logs.mean(axis=0)) * np.hanning(len(logs))[:, None]
    # Row k has the complex amplitude, in each patch, of the cycle that fits k + 1 times.
    amplitudes = np.fft.rfft(swings, axis=0)[1:]
    power = (abs(amplitudes) ** 2).sum(axis=1)
    if not power.any():
        return MainCycle(math.nan, math.nan, math.nan)
    strongest = int(power.argmax())
    length = len(logs) / (strongest + 1)
    travel = 0.0
    if length > _ALTERNATING:
        # Squaring doubles each phase. Then opposite phases agree, and evenly spread ones cancel.
        travel = float(1 - abs((amplitudes[strongest] ** 2).sum()) / power[strongest])
    in_peak = power[max(strongest - _LEAKAGE, 0) : strongest + _LEAKAGE + 1]
    return MainCycle(length, travel, float(in_peak.sum() / power.sum()))


def keeps_spreading(earlier_maps: Array, frames: Array) -> bool:
    """Tell whether new patches were reached in each of the earlier maps and then in the frames.

    Some patches must also be left that have always been empty.
    """
    maps = abs(np.vstack([earlier_maps, abs(frames).max(axis=0)]))
    # Beside the peak of an outbreak, ordinary densities would seem empty.
    lowest_peak = abs(frames).max(axis=1).min()
    has_been_reached = np.logical_or.accumulate(maps > _EMPTY * lowest_peak)
    always_gains = (np.diff(has_been_reached.sum(axis=1)) > 0).all()
    return bool(always_gains and not has_been_reached[-1].all())
