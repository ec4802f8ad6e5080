import runpy
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import ecosim as es


def load(name, **options):
    return runpy.run_path(str(ROOT / "scenarios" / f"{name}.py"), **options)


def test_the_shelter_holds_more_pests_than_the_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.object(sys, "argv", ["land_cover.py"]):
        model = load("land_cover", run_name="__main__")["model"]
    pests, shelter = es.read_raster("results/land_cover.tif", band=1).values, model.refuges[0].mask
    assert pests[shelter].mean() > 1.5 * pests[~shelter].mean()


def in_numpy(cover, steps):
    """The land-cover scenario. Those who meet an edge or a lake stay where they are."""
    inside, sheltered = ~np.ma.getmaskarray(cover), cover.filled(0) == 4

    def around(values):
        padded = np.pad(values, 1)
        return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]

    def moved(n, fraction):
        return inside * (n + fraction / 4 * (around(n) - n * around(1.0 * inside)))

    pest, wasp = 10.0 * inside, 5.0 * inside * (np.random.default_rng(0).random(cover.shape) < 0.01)
    for _ in range(steps):
        pest, wasp = moved(pest, 0.3), moved(wasp, 0.6)
        escape = np.exp(-np.where(sheltered, 0.03, 0.3) * wasp)
        pest, wasp = pest * np.exp(0.7 * (1 - pest / 50)) * escape, pest * (1 - escape)
    return pest, wasp


@pytest.mark.parametrize("real", [False, True])
def test_land_cover_against_numpy(request, real):
    scenario = load("land_cover")
    path = request.getfixturevalue("data") / "nlcd.tif" if real else None
    model = scenario["build"](path)
    model.run(6)
    expected = in_numpy(scenario["cover_at"](path).values, 6)
    np.testing.assert_allclose([model.density("pest"), model.density("wasp")], expected, 1e-6, 1e-9)


def test_the_metapopulation_s_first_year_against_its_expectation():
    scenario = load("metapopulation")
    x, y, area = scenario["made_up_meadows"]().to_numpy().T
    length = np.hypot(x - x[:, None], y - y[:, None])
    links = np.exp(-length) * area * (length > 0) * (length <= 9.25)
    arrivals = (links / links.sum(axis=1, keepdims=True)).sum(axis=0)
    hosts, wasps = 5 * (0.9 + 0.1 * arrivals), 2 * (0.7 + 0.3 * arrivals)
    expected = (2 * hosts / (1 + hosts / (area / 50)) * np.exp(-60 / area * wasps)).sum()
    found = [scenario["build"](rng=seed).run(1)["butterfly"][1] for seed in range(20)]
    assert np.mean(found) == pytest.approx(expected, abs=4 * np.sqrt(expected / 20))


@pytest.mark.filterwarnings("ignore:.*left out")
def test_the_metapopulation_on_real_meadows(data):
    whole = pd.read_csv(data / "patch_data.csv").dropna(subset=["X", "Y", "AREA"])
    model = load("metapopulation")["build"](data / "patch_data.csv", rng=1)
    np.testing.assert_array_equal(model.landscape.areas, whole["AREA"])
    assert model.run(5)["occupied"][5] == np.mean(model.density("butterfly") > 0) < 1


@pytest.mark.parametrize("real", [False, True])
def test_the_fit_is_the_regression_of_log_growth_on_density(request, real):
    scenario = load("fit_then_analyze")
    path = request.getfixturevalue("data") / "parus.csv" if real else None
    table = es.read_table(path) if real else scenario["made_up_counts"]()
    counts = table.iloc[:, -1].to_numpy()
    slope, rate = np.polyfit(counts[:-1], np.diff(np.log(counts)), 1)
    fit = scenario["fitted"](path)
    np.testing.assert_allclose(fit.estimates["estimate"], [rate, -rate / slope], rtol=1e-6)
    assert es.analysis.attractor(fit.model).period == (1 if real else 2)


def test_the_viability_scenario_s_first_year_against_its_expectation():
    scenario = load("viability")
    land, woods = scenario["land_and_woods"](None)
    cells = (woods & land)[:, :30].sum()
    result = es.ensemble({"harvest": scenario["build"]("harvest")}, 1, replicates=300, rng=1)
    found = result.series.xs(1, level="step")
    winter = 0.93 + 0.07 * 0.4
    expected = [1.1 * 6 / (1 + 7 / 20), 0.5 * 4 + 0.2 * 2, 0.92 * (0.55 * 2 + 0.82 * 6)]
    assert (abs(found.mean() - cells * winter * np.array(expected)) < 4 * found.sem()).all()
