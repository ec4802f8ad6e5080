"""Replicates in plain NumPy."""

import numpy as np
from scipy import fft, stats


def lognormal(mean, sd, normal):
    variance = np.log1p((sd / mean) ** 2)
    return mean * np.exp(np.sqrt(variance) * normal - variance / 2)


def ricker(replicates, steps):
    """The series of all replicates."""
    rng, series = np.random.default_rng(1), np.empty((steps + 1, replicates))
    series[0] = n = np.full(replicates, 20.0)
    for step in range(steps):
        rate = lognormal(0.5, 0.4, rng.standard_normal(replicates))
        series[step + 1] = n = n * np.exp(rate * (1 - n / 30))
    return series


def viability(land, woods, replicates, steps):
    """The totals of scenarios/viability.py without an action, on the cells that are land."""
    rng, side, cells = np.random.default_rng(1), len(land), np.flatnonzero(land)
    apart = np.minimum(np.arange(2 * side), 2 * side - np.arange(2 * side))
    roots = np.sqrt(np.maximum(fft.rfft2(np.exp(-np.hypot(apart[:, None], apart) / 8)).real, 0))
    number = np.pad(
        np.where(land, np.cumsum(land).reshape(land.shape) - 1, -1),
        1,
        "constant",
        constant_values=-1,
    )
    home = np.arange(len(cells))
    goals = [np.roll(number, shift, axis)[1:-1, 1:-1][land] for shift in (1, -1) for axis in (0, 1)]
    goals = [np.where(each < 0, home, each) for each in goals]
    start = np.tile((woods & (np.arange(side) < side / 2))[land], (replicates, 1))
    young, middle, old = 4 * start, 2 * start, 6 * start
    capacity, offsets = np.where(woods, 20, 0.2)[land], np.arange(replicates)[:, None] * len(cells)
    totals, weather = np.empty((steps, replicates)), None
    for step in range(steps):
        white = rng.standard_normal((replicates, 2 * side, 2 * side), np.float32)
        new = fft.irfft2(fft.rfft2(white) * roots.astype(np.float32))[:, :side, :side][:, land]
        weather = new if weather is None else 0.5 * weather + np.sqrt(0.75) * new
        winter = np.where(rng.random((replicates, 1)) < 0.07, 0.4, 1)
        mean = lognormal(1.1, 0.4, weather) * old / (1 + (0.5 * middle + old) / capacity)
        # Surviving the year and then the winter is one draw.
        staying = rng.binomial(middle, 0.2 * winter)
        maturing = rng.binomial(middle - staying, 0.55 * winter / (1 - 0.2 * winter))
        middle, old = (
            rng.binomial(young, 0.5 * winter) + staying,
            rng.binomial(old, 0.82 * winter) + maturing,
        )
        young, leavers = rng.poisson(mean * winter), rng.binomial(middle, 0.4)
        middle = middle - leavers
        for left, goal in zip((4, 3, 2, 1), goals, strict=True):
            moving = rng.binomial(leavers, 1 / left) if left > 1 else leavers
            leavers = leavers - moving
            arrived = np.bincount((goal + offsets).ravel(), moving.ravel(), middle.size)
            middle += arrived.reshape(middle.shape).astype(int)
        totals[step] = (young + middle + old).sum(axis=1)
    return totals


def alike(first, second):
    """Two samples must pass for one distribution."""
    assert stats.ks_2samp(first, second).pvalue > 1e-4
