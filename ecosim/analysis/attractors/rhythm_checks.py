"""The check of a period or a lag against the observations, at the times when they were made.

Harmonic regression beside a quadratic trend, with red noise (a first-order autoregression in
continuous time) as the account of chance. A lag without a period is checked by the correlation of
the two series after prewhitening.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal, special

from ecosim.basics.values import Array

#: Times within this share of an interval of an even grid are regular, as the months are.
REGULAR = 0.15
# The correlations of the noise over one usual gap that are tried, from white to a random walk.
_REDNESS = np.array([0.0, 0.4, 0.7, 0.9, 0.99])
# The trend has a level, a slope and a curvature. More terms would take up a slow cycle.
_TREND_TERMS = 3
# Fewer observations leave nothing to test a trend and a wave with.
_FEWEST_VALUES = _TREND_TERMS + 4
# This many harmonics follow a sawtooth or an outbreak closely enough to tell its period.
_MOST_HARMONICS = 8
# A cycle with fewer visits gets two harmonics. With more, one of 8/3 visits would fit any of 8.
_FEWEST_VISITS = 3
# This share is added to the normal equations, since harmonics can coincide at the observed times.
_RIDGE = 1e-10
# The periodogram has this many frequencies to a peak, and times to the shortest period.
_OVERSAMPLING = 8
# Its grid of times has at most this many points for each observation, to bound the memory.
_MOST_POINTS_PER_VALUE = 200
# This many of its peaks are rivals. Regular gaps put an alias on either side of the true one.
_PEAKS = 4

# A period is beyond chance at this level, after allowing for the search.
_CHANCE = 0.05
# A lag has a stricter level, since a table has one for every column.
_CHANCE_OF_A_LAG = 0.01
# A period or a lag that no correlation suggested must reach this level instead.
_REMOTE_CHANCE = 1e-4
# Such a period must also recur this often, unless it fits closely.
_FEWEST_LOOSE_CYCLES = 3
# A cycle that explains this share of the variance about the trend is the main thing in a series.
_MAIN_SHARE = 0.5
# One that explains this share leaves little room for another answer, even between wide gaps.
_DECISIVE_SHARE = 0.9
# A score that is better by 10 means odds of about 150 to 1.
_CLEARLY_BETTER = 10.0
# A rival that is no alias must also gain this much for each observation, which is a fifth of the
# unexplained variance. In a long series, any faint second rhythm would be significant.
_WORTHWHILE = 0.22
# It must add this share of the variance too. Without noise, rounding could be significant.
_FAINT_SHARE = 0.005
# A season of visits that is shorter than this many cycles may hold just one peak.
_FEWEST_SEEN_CYCLES = 1.75
# The kurtosis of a normal distribution.
_NORMAL_KURTOSIS = 3
# Two curves are alike if they are correlated this much. Waves that are alike at the observed times
# are aliases.
_ALIKE = 0.5
# Periods that differ by less than this share are the same answer.
_SAME = 0.03
# Curves that are correlated this closely line up, however few independent values they have.
_CLOSE_CORRELATION = 0.95
# Combinations of waves that are this much weaker than the others at the observed times are not
# fitted, such as the sine of a period of two visits.
_UNSEEN = 0.1
# Two cycles are compared at this many shifts.
_SHIFTS = 2048
# A lag without a period is compared with those of up to this many samples more, at a pass each.
_RIVAL_SHIFTS = 10
# A lag of about half a sample has two nearest samples, and neither is a rival.
_NEAR = 0.6


@dataclass(frozen=True)
class Checked:
    """A period or a lag, or NaN, and the `account` of how it was found.

    It `is_decisive` if it fits nearly all of the variation. An `alias` is a period that fits about
    as well.
    """

    value: float
    account: str
    is_decisive: bool = False
    alias: float | None = None


@dataclass(frozen=True)
class Cycle:
    """A fit of one period. A lower `score` (the Bayesian information criterion) is better.

    `share` is the variance about the trend that it explains, and `chance` the probability that red
    noise fits this period as well.
    """

    period: float
    score: float
    share: float
    chance: float
    harmonics: int


class Observations:
    """The finite `values` of one column, and their increasing `times`."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times = times
        self.size = len(times)
        self.span = float(np.ptp(times))
        self.gap = float(np.median(np.diff(times)))
        self.has_gaps = bool(abs(np.diff(times) / self.gap - 1).max() > REGULAR)
        position = 2 * (times - times[0]) / self.span - 1
        self.trend = np.linalg.qr(np.vander(position, min(_TREND_TERMS, self.size)))[0]
        self.swings = values - self.trend @ (self.trend.T @ values)
        self.can_be_fitted = self.size >= _FEWEST_VALUES and (
            self.swings.std() > _RIDGE * abs(values).max()
        )
        # Shape (redness, observation, 1): the share of the noise that is left from the one before.
        gaps = np.diff(times, prepend=-np.inf) / self.gap
        self.memory = _REDNESS[:, None, None] ** gaps[:, None]
        self.scales = np.sqrt(1 - self.memory**2)

    def regress(self, terms: Array) -> tuple[Array, Array, Array]:
        """Fit the trend and the first 0, 1, 2, ... columns of `terms` by generalized least squares.

        Returns the deviance at the best redness, the share of the variance that is explained, and
        the number of independent terms, each with an entry for every number of columns.
        """
        columns = np.column_stack([self.trend, terms, self.swings / self.swings.std()])
        whitened = columns - self.memory * np.roll(columns, 1, axis=0)
        whitened /= self.scales
        products = whitened.transpose(0, 2, 1) @ whitened
        ridge = _RIDGE * self.size * np.eye(columns.shape[1])
        factors = np.linalg.cholesky(products + ridge)
        # The last row holds what each column explains, and then what none does.
        squares = factors[:, -1, _TREND_TERMS:] ** 2
        unexplained = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
        deviances = self.size * np.log(unexplained) + 2 * np.log(self.scales).sum(axis=1)
        is_new = np.diag(factors[0])[_TREND_TERMS:-1] ** 2 > math.sqrt(_RIDGE) * self.size
        shares = 1 - unexplained[0] / unexplained[0, 0]
        return deviances.min(axis=0), shares, np.r_[0, np.cumsum(is_new)]

    def chance(self, gain: float, terms: int) -> float:
        """Make the F test of a `gain` in deviance by this many `terms`."""
        freedom = self.size - _TREND_TERMS - 1 - terms
        unexplained = math.exp(-max(gain, 0) / self.size)
        return float(special.betainc(max(freedom, 1) / 2, max(terms, 1) / 2, unexplained))

    def waves(self, period: float, harmonics: int) -> Array:
        """Return a column for the cosine and one for the sine of each harmonic."""
        wave = np.exp(2j * np.pi * self.times / period)
        return np.cumprod(np.repeat(wave[:, None], harmonics, axis=1), axis=1).view(float)

    def decompose(self, period: float, harmonics: int) -> tuple[Array, Array]:
        """Return the complex amplitude of each harmonic, and the residuals."""
        waves = self.waves(period, harmonics)
        waves -= self.trend @ (self.trend.T @ waves)
        weights = np.linalg.lstsq(waves, self.swings, rcond=_UNSEEN)[0]
        return weights[::2] - 1j * weights[1::2], self.swings - waves @ weights

    def fit(self, period: float) -> Cycle:
        """Fit a cycle with as many harmonics as are worth their terms."""
        most = int(np.clip((self.size - _TREND_TERMS) // 4, 1, _MOST_HARMONICS))
        if period < _FEWEST_VISITS * self.gap:
            most = min(most, 2)
        deviances, shares, terms = self.regress(self.waves(period, most))
        # The last factor is the usual correction for small samples.
        penalties = terms * math.log(self.size) * self.size / (self.size - terms - _TREND_TERMS)
        scores = deviances + penalties
        used = 2 + 2 * int(scores[2::2].argmin())
        chance = self.chance(deviances[0] - deviances[used], terms[used])
        return Cycle(period, scores[used], shares[used], chance, used // 2)

    def refit(self, period: float) -> Cycle:
        """Fit the best period among those that drift from this one by under half a cycle."""
        cycles = self.span / period
        best = optimize.minimize_scalar(
            lambda count: self.fit(self.span / count).score,
            bounds=(max(cycles - 0.5, cycles / 2), cycles + 0.5),
            options={"xatol": 0.01},
        )
        return min(self.fit(period), self.fit(self.span / best.x), key=lambda fit: fit.score)

    def strongest_periods(self) -> list[float]:
        """Return the highest peaks of the periodogram, among waves that fit twice in the series."""
        gaps = np.diff(self.times)
        shortest = 2 * float(np.quantile(gaps, 0.1))
        multiples = gaps / gaps.min()
        step = gaps.min()
        if not np.allclose(multiples, np.rint(multiples)):
            # Irregular visits can show a cycle that is too fast for regular ones.
            shortest = min(shortest, (1 + REGULAR) * self.gap)
            step = shortest / _OVERSAMPLING
        step = max(step, self.span / (_MOST_POINTS_PER_VALUE * self.size))
        on_grid = np.bincount(np.rint((self.times - self.times[0]) / step).astype(int), self.swings)
        length = 2 ** math.ceil(math.log2(_OVERSAMPLING * len(on_grid)))
        power = abs(np.fft.rfft(on_grid, length))
        peaks = signal.find_peaks(np.r_[power, 0])[0]
        periods = length * step / peaks[np.argsort(-power[peaks])]
        is_visible = (periods > (1 - _SAME) * shortest) & (periods <= self.span / 2)
        return list(periods[is_visible][:_PEAKS])

    def schedule(self) -> tuple[float, float]:
        """Return the time after which the long breaks in the visits recur, and their length.

        Both are 0 unless the breaks come regularly through the whole series, as winters do.
        """
        gaps = np.diff(self.times)
        is_break = gaps > max(gaps.max() / 2, (2 - REGULAR) * self.gap)
        middles = (self.times[:-1] + gaps / 2)[is_break]
        if len(middles) < 2 or np.ptp(np.diff(middles)) > 2 * REGULAR * np.diff(middles).mean():
            return 0.0, 0.0
        year = float(np.diff(middles).mean())
        # Any two breaks are evenly spaced, but a schedule would bring another before an end.
        if max(middles[0] - self.times[0], self.times[-1] - middles[-1]) > (1 + REGULAR) * year:
            return 0.0, 0.0
        return year, float(np.median(gaps[is_break]) - self.gap)

    def are_aliases(self, first: float, second: float) -> bool:
        """Tell whether two distinct periods make similar waves at the observed times."""
        if abs(1 / first - 1 / second) * self.span < 1:
            return False
        beats = np.outer([1 / first - 1 / second, 1 / first + 1 / second], self.times)
        return bool(abs(np.exp(2j * np.pi * beats).mean(axis=1)).max() > _ALIKE)

    def chance_of_echoes(self, period: float) -> float:
        """Test whether the values a quarter, a half and a whole period ago predict the present.

        This holds also for a cycle whose phase drifts, which no fixed wave fits.
        """
        echoes = []
        for share in (0.25, 0.5, 1):
            wanted = self.times - max(share * period, self.gap)
            nearest = np.rint(np.interp(wanted, self.times, np.arange(self.size))).astype(int)
            was_seen = abs(self.times[nearest] - wanted) <= self.gap / 2
            was_seen &= nearest < np.arange(self.size)
            echoes.append(was_seen * self.swings[nearest] / self.swings.std())
        deviances, _, terms = self.regress(np.column_stack(echoes))
        return self.chance(deviances[0] - deviances[-1], terms[-1])


def check_period(seen: Observations, estimate: float) -> Checked:
    """Keep the `estimate`, which may be NaN, unless chance explains it or a rival is better."""
    if not seen.can_be_fitted:
        return Checked(math.nan, "no period, as there is too little beside the trend")
    peaks = seen.strongest_periods()
    level = _CHANCE
    route = "the autocorrelation"
    if math.isnan(estimate):
        if not peaks or seen.fit(peaks[0]).share < _MAIN_SHARE:
            return Checked(math.nan, "no clear oscillation")
        level = _REMOTE_CHANCE
        route = "the periodogram"

    # On an even grid without gaps, the estimate and the peaks are already precise.
    fit = seen.refit if seen.has_gaps or math.isnan(estimate) else seen.fit
    best = fit(peaks[0] if math.isnan(estimate) else estimate)
    rivals = [fit(peak) for peak in peaks]
    for rival in rivals:
        best = _winner(seen, rival, best)
    # Doubling twice finds a cycle of 8 behind one of 2.
    for factor in (1 / 2, 3, 2, 2):
        if 2 * (1 - _SAME) * seen.gap <= factor * best.period <= seen.span / 2:
            best = _winner(seen, seen.fit(factor * best.period), best)

    period = best.period
    chance = best.chance
    # A fixed wave says little about the period of a cycle whose phase drifts.
    drifts = best.share < _MAIN_SHARE and abs(1 / period - 1 / estimate) * seen.span < 1
    agrees = abs(period / estimate - 1) < _SAME
    if not seen.has_gaps and (agrees or drifts):
        period = estimate
    elif not math.isnan(estimate):
        route = "a harmonic fit"
    if agrees or drifts:
        chance = min(chance, seen.chance_of_echoes(period))
    if chance * seen.size > level:
        return Checked(math.nan, "no period, as red noise could explain the oscillation")

    # A single epidemic resembles two turns of a wave, but not closely.
    fewest_cycles = 2 * (1 - REGULAR) if best.share > _DECISIVE_SHARE else _FEWEST_LOOSE_CYCLES
    if math.isnan(estimate) and seen.span < fewest_cycles * period:
        return Checked(math.nan, "no period, as the series holds too few cycles")

    aliases = [rival.period for rival in rivals if _is_as_good(seen, rival, best)]
    is_decisive = best.share > _DECISIVE_SHARE
    evidence = f"a fixed cycle explains {best.share:.0%} of the variance"
    if not is_decisive:
        evidence += ", too little to be sure of it"
    main_wave = _main_wave(seen, best)
    if abs(main_wave / best.period - 1) > _SAME:
        evidence += f", and most of that is a wave of {main_wave:.4g}"
        # Between gaps, or folded into slower waves, overtones can mimic any series.
        harmonic = best.period / main_wave
        if seen.has_gaps or not math.isclose(harmonic, round(harmonic)):
            aliases.append(main_wave)
    year, break_length = seen.schedule()
    cycles_in_a_year = round(year / best.period)
    is_locked = year and abs(1 / best.period - cycles_in_a_year / year) * seen.span < 0.5
    # A break hides nothing if the visits still come more than twice in a cycle across it.
    hides_a_swing = 2 * (break_length + seen.gap) >= (1 - _SAME) * best.period
    if cycles_in_a_year > 1 and is_locked and hides_a_swing:
        # The cycle is seen at the same phases every year, and the breaks may hide any other course.
        whole_year = cycles_in_a_year * best.period
        if year - break_length < _FEWEST_SEEN_CYCLES * best.period:
            route = "the return of the visits"
            period = whole_year
        aliases.insert(0, best.period if period == whole_year else whole_year)
    account = f"period from {route} ({evidence})"
    return Checked(period, account, is_decisive, next(iter(aliases), None))


def _main_wave(seen: Observations, cycle: Cycle) -> float:
    """Return the period of a cycle, or that of an overtone which makes up most of it."""
    powers = abs(seen.decompose(cycle.period, cycle.harmonics)[0]) ** 2
    if powers[0] >= _MAIN_SHARE * powers.max():
        return cycle.period
    # Regular visits see a wave of under two gaps as a slower one.
    turns = seen.gap * (int(powers.argmax()) + 1) / cycle.period
    return seen.gap / max(abs(turns - round(turns)), seen.gap / seen.span)


def _winner(seen: Observations, rival: Cycle, best: Cycle) -> Cycle:
    """Return the rival if it is better even when both periods are fitted closely, else `best`."""
    if not _is_better(seen, rival, best):
        return best
    rival = seen.refit(rival.period)
    best = seen.refit(best.period)
    return rival if _is_better(seen, rival, best) else best


def _is_better(seen: Observations, rival: Cycle, best: Cycle) -> bool:
    gain = best.score - rival.score
    if gain <= 0 or rival.share < _DECISIVE_SHARE * best.share:
        return False
    # Between gaps the first estimate is a mere guess, so a simpler rival need only be better.
    if seen.has_gaps and rival.harmonics < best.harmonics and rival.period >= 2 * seen.gap:
        return True
    if seen.are_aliases(rival.period, best.period):
        return gain > _CLEARLY_BETTER
    if rival.share < best.share + _FAINT_SHARE:
        return False
    # Where a few outbreaks hold all the noise, there are in effect fewer observations.
    residuals = seen.decompose(best.period, best.harmonics)[1]
    kurtosis = (residuals**4).mean() / (residuals**2).mean() ** 2
    margin = _CLEARLY_BETTER * max(kurtosis / _NORMAL_KURTOSIS, 1)
    return gain > max(margin, _WORTHWHILE * seen.size)


def _is_as_good(seen: Observations, rival: Cycle, best: Cycle) -> bool:
    """Tell whether an alias cannot be ruled out.

    Every regular series has aliases under two gaps, so those count only if they fit better.
    """
    margin = _CLEARLY_BETTER / 2
    if rival.period < min(2 * seen.gap, best.period):
        margin = -margin
    # A rival that fits only by an overtone which is the best wave itself says nothing new.
    is_distinct = all(
        abs(1 / period - 1 / best.period) * seen.span > 1
        for period in (rival.period, _main_wave(seen, rival))
    )
    # Between gaps, the harmonics of two periods can fit the same values.
    both_fit = seen.has_gaps and is_distinct and rival.share > _DECISIVE_SHARE
    is_alias = both_fit or seen.are_aliases(rival.period, best.period)
    return is_alias and rival.score < best.score + margin


def check_lag_of_cycles(
    leader: Observations, follower: Observations, period: float, estimate: float
) -> Checked:
    """Keep the `estimate`, which may be NaN, if it lines up the cycles that fit the two series."""
    if not (leader.can_be_fitted and follower.can_be_fitted):
        return Checked(math.nan, "no lag, as there is too little beside the trend")
    first = leader.fit(period)
    second = follower.fit(period)
    level = _REMOTE_CHANCE if math.isnan(estimate) else _CHANCE_OF_A_LAG
    if second.chance > level:
        return Checked(math.nan, "no lag, as it does not clearly follow the first column's cycle")

    resolved = max(int((1 + _SAME) * period / (2 * max(leader.gap, follower.gap))), 1)
    harmonics = min(resolved, max(first.harmonics, second.harmonics))
    leading = leader.decompose(period, harmonics)[0]
    following = follower.decompose(period, harmonics)[0]
    # This is in proportion to the covariance of the two cycles at each shift.
    likeness = np.fft.irfft(np.r_[0, following * leading.conjugate()], _SHIFTS)
    if likeness.max() * _SHIFTS / 2 <= _ALIKE * np.linalg.norm(leading) * np.linalg.norm(following):
        return Checked(math.nan, "no lag, as its cycle is unlike that of the first column")
    shifts = period * np.fft.fftfreq(_SHIFTS)
    share = min(first.share, second.share)
    is_decisive = share > _DECISIVE_SHARE
    doubt = "" if is_decisive else ", but those fit too loosely to be sure of it"
    # Between gaps the estimate rests on values that were filled in.
    prefers_fit = is_decisive and (leader.has_gaps or follower.has_gaps)
    at_estimate = np.interp(estimate, shifts, likeness, period=period)
    if at_estimate > _CLOSE_CORRELATION * likeness.max() and not prefers_fit:
        account = "lag from the cross-correlation, which lines up the fitted cycles"
        return Checked(estimate, account + doubt, is_decisive)
    if share > _MAIN_SHARE:
        return Checked(shifts[likeness.argmax()], f"lag from the fitted cycles{doubt}", is_decisive)
    return Checked(math.nan, "no lag, as the cross-correlation and the fitted cycles disagree")


def check_lag_of_changes(leader: Array, follower: Array, estimate: float) -> Checked:
    """Keep a lag in samples, which may be NaN, if it lines up two series without a period.

    Unrelated series that wander are often correlated, but their unforeseen changes are not. Gaps
    are NaN.
    """
    no_lag = Checked(math.nan, "no lag, as none clearly lines up the observations")
    if math.isnan(estimate):
        return no_lag
    shift = round(estimate)
    changes = [
        values[1:] - _correlation(values, values, 1)[0] * values[:-1]
        for values in (leader, follower)
    ]
    correlation, pairs = _correlation(changes[0], changes[1], shift)
    # A shared trend draws the estimate toward 0, but leaves the changes alone.
    reach = min(len(leader) // 4, abs(shift) + _RIVAL_SHIFTS)
    rivals = [rival for rival in range(-reach, reach + 1) if abs(rival - estimate) > _NEAR]
    best_rival = max(
        (_correlation(changes[0], changes[1], rival)[0] for rival in rivals), default=0
    )
    if best_rival > max(correlation / _CLOSE_CORRELATION, _ALIKE):
        return no_lag
    account = "lag from the cross-correlation, which lines up the observations"
    if _correlation(leader, follower, shift)[0] > _CLOSE_CORRELATION:
        return Checked(estimate, account)
    # The estimate is the best of the lags within a quarter of the series either way.
    chance = special.betainc(max(pairs - 2, 1) / 2, 0.5, 1 - correlation**2) / 2 * len(leader) / 2
    if correlation > 0 and chance < _CHANCE_OF_A_LAG:
        return Checked(estimate, f"{account}, but too loosely to be sure of it")
    return no_lag


def _correlation(leader: Array, follower: Array, shift: int) -> tuple[float, int]:
    """Return Pearson's correlation of the pairs that were observed, and their number."""
    if shift < 0:
        return _correlation(follower, leader, -shift)
    pairs = np.array([leader[: len(leader) - shift], follower[shift:]])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if pairs.shape[1] < _TREND_TERMS or not pairs.std(axis=1).all():
        return 0.0, 0
    return float(np.corrcoef(pairs)[0, 1]), pairs.shape[1]
