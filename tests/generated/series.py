"""Seeded series whose period and lag are known, and a verdict on what `summarize` says of them.

`python tests/generated/series.py FIRST LAST` counts the verdicts for a range of seeds.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

import ecosim as es

NAN = float("nan")
SHAPES = {
    "wave": lambda turns: np.sin(2 * np.pi * turns),
    "sawtooth": lambda turns: 2 * (turns % 1) - 1,
    "outbreaks": lambda turns: 3 * np.exp(4 * (np.cos(2 * np.pi * turns) - 1)),
}
MODELS = ["exact", "ricker", "host-parasitoid", "delay", "seasons", "quasi-cycle"]
ACYCLIC = ["white", "red", "walk", "chaos"]
KINDS = [*SHAPES, *SHAPES, *MODELS, *ACYCLIC]
SCHEDULES = ["even", "even", "missing", "gap", "summers", "denser", "jittered"]
LAYOUTS = ["plain"] * 14 + ["dates"] * 3 + ["unsorted", "stacked", "stacked by year"]


@dataclass
class Case:
    """A table of two columns. Any of `periods` is right, and NaN means that there is no truth."""

    description: str
    table: pd.DataFrame
    periods: list
    lag: float
    unit: float
    tolerance: float


def visits(rng, schedule, size):
    times = np.arange(size)
    if schedule == "missing":
        return times[rng.random(size) > rng.uniform(0.05, 0.4)]
    if schedule == "gap":
        return times[(times < size // 3) | (times > size * rng.uniform(0.4, 0.65))]
    if schedule == "summers":
        return times[times % 12 < rng.integers(5, 10)]
    if schedule == "denser":
        return times[(times % rng.integers(2, 5) == 0) | (times > 0.75 * size)]
    if schedule == "jittered":
        return times + rng.uniform(-0.4, 0.4, size)
    return times


def iterate(step, state, size):
    """Return the first variable of a map, after a short transient."""
    values = []
    for time in range(size + 60):
        state = step(time, *state)
        values.append(state[0])
    return np.array(values[60:])


def long_run(rng, kind, size=3000):
    if kind == "exact":
        return np.resize(rng.permutation(rng.integers(3, 9)), size).astype(float)
    if kind == "ricker":
        rate = rng.choice([2.2, 2.4, 2.6, 2.67, 3.12])
        return iterate(lambda t, n: [n * np.exp(rate * (1 - n))], [0.9], size)
    if kind == "host-parasitoid":
        rate = rng.uniform(0.6, 1.2)

        def beddington(t, host, wasp):
            return host * np.exp(rate * (1 - host / 4) - wasp), host * (1 - np.exp(-wasp))

        return iterate(beddington, [1.5, 0.5], size)
    if kind == "delay":
        rate = rng.uniform(1.05, 1.3)
        return iterate(lambda t, n, old: (n * np.exp(rate * (1 - old)), n), [0.5, 0.5], size)
    if kind == "seasons":
        year = rng.choice([4, 12, 26])
        capacity = 1 + 0.5 * np.sin(2 * np.pi * np.arange(size + 60) / year)
        return iterate(lambda t, n: [n * np.exp(0.6 * (1 - n / capacity[t]))], [0.5], size)
    if kind == "chaos":
        return iterate(lambda t, n: [4 * n * (1 - n)], [rng.uniform(0.1, 0.4)], size)
    feedback = {
        "white": [1],
        "red": [1, -rng.uniform(0.4, 0.9)],
        "walk": [1, -1],
        "quasi-cycle": [1, -2 * 0.95 * np.cos(2 * np.pi / rng.uniform(4, 11)), 0.95**2],
    }
    return signal.lfilter([1], feedback[kind], rng.normal(size=size))


def periods_of(run):
    """Return the exact period of a long run if it has one, and that of its strongest wave."""
    tail = run[-2000:]
    power = np.convolve(abs(np.fft.rfft(tail - tail.mean())) ** 2, [1, 2, 3, 2, 1], "same")
    strongest = len(tail) / power.argmax()
    for period in range(2, 60):
        if np.allclose(tail[period:], tail[:-period], atol=1e-6):
            # Noise can hide the differences between the turns of a cycle.
            turns = round(period / strongest)
            return [period * part / turns for part in range(1, turns + 1) if turns % part == 0]
    return [strongest]


def generate(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    schedule = rng.choice(SCHEDULES)
    size = int(rng.choice([20, 30, 50, 100, 200]))
    if kind in SHAPES:
        times = visits(rng, schedule, size)
        shortest = 1.3 if (kind, schedule) == ("wave", "jittered") else 2.3 if kind == "wave" else 4
        periods = [np.exp(rng.uniform(np.log(shortest), np.log(size / 2.5)))]
        lag = rng.uniform(-0.4, 0.4) * periods[0]
        turns = (times - np.array([[0], [lag]])) / periods[0] + rng.random()
        values = SHAPES[kind](turns)
    else:
        times = visits(rng, "even" if schedule == "jittered" else schedule, size)
        run = long_run(rng, kind)
        periods = [] if kind in ACYCLIC else periods_of(run)
        lag = int(rng.integers(0, 3))
        values = np.array([run[times + 5], run[times + 5 - lag]])
        if kind in ACYCLIC and rng.random() < 0.6:
            lag = NAN
            values[1] = run[times + 1000]
    values = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)

    trend = rng.choice(["none", "none", "none", "linear", "exponential", "transient"])
    progress = times / size
    if periods:
        drifts = {
            "linear": 6 * progress,
            "exponential": np.exp(2.5 * progress),
            "transient": 5 * np.exp(-8 * progress),
        }
        values += drifts.get(trend, 0)
    noise = rng.choice([0, 0.05, 0.2, 0.5])
    values += 10 + rng.normal(0, noise, values.shape)

    layout = rng.choice(LAYOUTS)
    table = pd.DataFrame({"first": values[0], "second": values[1]}, index=times)
    table.index.name = "time"
    if layout == "dates":
        table.index = pd.Timestamp("2001-01-01") + pd.to_timedelta(7 * times, "D")
    elif layout == "unsorted":
        table = table.sample(frac=1, random_state=seed)
    elif layout == "stacked":
        table = pd.concat([table, table + 1])
    elif layout == "stacked by year":
        table = pd.concat([table, table + 1]).assign(year=np.tile(times, 2)).reset_index(drop=True)
    description = f"{kind}, {schedule}, {size} steps, trend {trend}, noise {noise}, {layout}"
    # A short stretch of a quasi-cycle has a period of its own.
    tolerance = 0.25 if kind == "quasi-cycle" else 0.1
    return Case(description, table, periods, lag, 7 if layout == "dates" else 1, tolerance)


def judge(case):
    """Return a verdict on the period and one on the lag, and the numbers."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            summary = es.analysis.summarize(case.table)
        except es.ConfigurationError:
            return "refused", "refused", NAN, NAN
    period = summary["period"]["first"] / case.unit
    lag = summary["lag"]["second"] / case.unit
    if any(issubclass(warning.category, UserWarning) for warning in caught):
        return "warned", "warned", period, lag

    def verdict(value, is_right, has_truth):
        if np.isnan(value):
            return "missed" if has_truth else "agrees"
        return "agrees" if is_right else "wrong"

    period_is_right = any(abs(period / truth - 1) < case.tolerance for truth in case.periods)
    error = lag - case.lag
    lag_is_right = abs(error) < 0.5 or any(
        abs((error / truth + 0.5) % 1 - 0.5) < 0.1 for truth in case.periods
    )
    return (
        verdict(period, period_is_right, bool(case.periods)),
        verdict(lag, lag_is_right, not np.isnan(case.lag)),
        period,
        lag,
    )


def table_of(seeds):
    rows = []
    for seed in seeds:
        case = generate(seed)
        rows.append([seed, case.description, np.round(case.periods, 2), case.lag, *judge(case)])
    names = ["seed", "case", "true periods", "true lag", "period", "lag", "its period", "its lag"]
    table = pd.DataFrame(rows, columns=names)
    table["is wrong"] = (table[["period", "lag"]] == "wrong").any(axis=1)
    return table


if __name__ == "__main__":
    verdicts = table_of(range(int(sys.argv[1]), int(sys.argv[2])))
    print(verdicts[verdicts["is wrong"]].round(2).to_string(index=False))
    print(verdicts[["period", "lag"]].apply(pd.Series.value_counts))
    print(f"Wrong without a warning: {verdicts['is wrong'].sum()} of {len(verdicts)}")
