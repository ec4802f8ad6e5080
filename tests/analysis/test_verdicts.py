"""Each verdict needs evidence, and none depends on how a model happens to be written."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import custom, single

import ecosim as es
from ecosim import analysis, catalog


def hastings_powell(self, x, y, z):
    eaten, preyed = 5 * x * y / (1 + self.b * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - eaten, eaten - preyed - 0.4 * y, preyed - 0.01 * z


def rosenzweig(self, n, p):
    return n * (1 - n / self.k) - n * p / (1 + n), 0.5 * n * p / (1 + n) - 0.2 * p


def two_clocks(self, a, b, c, d):
    first, second = 1 - a * a - b * b, 1 - c * c - d * d
    return a * first - b, b * first + a, c * second - 2**0.5 * d, d * second + 2**0.5 * c


def may_leonard(self, x, y, z):
    rotations = (x, y, z), (y, z, x), (z, x, y)
    return tuple(u * np.exp(0.5 * (1 - u - 0.8 * v - 1.3 * w)) for u, v, w in rotations)


def flow(rates, start, step, negative="raise", **fields):
    return custom(rates, start, es.RateRule, negative, **fields).with_parameters(
        {"step_size": step}
    )


@pytest.mark.parametrize("step", [0.1, 0.01])
def test_hastings_powell_is_chaotic_at_any_step(step):
    fate = analysis.attractor(flow(hastings_powell, {"x": 0.8, "y": 0.2, "z": 8}, step, b=3.0))
    assert fate.kind == "chaos" and 0.004 < fate.lyapunov / step < 0.015


def test_a_limit_cycle_has_its_period_in_time():
    fate = analysis.attractor(flow(rosenzweig, {"n": 1, "p": 1}, 0.01, k=8.0))
    assert (fate.kind, fate.period) == ("cycle", approx(52.375, abs=1e-3))


def test_a_torus_of_a_flow():
    assert (
        analysis.attractor(flow(two_clocks, dict.fromkeys("abcd", 0.5), 1, "allow")).kind
        == "quasiperiodic"
    )


def test_a_heteroclinic_cycle_ends_in_underflow():
    model = custom(may_leonard, {"x": 0.5, "y": 0.3, "z": 0.1})
    fate = analysis.attractor(model)
    assert fate.kind == "undetermined" and "underflow" in fate.reason
    with pytest.raises(es.SimulationError, match="underflow"):
        analysis.lyapunov(model, 30_000)


@pytest.mark.parametrize("rate", [2e-3, 1e-6])
def test_chaos_is_no_verdict_while_a_rare_population_grows(rate):
    def update(self, x, y):
        return x * np.exp(3 * (1 - x - y)), y * np.exp(self.r * (1 - y / 0.6))

    fate = analysis.attractor(custom(update, {"x": 0.5, "y": 1e-12}, r=rate))
    assert fate.kind == ("equilibrium" if rate > 1e-3 else "undetermined")
    assert rate > 1e-3 or '"y" still rises' in fate.reason
    assert analysis.attractor(custom(update, {"x": 0.5, "y": 1e-12}, r=-0.002)).kind == "chaos"


def test_slow_growth_toward_a_capacity_is_not_divergence():
    assert (
        analysis.attractor(single(es.Ricker("n", rate=2e-4), initial=1e-200)).kind == "undetermined"
    )


def test_a_cycle_of_any_length_is_not_quasiperiodic():
    counter = custom(lambda self, n: np.where(n >= 1500, 1, n + 1), {"n": 1})
    fate = analysis.attractor(counter)
    assert (fate.kind, fate.period) == ("cycle", 1500)


def competitors(count):
    matrix = np.random.default_rng(13).uniform(0, 1, (count, count))
    np.fill_diagonal(matrix, 1)
    names = [f"s{i}" for i in range(count)]
    rule = es.Interaction(*names, rate=[0.5] * count, matrix=-matrix, survival=1)
    return es.Ecosystem(
        populations=[es.Population(name, 0.1) for name in names], rules=[rule]
    ), matrix


@pytest.mark.slow
def test_ten_competitors_have_all_their_equilibria():
    model, matrix = competitors(10)
    with warnings.catch_warnings(action="error"):
        table = analysis.equilibria(model)
    faces = (np.flatnonzero(face) for face in np.ndindex(*[2] * 10))
    feasible = sum(
        (np.linalg.solve(matrix[np.ix_(f, f)], np.ones(len(f))) > 0).all() for f in faces
    )
    assert len(table) == feasible
    end = model.run(20_000).iloc[-1]
    (reached,) = table[np.isclose(table[end.index], end, atol=1e-9).all(axis=1)].itertuples()
    assert reached.stable and reached.spectral_radius == approx(0.9972, abs=1e-4)


@pytest.mark.slow
def test_a_list_that_may_be_incomplete_says_so_and_has_what_the_run_reaches():
    model, _ = competitors(12)
    with pytest.warns(UserWarning, match="may be incomplete"):
        table = analysis.equilibria(model)
    end = model.run(50_000).iloc[-1]
    assert np.isclose(table[end.index], end, atol=1e-7).all(axis=1).sum() == 1
    with pytest.warns(UserWarning, match="may be incomplete"):
        analysis.equilibria(custom(lambda self, n: n + 0.1 * np.sin(n), {"n": 1}))


MAPS = {
    "chaos": lambda a, b: (a * np.exp(3 * (1 - a) - 0.1 * b), b * np.exp(0.3 - b + 0.1 * a)),
    "cycle": lambda a, b: (a * np.exp(2.3 * (1 - a) - 0.1 * b), b * np.exp(0.3 - b + 0.1 * a)),
    "equilibrium": lambda a, b: (a * np.exp(1 - a - 0.5 * b), b * np.exp(0.002 * (0.4 - b))),
    "quasiperiodic": lambda a, b: (a * np.exp(1.2 * (1 - a / 3.51) - b), -a * np.expm1(-b)),
    "extinct": lambda a, b: (0.9 * a / (1 + b), 0.5 * b + 0.1 * a),
}
FLOWS = {
    "cycle": lambda a, b: rosenzweig(type("K", (), {"k": 3}), a, b),
    "equilibrium": lambda a, b: rosenzweig(type("K", (), {"k": 2.2}), a, b),
    "divergent": lambda a, b: (a * (1 + 0.01 * b), -b),
}


@settings(max_examples=40)
@given(
    case=st.sampled_from([*((kind, False) for kind in MAPS), *((kind, True) for kind in FLOWS)]),
    unit=st.sampled_from([1e-9, 1, 7e5]),
    step=st.sampled_from([1e-3, 0.3, 5]),
    order=st.permutations("abc"),
    absent=st.booleans(),
)
def test_verdicts_do_not_depend_on_how_a_model_is_written(case, unit, step, order, absent):
    kind, continuous = case
    formula, names = (FLOWS if continuous else MAPS)[kind], [n for n in order if absent or n != "c"]

    def update(self, *densities):
        given = dict(zip(names, densities, strict=True))
        a, b = formula(given["a"] / self.unit, given["b"] / self.unit)
        # The absent population could invade.
        new = {"a": a * self.unit, "b": b * self.unit, "c": 1.5 * given.get("c", 0)}
        return tuple(new[name] for name in names)

    start = {name: {"a": 0.7 * unit, "b": 0.9 * unit, "c": 0}[name] for name in names}
    model = flow(update, start, step, unit=unit) if continuous else custom(update, start, unit=unit)
    fate = analysis.attractor(model)
    assert fate.kind == kind, fate
    if kind == "cycle":
        plain = flow(rosenzweig, {"n": 0.7, "p": 0.9}, 1, k=3.0)
        assert fate.period == (
            approx(analysis.attractor(plain).period, rel=1e-5) if continuous else 2
        )


def test_the_map_of_a_coarse_step_can_be_asked_for():
    model = catalog.verhulst(rate=2.2, method="euler")
    fate = analysis.attractor(model)
    assert fate.kind == "equilibrium" and "coarse step" in fate.reason
    assert analysis.attractor(model, discretized=True).period == 2


@pytest.mark.parametrize("period", [3, 4, 5, 6, 7, 9, 13])
def test_the_period_of_noisy_outbreaks(period):
    noise = np.random.default_rng(period).lognormal(0, 0.05, (120, 40))
    outbreaks = np.where(np.arange(120) % period, 1, 100)[:, None] * noise
    assert analysis.summarize(pd.DataFrame(outbreaks)).period.tolist() == approx(
        [period] * 40, rel=0.02
    )


@pytest.mark.parametrize("period", [2.3, 2.5, 3.4, 4.5])
def test_short_periods_need_not_be_whole(period):
    wave = (
        5
        + np.sin(2 * np.pi * np.arange(200) / period)
        + np.random.default_rng(0).normal(0, 0.05, 200)
    )
    assert analysis.summarize(pd.Series(wave)).period.item() == approx(period, rel=0.01)


def test_dates_count_in_days():
    days = np.r_[np.arange(0, 700, 7), np.arange(700, 1400, 14)]
    dates, values = (
        pd.Timestamp("2020-01-06") + pd.to_timedelta(days, "D"),
        2 + np.sin(2 * np.pi * days / 91),
    )
    for index in (
        dates,
        dates.date,
        dates.strftime("%Y-%m-%d"),
        dates - dates[0],
        dates.to_period("D"),
    ):
        assert analysis.summarize(pd.Series(values, index)).period.item() == approx(91, rel=0.005)
    assert analysis.summarize(pd.DataFrame({"when": dates, "n": values})).period.n == approx(
        91, rel=0.005
    )
    with pytest.warns(UserWarning, match='not the column "day"'):
        analysis.summarize(pd.DataFrame({"day": days, "n": values}))


def test_which_entries_are_births():
    stages = ["seed", "rosette", "adult"]
    matrix = pd.DataFrame([[0.6, 0, 1.5], [0.2, 0.5, 0], [0, 0.3, 0.8]], stages, stages)
    with pytest.warns(UserWarning, match=r"\[0, 0\]"):
        assert analysis.demography(matrix).net_reproductive_rate == approx(1.5)
    with warnings.catch_warnings(action="error"):
        analysis.demography([[0.3, 2, 1], [0.5, 0, 0], [0, 0.4, 0]])
        for births in (matrix > 1, matrix.where(matrix > 1, 0)):
            for each in (births, births.iloc[::-1, ::-1], births.iloc[[1, 2, 0]]):
                assert analysis.demography(matrix, fecundity=each).net_reproductive_rate == approx(
                    2.25
                )


def test_the_teasel_says_why_it_has_no_net_reproductive_rate(data):
    with pytest.warns(UserWarning, match="cannot all be survival"):
        found = analysis.demography(data / "teasel.csv")
    assert np.isnan(found.net_reproductive_rate) and "fecundity=" in found.notes[0]
    births = np.tile(np.arange(6) == 5, (6, 1))
    assert analysis.demography(
        data / "teasel.csv", fecundity=births
    ).net_reproductive_rate == approx(14.379, abs=5e-4)


def test_a_negative_rate_is_no_sink_above_the_capacity(engine):
    with pytest.warns(UserWarning, match="not a sink") as caught:
        series = single(es.Ricker("n", rate=-0.2, capacity=10), initial=20, engine=engine).run(5)
    n = 20
    for _ in range(5):
        n *= np.exp(-0.2 * (1 - n / 10))
    assert len(caught) == 1 and series.n[5] == approx(n)
    fed = (
        es.Affine("n", inflow=es.EnvironmentalNoise(3, 0.1)),
        es.BevertonHolt("n", factor=0.9, capacity=10),
    )
    with pytest.warns(UserWarning, match="not a sink"):
        table = es.sweep(
            single(*fed, engine=engine, rng=1), {"beverton_holt.factor": [2, 0.9]}, steps=6
        )
    assert (table.status == "ok").all()
    with warnings.catch_warnings(action="error"):
        single(es.Ricker("n", rate=-0.2, capacity=10), initial=9, engine=engine).run(50)


@pytest.mark.parametrize(
    ("model", "limits", "kind", "coefficient"),
    [
        (catalog.logistic(), ("rate", (2.5, 3.2)), "flip", 9),
        (catalog.ricker(), ("rate", (1.5, 2.2)), "flip", 2 / 3),
        (
            custom(lambda s, x, y: (s.r * x * (1 - y), x), {"x": 0.4, "y": 0.4}, r=1.8),
            ("r", (1.5, 2.1)),
            "neimark_sacker",
            -1,
        ),
        (
            custom(
                lambda s, x, y: (s.a * x * (1 - x) - x * y, 4 * x * y), {"x": 0.3, "y": 0.3}, a=1.8
            ),
            ("a", (1.5, 2.1)),
            "neimark_sacker",
            -8 / 9,
        ),
        (
            custom(lambda s, x: -s.a * x - x**3, {"x": 0.1}, negative="allow", a=0.5),
            ("a", (0.5, 1.5)),
            "flip",
            -1,
        ),
        (
            flow(
                lambda s, x, y: (
                    s.a * x - y + x * (x * x + y * y),
                    x + s.a * y + y * (x * x + y * y),
                ),
                {"x": 0.1, "y": 0},
                1,
                "allow",
                a=-0.5,
            ),
            ("a", (-1, 1)),
            "hopf",
            2,
        ),
    ],
)
def test_normal_form_coefficients(model, limits, kind, coefficient):
    row = analysis.bifurcations(model, *limits, max_period=1).query("kind == @kind").iloc[0]
    assert row.coefficient == approx(coefficient, rel=1e-5)
    assert row.supercritical == ((coefficient > 0) == (kind == "flip"))


def test_the_coefficient_of_a_cycle_is_that_of_its_iterate():
    def logistic(r, x):
        return r * x * (1 - x)

    twice = custom(lambda s, x: logistic(s.r, logistic(s.r, x)), {"x": 0.4}, r=3.3)
    of_iterate = (
        analysis.bifurcations(twice, "r", (3.3, 3.5), max_period=1).sort_values("x").iloc[0]
    )
    (of_cycle,) = analysis.bifurcations(catalog.logistic(), "rate", (3.3, 3.5)).itertuples()
    assert of_cycle.supercritical and of_cycle.coefficient == approx(
        of_iterate.coefficient, rel=1e-5
    )
