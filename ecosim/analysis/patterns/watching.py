"""Running a copy of a model on a lattice, to see what becomes of it."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecosim.analysis.common.underflow import TINY
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.orbits import Orbit
from ecosim.model.access import state_of
from ecosim.model.ecosystem import Ecosystem

# An invasion that ends while it is watched multiplies disturbances without any chaos. So the
# exponent of the last quarter counts instead, if it is under this share of that of the whole watch.
_FADED = 0.25
# A population has a trend if its peak changes by this factor in every quarter of the watch, in the
# same direction. Swings of a lasting population may do so once, but hardly three times in a row.
_FAST_CHANGE = 2
# A smaller factor makes a trend if it is steady, and above this. Less is lost among small swings.
_SLOW_CHANGE = 1.01
# Changes are steady if the least of their logarithms is this share of the greatest. That includes a
# decline like 1/t, but not the end of an approach to an equilibrium.
_STEADY = 0.5
# Gains are even if the least is this share of the greatest, which swings hardly are by chance.
_EVEN = 0.9
# They must be over this share of the density, as they are in the first few million steps.
_LEAST_GAIN = 1e-4
# A trend can also set in late. The peak then rises all through the frames, by this factor in all.
_RUNAWAY = 1e6
# Before the frames, an orbit is looked at once in this many steps, since a look costs about ten. A
# rare event in it needs a slow variable, which these looks show. Other runs are seen at every step.
_STRIDE = 11


class ModelCopy:
    """Stands in for the `Orbit` of a model that has no derivative. It runs a copy through Mesa."""

    def __init__(self, model: Ecosystem) -> None:
        self._model = copy.deepcopy(model)

    @property
    def state(self) -> Array:
        """The state `[row, patch]`."""
        state = state_of(self._model)
        return state.reshape(len(state), -1)

    def settle(self, steps: int) -> None:
        """Run for these steps, and raise an error if the model stops itself on the way."""
        self._model.run(steps)
        self._require_running()

    def log_growth(self, steps: int) -> Array:
        """Take these steps. There is no tangent, so its growth is NaN."""
        self.advance(steps)
        return np.full(1, np.nan)

    def advance(self, steps: int) -> None:
        """Take a few steps, without the table of the series that `run` would make."""
        for _ in range(steps):
            self._model.step()
            self._require_running()

    def _require_running(self) -> None:
        if not self._model.running:
            raise SimulationError(
                f"The model stopped itself at step {self._model.steps}.", kind="cancelled"
            )


@dataclass(frozen=True)
class Watch:
    """What was seen in a long stretch of a run."""

    #: The largest Lyapunov exponent per step, or NaN.
    exponent: float
    #: `[population, quarter, patch of the habitat]`: the densities after each quarter of the steps
    #: that come before the frames.
    quarters: Array
    #: `[population, step, patch]`: the densities after each of the last steps, in all patches.
    frames: Array
    #: The flat positions of the patches of the habitat.
    habitat: Array
    #: `[look]`: the watched steps, from 1 on, after which the map was looked at.
    times: Array
    #: `[population, look]`: the totals.
    totals: Array
    #: `[population, patch of the habitat]`: the least and the greatest density at any look.
    lowest: Array
    highest: Array
    #: `[population]`: the greatest share by which one patch lies under another at the same look.
    gaps: Array

    @cached_property
    def peaks(self) -> Array:
        """`[population, step]`: the highest density in each frame."""
        return np.asarray(np.maximum(self.frames.max(axis=2), -self.frames.min(axis=2)))

    @property
    def is_present(self) -> Array:
        """For each population, whether the frames show it."""
        # A decline can come to rest among the smallest floats, where 0.9 times x rounds to x.
        return np.asarray(self.peaks.max(axis=1) >= TINY)

    @property
    def is_falling(self) -> Array:
        """For each population, whether its highest density keeps falling."""
        return _is_trend(-self._log_changes())

    @property
    def is_rising(self) -> Array:
        """For each population, whether its highest density keeps multiplying."""
        # Every other step is left out, so that growth shows through a cycle of two steps.
        peaks = self.peaks[:, ::2]
        runs_away = (np.diff(peaks) > 0).all(axis=1) & (peaks[:, -1] / _RUNAWAY > peaks[:, 0])
        # A running total, such as a harvest so far, gains the same each time and hides no pattern.
        gains = np.diff(abs(self.quarters).max(axis=2))
        gains_more = gains[:, -1] > _SLOW_CHANGE * gains[:, 0]
        return np.asarray(runs_away | (gains_more & _is_trend(self._log_changes())))

    @property
    def is_accumulating(self) -> Array:
        """For each population, whether its highest density keeps gaining, if only by even steps."""
        peaks = abs(self.quarters).max(axis=2)
        gains = np.diff(peaks)
        least = np.maximum(_EVEN * gains.max(axis=1), _LEAST_GAIN * peaks[:, 0])
        return np.asarray((gains.min(axis=1) > least) | _is_trend(self._log_changes()))

    def _log_changes(self) -> Array:
        """Return `[population, quarter]`: the change of the log peak until the next quarter."""
        with np.errstate(all="ignore"):
            return np.diff(np.log(abs(self.quarters).max(axis=2)))


def watch(
    run: Orbit | ModelCopy, steps: int, frame_count: int, populations: int, habitat: Array
) -> Watch:
    """Go on for these steps, and record the last `frame_count`. `habitat` has flat positions."""
    ends = np.linspace(0, steps - frame_count, 5).astype(int)
    stride = 1 if isinstance(run, ModelCopy) else _STRIDE
    early_times = np.union1d(np.arange(1, ends[-1], stride), ends[1:])
    times = np.append(early_times, ends[-1] + 1 + np.arange(frame_count))
    log_growths = np.empty(len(early_times))
    quarters = []
    frames = np.empty((populations, frame_count, run.state.shape[1]))
    totals, floors, peaks = np.empty((3, populations, len(times)))
    lowest = np.full((populations, len(habitat)), np.inf)
    highest = -lowest
    for look, length in enumerate(np.diff(times, prepend=0).tolist()):
        if look < len(early_times):
            log_growths[look] = run.log_growth(length)[0]
        else:
            run.advance(1)
            frames[:, look - len(early_times)] = run.state[:populations]
        densities = run.state[:populations].take(habitat, axis=1)
        if times[look] in ends:
            quarters.append(densities)
        with np.errstate(over="ignore"):
            totals[:, look] = densities.sum(axis=1)
        floors[:, look] = densities.min(axis=1)
        peaks[:, look] = densities.max(axis=1)
        np.minimum(lowest, densities, out=lowest)
        np.maximum(highest, densities, out=highest)

    exponent = float(log_growths.sum() / ends[-1])
    late_exponent = float(log_growths[early_times > ends[-2]].sum() / (ends[-1] - ends[-2]))
    if late_exponent < _FADED * exponent:
        exponent = late_exponent
    gaps = 1 - np.divide(floors, peaks, out=np.ones_like(peaks), where=peaks >= TINY).min(axis=1)
    quarter_maps = np.stack(quarters, axis=1)
    return Watch(exponent, quarter_maps, frames, habitat, times, totals, lowest, highest, gaps)


def _is_trend(rises: Array) -> Array:
    """Tell for each population whether the logarithms `rises[population, quarter]` make one."""
    least = rises.min(axis=1)
    is_steady = (least > math.log(_SLOW_CHANGE)) & (least > _STEADY * rises.max(axis=1))
    return np.asarray(is_steady | (least > math.log(_FAST_CHANGE)))
