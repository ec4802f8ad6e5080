import json
import math

import mesa
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import command, custom, refused, single

import ecosim as es
from ecosim import catalog

BEDDINGTON = {"rate": 1.2, "capacity": 17.55, "attack": 0.2}


def noisy_ricker(seed, steps=40):
    rng, counts = np.random.default_rng(seed), [30.0]
    for _ in range(steps):
        counts.append(counts[-1] * np.exp(1.8 * (1 - counts[-1] / 200) + rng.normal(0, 0.2)))
    return pd.DataFrame({"n": counts})


@pytest.mark.parametrize("scale", ["natural", "log"])
@pytest.mark.parametrize("method", ["trajectory", "one_step"])
def test_known_parameters_are_recovered_across_gaps(method, scale):
    counts = catalog.beddington(**BEDDINGTON).run(30).drop([4, 5, 17])
    counts.loc[9, "host"] = np.nan
    model = catalog.beddington(0.7, 25, 0.1, initial=(1, 1))
    fit = es.fit(model, counts.iloc[::-1], list(BEDDINGTON), method=method, scale=scale, starts=3)
    assert fit.converged and fit.estimates.estimate.to_dict() == approx(BEDDINGTON, rel=1e-7)
    expected = {(0, "the start"), (9, "missing")}
    expected |= {(row, "after a gap") for row in (6, 10, 18) if method == "one_step"}
    assert set(zip(fit.left_out.row, fit.left_out.reason, strict=True)) == expected
    assert fit.model.run(30).loc[30].tolist() == approx(counts.loc[30].tolist())
    assert model.parameters["ricker.rate"] == 0.7


def test_a_one_step_ricker_fit_is_a_linear_regression():
    counts = noisy_ricker(0)
    n = counts.n.to_numpy()
    line = stats.linregress(n[:-1], np.diff(np.log(n)))
    fit = es.fit(catalog.ricker(), counts, ["rate", "capacity"], method="one_step", scale="log")
    rate, capacity = fit.estimates.itertuples()
    assert (rate.estimate, capacity.estimate) == approx(
        (line.intercept, -line.intercept / line.slope)
    )
    assert rate.high - rate.estimate == approx(line.intercept_stderr * stats.t.ppf(0.975, 38))
    median = n[:-1] * np.exp(line.intercept + line.slope * n[:-1])
    assert fit.residuals.n[1:].to_numpy() == approx(np.log(n[1:] / median), abs=1e-6)
    likelihood = stats.lognorm.logpdf(n[1:], np.log(n[1:] / median).std(), scale=median).sum()
    assert fit.aic == approx(2 * 3 - 2 * likelihood)


@pytest.mark.slow
def test_intervals_cover_at_about_their_rate():
    """Of 150 intervals of 80%, 106 to 133 cover in 99.5% of such trials."""
    truth, covered = np.array([1.8, 200, 1.6, 500, 20]), 0
    clean = catalog.beverton_holt(1.6, 500, initial=20).run(14)
    models = catalog.ricker(1.5, 150), catalog.beverton_holt(1.5, 400)
    options = {"scale": "log", "starts": 1, "confidence": 0.8}
    for seed in range(150):
        observed = clean * np.random.default_rng(seed).lognormal(0, 0.1, clean.shape)
        process = es.fit(
            models[0], noisy_ricker(seed), ["rate", "capacity"], method="one_step", **options
        )
        errors = es.fit(
            models[1], observed, ["factor", "capacity"], estimate_initial=True, **options
        )
        table = pd.concat([process.estimates, errors.estimates])
        covered += ((table.low < truth) & (truth < table.high)).to_numpy()
    assert ((covered >= 106) & (covered <= 133)).all(), covered


def test_an_unobserved_population_and_its_start():
    hosts = catalog.beddington(**BEDDINGTON, initial=(12, 3)).run(25)[["host"]]
    model = catalog.beddington(1, 16, 0.2, initial=(1, 2))
    fit = es.fit(model, hosts, ["rate", "capacity"], estimate_initial=["parasitoid"], starts=2)
    assert fit.estimates.estimate.to_dict() == approx(
        {"rate": 1.2, "capacity": 17.55, "initial.parasitoid": 3}
    )
    with refused('"parasitoid" has no column', "trajectory"):
        es.fit(model, hosts, ["rate"], method="one_step")


@pytest.mark.parametrize("method", ["trajectory", "one_step"])
def test_rate_equations_at_uneven_times(method):
    times = np.array([0, 0.37, 1.1, 1.15, 2.9, 4.44, 7])
    counts = pd.DataFrame({"Day": times, "cells": 50 / (1 + 24 * np.exp(-0.9 * times))})
    fit = es.fit(
        catalog.verhulst(step_size=0.1), counts, ["rate", "capacity"], method=method, starts=4
    )
    assert fit.estimates.estimate.tolist() == approx([0.9, 50], rel=1e-5)


@pytest.mark.parametrize("method", ["trajectory", "one_step"])
def test_lags_and_parameters_that_vary_in_time(method):
    def model(rate):
        return catalog.delayed_ricker(rate, 2, capacity=lambda step: 10 + step % 3, past=[0.3, 0.2])

    fit = es.fit(model(0.2), model(0.5).run(25), "rate", method=method, starts=2)
    assert fit.estimates.estimate.item() == approx(0.5)
    assert fit.left_out.row.tolist() == [0, 1, 2]


def test_untraceable_rules_and_agents():
    counts = catalog.ricker(0.7, 80, initial=5).run(12)
    opaque = custom(
        lambda self, n: n * math.exp(self.r * (1 - n / self.k)), {"n": 1}, r=1.0, k=50.0
    )
    assert es.fit(opaque, counts, ["r", "k"], starts=1).estimates.estimate.tolist() == approx(
        [0.7, 80]
    )

    class Sprayer(mesa.Agent):
        def step(self):
            self.model.patch()["n"] *= 0.5 if self.model.steps % 4 == 0 else 1

    def sprayed(rate):
        model = catalog.ricker(rate, 80, initial=5)
        Sprayer(model)
        return model

    assert es.fit(
        sprayed(1), sprayed(0.7).run(12), "rate", starts=1
    ).estimates.estimate.item() == approx(0.7)


@pytest.mark.filterwarnings("ignore:The linear interval .* disagrees with its profile")
def test_parameters_that_only_act_together_are_not_identifiable():
    model = custom(
        lambda self, n: self.a * self.b * n / (1 + self.c * n), {"n": 1}, a=1.0, b=2.0, c=0.01
    )
    with pytest.warns(UserWarning, match="Not identifiable from these counts: a, b\\."):
        fit = es.fit(model, noisy_ricker(1), ["a", "b", "c"], method="one_step")
    assert fit.estimates.identifiable.tolist() == [False, False, True]
    assert fit.estimates.low.isna().tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore:A trajectory cannot follow")
@pytest.mark.filterwarnings("ignore:The linear interval .* disagrees with its profile")
def test_a_trajectory_through_chaos_does_not_converge():
    counts = catalog.ricker(3.6, 200, initial=30).run(150).round(1)
    with pytest.warns(UserWarning, match="did not converge"):
        fit = es.fit(
            catalog.ricker(3.5, 200), counts, "rate", bounds={"rate": (3.3, 3.9)}, starts=1
        )
    assert not fit.converged and "did not converge" in repr(fit)


def test_bounds_hold_and_are_reported():
    bounds = {"rate": (None, 1.5)}
    fit = es.fit(
        catalog.ricker(), noisy_ricker(0), ["rate", "capacity"], method="one_step", bounds=bounds
    )
    assert fit.converged and fit.estimates.estimate["rate"] == approx(1.5)
    assert fit.notes == ("On a bound, where intervals are rough: rate.",)


def test_the_fitted_model_is_ready_for_analysis_and_for_a_lattice():
    fitted = es.fit(
        catalog.ricker(), catalog.ricker(1.5, 300, initial=7).run(9), ["rate", "capacity"]
    ).model
    assert es.analysis.equilibria(fitted).n.tolist() == approx([0, 300])
    field = es.Ecosystem(
        populations=fitted.populations, rules=fitted.rules, landscape=es.Lattice((2, 3))
    )
    assert field.run(60).n[[0, 60]].tolist() == approx([6 * 7, 6 * 300])


@pytest.mark.parametrize(
    ("counts", "options", "words"),
    [
        ({"year": [1, 2, 2, 3], "n": [1, 2, 3, 4]}, {}, ['row 2, column "year"', "twice"]),
        ({"year": [1, 2, 3.5, 4], "n": [1, 2, 3, 4]}, {}, ["3.5", "interval="]),
        ({"n": [1, -2, 3, 4]}, {}, ['row 1, column "n"', "-2"]),
        ({"a": [1, 3, 2], "b": [1, 2, 3]}, {}, ["no column named like a population", "a, b"]),
        ({"when": ["early", "mid", "late"], "n": [1, 2, 3]}, {}, ['"when" may be dates']),
        ({"n": [1, 0, 0]}, {"scale": "log"}, ["0 usable", "zero on the log scale"]),
        ({"n": [1, 2, 3]}, {"bounds": {"capacity": (0, 1)}}, ["not estimated"]),
        ({"n": [1, 2, 3]}, {"columns": {"n": "m"}}, ['no column "m"']),
    ],
)
def test_bad_input(counts, options, words):
    with refused(*words):
        es.fit(catalog.ricker(), pd.DataFrame(counts), "rate", **options)


def test_an_empty_row_without_times_is_in_doubt_and_noise_is_refused(tmp_path):
    (tmp_path / "n.csv").write_text("n\n1\n2\n\n8\n16\n")
    with pytest.warns(UserWarning, match="row 4 has no"), refused("above row 5", "missing counts"):
        es.fit(catalog.malthus(), tmp_path / "n.csv", "factor")
    with refused("noise"):
        es.fit(single(es.DemographicNoise("n")), {"n": [1, 2, 3]}, "individuals")


def test_the_plot_and_the_command(tmp_path, capsys):
    (tmp_path / "moths.csv").write_text("Jahr;Falter\n2001;1,5\n2002;3\n2003;-\n2005;24\n")
    fit = es.fit(catalog.malthus(), tmp_path / "moths.csv", "factor")
    used, unused, line = es.plot.fit(fit).lines
    assert used.get_xdata().tolist() == [2002, 2005] and unused.get_xdata().tolist() == [2001, 2003]
    assert line.get_ydata() == approx([1.5, 3, 6, 24])
    arguments = (
        "fit",
        "malthus",
        tmp_path / "moths.csv",
        "--estimate",
        "factor=1:",
        "--out",
        tmp_path,
    )
    assert command(*arguments) == 0
    assert "(missing): n in row 4" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "estimates.csv").estimate.item() == approx(2)
    assert json.loads((tmp_path / "fit.json").read_text())["converged"] is True
    assert command(*arguments) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.filterwarnings("ignore:A trajectory cannot follow")
def test_doubtful_times_get_a_warning():
    n = catalog.ricker(1.8, 100, initial=5).run(9).n.to_numpy()
    both = pd.DataFrame({"site": ["A", "B"] * 10, "n": n.repeat(2)})
    with pytest.warns(UserWarning, match="index has gaps"):
        es.fit(catalog.ricker(), both[both.site == "A"], ["rate", "capacity"], starts=1)
    years = pd.DataFrame({"site": "A", "Jahr": 1990 + np.arange(10), "n": n})
    gappy = years.drop([3, 4]).reset_index(drop=True)
    with pytest.warns(UserWarning, match='"Jahr" holds the times'):
        es.fit(catalog.ricker(), gappy, ["rate", "capacity"], starts=1)


def test_a_coarse_step_that_biases_the_estimates_is_named():
    counts = {"day": np.arange(9), "n": 100 / (1 + 499 * np.exp(-2.5 * np.arange(9)))}

    def fitted(substeps):
        model = single(es.Verhulst("n", rate=2, capacity=90, substeps=substeps))
        return es.fit(model, counts, ["rate", "capacity"], scale="log", starts=1)

    with pytest.warns(UserWarning, match="too coarsely"):
        fitted(1)
    fine = fitted(10)
    assert fine.estimates.estimate.tolist() == approx([2.5, 100], rel=1e-3)
    assert not any("coarsely" in note for note in fine.notes)


@pytest.mark.filterwarnings("default:.*taken as one series")
@pytest.mark.filterwarnings("default:.*One step is 1 day")
def test_the_command_says_notes_and_other_warnings_once_each(tmp_path, capsys):
    rows = ["date,site,n", "2021-06-01,a,2", "2021-06-08,a,4", "2021-06-15,b,8", "2021-06-22,b,16"]
    (tmp_path / "counts.csv").write_text("\n".join(rows))
    arguments = ("fit", "malthus", tmp_path / "counts.csv", "--estimate", "factor")
    assert command(*arguments, "--out", tmp_path) == 0
    printed = capsys.readouterr()
    assert printed.out.count("One step is 1 day") == 1 and "One step" not in printed.err
    assert printed.err.count("taken as one series") == 1 and "one series" not in printed.out


def test_a_note_is_warned_with_its_code():
    counts = {"date": ["2021-06-01", "2021-06-08", "2021-06-15"], "n": [2, 4, 8]}
    with pytest.warns(es.EcosimWarning) as caught:
        fit = es.fit(catalog.malthus(), counts, "factor", starts=1)
    assert [warning.message.code for warning in caught] == ["short_steps"]
    assert fit.notes == (str(caught[0].message),)


def test_counts_that_leave_nothing_to_predict_are_refused():
    table = pd.DataFrame({"year": [1, 2], "host": [np.nan, 5], "parasitoid": [3, 4]})
    with refused("0 usable"):
        es.fit(catalog.nicholson_bailey(), table, "factor", method="one_step", scale="log")
