"""The growth factor of a rare invader among residents that keep fluctuating.

Its logarithm is the dominant Lyapunov exponent of the invader's block of the Jacobian, along the
residents' run (Metz, Nisbet and Geritz 1992). It is found by the power method, with a standard
error by batch means. Plain steps from a tiny density check the linearized steps. They take the
place of all if they disagree, or if growth is not linear when rare, as with two sexes. An average
that has a trend is taken again, further on in the run.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ecosim.analysis.equilibrium.landscape_jacobian import may_drift
from ecosim.analysis.invasion.growth import (
    NO_CONTRIBUTIONS,
    InvaderGrowth,
    accuracy,
    allowed_mismatch,
    mismatch,
    require_finite,
)
from ecosim.analysis.invasion.trends import BATCHES, has_trend
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import falling_densities, growth_of, limit_toward_zero
from ecosim.dynamics.rare_map import USUAL_DECADE, RareMap, RareStep

# The run is cut into windows, after each of which the invader is rescaled. Each costs a few calls
# from Python, which in one patch take as long as hundreds of steps.
_WINDOW_IN_ONE_PATCH = 240
# On a landscape, reproductive values look this far ahead, and a window keeps all its states.
_WINDOW_ON_A_LANDSCAPE = 40
# On a large landscape it is shorter, so that its states have at most this many numbers (80 MB).
_WINDOW_NUMBERS = 10**7
# A window ends early once the invader's total has spanned this ratio. The invader disturbs the
# residents, and that acts back on it at the usual density, which a decline must stay far above.
_WIDEST_RANGE = 1e40
# Batches of whole cycles have the same mean. This is a multiple of many short periods: 1 to 6, 8,
# 10 and 12.
_COMMON_PERIOD = 120
# An average with a trend is taken at most this often, since the trend may never end.
_MOST_AVERAGES = 4
# A patch with under this share of the invader is empty. Fluctuations alone seldom take it so low.
_EMPTY_SHARE = 1e-30
# Batches whose logarithms scatter by more than this would hide a slow trend.
_NOISY = 1e-4
# Where a term cancels, each plain step needs a call of its own. One step in this many is checked.
_STEPS_PER_SAMPLE = 40
# A plain step has lost a term if it is off by this share, which is far above their usual errors.
_LOST_SHARE = 1e-4
# Plain steps seek a better density at most this often, since the slopes may be what is wrong.
_MOST_SEARCHES = 50

_NOT_SETTLED = Note(
    "The other populations or the invader's own distribution still had a trend while its growth "
    "was averaged, as while a river empties. So this may not be its long-run growth. Give more "
    "steps.",
    "not_settled",
)


def growth_along_run(
    rare: RareMap, start: Array, steps: int, *, waits: bool, ignored: Sequence[int] = ()
) -> InvaderGrowth:
    """Average the growth over at least `steps` of the residents' run from their present state.

    The invader starts in the proportions `start[row, patch]`. If it `waits`, an average that has a
    trend is repeated, and at last gets a note. A trend in the `ignored` rows does not count.
    """
    averages = partial(_averages, waits=waits, ignored=ignored)
    if rare.drift.any():
        return _extrapolated_growth(rare, start, steps, averages)
    if not rare.is_linear.all():
        return averages([_PlainRun(rare, start, steps)])[0]
    try:
        return averages([_LinearizedRun(rare, start, steps)])[0]
    except _FailedCheckError:
        (plain,) = averages([_PlainRun(rare, start, steps)])
    return replace(plain, verification=f"{plain.verification} The Jacobians failed their check.")


def _extrapolated_growth(
    rare: RareMap,
    start: Array,
    steps: int,
    averages: Callable[[list[_InvaderRun]], list[InvaderGrowth]],
) -> InvaderGrowth:
    """Find the growth of an invader that still feels its own density, however low that is."""
    require_finite(rare, growth_of(rare).factor.item())
    runs = averages([_PlainRun(lower, start, steps) for lower in falling_densities(rare)])
    # All share one run of the residents, so its standard error does not blur their differences.
    factor, error = limit_toward_zero(np.array([run.factor for run in runs]), np.zeros(len(runs)))
    lowest = runs[-1]
    verification = f"{lowest.verification} It is extrapolated toward a density of 0."
    return replace(
        lowest, factor=float(factor), error=lowest.error + float(error), verification=verification
    )


def _averages(
    runs: list[_InvaderRun], *, waits: bool, ignored: Sequence[int]
) -> list[InvaderGrowth]:
    """Return the growth in each run, over the first stretch in which none has a trend."""
    for _ in range(_MOST_AVERAGES):
        growths = [run.average(ignored) for run in runs]
        if not (waits and any(run.has_trend for run in runs)):
            return growths
    return [replace(growth, notes=(*growth.notes, _NOT_SETTLED)) for growth in growths]


class _FailedCheckError(Exception):
    """A plain step has contradicted a linearized one."""


class _Batch(NamedTuple):
    """What happened in a stretch of whole periods."""

    #: The logarithm of the invader's mean factor in a period.
    log_factor: float
    #: `[patch]`: the sum of the patches' shares over the steps.
    contributions: Array
    #: `[row]`: the mean total of each of the residents' variables.
    resident_totals: Array


class _InvaderRun:
    """The residents' run, window by window, with the rare invader's numbers along it."""

    #: Whether the last average was taken while something was still changing.
    has_trend = False

    def __init__(self, rare: RareMap, start: Array, steps: int) -> None:
        self._rare = rare
        self._residents = rare.residents
        self._numbers = start / start.sum()
        self._batch_steps = _batch_steps(steps, rare.map.period)
        longest = _WINDOW_ON_A_LANDSCAPE if rare.is_spatial else _WINDOW_IN_ONE_PATCH
        self._window_steps = int(np.clip(_WINDOW_NUMBERS // rare.active.size, 2, longest))
        # For each kind of residents, a map whose density suits them.
        self._suited: dict[tuple[float, ...], RareMap] = {}

    @np.errstate(all="ignore")
    def average(self, ignored: Sequence[int]) -> InvaderGrowth:
        """Go on for the steps of one average, and return the growth in them."""
        batches = []
        # One more batch comes first, in which the invader takes on its long-run shape.
        for _ in range(1 + BATCHES):
            batches.append(self._next_batch())
            if not math.isfinite(batches[-1].log_factor):
                # If this is -inf, the invader has left no offspring at all in some step.
                self.has_trend = False
                unknown = np.full(self._numbers.shape[1], np.nan)
                factor = math.exp(batches[-1].log_factor)
                return InvaderGrowth(factor, 0.0, unknown, self._verification())
        log_factors, shares, totals = map(np.array, zip(*batches[1:], strict=True))
        is_changing = has_trend(totals, abs(self._rare.map.start).sum(axis=1))
        self.has_trend = bool(
            has_trend(np.exp(log_factors))
            or np.delete(is_changing, list(ignored)).any()
            or (log_factors.std() > _NOISY and self._may_be_washing_out())
        )
        factor = math.exp(log_factors.mean())
        error = float(factor * log_factors.std(ddof=1) / math.sqrt(BATCHES))
        contributions = shares.sum(axis=0) / shares.sum()
        notes = (NO_CONTRIBUTIONS,) if np.isnan(contributions).any() else ()
        return InvaderGrowth(factor, error, contributions, self._verification(), notes)

    def _follow(self, frames: Array, first: int) -> tuple[Array, Array]:
        """Take the invader among the residents' `frames`, from step `first`, while it is in range.

        Return its numbers before the first step and after each, and the states at which to take the
        derivative of those steps. Both are `[step, row, patch]`.
        """
        raise NotImplementedError

    def _verification(self) -> str:
        raise NotImplementedError

    def _may_be_washing_out(self) -> bool:
        """Tell whether a current leads from empty patches to the others.

        The total in a river grows as in still water for as long as the traces upstream last.
        """
        rare = self._rare
        is_empty = abs(self._numbers).sum(axis=0) < _EMPTY_SHARE
        if not (is_empty.any() and may_drift(rare.map)):
            return False

        def arrivals_from(is_source: Array) -> float:
            later = rare.step_among(self._residents, rare.probe * is_source, 0, rare.map.period)
            return float(abs(later[:, ~is_source]).sum())

        return arrivals_from(is_empty) > arrivals_from(~is_empty)

    def _kind_of(self, residents: Array, step: int) -> tuple[float, ...]:
        """Return the season, and the order of magnitude of each resident."""
        sizes = np.floor(np.log10(abs(residents).max(axis=1)))
        return (step % self._rare.map.period, *sizes.tolist())

    def _next_batch(self) -> _Batch:
        """Go through the next batch. It has whole periods, so its steps count from 0 again."""
        model_map = self._rare.map
        rows, patches = self._numbers.shape
        log_growth = 0.0
        contributions = np.zeros(patches)
        totals = np.zeros(rows)
        step = 0
        length = self._window_steps
        while step < self._batch_steps and math.isfinite(log_growth):
            length = min(length, self._window_steps, self._batch_steps - step)
            frames = model_map.trajectory(self._residents, length, first=step)
            history, states = self._follow(frames[:-1], step)
            taken = len(states)
            contributions += taken * self._shares(history, states, step)
            totals += frames[:taken].sum(axis=(0, 2))
            # Unlike the Euclidean length, the total does not change when individuals only move.
            growth = abs(history[-1]).sum()
            log_growth += np.log(growth)
            self._numbers = history[-1] / growth
            self._residents = frames[taken]
            step += taken
            length = 2 * taken
        return _Batch(
            log_factor=log_growth * model_map.period / step,
            contributions=contributions,
            resident_totals=totals / step,
        )

    def _shares(self, history: Array, states: Array, first: int) -> Array:
        """Return each patch's share of the numbers times their reproductive values in a window.

        The shares are NaN if those values fail their check.
        """
        rare = self._rare
        if rare.active.shape[1] == 1:
            return np.ones(1)
        values = rare.map.along(states, first).cotangents(rare.active.astype(float))
        by_patch = np.einsum("trp,trp->tp", history, values)
        # The numbers times their values are the final total, at whichever step they are taken.
        totals = by_patch.sum(axis=1)
        if not np.ptp(totals) <= len(history) * allowed_mismatch(rare) * abs(totals[-1]):
            return np.full(by_patch.shape[1], np.nan)
        return np.asarray(by_patch[1:].sum(axis=0) / totals[1:].sum())

    def _tangents(self, states: Array, first: int) -> Array:
        """Return `[step, row, patch]`: the invader's numbers in linearized steps, within range."""
        tangents = self._rare.map.along(states, first).tangents(self._numbers)
        # The trace that stands for 0 feeds back through the residents. That can take a year class
        # which falls far behind the others below 0, from where no plain step could check it.
        is_possible = (tangents >= 0) | self._rare.map.signed[:, None] | np.isnan(tangents)
        history = np.where(self._rare.active & is_possible, tangents, 0)
        totals = abs(history).sum(axis=(1, 2))
        is_in_range = np.maximum.accumulate(totals) < _WIDEST_RANGE * np.minimum.accumulate(totals)
        # The step that leaves the range is the last.
        return history[: 1 + max(int(is_in_range.sum()), 1)]


class _LinearizedRun(_InvaderRun):
    """The invader takes linearized steps, which are compared with plain ones."""

    # The largest share by which the two have differed.
    _mismatch = 0.0

    def __init__(self, rare: RareMap, start: Array, steps: int) -> None:
        super().__init__(rare, start, steps)
        self._random = np.random.default_rng(0)
        self._has_cancelling_term = bool(rare.decade != USUAL_DECADE)

    def _follow(self, frames: Array, first: int) -> tuple[Array, Array]:
        states = np.where(self._rare.active, self._rare.map.beside_zero(frames), frames)
        history = self._tangents(states, first)
        steps = len(history) - 1
        if self._has_cancelling_term:
            # At the density that such a term needs, the invader would disturb a whole window.
            checked = self._random.permutation(steps)[::_STEPS_PER_SAMPLE].tolist()
        elif self._is_confirmed(history, frames[0], first):
            checked = []
        else:
            # That run may fail where its numbers underflow, so single steps have the last word.
            checked = list(range(steps))
        for step in checked:
            self._check_step(history[step], history[step + 1], frames[step], first + step)
        return history, states[:steps]

    def _is_confirmed(self, history: Array, residents: Array, first: int) -> bool:
        """Compare a whole window with one plain run, since few of its steps may be nonlinear."""
        # It starts so low that its peak is at the usual density.
        peak = abs(history).sum(axis=(1, 2)).max()
        rare = self._rare.at_decade(USUAL_DECADE - np.log10(peak))
        end = rare.step_among(residents, history[0], first, len(history) - 1)
        share = mismatch(end, history[-1], history[-1])
        if share > allowed_mismatch(rare):
            return False
        self._mismatch = max(self._mismatch, share)
        return True

    def _check_step(self, before: Array, after: Array, residents: Array, step: int) -> None:
        """Compare one linearized step of the invader's numbers with a plain one."""
        kind = self._kind_of(residents, step)
        rare = self._suited.get(kind, self._rare)
        share = mismatch(rare.step_among(residents, before, step), after, before)
        if share > allowed_mismatch(rare):
            # Among these residents, the rule's arithmetic may need another density.
            rare = self._suited[kind] = RareStep(rare, residents, step)
            self._has_cancelling_term |= bool(rare.decade != USUAL_DECADE)
            share = mismatch(rare(before), after, before)
            if share > allowed_mismatch(rare):
                raise _FailedCheckError
        self._mismatch = max(self._mismatch, share)

    def _verification(self) -> str:
        checked = "a sample of them" if self._has_cancelling_term else "them"
        return (
            f"Averaged over {BATCHES * self._batch_steps:,} linearized steps. Plain steps from a "
            f"tiny density confirm {checked} {accuracy(self._mismatch)}."
        )


class _PlainRun(_InvaderRun):
    """The invader takes plain steps, each from a tiny density."""

    _searches = 0

    def _follow(self, frames: Array, first: int) -> tuple[Array, Array]:
        history = [self._numbers]
        states = []
        for step, residents in enumerate(frames, first):
            rare = self._rare_among(residents, step)
            states.append(rare.state(history[-1], residents))
            history.append(rare.step_among(residents, history[-1], step))
            if not 1 / _WIDEST_RANGE < abs(history[-1]).sum() < _WIDEST_RANGE:
                break
        if self._has_raised_density(np.array(history), np.array(states), frames, first):
            return self._follow(frames, first)
        return np.array(history), np.array(states)

    def _has_raised_density(self, history: Array, states: Array, frames: Array, first: int) -> bool:
        """Seek the density anew where a step has lost a term, and tell whether a higher one suits.

        By Euler's theorem, the tangents along the invader's own shapes are its plain steps. They
        are not if a term cancels among some residents only, as births in a mast year may.
        """
        if self._rare.drift.any() or self._searches >= _MOST_SEARCHES:
            return False
        tangents = self._tangents(states, first)[1:]
        plain = history[1 : 1 + len(tangents)]
        differs = abs(tangents - plain).sum(axis=(1, 2)) > _LOST_SHARE * abs(plain).sum(axis=(1, 2))
        if not differs.any():
            return False
        self._searches += 1
        step = int(differs.argmax())
        kind = self._kind_of(frames[step], first + step)
        rare = RareStep(self._rare, frames[step], first + step)
        if rare.decade <= self._suited[kind].decade:
            return False
        self._suited[kind] = rare
        return True

    def _rare_among(self, residents: Array, step: int) -> RareMap:
        """Return a map whose density suits these residents. It is sought once for each kind."""
        if self._rare.drift.any():
            return self._rare  # Its density is one of those of an extrapolation.
        kind = self._kind_of(residents, step)
        if kind not in self._suited:
            self._suited[kind] = RareStep(self._rare, residents, step)
        return self._rare.at_decade(self._suited[kind].decade)

    def _verification(self) -> str:
        return f"Averaged over {BATCHES * self._batch_steps:,} plain steps from a tiny density."


def _batch_steps(steps: int, period: int) -> int:
    """Return the length of a batch, in whole periods and if possible in whole short cycles."""
    unit = period
    if steps >= BATCHES * _COMMON_PERIOD:
        unit = math.lcm(period, _COMMON_PERIOD)
    return unit * math.ceil(steps / (BATCHES * unit))
