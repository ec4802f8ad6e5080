import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import refused, single

import ecosim as es
from ecosim import analysis, catalog


@given(order=st.integers(1, 8), seed=st.integers(0, 2**32))
def test_jury_agrees_with_the_eigenvalues(order, seed):
    matrix = np.random.default_rng(seed).normal(size=(order, order))
    matrix /= abs(np.linalg.eigvals(matrix)).max()
    assert analysis.jury(0.98 * matrix).holds.all()
    assert not analysis.jury(1.02 * matrix).holds.all()


def test_jury_of_order_two():
    table = analysis.jury([1, -0.7, 0.2])
    assert table.condition[0] == "p(1) > 0"
    assert table.value.tolist() == approx([1 - 0.7 + 0.2, 1 + 0.7 + 0.2, 0.2])
    assert not analysis.jury([1, -1.1, 0.1]).holds[0]  # A root of exactly 1.


def recurrence(coefficients, inflow=0):
    lags = [es.Lag("n", steps) for steps in range(1, len(coefficients))]
    rule = es.Recurrence("n", *lags, coefficients=coefficients, inflow=inflow)
    return single(rule, initial=2, past=1, negative="allow")


@pytest.mark.parametrize(
    "model",
    [
        catalog.fibonacci(),
        catalog.affine(0.5, 3),
        catalog.affine(1, 3),
        catalog.annual_plants(),
        catalog.seed_bank(),
        catalog.leslie(),
        recurrence([6, -9]),
        recurrence([1, -1]),
        recurrence([0.6, -0.7], inflow=2),
        recurrence([0, -2, 0, -1]),
    ],
)
def test_closed_forms_give_the_run(model):
    forms, series = analysis.closed_form(model), model.run(12)
    for name, form in forms.items():
        values = [float(form.subs("t", step)) for step in range(13)]
        assert values == approx(series[name].tolist(), rel=1e-9, abs=1e-9)


def test_the_shape_of_closed_forms():
    t = sympy.Symbol("t")
    assert sympy.expand(analysis.closed_form(recurrence([6, -9]))["n"] - (2 - t) * 3**t) == 0
    assert analysis.closed_form(recurrence([1, -1]))["n"] == 2 * sympy.cos(sympy.pi * t / 3)
    with refused("linear"):
        analysis.closed_form(catalog.ricker())


def test_hump_bounds():
    model = catalog.ricker(3, 100)
    bounds, late = analysis.hump_bounds(model), model.run(3000).n[100:]
    upper = 100 / 3 * np.exp(2)
    assert (bounds.peak, bounds.upper) == approx((100 / 3, upper))
    assert bounds.lower == approx(upper * np.exp(3 * (1 - upper / 100)))
    assert (late.min(), late.max()) == approx((bounds.lower, bounds.upper), rel=1e-3)
    assert not bounds.risk_of_extinction
    assert analysis.hump_bounds(catalog.ricker(4, 100)).risk_of_extinction
    assert analysis.hump_bounds(catalog.ricker(0.5, 100)).lower == approx(100)
    assert analysis.hump_bounds(catalog.allee(1.2, 1000, 200)).risk_of_extinction
    with refused("one peak"):
        analysis.hump_bounds(catalog.beverton_holt())


def test_summarize():
    time = np.arange(400)
    table = pd.DataFrame(
        {
            "prey": 5 + np.sin(2 * np.pi * time / 23.7),
            "predator": 3 + np.sin(2 * np.pi * (time - 4.2) / 23.7),
            "steady": 7.0,
            "absent": 0.0,
            "noise": np.random.default_rng(0).lognormal(size=400),
            "label": "text",
        },
        index=time / 2,
    )
    table.iloc[50:52, 1] = np.nan
    summary = analysis.summarize(table)
    assert summary.constant.tolist() == [False, False, True, True, False]
    assert summary.period.tolist() == approx(
        [11.85, 11.85, np.nan, np.nan, np.nan], abs=0.02, nan_ok=True
    )
    assert summary.lag.tolist() == approx([0, 2.1, np.nan, np.nan, np.nan], abs=0.05, nan_ok=True)
    assert summary.loc["prey", ["mean", "range"]].tolist() == approx([5, 2], abs=0.01)
    assert analysis.summarize(catalog.logistic(3.55).run(900).loc[800:]).period["n"] == 8


def test_an_imprimitive_matrix():
    found = analysis.demography([[0, 0, 0.8], [0.3, 0, 0], [0, 0.5, 0]])
    assert found.growth_rate == approx(0.493242, abs=5e-7)
    assert (found.irreducible, found.primitive, found.period, found.damping_ratio) == (
        True,
        False,
        3,
        1,
    )
    assert (found.net_reproductive_rate, found.generation_time) == approx((0.12, 3))
    assert found.stable_stages.tolist() == approx([0.4495, 0.2734, 0.2771], abs=5e-5)


def test_a_reducible_matrix():
    found = analysis.demography([[0, 0, 4.2], [0.1, 0.1, 0], [0, 0, 0]])
    assert (found.irreducible, found.growth_rate, found.net_reproductive_rate) == (
        False,
        approx(0.1),
        0,
    )
    assert found.stable_stages.tolist() == [0, 1, 0]


@given(seed=st.integers(0, 2**32))
def test_sensitivities_are_derivatives_of_the_growth_rate(seed):
    matrix, nudge = np.random.default_rng(seed).random((2, 4, 4))
    found = analysis.demography(matrix)
    nudged = abs(np.linalg.eigvals(matrix + 1e-7 * nudge)).max()
    assert (found.sensitivities * nudge).to_numpy().sum() == approx(
        (nudged - found.growth_rate) / 1e-7, rel=1e-5
    )
    assert found.elasticities.to_numpy().sum() == approx(1)


def test_teasel(data):
    table = pd.read_csv(data / "teasel.csv", index_col=0)
    found = analysis.demography(table)
    assert found.growth_rate == approx(2.3340059, abs=5e-8)
    stages = [0.637673, 0.263921, 0.012237, 0.069311, 0.012241, 0.004617]
    assert found.stable_stages.tolist() == approx(stages, abs=5e-7)
    elasticities = found.elasticities.stack()
    assert (elasticities.idxmax(), elasticities.max()) == (
        ("flowering", "large"),
        approx(0.29284, abs=5e-6),
    )
    assert found.damping_ratio == approx(1.315315, abs=5e-7)
    assert np.isnan(found.net_reproductive_rate)  # Its births are not in the first row alone.
    births = np.tile(table.columns == "flowering", (6, 1))
    net = analysis.demography(table, fecundity=births).net_reproductive_rate
    assert analysis.demography(np.where(births, table / net, table)).growth_rate == approx(1)
    series = catalog.leslie(table).run(100).flowering
    assert series[100] / series[99] == approx(2.3340059)


def test_killer_whale(data):
    found = analysis.demography(pd.read_csv(data / "killer_whale.csv"))
    assert (found.growth_rate, found.irreducible) == (approx(1.0254413, abs=5e-8), False)
    assert found.reproductive_values.tolist() == approx([1, 1.049045, 1.57132, 0], abs=5e-7)


def test_bad_matrices():
    with refused("square", "(2, 3)"):
        analysis.demography(np.ones((2, 3)))
    with refused('row "stage_2" and column "stage_1"', "-1"):
        analysis.demography([[1, 1], [-1, 0]])
    with refused("linear"):
        analysis.demography(catalog.ricker())


def test_a_mask_of_zeros_and_ones_gets_a_warning():
    with pytest.warns(UserWarning, match="True and False"):
        analysis.demography([[0, 1.5], [0.4, 0]], fecundity=[[0, 1], [0, 0]])


def test_sides_that_disagree_on_the_first_stage_get_a_warning():
    table = pd.DataFrame([[2, 0], [0, 0.5]], ["young", "old"], ["old", "young"])
    with pytest.warns(UserWarning, match='births, is "old"'):
        assert analysis.demography(table).growth_rate == approx(1)
