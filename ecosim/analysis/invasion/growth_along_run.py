"""The growth factor of a rare invader among residents that keep fluctuating.

Its logarithm is the dominant Lyapunov exponent of the invader's block of the Jacobian, along the
residents' run (Metz, Nisbet and Geritz 1992). This is found by Benettin's method, with a standard
error by batch means. Plain steps from a tiny density check the linearized steps. They take
the place of all if they disagree, or if growth is not linear when rare, as with two sexes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ecosim.analysis.invasion.growth import (
    NO_CONTRIBUTIONS,
    InvaderGrowth,
    accuracy,
    allowed_mismatch,
    mismatch,
    require_finite,
)
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import falling_densities, growth_of, limit_toward_zero
from ecosim.dynamics.rare_map import USUAL_DECADE, RareMap, RareStep
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.numerics.lyapunov import benettin

# The run is cut into windows, after each of which the invader is rescaled. In this many steps, a
# factor of a million per step does not overflow. Reproductive values look ahead no further.
_LONGEST_WINDOW = 40
# On a large landscape a window is shorter, so that its states have at most this many numbers (80
# MB).
_WINDOW_NUMBERS = 10**7
# Fewer batches would give a rougher standard error, and more would be too short to be independent.
_BATCHES = 10
# Batches of whole cycles have the same mean. This is a multiple of many short periods: 1 to 6, 8,
# 10 and 12.
_COMMON_PERIOD = 120
# A plain run cannot start below this decade, near which floats lose their digits.
_LOWEST_DECADE = -290
# A plain step has lost a term if it is off by this share, which is far above their usual errors.
_LOST_SHARE = 1e-4
# Plain steps seek a better density at most this often, since the slopes may be what is wrong.
_MOST_SEARCHES = 50
# After a decline to this share, the invader is still 40 decades above its own echo.
_STEEP_DECLINE = 1e-20


def growth_along_run(rare: RareMap, steps: int) -> InvaderGrowth:
    """Average the growth over at least `steps` of the residents' run from their present state."""
    if rare.drift.any():
        return _extrapolated_growth(rare, steps)
    if not rare.is_linear.all():
        return _PlainRun(rare, steps).growth()
    run = _LinearizedRun(rare, steps)
    growth = run.growth()
    if not run.has_failed:
        return growth
    plain = _PlainRun(rare, steps).growth()
    failure = f"The Jacobians gave {growth.factor:.7g}, and failed their check."
    return replace(plain, verification=f"{plain.verification} {failure}")


def _extrapolated_growth(rare: RareMap, steps: int) -> InvaderGrowth:
    """Find the growth of an invader that still feels its own density, however low that is."""
    require_finite(rare, growth_of(rare).factor.item())
    runs = [_PlainRun(lower, steps).growth() for lower in falling_densities(rare)]
    # All share one run of the residents, so its standard error does not blur their differences.
    factor, error = limit_toward_zero(np.array([run.factor for run in runs]), np.zeros(len(runs)))
    require_finite(rare, float(factor))
    lowest = runs[-1]
    verification = f"{lowest.verification} It is extrapolated toward a density of 0."
    return replace(
        lowest, factor=float(factor), error=lowest.error + float(error), verification=verification
    )


class _InvaderRun:
    """The residents' run, window by window, with the rare invader's numbers along it."""

    def __init__(self, rare: RareMap, steps: int) -> None:
        self._rare = rare
        self._residents = rare.residents
        self._batch_steps = _batch_steps(steps, rare.map.period)
        self._window_steps = int(np.clip(_WINDOW_NUMBERS // rare.active.size, 2, _LONGEST_WINDOW))
        self._windows_per_batch = math.ceil(self._batch_steps / self._window_steps)
        # `[patch]`: the sum of the patches' shares over the steps after the first batch.
        self._contributions = np.zeros(rare.active.shape[1])
        self._has_sound_values = True
        # For each kind of residents, a map whose density suits them.
        self._suited: dict[tuple[float, ...], RareMap] = {}

    def growth(self) -> InvaderGrowth:
        rare = self._rare
        everywhere = rare.active.reshape(1, -1) / rare.active.sum()
        # One more batch comes first, in which the invader takes on its long-run shape.
        windows = (1 + _BATCHES) * self._windows_per_batch
        logs = benettin(self._propagate, everywhere, windows, _rescale_to_total_one).logs[:, 0]
        verification = self._verification(_BATCHES * self._batch_steps)
        unknown = np.full(len(self._contributions), np.nan)
        breakdowns = logs[~np.isfinite(logs)]
        if breakdowns.size:
            # If this is -inf, the invader has left no offspring at all in some step.
            return InvaderGrowth(math.exp(breakdowns[0]), 0.0, unknown, verification)

        batch_logs = logs.reshape(1 + _BATCHES, -1).sum(axis=1)[1:]
        log_factors = batch_logs * rare.map.period / self._batch_steps
        factor = math.exp(log_factors.mean())
        error = float(factor * log_factors.std(ddof=1) / math.sqrt(_BATCHES))
        if not self._has_sound_values:
            return InvaderGrowth(factor, error, unknown, verification, (NO_CONTRIBUTIONS,))
        contributions = self._contributions / self._contributions.sum()
        return InvaderGrowth(factor, error, contributions, verification)

    def _follow(
        self, numbers: Array, frames: Array, first: int
    ) -> tuple[Array, TangentLinearModel]:
        """Return the invader's numbers `[step, row, patch]` among the residents' `frames`.

        They are those before the first step and after each. The derivative of those steps follows.
        """
        raise NotImplementedError

    def _verification(self, steps: int) -> str:
        raise NotImplementedError

    def _kind_of(self, residents: Array, step: int) -> tuple[float, ...]:
        """Return the season, and the order of magnitude of each resident."""
        with np.errstate(divide="ignore"):
            sizes = np.floor(np.log10(abs(residents).max(axis=1)))
        return (step % self._rare.map.period, *sizes.tolist())

    def _propagate(self, basis: Array, window: int) -> Array:
        """Go through the next window. `basis` is the invader's flat state, as `benettin` has it."""
        rare = self._rare
        batch, window_in_batch = divmod(window, self._windows_per_batch)
        # A batch is a number of whole periods, so its steps can be counted from 0 again.
        first = window_in_batch * self._window_steps
        steps = min(self._window_steps, self._batch_steps - first)
        frames = rare.map.trajectory(self._residents, steps, first=first)
        self._residents = frames[-1]

        history, linear_model = self._follow(basis.reshape(rare.active.shape), frames[:-1], first)
        if batch > 0:
            self._contributions += steps * self._shares(history, linear_model)
        return history[-1].reshape(basis.shape)

    def _shares(self, history: Array, linear_model: TangentLinearModel) -> Array:
        """Return each patch's share of the numbers times their reproductive values in a window."""
        if len(self._contributions) == 1:
            return np.ones(1)
        values = linear_model.cotangents(self._rare.active.astype(float))
        with np.errstate(all="ignore"):
            by_patch = np.einsum("trp,trp->tp", history, values)
            # The numbers times their values are the final total, at whichever step they are taken.
            totals = by_patch.sum(axis=1)
            if not np.ptp(totals) <= len(history) * allowed_mismatch(self._rare) * abs(totals[-1]):
                self._has_sound_values = False
            return np.asarray(by_patch[1:].sum(axis=0) / totals[1:].sum())


class _LinearizedRun(_InvaderRun):
    """The invader takes linearized steps, which are compared with plain ones."""

    has_failed = False
    # The largest share by which the two have differed.
    _mismatch = 0.0

    def __init__(self, rare: RareMap, steps: int) -> None:
        super().__init__(rare, steps)
        self._random = np.random.default_rng(0)
        self._has_cancelling_term = bool(rare.decade != USUAL_DECADE)

    def _follow(
        self, numbers: Array, frames: Array, first: int
    ) -> tuple[Array, TangentLinearModel]:
        rare = self._rare
        made_rare = np.where(rare.active, rare.map.beside_zero(frames), frames)
        linear_model = rare.map.along(made_rare, first)
        history = self._tangents(linear_model, numbers, first)
        if not self.has_failed:
            self._check_window(history, frames, first)
        return history, linear_model

    def _check_window(self, history: Array, frames: Array, first: int) -> None:
        """Compare a window with one plain run, since growth may be nonlinear in few of its steps.

        That run may fail where its numbers underflow, so single steps have the last word.
        """
        steps = list(range(len(frames)))
        if self._has_cancelling_term:
            # At the density that such a term needs, the invader would disturb a whole window.
            steps = [self._random.choice(steps)]
        else:
            totals = abs(history).sum(axis=(1, 2))
            # It starts so low that its peak is at the usual density.
            with np.errstate(all="ignore"):
                rare = self._rare.at_decade(USUAL_DECADE + np.log10(totals[0] / totals.max()))
            if rare.decade > _LOWEST_DECADE:
                end = rare.step_among(frames[0], history[0], first, len(frames))
                share = mismatch(end, history[-1], history[-1])
                if share <= allowed_mismatch(rare):
                    self._mismatch = max(self._mismatch, share)
                    return
        for step in steps:
            if not self.has_failed:
                self._check(history[step], history[step + 1], frames[step], first + step)

    def _check(self, before: Array, after: Array, residents: Array, step: int) -> None:
        """Compare one linearized step of the invader's numbers with a plain one."""
        kind = self._kind_of(residents, step)
        rare = self._suited.get(kind, self._rare)
        share = mismatch(rare.step_among(residents, before, step), after, before)
        if share > allowed_mismatch(rare):
            # Among these residents, the rule's arithmetic may need another density.
            rare = self._suited[kind] = RareStep(rare, residents, step)
            self._has_cancelling_term |= bool(rare.decade != USUAL_DECADE)
            share = mismatch(rare(before), after, before)
            self.has_failed = share > allowed_mismatch(rare)
        self._mismatch = max(self._mismatch, share)

    def _tangents(self, linear_model: TangentLinearModel, numbers: Array, first: int) -> Array:
        """Return the invader's rows of the tangents, without what the residents' rows add to them.

        The invader disturbs the residents, and that acts back on it in proportion to its tiny
        density. It would show after a steep decline, so the tangents start anew from there.
        """
        history = np.where(self._rare.active, linear_model.tangents(numbers), 0)
        totals = abs(history).sum(axis=(1, 2))
        has_declined = (totals < _STEEP_DECLINE * np.maximum.accumulate(totals))[:-1]
        if has_declined.any():
            step = int(has_declined.argmax())
            rest = self._rare.map.along(linear_model.frames[step:], first + step)
            history[step:] = self._tangents(rest, history[step], first + step)
        return history

    def _verification(self, steps: int) -> str:
        checked = "a sample of them" if self._has_cancelling_term else "them"
        return (
            f"Averaged over {steps:,} linearized steps. Plain steps from a tiny density confirm "
            f"{checked} {accuracy(self._mismatch)}."
        )


class _PlainRun(_InvaderRun):
    """The invader takes plain steps, each from a tiny density."""

    def __init__(self, rare: RareMap, steps: int) -> None:
        super().__init__(rare, steps)
        self._searches = 0

    def _follow(
        self, numbers: Array, frames: Array, first: int
    ) -> tuple[Array, TangentLinearModel]:
        history = [numbers]
        states = frames.copy()
        for step, residents in enumerate(frames):
            rare = self._rare_among(residents, first + step)
            states[step] = rare.state(history[-1], residents)
            history.append(rare.step_among(residents, history[-1], first + step))
        linear_model = self._rare.map.along(states, first)
        if self._has_raised_density(np.array(history), linear_model, frames, first):
            return self._follow(numbers, frames, first)
        return np.array(history), linear_model

    def _has_raised_density(
        self, history: Array, linear_model: TangentLinearModel, frames: Array, first: int
    ) -> bool:
        """Seek the density anew where a step has lost a term, and tell whether a higher one suits.

        By Euler's theorem, the tangents along the invader's own shapes are its plain steps. They
        are not if a term cancels among some residents only, as births in a mast year may.
        """
        if self._rare.drift.any() or self._searches >= _MOST_SEARCHES:
            return False
        tangents = np.where(self._rare.active, linear_model.tangents(history[0]), 0)
        gaps = abs(tangents - history).sum(axis=(1, 2))
        differs = gaps[1:] > _LOST_SHARE * abs(history[1:]).sum(axis=(1, 2))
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

    def _verification(self, steps: int) -> str:
        return f"Averaged over {steps:,} plain steps from a tiny density."


def _rescale_to_total_one(numbers: Array) -> tuple[Array, Array]:
    """Return `numbers[1, entry]` divided by their total, and that total.

    Any norm gives the same exponent in the long run. The total is the one in which growth is
    counted, and unlike the Euclidean length it does not change when individuals only move.
    """
    total = abs(numbers).sum(axis=1)
    with np.errstate(invalid="ignore"):
        return numbers / (total.item() or 1.0), total


def _batch_steps(steps: int, period: int) -> int:
    """Return the length of a batch, in whole periods and if possible in whole short cycles."""
    unit = period
    if steps >= _BATCHES * _COMMON_PERIOD:
        unit = math.lcm(period, _COMMON_PERIOD)
    return unit * math.ceil(steps / (_BATCHES * unit))
