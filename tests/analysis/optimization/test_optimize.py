"""The best values, schedules and patches, against known optima."""

import runpy

import numpy as np
import pytest
from pytest import approx
from support import ROOT, refused, source_in_a_sink

import ecosim as es


def stock(*rules, start=1.0):
    return es.Ecosystem(
        populations=[es.Population("n", start), es.Population("catch")], rules=rules
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_the_best_three_patches(seed):
    new = es.Refuge("new", np.s_[:, :], {"factor": 2})
    best = es.optimize(source_in_a_sink(), "n", new, patches=3, rng=seed)
    assert best.choice == [(2, 4), (3, 3), (3, 4)] and best.runs < 1148 and best.converged
    assert (best.start_value, best.value) == approx((640.631354, 951.667667))
    assert best.model.run(200).n.iloc[-1] == approx(best.value)
    assert best.random_values.median() == approx(868.7, abs=25)


def test_patches_that_help_only_together():
    model = es.catalog.beverton_holt(
        1.01, landscape=es.Lattice((12,), boundary="absorbing"), dispersal=0.9
    )
    model = es.Ecosystem(
        populations=model.populations,
        rules=[*model.rules, es.Exponential("n", factor=0.5)],
        landscape=model.landscape,
    )
    new = es.Refuge("new", np.s_[:], {"exponential.factor": 1.3})
    # With more runs, all 220 sets would be tried.
    best = es.optimize(model, "n", new, patches=3, max_runs=200)
    assert best.start_value == 0 < best.value and np.diff(best.choice).tolist() == [1, 1]


def test_the_largest_steady_yield():
    model = stock(es.Ricker("n", rate=1), es.Harvest("n", escapement=0.1, catch="catch"))
    best = es.optimize(model, "catch", {"escapement": (0.01, 1)})
    assert (best.choice["escapement"], best.value) == approx((0.4328567, 0.3303661), abs=1e-6)


def test_clarks_rule():
    model = stock(
        es.Harvest("n", fraction=0.1, catch="catch"), es.BevertonHolt("n", factor=2), start=0.1
    )
    best = es.optimize(
        model, lambda t: t["catch"] / 1.05 ** (t["step"] - 1), {"fraction": [(0, 1)] * 20}, steps=20
    )
    assert 20 * best.value == approx(1.8269690, abs=1e-7)
    series = best.model.run(20)
    assert (series.n.shift() - series.catch)[6:18].to_numpy() == approx(0.3801311, abs=1e-5)


def test_from_the_present_season_on():
    model = stock(
        es.Harvest("n", fraction=es.Seasonal([0.1, 0.1]), catch="catch"),
        es.BevertonHolt("n", factor=es.Seasonal([3, 1.2])),
    )
    model.run(3)
    best = es.optimize(model, "catch", {"fraction.season_0": (0, 0.9)}, steps=5)
    assert best.model.run(5).catch[1:].mean() == approx(best.value)
    assert best.model.series.catch[1] == approx(0.1 * model.density("n"))


def test_after_a_burn_in_the_chosen_model_gives_the_discounted_value():
    model = stock(es.Harvest("n", fraction=0.1, catch="catch"), es.BevertonHolt("n", factor=2))
    model.run(10)

    def discounted(totals):
        return totals["catch"] * 0.9 ** totals["step"]

    best = es.optimize(model, discounted, {"fraction": [(0, 1)] * 3}, steps=3)
    series = best.model.run(3).iloc[1:]
    assert "its step k is step k + 10" in best.verification
    assert discounted(series.assign(step=series.index + 10)).mean() == approx(best.value)
    # Clark's rule leaves the stock at which one more fish would grow by the rate of discount.
    assert (series.n.shift() - series.catch)[2] == approx(np.sqrt(2 * 0.9) - 1, abs=1e-5)


def test_chaos_is_searched_without_derivatives():
    with (
        pytest.warns(UserWarning, match="did without them"),
        pytest.warns(UserWarning, match="all its 150 runs"),
    ):
        best = es.optimize(
            es.catalog.logistic(3.9),
            "n",
            {"rate": (3.7, 4)},
            goal="minimize",
            steps=400,
            transient=100,
            max_runs=150,
        )
    assert best.value == approx(best.model.run(400).n[101:].mean(), abs=0.05)
    assert best.value <= best.random_values.min()


def test_where_refuges_lie_matters_little_among_spirals():
    corners = [np.s_[r : r + 2, c : c + 3] for r in (0, 49) for c in (0, 48)]
    cornered = es.catalog.refuge_lattice(refuges=[es.Refuge("refuge", corners, {"attack": 0.01})])
    means = [
        each.run(500).host[301:].mean()
        for each in (cornered, es.catalog.refuge_lattice(layout="corner"))
    ]
    assert means == approx([7148, 7106], rel=0.03)


@pytest.mark.slow
def test_the_scenario_beats_random_places():
    best = runpy.run_path(str(ROOT / "scenarios" / "place_refuges.py"))["place"](budget=3)
    assert best.value < best.random_values.min() < best.start_value


def test_what_optimize_refuses():
    with refused("patches="):
        es.optimize(source_in_a_sink(), "n", es.Refuge("new", np.s_[:, :], {"factor": 2}))
    with refused("only 42"):
        es.optimize(
            source_in_a_sink(), "n", es.Refuge("new", np.s_[:, :], {"factor": 2}), patches=43
        )
    with refused("fraction", "between 0 and 1"):
        es.optimize(source_in_a_sink(), "n", {"fraction": (0, 2)})
    with refused("must be (low, high)"):
        es.optimize(source_in_a_sink(), "n", {"fraction": [(0, 0.5, 1)] * 2}, steps=2)
