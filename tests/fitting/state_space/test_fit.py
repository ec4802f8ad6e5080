"""Noise in the process and errors of observation, on simulated counts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from filters import (
    LogLinearGrowth,
    gompertz_counts,
    kalman,
    ricker_by_quadrature,
    scaled_ricker,
)
from pytest import approx
from scipy import optimize, stats
from support import command, refused, single

import ecosim as es

SEEN = [es.Observation("n", "lognormal", sd=0.15)]
UNKNOWNS = ["a", "c", "shock.sd", "n_observation.sd"]
COUNTS = gompertz_counts(np.random.default_rng(4), 60)
COUNTS[[7, 20, 21]] = np.nan
TABLE = pd.DataFrame({"year": range(1950, 2010), "n": COUNTS})


def log_linear(**options):
    return single(LogLinearGrowth("n", a=1.2, c=0.6), es.Shock("n", sd=0.3), initial=20, **options)


@pytest.fixture(scope="module")
def fit():
    options = {"method": "state_space", "observations": SEEN, "initial": "stationary"}
    return es.fit(log_linear(), TABLE, UNKNOWNS, **options)


def best(height, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    found = optimize.minimize(lambda v: -height(*v), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun


@pytest.mark.parametrize("initial", ["known", "stationary"])
def test_the_filter_agrees_with_kalmans(engine, initial):
    model = log_linear(engine=engine)
    found = es.likelihood(model, TABLE, observations=SEEN, initial=initial, rng=1)
    expected = kalman(COUNTS, 1.2, 0.6, 0.3, 0.15, 20 if initial == "known" else None)
    assert found.log_likelihood == approx(expected, abs=4 * found.standard_error)
    assert 0.01 < found.standard_error < 0.3
    assert found.shares.n.sum() == approx(found.log_likelihood)
    assert found.states.n.eval("low <= estimate <= high").all()


def test_laplace_is_exact_for_gompertz(fit):
    values, height = best(lambda *v: kalman(COUNTS, *v), [1.2, 0.6, 0.3, 0.15])
    assert fit.log_likelihood == approx(height, abs=1e-6)
    assert fit.estimates.estimate.tolist() == approx(values, abs=1e-3)
    assert fit.filter_log_likelihood == approx(height, abs=4 * fit.filter_standard_error)
    assert fit.aic == approx(8 - 2 * height)


def test_the_ends_of_a_profile_are_where_the_likelihood_has_fallen(fit):
    profile = fit.profile("c")
    for c in (profile.low, profile.high):
        height = best(lambda a, *v, c=c: kalman(COUNTS, a, c, *v), [3 * (1 - c), 0.3, 0.15])[1]
        assert fit.log_likelihood - height == approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.02)


def test_a_far_forecast_is_the_stationary_distribution(fit):
    a, c, sd, error = fit.estimates.estimate
    for of, variance in {"states": 0, "counts": error**2}.items():
        last = np.log(fit.forecast(20, of=of).n.loc[2029])
        assert last.estimate == approx(a / (1 - c), abs=0.05)
        width = 3.92 * np.sqrt(sd**2 / (1 - c**2) + variance)
        assert width < last.high - last.low < 1.3 * width


def test_a_fit_can_be_pickled_and_drawn(fit):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).forecast(2), fit.forecast(2))
    ax = es.plot.fit(fit, forecast=5)
    assert len(ax.collections) == 2 and ax.get_xlim()[1] >= 2014 and ax.get_xlabel() == "year"


def test_fits_are_compared_on_the_same_counts_only(fit):
    options = {"method": "state_space", "observations": SEEN, "initial": "stationary", "starts": 1}
    plain = es.fit(log_linear().with_parameters({"c": 0}), TABLE, ["a", "shock.sd"], **options)
    table = es.compare({"no memory": plain, "Gompertz": fit})
    assert table.index.tolist() == ["Gompertz", "no memory"]
    assert table.parameters.tolist() == [4, 2] and table.weight.sum() == approx(1)
    assert table.delta_aic.iloc[1] == approx(plain.aic - fit.aic)
    with refused("different counts"):
        es.compare([fit, es.fit(log_linear(), TABLE[:-1], ["a"], **options)])


def test_sites_add_their_likelihoods():
    table = TABLE.assign(site=np.repeat(["a", "b"], 30), year=np.tile(range(30), 2))
    options = {"method": "state_space", "observations": SEEN, "by": "site", "starts": 1}
    found = es.fit(log_linear(), table, ["a"], **options)
    a, *starts = found.estimates.estimate
    halves = zip(COUNTS.reshape(2, 30), starts, strict=True)
    expected = sum(kalman(counts, a, 0.6, 0.3, 0.15, start) for counts, start in halves)
    assert found.log_likelihood == approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_chaotic_ricker_with_poisson_counts():
    rng, n = np.random.default_rng(5), [7.0]
    for _ in range(39):
        n.append(35 * n[-1] * np.exp(-n[-1] + 0.3 * rng.normal()))
    counts, seen = rng.poisson(10 * np.array(n)), [es.Observation("n", "poisson", scale=8)]
    unknowns, table = ["factor", "shock.sd", "n_observation.scale"], pd.DataFrame({"n": counts})
    fit = es.fit(scaled_ricker(25, 0.2), table, unknowns, method="state_space", observations=seen)
    values = fit.estimates.estimate.to_numpy()
    reached = ricker_by_quadrature(counts, *values)
    assert fit.filter_log_likelihood == approx(reached, abs=4 * fit.filter_standard_error)
    for change in (*np.diag(fit.estimates.standard_error), *-np.diag(fit.estimates.standard_error)):
        assert ricker_by_quadrature(counts, *(values + change)) < reached


def dwindling(survival, start=60):
    rule = es.Exponential("n", factor=survival)
    return es.Ecosystem(
        populations=[es.Population("n", start)], rules=[rule], demographic_noise=True
    )


def by_enumeration(counts, survival):
    alive, total = np.arange(61), 0.0
    weights, moves = 1.0 * (alive == 60), stats.binom.pmf(alive[:, None], alive, survival)
    for count in counts:
        weights = weights * stats.poisson.pmf(count, alive)
        total, weights = total + np.log(weights.sum()), moves @ weights / weights.sum()
    return total


@pytest.mark.slow
def test_whole_individuals():
    counts, seen = [63, 47, 45, 33, 36, 21, 22, 12, 15, 9], [es.Observation("n", "poisson")]
    table = pd.DataFrame({"n": counts})
    found = es.likelihood(dwindling(0.8), table, observations=seen, rng=1)
    assert found.log_likelihood == approx(by_enumeration(counts, 0.8), abs=4 * found.standard_error)
    fit = es.fit(dwindling(0.6), table, ["factor"], method="state_space", observations=seen)
    top = best(lambda survival: by_enumeration(counts, survival), [0.8])[1]
    assert by_enumeration(counts, fit.estimates.estimate.item()) > top - 0.05


def test_the_count_that_nothing_explains_is_named():
    table = pd.DataFrame({"year": [2001, 2002, 2003, 2004], "n": [3, 0, 0, 4]})
    with pytest.warns(UserWarning, match='the count 4 of "n" at year 2004'):
        found = es.likelihood(
            dwindling(1e-9, 3), table, observations=[es.Observation("n", "poisson")]
        )
    assert found.log_likelihood == -np.inf


def test_collapsing_weights_are_reported():
    seen = [es.Observation("n", "lognormal", sd=1e-4)]
    with pytest.warns(UserWarning, match="weights collapse"):
        es.likelihood(log_linear(), TABLE, observations=seen, initial="stationary", rng=1)


def test_a_maximum_at_an_edge_is_reported():
    table = pd.DataFrame({"n": 20 * np.exp(0.2 * np.resize([1, -1], 20))})
    with pytest.warns(UserWarning, match="edge of the range of: .*shock.sd"):
        es.fit(log_linear(), table, ["shock.sd"], method="state_space", observations=SEEN)


@pytest.mark.parametrize(
    ("kind", "options", "law"),
    [
        ("normal", {"sd": 2}, stats.norm(15, 2).logpdf),
        ("lognormal", {"sd": 0.3}, stats.lognorm(0.3, scale=15).logpdf),
        ("poisson", {}, stats.poisson(15).logpmf),
        ("negative_binomial", {"size": 3}, stats.nbinom(3, 3 / 18).logpmf),
    ],
)
def test_each_distribution_of_a_sum_of_stages(kind, options, law):
    populations = [es.Population("young", 10), es.Population("old", 20)]
    model = es.Ecosystem(populations=populations, rules=[es.Exponential("old", factor=1)])
    seen = es.Observation(["young", "old"], kind, column="seen", scale=0.5, **options)
    found = es.likelihood(model, pd.DataFrame({"seen": [12, 19, 15]}), observations=[seen])
    assert found.shares.iloc[:, 0].tolist() == approx(law([12, 19, 15]))


def test_counts_that_the_distribution_cannot_give():
    with refused("row 0", "whole number"):
        es.likelihood(log_linear(), TABLE, observations=[es.Observation("n", "poisson")])
    with refused("how the counts arise"):
        es.fit(log_linear(), TABLE, ["a"], method="state_space")


@pytest.mark.slow
def test_the_command(tmp_path, fit):
    TABLE.to_csv(tmp_path / "counts.csv", index=False)
    words = "--set shock=0.2 --set capacity=20 --method state_space --initial stationary"
    words += " --observe n=lognormal,sd=0.2 --forecast 3"
    for name in ("rate", "capacity", *UNKNOWNS[2:]):
        words += f" --estimate {name}"
    assert (
        command("fit", "gompertz", tmp_path / "counts.csv", *words.split(), "--out", tmp_path) == 0
    )
    rate = pd.read_csv(tmp_path / "estimates.csv").estimate[0]
    assert 1 - rate == approx(fit.estimates.estimate.iloc[1], abs=1e-3)
    assert pd.read_csv(tmp_path / "forecast.csv").year.tolist() == [2010, 2011, 2012]


def two_sites(seed):
    rng = np.random.default_rng(seed)
    tables = [
        pd.DataFrame({"site": s, "year": range(25), "n": gompertz_counts(rng, 25)}) for s in "ab"
    ]
    return pd.concat(tables)


@pytest.mark.filterwarnings("ignore:There is a second maximum")
@pytest.mark.filterwarnings("ignore:The linear interval .* disagrees with its profile")
@pytest.mark.slow
def test_an_estimated_start_does_not_draw_the_sd_of_the_counts_to_zero():
    table, options = two_sites(0), {"method": "state_space", "observations": SEEN, "by": "site"}
    fit = es.fit(log_linear(), table, UNKNOWNS, **options)
    series = [each.n.to_numpy() for _, each in table.groupby("site")]

    def conditional(a, c, sd, error, *starts):
        return sum(
            kalman(n, a, c, sd, error, start) - stats.lognorm.logpdf(n[0], error, scale=n[0])
            for n, start in zip(series, starts, strict=True)
        )

    values, height = best(conditional, [1.2, 0.6, 0.3, 0.15, *(n[0] for n in series)])
    assert fit.estimates.estimate.tolist() == approx(values, rel=5e-3)
    assert fit.log_likelihood == approx(height, abs=1e-4) and values[3] > 0.05
    assert fit.filter_log_likelihood == approx(height, abs=4 * fit.filter_standard_error)
    assert fit.profile("n_observation.sd").high > 0.15
    with refused("conditional on the first counts"):
        es.compare({"free": fit, "fixed": es.fit(log_linear(), table, UNKNOWNS[:3], **options)})


@pytest.mark.slow
def test_a_known_start_that_is_the_first_count_is_conditioned_on_too():
    model = log_linear().with_parameters({"n.initial": COUNTS[0]})
    fit = es.fit(model, TABLE, UNKNOWNS, method="state_space", observations=SEEN)
    a, c, sd, error = fit.estimates.estimate
    first = stats.lognorm.logpdf(COUNTS[0], error, scale=COUNTS[0])
    assert fit.log_likelihood == approx(kalman(COUNTS, a, c, sd, error, COUNTS[0]) - first)


@pytest.mark.slow
def test_a_distant_start_is_noticed_although_the_sd_is_estimated():
    model = log_linear().with_parameters({"n.initial": 0.1})
    with pytest.warns(UserWarning) as caught:
        es.fit(model, TABLE[:12], UNKNOWNS, method="state_space", observations=SEEN)
    assert any("taken as the start" in str(each.message) for each in caught)


def test_a_start_that_ignores_the_seasons_is_refused():
    model = es.catalog.gompertz(0.3, es.Seasonal([200, 50]), initial=20, shock=0.3, rng=1)
    with refused("constant environment", "gompertz.capacity"):
        es.likelihood(model, TABLE, observations=SEEN, initial="stationary")
    model.run(1)
    with refused("at step 1", "whole periods"):
        es.likelihood(model, TABLE, observations=SEEN)
    with refused("at step 1"):
        es.fit(model.deterministic(), TABLE, ["rate"], initial="known")
    model.run(1)
    found = es.likelihood(model, TABLE[:2], observations=[es.Observation("n", "lognormal", sd=99)])
    expected = model.deterministic().run(1).n.iloc[-1]
    assert found.states.n.estimate.iloc[1] == approx(expected, rel=0.03)
    assert found.effective_particles.n.tolist() == approx([10_000] * 2, rel=0.01)


def test_arguments_that_would_have_no_effect_are_refused(fit):
    options = {"method": "state_space", "observations": SEEN}
    for words, more in [
        ("lognormal", {"scale": "log"}),
        ('"n"', {"columns": {"m": "n"}}),
        ("contradicts", {"initial": "known", "estimate_initial": True}),
    ]:
        with refused(words):
            es.fit(log_linear(), TABLE, UNKNOWNS, **options, **more)
    with refused("count=", "species="):
        es.fit(es.catalog.beddington(), TABLE.assign(host=1), ["rate"], count="n")
    with refused("confidence"):
        fit.forecast(2, confidence=0)


def test_the_plot_leaves_out_years_without_a_row():
    fit = es.fit(log_linear(), TABLE.dropna(), ["a"], method="state_space", observations=SEEN)
    x, y = es.plot.fit(fit).lines[2].get_data()
    assert x[np.isnan(y)].tolist() == [1957, 1970.5]


def test_a_negative_first_count_does_not_become_the_guess_of_the_start():
    densities = 1 / (1 + 49 * 0.5 ** np.arange(15))  # Beverton-Holt with factor 2, from 0.02.
    counts = densities + np.random.default_rng(0).normal(0, 0.03, 15)
    counts[0] = -0.01
    fit = es.fit(
        es.catalog.beverton_holt(),
        pd.DataFrame({"t": range(15), "n": counts}),
        ["factor"],
        method="state_space",
        observations=[es.Observation("n", "normal", sd=0.03)],
        initial="estimated",
    )

    def errors(values):
        factor, start = values
        return 1 / (1 + (1 / start - 1) * factor ** -np.arange(15.0)) - counts

    expected = optimize.least_squares(errors, [2, 0.02]).x
    assert fit.estimates["estimate"].to_numpy() == approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The model's present state is taken as the start")
def test_a_named_observation_finds_the_counts_of_its_population():
    def log_likelihood(table, observations):
        model = es.catalog.ricker(capacity=20)  # Without noise, its likelihood is exact.
        return es.likelihood(model, table, observations=observations).log_likelihood

    survey = es.Observation("n", "lognormal", sd=0.15, name="survey")
    wide = TABLE.assign(other=2 * COUNTS)
    long = wide.melt("year", var_name="species", value_name="count")
    expected = log_likelihood(TABLE, SEEN)
    assert log_likelihood(wide, [survey]) == expected
    assert log_likelihood(long, [survey]) == expected

    # Counts under the observation's own name go first.
    assert log_likelihood(TABLE.assign(survey=COUNTS, n=1), [survey]) == expected
    assert log_likelihood(long.replace({"n": "survey", "other": "n"}), [survey]) == expected

    # Of two observations of one population, either may be the one with a name.
    other = es.Observation("n", "lognormal", sd=0.3, column="other")
    both = log_likelihood(wide, [survey, other])
    assert both == approx(expected + log_likelihood(wide, [other]))

    # The same counts must not be used twice.
    with refused('no column "survey"'):
        log_likelihood(wide, [survey, *SEEN])
