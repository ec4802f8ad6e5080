"""Optimization, seasons and basins."""

import runpy

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import ROOT, henon, refused, single, source_in_a_sink

import ecosim as es
from ecosim import analysis


def stock(*rules, start=1.0):
    return es.Ecosystem(
        populations=[es.Population("n", start), es.Population("catch")], rules=rules
    )


@pytest.mark.parametrize("seed", range(3))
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
    best = es.optimize(
        model, "n", es.Refuge("new", np.s_[:], {"exponential.factor": 1.3}), patches=3
    )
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


def test_chaos_is_searched_without_derivatives():
    with pytest.warns(UserWarning, match="did without them"):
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


def two_seasons(**options):
    return es.catalog.ricker(es.Seasonal([0.5, 2.5]), es.Seasonal([1, 2]), **options)


def test_a_yearly_cycle():
    model = two_seasons()
    cycle = analysis.cycles(model, 1).query("stable")
    assert cycle.n.tolist() == approx([3.485076, 1.005970]) and cycle.season.tolist() == [0, 1]
    assert cycle.multipliers.iloc[0] == approx([0.191175], abs=1e-6)
    assert analysis.attractor(model).kind == "equilibrium"
    assert analysis.lyapunov(model) == approx([np.log(0.191175) / 2], abs=1e-5)
    assert analysis.invasion_rate(model, "n").growth_factor == approx(np.exp(3))
    model.step()
    assert analysis.equilibria(model).n.max() == approx(1.005970)


def test_seasons_on_a_lattice():
    model = two_seasons(landscape=es.Lattice((7, 7)), dispersal=0.6)
    state = analysis.steady_state(model)
    assert state.density("n") == approx(3.485076) and state.spectral_radius == approx(
        0.191175, abs=1e-6
    )
    assert analysis.equilibria(analysis.isolate(model)).n.max() == approx(3.485076)
    uneven = es.catalog.beverton_holt(
        es.Seasonal([1.25, 3.2]), landscape=es.Lattice((7, 7)), dispersal=0.6
    )
    assert analysis.invasion_speed(uneven, "n").speed == approx(0.6458526)


def test_a_bifurcation_in_one_season():
    model = es.catalog.ricker(es.Seasonal([0.5, 2]))
    found = analysis.bifurcations(model, "rate.season_1", (2, 3.2), max_period=1)
    assert found.query("kind == 'flip' and abs(n - 1) < 1e-6").value.tolist() == approx([3])
    diagram = analysis.orbit_diagram(model, "rate.season_1", [1.5])
    assert diagram.lyapunov.iloc[0] == approx(np.log(0.25) / 2)
    with refused("rate.season_0"):
        analysis.bifurcations(model, "rate", (1, 3))


def test_a_lag_is_of_another_season():
    model = es.catalog.delayed_ricker(0.4, 1, es.Seasonal([1, 2]))
    found = analysis.equilibria(model).query("stable").iloc[0]
    assert [found["n[t-1]"], found["n"]] == approx(model.run(1000).n[-2:].tolist())


@pytest.mark.parametrize(("order", "factor"), [(1, 0.8585595), (-1, 0.8720177)])
def test_the_years_of_hudsonia_in_order(data, order, factor):
    table = pd.read_csv(data / "hudsonia.csv").select_dtypes("number").iloc[:, -6:]
    stages = [f"stage_{i}" for i in range(6)]
    years = es.Seasonal(list(table.to_numpy().reshape(4, 6, 6))[::order])
    model = es.Ecosystem(
        populations=map(es.Population, stages), rules=[es.Projection(*stages, matrix=years)]
    )
    assert analysis.demography(model).growth_rate == approx(factor)
    assert analysis.invasion_rate(model, stages).growth_factor == approx(factor)


def test_the_basin_of_henon():
    starts = np.linspace(-2, 2, 100)
    found = analysis.basins(henon(), {"x": starts, "y": starts})
    assert found.attractors.kind.tolist() == ["divergent", "chaos"]
    assert found.attractors.share[1] == approx(0.4325, abs=0.02)


def test_the_border_between_competitors_is_the_diagonal():
    starts = np.linspace(0.01, 0.24, 24)
    found = analysis.basins(es.catalog.competition(), {"u": starts, "v": starts})
    ends = found.attractors.loc[found.starts.attractor]
    assert (
        np.sign((ends.u - ends.v).round(9)).tolist()
        == np.sign(found.starts.u - found.starts.v).tolist()
    )
    assert "unstable" in found.attractors.reason[2]
    assert len(es.plot.basins(found).get_legend().texts) == 3


def test_two_cycles_that_differ_only_in_phase_are_one_attractor():
    found = analysis.basins(es.catalog.ricker(2.2), {"n": np.linspace(0.1, 3, 40)})
    assert found.attractors[["kind", "period", "share"]].values.tolist() == [["cycle", 2, 1]]


def test_a_continuum_is_undetermined():
    with pytest.warns(UserWarning, match="undetermined"):
        analysis.basins(single(es.Exponential("n", factor=1)), {"n": range(1, 40)})


def test_a_start_is_an_address():
    model = es.catalog.allee()
    table = es.sweep(model, {"n.initial": [0.1, 0.3]}, steps=500, progress=False)
    assert table.n.tolist() == approx([0, 1], abs=1e-6) and "n.initial" not in list(
        model.parameters
    )
    lagged = es.catalog.fibonacci().with_parameters({"pairs.initial": 2})
    assert lagged.run(3).pairs.tolist() == es.catalog.fibonacci(initial=2).run(3).pairs.tolist()
    with refused("estimate_initial"):
        es.fit(model, model.with_parameters({}).run(5), ["n.initial"])
