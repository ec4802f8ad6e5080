"""Tables as people keep them."""

import numpy as np
import pandas as pd
import pytest
from filters import ricker_counts
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import refused, single

import ecosim as es

DAYS = np.array([0, 1, 2, 4, 5, 8, 9, 12, 13])
RICKER = ["rate", "capacity"]


def factor(table, **options):
    return es.fit(es.catalog.malthus(), table, ["factor"], **options).estimates.estimate.item()


def exact(start, steps=8):
    return ricker_counts(np.random.default_rng(0), steps, 0.5, 100, 0, start)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
)
def test_dates_in_a_file(tmp_path, spelling):
    dates = (pd.Timestamp("2021-06-24") + pd.to_timedelta(DAYS, "D")).strftime(spelling)
    table = pd.DataFrame({"site": "pond", "sample_date": dates, "count": 2 * 1.3**DAYS})
    table.to_csv(tmp_path / "counts.csv", index=False)
    assert factor(tmp_path / "counts.csv") == approx(1.3)


def test_day_and_month_that_could_be_either():
    days = np.array([0, 1, 2, 4, 5])
    table = pd.DataFrame({"date": [f"0{3 + each}/06/2021" for each in days], "n": 2 * 1.3**days})
    with refused("date_format"):
        factor(table)
    assert factor(table, date_format="%d/%m/%Y") == approx(1.3)


def test_weekly_dates_written_as_numbers():
    dates = pd.date_range("2021-06-29", periods=8, freq="7D").strftime("%Y%m%d").astype(int)
    table = pd.DataFrame({"date": dates, "n": 2 * 1.05 ** (7 * np.arange(8))})
    with pytest.warns(UserWarning, match="One step is 1 day"):
        assert factor(table) == approx(1.05)
    assert factor(table, interval="7D") == approx(1.05**7)


@pytest.mark.parametrize(
    "months", [[10, 11, 12, 1, 2, 3], ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"]]
)
def test_months_across_the_new_year(months):
    assert factor(pd.DataFrame({"month": months, "n": 10 * 1.5 ** np.arange(6)})) == approx(1.5)


@given(st.permutations(range(7)))
def test_years_and_months_in_any_order(order):
    steps = np.array([0, 1, 2, 3, 5, 13, 14]) + 9
    table = pd.DataFrame({"Year": 1999 + steps // 12, "Month": steps % 12 + 1, "n": 1.2**steps})
    assert factor(table.iloc[order], starts=1) == approx(1.2)


def test_stacked_sites():
    years, sites = np.tile(np.arange(2001, 2009), 2), np.repeat(["north", "south"], 8)
    table = pd.DataFrame({"Site": sites, "SampleYear": years, "n": [*exact(20), *exact(5)]})
    with refused("SampleYear", "by="):
        es.fit(es.catalog.ricker(1, 50), table, RICKER)
    for method in ("trajectory", "one_step"):
        fit = es.fit(es.catalog.ricker(1, 50), table, RICKER, by="Site", method=method)
        assert fit.estimates.estimate.tolist() == approx([0.5, 100])
    assert fit.predicted.loc[("south", 2002), "n"] == approx(exact(5)[1])


def test_long_format_is_the_same_as_wide():
    wide = es.catalog.nicholson_bailey(initial=(25, 10)).run(8)
    long = wide.reset_index().melt("step", var_name="Species", value_name="Individuals")
    model = es.catalog.nicholson_bailey(factor=1.7, attack=0.05)
    fit = es.fit(model, long.sample(frac=1, random_state=1), ["factor", "attack"])
    assert fit.estimates.estimate.tolist() == approx([2, 0.068])


def test_several_counts_at_one_time():
    days = np.repeat(np.arange(6), 2)
    table = pd.DataFrame({"day": days, "n": 3 * 1.4**days * np.tile([1.1, 1 / 1.1], 6)})
    with refused("repeats=True"):
        factor(table)
    options = {"repeats": True, "scale": "log", "estimate_initial": True}
    fit = es.fit(es.catalog.malthus(), table, ["factor"], **options)
    assert fit.estimates.estimate.tolist() == approx([1.4, 3]) and fit.observations == 12


def test_a_covariate_drives_a_parameter():
    warmth, n = np.random.default_rng(1).normal(size=15), [10.0]
    for each in warmth[:-1]:
        n.append(n[-1] * np.exp((0.6 + 0.2 * each) * (1 - n[-1] / 100)))
    table = pd.DataFrame({"year": range(15), "warmth": warmth, "n": n})
    fit = es.fit(es.catalog.ricker(1, 80), table, RICKER, covariates={"rate": "warmth"})
    assert fit.estimates.estimate.tolist() == approx([0.6, 100, 0.2])
    assert fit.model.run(14).n.tolist() == approx(n)
    with refused("future", "warmth"):
        fit.forecast(2)
    for each in (warmth[-1], 2):
        n.append(n[-1] * np.exp((0.6 + 0.2 * each) * (1 - n[-1] / 100)))
    ahead = fit.forecast(2, covariates={"warmth": [2, 7]}).n.estimate
    assert ahead.tolist() == approx(n[-2:], rel=1e-6)
    with refused("varies in this model already"):
        es.fit(fit.model, table, ["capacity"], covariates={"rate": "warmth"})


def test_a_known_start_before_the_first_date():
    table = pd.DataFrame({"date": ["09/12/2020", "10/12/2020", "13/12/2020"]})
    table["n"] = 10 * 1.2 ** np.array([2, 3, 6]) * [1.1, 1, 1]
    options = {"date_format": "%d/%m/%Y", "start_time": "07/12/2020", "scale": "log"}
    fit = es.fit(es.catalog.malthus(initial=10), table, ["factor"], **options)
    assert fit.estimates.estimate.item() == approx(1.2 * 1.1 ** (2 / 49))


def test_winters_and_short_years():
    counts = 1.1 ** np.arange(4)
    winters = ["1998/99", "1999/00", "2000/01", "2001/02"]
    assert factor(pd.DataFrame({"winter": winters, "n": counts})) == approx(1.1)
    with refused("years in full"):
        factor(pd.DataFrame({"year": [98, 99, 0, 1], "n": counts}))
    with refused("date_format"):
        factor(
            pd.DataFrame({"date": ["20-11-23", "20-11-30", "20-12-07", "20-12-14"], "n": counts})
        )


def test_labels_that_look_alike():
    table = pd.DataFrame({"day": range(6), "site": ["North", *["north"] * 5], "n": range(1, 7)})
    with pytest.warns(UserWarning, match='both "North" and "north"'):
        factor(table, by="site")


@pytest.mark.parametrize("lag", [0, 1])
def test_the_fitted_model_keeps_the_time_of_a_function(lag):
    def build(rate):
        return es.catalog.delayed_ricker(rate, lag, lambda t: 50 + 5 * t, initial=10)

    table = build(0.6).run(12)
    table.iloc[0] = table.iloc[0] if lag else np.nan
    fit = es.fit(build(0.4), table, ["rate"])
    assert fit.estimates.estimate.item() == approx(0.6)
    assert fit.model.run(11).n.tolist() == approx(fit.predicted.n.iloc[1:].tolist())


@pytest.mark.filterwarnings("ignore:The linear interval .* disagrees with its profile")
@pytest.mark.filterwarnings("ignore:The profile found a better fit")
@pytest.mark.slow
def test_a_trajectory_cannot_follow_chaos():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"n": ricker_counts(rng, 40, 3, 100, 0, 30) * rng.lognormal(0, 0.05, 40)})
    with pytest.warns(UserWarning, match='cannot follow these counts.*"one_step"'):
        es.fit(es.catalog.ricker(2, 80), table, RICKER)


def spreading(growth, fraction):
    """Fifteen steps on 30×30, in plain NumPy."""
    n, course = np.zeros((30, 30)), []
    n[14:16, 14:16] = 50
    for _ in range(16):
        course.append(n)
        n = growth * n / (1 + (growth - 1) * n / 100)
        around = sum(np.roll(n, shift, axis) for shift in (1, -1) for axis in (0, 1))
        n = (1 - fraction) * n + fraction / 4 * around
    return np.array(course)


def test_growth_and_dispersal_from_forty_traps():
    rng, truth = np.random.default_rng(2), spreading(1.8, 0.4)
    traps = 9 + np.array(np.unravel_index(rng.choice(144, 40, replace=False), (12, 12))).T
    rows = [
        (week, row, column, truth[week, row, column] * rng.lognormal(0, 0.2))
        for week in range(0, 16, 3)
        for row, column in traps
    ]
    model = single(
        es.BevertonHolt("n", factor=1.3, capacity=100),
        es.Dispersal("n", fraction=0.15),
        initial=truth[0],
        landscape=es.Lattice((30, 30), boundary="periodic"),
    )
    table = pd.DataFrame(rows, columns=["week", "row", "column", "n"])
    fit = es.fit(model, table, ["factor", "fraction"], patch=["row", "column"], scale="log")
    found = fit.estimates
    assert (found.low < [1.8, 0.4]).all() and (found.high > [1.8, 0.4]).all()
    assert found.estimate.tolist() == approx([1.8, 0.4], rel=0.03)
    assert es.plot.fit(fit).get_xlabel() == "predicted"


def test_the_distance_of_a_kernel_from_traps():
    def build(distance):
        rules = (
            es.Exponential("n", factor=1.2),
            es.Dispersal("n", fraction=0.7, kernel="gaussian", distance=distance),
        )
        return single(*rules, initial={(10,): 100}, landscape=es.Lattice((21,)))

    model, rows = build(1.6), []
    for step in range(1, 5):
        model.step()
        rows += [(step, cell, model.density("n")[cell]) for cell in range(4, 17, 2)]
    table = pd.DataFrame(rows, columns=["step", "cell", "n"])
    fit = es.fit(build(1), table, ["distance"], patch="cell", start_time=0, starts=2)
    assert fit.estimates.estimate.item() == approx(1.6, rel=1e-4)


@pytest.mark.parametrize("order", [["census"], ["pond", "census"]])
@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("times", [3, 6])
def test_sites_in_any_order_are_not_silently_one_series(order, ascending, times):
    census = np.repeat(range(times), 3)
    table = pd.DataFrame({"pond": list("abc") * times, "census": census})
    table = table.assign(n=np.tile([2, 7, 4], times) * 1.2**census)
    table = table.sort_values(order, ascending=ascending, ignore_index=True)
    with pytest.warns(UserWarning, match='If "census" holds the times'):
        factor(table)
    assert factor(table, time="census", by="pond") == approx(1.2)
