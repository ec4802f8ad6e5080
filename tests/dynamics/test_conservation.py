"""Conserved totals, and the check that a step returns a state."""

import networkx as nx
import numpy as np
import pytest

import ecosim as es
from ecosim.dynamics.conservation import conserved_totals
from ecosim.dynamics.fixed_point_check import cycle_error, is_returned, return_error
from ecosim.dynamics.flows import Flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.access import snapshot_of


class Epidemic(es.PatchRule):
    contact: float = 0.5
    death: float = 0.0

    def update(self, s, i):
        infected = s * -np.expm1(-self.contact * i / (s + i + 1e-9))
        return s - infected + 0.2 * i, (0.8 - self.death) * i + infected


class Uptake(es.PatchRule):
    efficiency: float = 4.0

    def update(self, nutrient, alga):
        taken = nutrient * -np.expm1(-0.1 * alga)
        recycled = 0.3 * alga / self.efficiency
        return nutrient - taken + recycled, 0.7 * alga + self.efficiency * taken


def map_of(rules, start, landscape=None, kind=ModelMap):
    populations = [es.Population(name, value) for name, value in start.items()]
    model = es.Ecosystem(populations=populations, rules=rules, landscape=landscape)
    return kind(snapshot_of(model, "test"))


def town(*rules, landscape=None, **values):
    return map_of([Epidemic("s", "i", name="sis", **values), *rules], dict(s=990, i=10), landscape)


def moves(*names, **settings):
    return [es.Dispersal(name, fraction=0.3, **settings) for name in names]


def divided():
    habitat = np.ones((4, 7), bool)
    habitat[:, 3] = False
    return es.Lattice((4, 7), habitat=habitat)


@pytest.mark.parametrize(
    ("build", "described"),
    [
        (town, "s + i = 1000"),
        (lambda: town(contact=es.Seasonal([0.2, 0.9, 0.4])), "s + i = 1000"),
        (lambda: town(death=1e-9), ""),
        (lambda: town(landscape=es.Lattice((3, 3))), "s + i in each of 9 patches"),
        (lambda: town(landscape=es.Lattice((20, 20))), "s + i in each of 400 patches"),
        (lambda: town(*moves("s"), landscape=es.Lattice((3, 3))), "s + i = 9000"),
        (lambda: town(*moves("s"), landscape=es.Lattice((3, 3), boundary="absorbing")), ""),
        (
            lambda: town(*moves("s", "i"), landscape=divided()),
            "s + i in each of 2 parts of the landscape",
        ),
        (
            lambda: town(*moves("i"), landscape=es.Network(nx.Graph([(0, 1), (2, 3), (3, 4)]))),
            "s + i in each of 2 parts of the landscape",
        ),
        (lambda: map_of([Uptake("n", "a")], dict(n=1e-7, a=2e-7)), "4 n + a = 6e-07"),
        (lambda: map_of([es.Ricker("n", rate=1, capacity=5)], dict(n=5)), ""),
    ],
)
def test_totals_are_found_where_they_hold(build, described):
    assert conserved_totals(build()).describe() == described


@pytest.mark.parametrize("infected", [1e-7, 1e-20, 5e-324])
@pytest.mark.parametrize("landscape", [None, es.Lattice((1, 1))])
def test_a_rare_population_has_its_weight(infected, landscape):
    totals = conserved_totals(map_of([Epidemic("s", "i")], dict(s=1000, i=infected), landscape))
    np.testing.assert_allclose(totals.weights.toarray(), [[1, 1]], rtol=1e-12)


def test_populations_may_have_very_different_units():
    totals = conserved_totals(map_of([Uptake("n", "a", efficiency=1e-12)], dict(n=1e12, a=2)))
    assert totals.describe() == "1e-12 n + a = 3"


def test_a_total_includes_what_is_on_its_way():
    class Gestation(es.PatchRule):
        def update(self, n, earlier):
            return 0.75 * n + 0.25 * earlier

    model = es.Ecosystem(
        populations=[es.Population("n", 8, past=4)], rules=[Gestation("n", es.Lag("n", 2))]
    )
    totals = conserved_totals(ModelMap(snapshot_of(model, "test")))
    np.testing.assert_allclose(totals.weights.toarray(), [[4, 1, 1]])


def test_rate_equations_conserve_totals_too():
    class Rates(es.RateRule):
        def rates(self, s, i):
            return 0.2 * i - 0.001 * s * i, 0.001 * s * i - 0.2 * i

    flow = map_of([Rates("s", "i", step_size=0.1)], dict(s=990, i=10), kind=Flow)
    assert conserved_totals(flow).describe() == "s + i = 1000"


def test_a_leak_that_the_start_does_not_show_is_found():
    class Overload(es.PatchRule):
        def update(self, i):
            return np.where(i > 400, 0.9 * i, i)

    assert not conserved_totals(town(Overload("i")))


def test_a_total_may_hold_only_while_a_population_is_absent():
    class Predator(es.PatchRule):
        def update(self, s, p):
            return s * np.exp(-0.01 * p), 0.5 * p

    model_map = map_of([Epidemic("s", "i"), Predator("s", "p")], dict(s=990, i=10, p=0))
    assert not conserved_totals(model_map)
    assert conserved_totals(model_map, absent=[2]).describe() == "s + i = 1000"


def test_totals_of_patches_and_of_the_landscape_are_independent():
    rules = [Epidemic("s", "i"), Uptake("n", "a"), *moves("n")]
    model_map = map_of(rules, dict(s=990, n=3, i=10, a=1), es.Lattice((4,)))
    totals = conserved_totals(model_map)
    assert len(totals) == np.linalg.matrix_rank(totals.weights.toarray()) == 5

    # Deflation takes the five neutral eigenvalues to 0, and leaves the others.
    jacobian = model_map.jacobian(model_map.start)
    within = np.poly(totals.restricted(jacobian))
    deflated = np.poly(jacobian - totals.projector())
    np.testing.assert_allclose(deflated, np.r_[within, np.zeros(5)], atol=1e-9)
    np.testing.assert_allclose(np.poly(jacobian), np.polymul(within, np.poly(np.ones(5))), 1e-7)

    vector, cotangent = np.random.default_rng(0).random((2, *model_map.start.shape))
    forward = np.vdot(cotangent, totals.component(vector))
    assert forward == pytest.approx(np.vdot(totals.component_transposed(cotangent), vector))


def test_restoring_the_totals_keeps_signs_and_zeros():
    totals = conserved_totals(town(*moves("s"), landscape=es.Lattice((2,))))
    state = np.array([[1e9, 3e9], [0, 4e9]])
    assert totals.drift(state) > 0.99
    np.testing.assert_allclose(totals.restore(state), [[250, 750], [0, 1000]])


def test_weights_follow_the_parameters():
    lake = map_of([Uptake("n", "a", name="uptake")], dict(n=1, a=2))
    totals = conserved_totals(lake)
    assert totals.at(lake.with_values({"uptake.efficiency": 3.0})).describe() == "3 n + a = 5"
    slope = totals.excess_derivative(lake, "uptake.efficiency", np.array([0.5, 4.0]))
    np.testing.assert_allclose(totals.weights @ slope, [-0.5])

    closed = town()
    totals = conserved_totals(closed)
    assert totals.at(closed.with_values({"sis.death": 0.01})) is None
    assert totals.excess_derivative(closed, "sis.death", closed.start) is None
    assert not totals.excess_derivative(closed, "sis.contact", closed.start[::-1]).any()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_state_is_returned_within_its_own_size(unit):
    rules = [es.Ricker("n", rate=1, capacity=unit), es.BevertonHolt("m", factor=2, capacity=1)]
    model_map = map_of(rules, dict(n=1, m=1))
    assert is_returned(model_map, np.array([unit, 1]))
    assert is_returned(model_map, np.array([0, 1.0]))
    assert not is_returned(model_map, np.array([1.000001 * unit, 1]))
    assert not is_returned(model_map, np.array([1e-100 * unit, 1]))


def test_a_failing_step_returns_nothing_and_a_cycle_needs_every_visit():
    model_map = ModelMap(snapshot_of(es.catalog.logistic(3.2), "test"))
    assert return_error(model_map, np.array([2.0])) == np.inf
    cycle = (4.2 + np.array([[-1, 1]]) * np.sqrt(0.2 * 4.2)) / 6.4
    assert cycle_error(model_map, cycle) < 1e-14
    assert cycle_error(model_map, cycle[:, [0, 1, 1]]) > 0.1
