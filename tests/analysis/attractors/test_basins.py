"""Which start leads to which attractor."""

import pickle

import numpy as np
import pytest
from pytest import approx
from support import henon, refused, single

import ecosim as es
from ecosim import analysis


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


def test_a_pickle_knows_its_unstable_attractors_even_if_it_is_old():
    result = analysis.basins(es.catalog.logistic(2.5), {"n": [0.2, 0.3, 1.5]})
    assert not result._unstable
    result = analysis.basins(es.catalog.logistic(3.5), {"n": [0.2, 0.3, 1 - 1 / 3.5]})
    assert result.attractors.kind.tolist() == ["cycle", "equilibrium"]
    assert pickle.loads(pickle.dumps(result))._unstable == {1}
    del vars(result)["_unstable"]
    assert pickle.loads(pickle.dumps(result))._unstable == {1}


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


def test_a_slow_approach_gives_one_attractor_at_its_own_place():
    model = single(es.Ricker("n", rate=1e-4), initial=1)
    found = analysis.basins(model, {"n": [0.5, 2]}, steps=100)
    assert found.attractors[["kind", "share", "n"]].values.tolist() == [
        ["equilibrium", 1, approx(1)]
    ]


def test_the_mean_of_a_cycle_does_not_depend_on_a_short_step():
    class Clock(es.RateRule):
        def rates(self, a, b):
            pull = 1 - (a - 3) ** 2 - (b - 3) ** 2
            return (a - 3) * pull - (b - 3), (b - 3) * pull + (a - 3)

    populations = [es.Population("a", 4), es.Population("b", 3)]
    model = es.Ecosystem(populations=populations, rules=[Clock("a", "b", step_size=1e-4)])
    found = analysis.basins(model, {"a": [4]}, steps=100)
    assert found.attractors[["a", "b"]].values.tolist() == [approx([3, 3], abs=1e-3)]


def test_rate_rules_in_turn_reach_the_equilibrium_of_their_steps():
    class Mortality(es.RateRule):
        def rates(self, n):
            return -0.3 * n

    model = single(
        es.Verhulst("n", rate=1, step_size=0.1), Mortality("n", step_size=0.1), initial=1
    )
    found = analysis.basins(model, {"n": np.linspace(0.1, 2, 20)}, steps=300)
    assert found.attractors["n"].tolist() == approx([model.run(400)["n"].iloc[-1]])


def test_migrants_that_leave_before_the_census_are_not_extinct():
    rule = es.Affine("n", factor=es.Seasonal([0, 1.5, 0]), inflow=es.Seasonal([100, 0, 0]))
    model = es.Ecosystem(populations=[es.Population("n", 0)], rules=[rule])
    assert analysis.attractor(model).kind == "equilibrium"
    found = analysis.basins(model, {"n": [0, 5]})
    assert found.attractors["kind"].tolist() == ["equilibrium"]
    assert "present season" in found.verification


@pytest.mark.slow
def test_a_running_total_is_named_as_the_cause_of_divergence():
    class Tally(es.PatchRule):
        def update(self, n, total):
            return 0.9 * n, total + 0.1 * n

    model = es.Ecosystem(
        populations=[es.Population("n", 0.5), es.Population("total", 0)],
        rules=[es.Ricker("n", rate=1, capacity=1), Tally("n", "total")],
    )
    assert '"total" is only a running total' in analysis.basins(model, {"n": [0.5]}).verification
