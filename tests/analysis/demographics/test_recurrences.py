import numpy as np
import pytest
import sympy
from pytest import approx
from support import refused, single

import ecosim as es
from ecosim import analysis, catalog
from ecosim.analysis.demographics import recurrences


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


def test_exponents_with_closed_forms():
    assert analysis.lyapunov(catalog.logistic(3.2))[0] == approx(-0.916291, abs=5e-7)
    for steps, transient in ((10, 0), (10, None), (None, None)):
        assert analysis.lyapunov(catalog.malthus(0.9), steps, transient)[0] == approx(
            -0.105361, abs=5e-7
        )
    assert analysis.lyapunov(catalog.ricker(1))[0] < -20


class Rescue(es.PatchRule):
    def update(self, n):
        return 0.5 * n + np.where(n > 1, 0, 3)


def test_a_run_that_leaves_the_formulas():
    with pytest.warns(es.EcosimWarning, match="only until step 1"):
        analysis.closed_form(single(Rescue("n"), initial=0.5))


def test_a_run_that_fails_says_nothing_against_them():
    analysis.closed_form(catalog.affine(1, -1, initial=2.5))
    analysis.closed_form(catalog.malthus(1000))


def test_the_run_alone_catches_wrong_roots(monkeypatch):
    roots = recurrences._roots
    monkeypatch.setattr(
        recurrences, "_roots", lambda factor, exact: [3 * r for r in roots(factor, exact=exact)]
    )
    with pytest.warns(es.EcosimWarning, match="but a run gives"):
        analysis.closed_form(catalog.malthus(2))


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_rates_that_differ_only_by_rounding_are_one_root(unit):
    matrix = np.diag([1 - 1 / 3, 2 / 3, 0.5, 0.4, 0.2]) + 0.3 * np.eye(5, k=-1)
    populations = [es.Population(name, unit) for name in "abcde"]
    model = es.Ecosystem(populations=populations, rules=[es.Projection(*"abcde", matrix=matrix)])
    values = [float(formula.subs("t", 20)) for formula in analysis.closed_form(model).values()]
    np.testing.assert_allclose(values, np.linalg.matrix_power(matrix, 20).sum(axis=1) * unit)
