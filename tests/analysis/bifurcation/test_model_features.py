"""Features of a model that one analysis must treat as its siblings do."""

import numpy as np
import pytest
from pytest import approx

import ecosim as es
from ecosim import analysis, catalog


def model_of(rule, landscape=None, **starts):
    populations = [es.Population(name, start) for name, start in starts.items()]
    return es.Ecosystem(populations=populations, rules=[rule], landscape=landscape)


@pytest.mark.parametrize(("rate", "keep"), [(3, 1), (2.005, 100)])
def test_a_run_on_an_unstable_equilibrium_is_named(rate, keep):
    table = analysis.orbit_diagram(
        catalog.ricker(1, 10, initial=10), "rate", [1.5, rate], keep=keep
    )
    assert len(table) == 2 * keep
    assert table["lyapunov"].iloc[-1] == approx(np.log(rate - 1))
    assert f"1 of the values, first at {rate}, the run sits" in table.attrs["verification"]


def test_a_trend_is_named_although_one_state_is_kept():
    model = catalog.ricker(0.003, 10, initial=1e-3)
    table = analysis.orbit_diagram(model, "rate", [0.003], keep=1)
    assert table["n"].item() == approx(model.run(2000)["n"].iloc[-1])
    assert "still rises or falls" in table.attrs["verification"]


def test_rate_equations_say_that_they_leave_out_a_threshold():
    model = es.Ecosystem(
        populations=[es.Population("n", 12, extinction_threshold=10)],
        rules=[es.Verhulst("n", rate=0.5, capacity=100)],
    )
    assert "leave out the extinction_threshold" in analysis.equilibria(model).attrs["verification"]
    poor = model.with_parameters({"capacity": 5})
    with pytest.warns(es.EcosimWarning, match="under a threshold"):
        analysis.equilibria(poor)
    assert poor.run(50)["n"].iloc[-1] == 0


class HockeyStick(es.PatchRule):
    slope: float = 2.0

    def update(self, n):
        return np.minimum(self.slope * n, 100)


@pytest.mark.slow
def test_a_hockey_stick_on_a_landscape_has_one_bifurcation():
    model = model_of(HockeyStick("n"), es.Lattice((2,)), n=50)
    table = analysis.bifurcations(model, "slope", (0.5, 2))
    assert table[["kind", "value"]].values.tolist() == [["degenerate", approx(1)]]


def next_female_share(share):
    return 0.05 + 0.9 * share**4 / (share**4 + (1.5 * (1 - share)) ** 4)


class TwoRatios(es.PatchRule):
    births: float = 1.0

    def update(self, female, male):
        total = female + male
        share = female / np.where(total > 0, total, 1)
        young = self.births * total * (0.8 + 0.6 * share) / (1 + total / 100)
        return young * next_female_share(share), young * (1 - next_female_share(share))


@pytest.mark.slow
def test_the_faster_of_two_sex_ratios_sets_the_threshold():
    share = 0.9
    for _ in range(50):
        share = next_female_share(share)
    model = model_of(TwoRatios("female", "male"), es.Lattice((2,)), female=50, male=1)
    table = analysis.bifurcations(model, "births", (0.6, 0.9))
    threshold = approx(1 / (0.8 + 0.6 * share))
    assert table[["kind", "value"]].values.tolist() == [["transcritical", threshold]]


class WholeCatch(es.PatchRule):
    factor: float = 2.0

    def update(self, n):
        return self.factor * n / (1 + n / 30) - np.round(0.1 * n)


@pytest.mark.slow
def test_the_branches_of_a_landscape_warn_of_rounding():
    model = model_of(WholeCatch("n"), es.Lattice((2,)), n=20)
    with pytest.warns(es.EcosimWarning, match="rounds"):
        analysis.branches(model, "factor", (1.9, 1.92))
