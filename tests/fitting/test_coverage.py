"""How often 95% intervals hold the truth. `pytest -m slow -s` prints the rates."""

import numpy as np
import pandas as pd
import pytest
from filters import gompertz_counts, ricker_counts

import ecosim as es

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
RICKER = ["rate", "capacity"]


def check(what, trial, count):
    """`trial` gives each interval with its truth. A rate may be three standard errors off."""
    trials = (trial(np.random.default_rng(seed)) for seed in range(count))
    rates = pd.DataFrame(
        {name: each.low <= truth <= each.high for name, (each, truth) in found.items()}
        for found in trials
    ).mean()
    print(what, count, rates.round(3).to_dict())
    assert (abs(rates - 0.95) < 3 * np.sqrt(0.95 * 0.05 / count)).all(), rates


def intervals(fit, rate, future):
    ahead = fit.forecast(len(future)).n
    return {
        "estimate": (fit.estimates.iloc[0], rate),
        "profile": (fit.profile("rate"), rate),
        "next count": (ahead.iloc[0], future[0]),
        "fifth count": (ahead.iloc[-1], future[-1]),
    }


def test_one_step_with_gaps_in_chaos():
    def trial(rng):
        counts = ricker_counts(rng, 35, 3, 100, 0.1, 30)
        counts[rng.choice(np.arange(1, 29), 3, replace=False)] = np.nan
        table, options = pd.DataFrame({"n": counts[:30]}), {"method": "one_step", "scale": "log"}
        fit = es.fit(es.catalog.ricker(2, 80), table, RICKER, starts=1, **options)
        return intervals(fit, 3, counts[30:])

    check("one step", trial, 300)


def test_trajectory():
    def trial(rng):
        counts = ricker_counts(rng, 25, 0.4, 100, 0, 5) * rng.lognormal(0, 0.15, 25)
        table, options = pd.DataFrame({"n": counts[:20]}), {"scale": "log", "initial": "estimated"}
        fit = es.fit(es.catalog.ricker(0.6, 80), table, RICKER, starts=1, **options)
        return intervals(fit, 0.4, counts[20:])

    check("trajectory", trial, 200)


def test_state_space():
    def trial(rng):
        counts = gompertz_counts(rng, 55)
        fit = es.fit(
            es.catalog.gompertz(0.5, 15, shock=0.2),
            pd.DataFrame({"n": counts[:50]}),
            [*RICKER, "shock.sd", "n_observation.sd"],
            method="state_space",
            observations=[es.Observation("n", "lognormal", sd=0.2)],
            initial="stationary",
            starts=1,
            particles=500,
        )
        return intervals(fit, 0.4, counts[50:])

    check("state space", trial, 100)
