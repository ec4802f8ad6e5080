import math

import mesa
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import special
from support import custom, interior, refused, single

import ecosim as es
from ecosim import analysis, catalog


@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1e9, 1e20])
def test_the_unit_of_density_does_not_matter(unit):
    table = analysis.equilibria(catalog.beddington(0.5, 14.47 * unit, 0.2 / unit))
    expected = np.array([[0, 0], [14.47, 0], [5.787492, 1.500088]])
    assert table[["host", "parasitoid"]].to_numpy() / unit == approx(expected, abs=5e-7)
    assert table.stable.tolist() == [False, False, True]


def test_species_in_different_units():
    point = interior(catalog.nicholson_bailey(2, 1e-9, 1e15))
    assert (point.host, point.parasitoid) == approx((2e-6 * np.log(2), 1e9 * np.log(2)))


def test_equilibria_far_apart_and_close_together():
    apart = analysis.equilibria(catalog.allee(1e-9, capacity=1e6, threshold=1e-3))
    assert apart.n.tolist() == approx([0, 1e-3, 1e6], rel=1e-5)
    close = analysis.equilibria(catalog.sterile_insects(5, 2, 2 - 2e-9))
    assert close.n.tolist() == approx([0, 1 - 1e-9**0.5, 1 + 1e-9**0.5], rel=1e-9)


@given(count=st.integers(2, 4), seed=st.integers(0, 2**32))
@pytest.mark.slow
def test_every_feasible_community_is_found_once(count, seed):
    rng = np.random.default_rng(seed)
    matrix = -(np.eye(count) + rng.uniform(-0.5, 1.5, (count, count)) * (1 - np.eye(count)))
    matrix = matrix * 10 ** rng.uniform(-4, 4, count)
    expected = []
    for present in np.ndindex(*[2] * count):
        rows, point = np.flatnonzero(present), np.zeros(count)
        point[rows] = np.linalg.solve(-matrix[np.ix_(rows, rows)], np.ones(len(rows)))
        expected += [tuple(point)] * bool((point >= 0).all())
    names = list("abcd"[:count])
    rule = es.Interaction(*names, rate=[0.5] * count, matrix=matrix, survival=1)
    table = analysis.equilibria(
        es.Ecosystem(populations=[es.Population(n, 1) for n in names], rules=[rule])
    )
    assert len(table) == len(expected)
    for point in expected:
        assert np.isclose(table[names], point, rtol=1e-8, atol=0).all(axis=1).sum() == 1


def test_a_line_is_one_row_beside_the_points():
    table = analysis.equilibria(catalog.competition(1.5, 1))
    assert table.kind.tolist() == ["node", "line"]
    assert (table.u[1] + table.v[1], table.dimension[1]) == (approx(1 / 3), 1)
    assert analysis.equilibria(catalog.malthus(1)).kind.tolist() == ["line"]


def test_steady_growth_has_no_equilibrium():
    assert analysis.equilibria(catalog.affine(1, 1)).empty


@pytest.mark.parametrize(
    ("model", "at", "side"),
    [
        (catalog.logistic(3), 2 / 3, "both sides"),
        (catalog.ricker(2), 1, "both sides"),
        (catalog.logistic(1), 0, "above"),
        (custom(lambda self, n: n - n**3, {"n": 0.1}), 0, "both sides"),
        (custom(lambda self, n: n + n**3, {"n": 0.1}), 0, "neither side"),
        (custom(lambda self, n: -n - n**3, {"n": 0.1}, negative="allow"), 0, "neither side"),
        (custom(lambda self, n: n - n**5, {"n": 0.1}), 0, None),
    ],
)
def test_multipliers_of_plus_and_minus_one(model, at, side):
    assert analysis.neutral_test(model, at).attracts_from == side
    stable = analysis.equilibria(model).query("abs(n - @at) < 0.01").stable.item()
    assert stable is pd.NA if side is None else stable == (side == "both sides")


def test_a_kink_is_not_judged_from_one_side():
    model = custom(lambda self, n: 1 + np.maximum(0.5 * (n - 1), 2 * (n - 1)), {"n": 3})
    assert analysis.equilibria(model).kind.tolist() == ["nonsmooth"]


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: n * math.exp(1.5 * (1 - n / 40)) if n > 0 else 0.0,
        lambda self, n: n * special.exp10(1.5 * (1 - n / 40) / np.log(10)),
    ],
)
def test_rules_that_cannot_be_traced_get_numerical_derivatives(update):
    model = custom(update, {"n": 3})
    table = analysis.equilibria(model)
    assert table.n.tolist() == approx([0, 40])
    assert np.concatenate(list(table.eigenvalues)) == approx([np.exp(1.5), -0.5], rel=1e-7)
    assert analysis.lyapunov(model, 50, 100)[0] == approx(np.log(0.5))
    assert "Derivatives are numerical" in model.explain()


def test_where_the_method_cannot_apply():
    with_agent = catalog.ricker()
    mesa.Agent(with_agent)
    with pytest.warns(UserWarning, match="cannot be repeated"):
        random = custom(lambda self, n: n * np.random.random(n.shape), {"n": 1})
    for model, words in [
        (with_agent, "custom agents"),
        (catalog.beehive(), "varies in time"),
        (random, "different results"),
    ]:
        for function in (analysis.equilibria, analysis.lyapunov, analysis.attractor):
            with refused(words, "summarize"):
                function(model)
    with refused("one patch", "isolate"):
        analysis.equilibria(catalog.refuge_lattice())


def test_one_patch_of_a_landscape():
    model = catalog.refuge_lattice()
    assert interior(analysis.isolate(model)).parasitoid == approx(np.log(2) / 0.5)
    assert interior(analysis.isolate(model, (11, 9))).parasitoid == approx(np.log(2) / 0.01)


def test_analyses_start_from_the_present_and_leave_it():
    model = single(es.Allee("n", rate=0.2, threshold=0.2), initial=0.5)
    model.run(3)
    model.patch()["n"] = 0.1
    assert analysis.attractor(model).kind == "extinct"
    assert (model.steps, model.density("n")) == (3, 0.1)


def test_a_food_chain_of_ones_own_gets_everything():
    def update(self, plant, grazer, hunter):
        return (
            plant * np.exp(self.r * (1 - plant) - grazer),
            grazer * np.exp(plant - 0.2 - hunter),
            hunter * np.exp(grazer - 0.3 - hunter),
        )

    model = custom(update, {"plant": 0.5, "grazer": 0.5, "hunter": 0.2}, r=1.2)
    table, point = analysis.equilibria(model), interior(model)
    grazer = 1.32 / 2.2  # From grazer = 1.2 (1 - plant) and plant = grazer - 0.1.
    assert len(table) == 4
    assert (point.plant, point.grazer, point.hunter) == approx((grazer - 0.1, grazer, grazer - 0.3))
    assert point.stable and analysis.jury(analysis.jacobian(model, table.iloc[-1])).holds.all()
    assert analysis.attractor(model).kind == "equilibrium"
    assert analysis.lyapunov(model) == approx(np.log(abs(point.eigenvalues)), abs=1e-3)
    assert analysis.interactions(model).kind.tolist() == ["predation", "neutralism", "predation"]
    equations = model.equations()
    values = {
        equations.symbols[name]: getattr(point, name) for name in ("plant", "grazer", "hunter")
    }
    matrix = equations.jacobian.subs(values | {equations.symbols["custom.r"]: 1.2})
    assert np.array(matrix, float) == approx(analysis.jacobian(model, table.iloc[-1]).to_numpy())


@pytest.mark.parametrize("cost", [0.2, 0.5, 0.75])
def test_cancellation_makes_no_huge_allele_frequencies(cost):
    class Drive(es.PatchRule):
        def update(self, q):
            p = 1 - q
            homozygous = q * q * (1 - cost)
            heterozygous = p * q * (1 - 0.5 * cost)
            return (homozygous + 1.8 * heterozygous) / (homozygous + 2 * heterozygous + p * p)

    model = es.Ecosystem(populations=[es.Population("q", 0.3)], rules=[Drive("q")])
    assert es.analysis.equilibria(model)["q"].tolist() == pytest.approx([0, 1])
