"""The period of an evenly spaced series, and its lag behind another. Both are in samples.

The first clear peak of the autocorrelation function picks the rhythm, because the periodogram alone
might pick an overtone. The periodogram then gives the period to a fraction of a sample. The lag is
the peak of the cross-correlation function, once a moving average has taken out the trends.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import signal

from ecosim.basics.values import Array

# Fewer values cannot show the shortest cycle twice.
_FEWEST_VALUES = 4
# Two series must share this many cycles, so that a whole one is left at a lag of half a period.
_FEWEST_CYCLES = 1.5
# A series repeats exactly if it does so within this share of its range, which allows for the end of
# a transient.
_EXACT = 1e-6
# Only this many returns to the first value are tried, since each costs a whole pass.
_MOST_RETURNS = 200
# Beside a straight line, variation under this share of the range is rounding.
_STRAIGHT = 1e-9
# Correlations that differ by less are equal but for rounding.
_SAME_CORRELATION = 1e-12
# A peak of a correlation is clear above this. A lower value would find noisier cycles, and also
# more that are mere chance.
_CLEAR_CORRELATION = 0.4
# A series must resemble itself at least this much after its period. Two lone outbreaks give a peak
# in the periodogram that the series does not bear out.
_SOME_CORRELATION = 0.1
# A lag needs a correlation of this many standard errors, since it is the best of several tries.
_STANDARD_ERRORS = 2.5
# This correlation is enough, however few independent values two smooth curves have.
_CLOSE_CORRELATION = 0.9
# Correlations are interpolated at this many points in each sample, to compare the heights of peaks.
_UPSAMPLING = 8

# Padding a series with zeros to this multiple of its length makes the periodogram's grid this many
# times finer.
_PADDING = 64
# From this many values on, the grid is fine enough without padding.
_LONG_SERIES = 10**5
# The share of the series over which the Tukey window tapers. More would leak less power into other
# frequencies, but blur the peak.
_TAPER = 0.5
# The periodogram's peak is looked for within this share of the rough period, plus half a sample.
_ROUGH_ERROR = 0.2
# The rough period is not trusted if the power near it is under this share of the highest. It is
# then likely a multiple of the true period.
_WEAK_POWER = 0.1
# Nor is it trusted under this many samples: a period of 2.5 has its first clear peak at 5.
_SHORT_PERIOD = 8
# A lower frequency is the fundamental if it has this share of the power of the strongest overtone.
_FUNDAMENTAL_POWER = 0.2

# A wave is fitted with a level, a slope, a sine and a cosine.
_TERMS_OF_A_WAVE = 4
# About this share of series of white noise have a wave that is taken to bridge their gaps.
_CHANCE = 0.01


def bridged(times: Array, values: Array, even_times: Array) -> Array:
    """Return the values at even times. Gaps follow the strongest wave, if that is beyond chance.

    Straight lines alone would make a slow rhythm of a fast one.
    """
    lines = np.asarray(np.interp(even_times, times, values))
    size = len(even_times)
    positions = np.interp(times, even_times, np.arange(size))
    if min(len(times), size) <= _TERMS_OF_A_WAVE or not (np.diff(np.rint(positions)) > 1).any():
        return lines
    wave = _strongest_wave(positions, values, size)
    rest = values - wave(positions)
    if not _is_beyond_chance(rest, _swings(positions, values), size):
        return lines
    grid = np.clip(np.arange(size), positions[0], positions[-1])
    return np.asarray(wave(grid) + np.interp(grid, positions, rest))


def is_aliased(times: Array, values: Array, interval: float, even_times: Array) -> bool:
    """Tell whether a wave that is too fast for this `interval` fits far better than any other.

    The `even_times` are those of a finer grid.
    """
    size = len(even_times)
    if len(times) <= _TERMS_OF_A_WAVE or size <= _TERMS_OF_A_WAVE or not np.ptp(values):
        return False
    positions = np.interp(times, even_times, np.arange(size))
    nyquist_frequency = (even_times[1] - even_times[0]) / (2 * interval)
    best = _strongest_wave(positions, values, size)
    slow = _strongest_wave(positions, values, size, nyquist_frequency)
    return _is_beyond_chance(values - best(positions), values - slow(positions), size)


def _strongest_wave(
    positions: Array, values: Array, size: int, highest_frequency: float = 0.5
) -> Callable[[Array], Array]:
    """Fit the peak of the periodogram by least squares, beside a straight line.

    The `positions` lie on or between the `size` samples of an even grid. The result gives the
    fitted values at any positions.
    """
    padding = _PADDING if size < _LONG_SERIES else 1
    on_grid = np.bincount(np.rint(positions).astype(int), _swings(positions, values))
    power = abs(np.fft.rfft(on_grid, padding * size))
    # The wave must fit twice into the series.
    slowest = 2 * padding
    fastest = max(int(highest_frequency * padding * size), slowest)
    strongest = slowest + power[slowest : fastest + 1].argmax()

    def terms(at: Array) -> Array:
        phases = 2 * np.pi * strongest / (padding * size) * at
        return np.column_stack([np.ones(len(at)), at / size, np.sin(phases), np.cos(phases)])

    # The sine of a wave of two samples is mere rounding.
    weights = np.linalg.lstsq(terms(positions), values, rcond=_STRAIGHT)[0]
    return lambda at: terms(at) @ weights


def _swings(positions: Array, values: Array) -> Array:
    """Return what a straight line leaves of the values."""
    return np.asarray(values - np.polynomial.Polynomial.fit(positions, values, 1)(positions))


def _is_beyond_chance(rest: Array, rest_without_wave: Array, size: int) -> bool:
    """Make the F test of one wave, with its level shared among all that could be told apart."""
    left_by_chance = (_CHANCE / size) ** (2 / (len(rest) - _TERMS_OF_A_WAVE))
    return bool(rest @ rest < left_by_chance * (rest_without_wave @ rest_without_wave))


def estimate_period(values: Array, must_repeat: Array) -> float:
    """Return the period of an exact repetition or else of a clear oscillation, or NaN.

    An exact repetition is asked only of the values that `must_repeat`, unlike those in a gap.
    """
    if len(values) < _FEWEST_VALUES or not np.ptp(values):
        return math.nan
    value_range = np.ptp(values)
    exact_period = _exact_period(np.where(must_repeat, values, np.nan), _EXACT * value_range)
    if exact_period:
        return float(exact_period)
    wave = signal.detrend(values)
    if wave.std() < _STRAIGHT * value_range:
        return math.nan
    autocorrelations = _autocorrelations(wave)
    rough_period = _first_clear_peak(autocorrelations)
    if not rough_period:
        return math.nan
    period = _period_from_periodogram(wave, rough_period)
    after_a_period = autocorrelations[math.floor(period) : math.ceil(period) + 1]
    return period if after_a_period.max() > _SOME_CORRELATION else math.nan


def estimate_lag(leader: Array, follower: Array, period: float) -> float:
    """Return by how much one series follows another, or NaN if they are not clearly alike.

    The lag is looked for within half a `period` either way, or if that is NaN, within a quarter of
    the series.
    """
    size = len(leader)
    if size < _FEWEST_VALUES or not (np.ptp(leader) and np.ptp(follower)):
        return math.nan
    if np.array_equal(leader, follower):
        return 0.0
    if size < _FEWEST_CYCLES * period:
        return math.nan
    reach = size // 4
    if math.isfinite(period):
        reach = min(math.ceil(period / 2), size - _FEWEST_VALUES)
        leader = _without_trend(leader, period)
        follower = _without_trend(follower, period)
        if min(leader.std(), follower.std()) < _STRAIGHT:
            return math.nan
    correlations = _cross_correlation(follower - follower.mean(), leader - leader.mean())
    # Of peaks that are a cycle apart, a sample may hit a far one and miss the top of the nearest.
    between_samples = signal.resample(correlations, _UPSAMPLING * len(correlations))
    within_reach = between_samples[
        _UPSAMPLING * (size - 1 - reach) : _UPSAMPLING * (size - 1 + reach) + 1
    ]
    if correlations[size - 1 - reach : size + reach].max() < _CLEAR_CORRELATION:
        return math.nan

    # That function shrinks with the overlap, which picks the nearest of equal peaks but also draws
    # it toward 0. The correlation of the overlapping parts alone has it in the right place.
    lag = round(within_reach.argmax() / _UPSAMPLING) - reach
    while abs(lag) <= reach:
        before, here, after = (_correlation_at(leader, follower, lag + step) for step in (-1, 0, 1))
        if not max(before, after) > here + _SAME_CORRELATION:
            is_clear = max(here, within_reach.max()) > _by_chance(leader, follower, period)
            return lag + _vertex_offset(before, here, after) if is_clear else math.nan
        lag += 1 if after > before else -1
    return math.nan


def _by_chance(leader: Array, follower: Array, period: float) -> float:
    """Return a correlation that unrelated series seldom reach, by Bartlett's formula.

    Two cycles of the same `period` have a lag even if they are unrelated. So a cycle is compared
    with white noise.
    """
    inflation = 1.0
    if not math.isfinite(period):
        # Autocorrelations at longer lags rest on too few pairs.
        lags = slice(1, len(leader) // 4 + 1)
        products = _autocorrelations(leader)[lags] @ _autocorrelations(follower)[lags]
        inflation += 2 * max(float(products), 0)
    return min(_STANDARD_ERRORS * math.sqrt(inflation / len(leader)), _CLOSE_CORRELATION)


def _without_trend(values: Array, period: float) -> Array:
    """Subtract the moving average over one period. The result is in units of the values' range."""
    window = round(period)
    trend = signal.convolve(values, np.full(window, 1 / window), mode="valid")
    # Mirrored through its end points, a straight trend goes on straight.
    trend = np.pad(trend, (window // 2, (window - 1) // 2), mode="reflect", reflect_type="odd")
    return np.asarray((values - trend) / np.ptp(values))


def _correlation_at(leader: Array, follower: Array, lag: int) -> float:
    """Return Pearson's correlation of the parts that overlap at this lag, or 0 if one is flat."""
    if lag < 0:
        return _correlation_at(follower, leader, -lag)
    earlier = leader[: len(leader) - lag]
    later = follower[lag:]
    if not (earlier.std() and later.std()):
        return 0.0
    return float(np.corrcoef(earlier, later)[0, 1])


def _exact_period(values: Array, tolerance: float) -> int | None:
    """Return the least period whose phases all recur, with equal values. Gaps are NaN."""
    may_return = ~(abs(values[1 : len(values) // 2 + 1] - values[0]) > tolerance)
    for period in (np.flatnonzero(may_return)[:_MOST_RETURNS] + 1).tolist():
        if (abs(values[period:] - values[:-period]) > tolerance).any():
            continue
        cycles = np.pad(values, (0, -len(values) % period), constant_values=np.nan)
        phases = (phase[~np.isnan(phase)] for phase in cycles.reshape(-1, period).T)
        if all(len(phase) > 1 and abs(np.diff(phase)).max() <= tolerance for phase in phases):
            return int(period)
    return None


def _first_clear_peak(autocorrelations: Array) -> int | None:
    """Return the first lag at which the autocorrelation has a clear peak after being negative."""
    size = len(autocorrelations)
    autocorrelations = autocorrelations[: size // 2 + 1]
    # The autocorrelations of white noise have a standard error of 1 / sqrt(size).
    least_height = max(_CLEAR_CORRELATION, 2 / np.sqrt(size))
    for lag in signal.find_peaks(autocorrelations, height=least_height)[0].tolist():
        if autocorrelations[:lag].min() < 0:
            return int(lag)
    return None


def _period_from_periodogram(wave: Array, rough_period: int) -> float:
    size = len(wave)
    padding = _PADDING if size < _LONG_SERIES else 1
    length = padding * size
    # Entry k is the power of the wave that fits k times into `length`.
    power = abs(np.fft.rfft(wave * signal.windows.tukey(size, _TAPER), length)) ** 2

    longest = (1 + _ROUGH_ERROR) * rough_period + 0.5
    shortest = max((1 - _ROUGH_ERROR) * rough_period - 0.5, 2)
    band = slice(int(length / longest), int(length / shortest) + 1)
    if power[band].max() < _WEAK_POWER * power.max() or rough_period < _SHORT_PERIOD:
        # These are all waves that fit at least twice into the series.
        band = slice(2 * padding, len(power))
    strongest = int(band.start + np.argmax(power[band]))

    # Sharp outbreaks have overtones as strong as their own rhythm, so this may be one of those.
    highest_harmonic = round(strongest * (rough_period + 0.5) / length)
    for harmonic in range(highest_harmonic, 1, -1):
        period = length * harmonic / strongest
        first = max(round(strongest / harmonic) - padding // 2, 0)
        fundamental_power = power[first : first + padding + 1].max()
        is_strong = fundamental_power > _FUNDAMENTAL_POWER * power[strongest]
        if is_strong and abs(period - rough_period) < 1:
            return period
    return length / strongest


def _vertex_offset(before: float, peak: float, after: float) -> float:
    """Return how far from the middle one of three values the parabola through them is highest."""
    curvature = before - 2 * peak + after
    if not curvature < -_SAME_CORRELATION:
        return 0.0
    return float(np.clip((before - after) / (2 * curvature), -0.5, 0.5))


def _autocorrelations(values: Array) -> Array:
    """Return the correlation of a series with itself at each lag from 0 on."""
    centered = values - values.mean()
    return _cross_correlation(centered, centered)[len(values) - 1 :]


def _cross_correlation(first: Array, second: Array) -> Array:
    """Return the correlation of two centered series at each lag. The lag 0 is in the middle."""
    return np.asarray(
        signal.correlate(first, second) / np.sqrt((first @ first) * (second @ second))
    )
