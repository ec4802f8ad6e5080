"""The period of an evenly spaced series, and its lag behind another. Both are in samples.

The first clear peak of the autocorrelation function picks the rhythm, because the periodogram alone
might pick an overtone. The periodogram then gives the period to a fraction of a sample. The lag is
the peak of the cross-correlation function, once a moving average has taken out the trends.
These are first estimates, which `rhythm_checks` then compares with the observations.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import signal

from ecosim.basics.values import Array

# Fewer values cannot show the shortest cycle twice.
_FEWEST_VALUES = 4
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

# An exact cycle is a sampled wave if that wave's harmonics leave under this share of its variance.
_PURE_WAVE = 1e-6
# All harmonics together fit any cycle, so only this share of them, the lowest, may be used.
_LOW_HARMONICS = 2 / 3


def exact_period(values: Array) -> float:
    """Return the least period whose phases all recur with equal values, or NaN. Gaps are NaN."""
    tolerance = _EXACT * (np.nanmax(values) - np.nanmin(values))
    may_return = ~(abs(values[1 : len(values) // 2 + 1] - values[0]) > tolerance)
    for period in (np.flatnonzero(may_return)[:_MOST_RETURNS] + 1).tolist():
        if (abs(values[period:] - values[:-period]) > tolerance).any():
            continue
        cycles = np.pad(values, (0, -len(values) % period), constant_values=np.nan)
        phases = [phase[~np.isnan(phase)] for phase in cycles.reshape(-1, period).T]
        if all(len(phase) > 1 and abs(np.diff(phase)).max() <= tolerance for phase in phases):
            return period / _waves_in(np.array([phase[0] for phase in phases]))
    return math.nan


def _waves_in(cycle: Array) -> int:
    """Count the turns of a smooth wave in one exact cycle, as 5 of 9.6 samples in 48, or give 1."""
    power = abs(np.fft.rfft(cycle - cycle.mean())) ** 2
    turns = max(int(power.argmax()), 1)
    if math.gcd(turns, len(cycle)) > 1:
        return 1
    # In the order of their phases, the samples trace one turn, in which no harmonic is aliased.
    one_turn = cycle[np.argsort(turns * np.arange(len(cycle)) % len(cycle))]
    harmonics = abs(np.fft.rfft(one_turn)[1:]) ** 2
    rest = harmonics[round(_LOW_HARMONICS * len(harmonics)) :]
    return turns if rest.sum() < _PURE_WAVE * harmonics.sum() else 1


def estimate_period(values: Array) -> float:
    """Return the period of a clear oscillation, or NaN."""
    if len(values) < _FEWEST_VALUES or not np.ptp(values):
        return math.nan
    wave = signal.detrend(values)
    if wave.std() < _STRAIGHT * np.ptp(values):
        return math.nan
    autocorrelations = _autocorrelations(wave)
    rough_period = _first_clear_peak(autocorrelations)
    if not rough_period:
        return math.nan
    return _period_from_periodogram(wave, rough_period)


def estimate_lag(leader: Array, follower: Array, period: float) -> float:
    """Return by how much one series follows another, or NaN if they are not clearly alike.

    The lag is looked for within half a `period` either way, or if that is NaN, within a quarter of
    the series.
    """
    size = len(leader)
    if size < _FEWEST_VALUES or not (np.ptp(leader) and np.ptp(follower)):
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
            return lag + _vertex_offset(before, here, after)
        lag += 1 if after > before else -1
    return math.nan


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
