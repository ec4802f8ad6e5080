import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import custom

import ecosim as es
from ecosim import analysis, catalog
from ecosim.model.access import state_of


def one_patch(name):
    model = getattr(catalog, name)()
    if name == "beehive":
        return model.with_parameters({"affine.inflow": 2000})
    return analysis.isolate(model)


def stepped(model, state):
    """The state after one step of the real model."""
    twin = model.with_parameters({})
    state_of(twin)[:, 0] = state
    twin.step()
    return state_of(twin)[:, 0]


@pytest.mark.parametrize("name", catalog.__all__)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_exact_derivatives_agree_with_finite_differences(name, seed):
    model, rng = one_patch(name), np.random.default_rng(seed)
    assert "not traced" not in model.explain()
    for population in model.populations:
        model.patch()[population.name] = (model.patch()[population.name] or 1) * rng.uniform(
            0.7, 1.3
        )
    state = state_of(model)[:, 0].copy()
    nudge = 1e-6 * np.maximum(state, 0.1 * state.max()) * rng.normal(size=len(state)) * (state > 0)
    expected = (stepped(model, state + nudge) - stepped(model, state - nudge)) / 2
    exact = analysis.jacobian(model, discretized=True).to_numpy() @ nudge
    assert exact == approx(expected, rel=1e-6, abs=1e-8 * abs(nudge).max())


def masked(n):
    out = np.zeros_like(n)
    out[n > 0.5] = n[n > 0.5] ** 2
    return out


FORMULAS = [
    *(getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tan", "arctan")),
    *(getattr(np, name) for name in ("sinh", "cosh", "tanh", "square", "reciprocal", "exp2")),
    lambda n: -np.log10(n) - np.log2(n) - np.log(n),
    lambda n: n**n + 2**n + n**-1.5 + n**3,
    lambda n: np.clip(n, 0.1, 0.9) + n.clip(max=0.5) + abs(1 - 3 * n),
    lambda n: n * (n > 0.5) + n * ((n < 0.1) | ~(n >= 0.6)),
    pytest.param(
        lambda n: n + np.floor(5 * n) + np.ceil(n) + np.round(n),
        marks=pytest.mark.filterwarnings("ignore:jacobian. a rule rounds"),
    ),
    lambda n: np.where((n > 0) & (n != 3), n, 0) * np.sign(n) * np.heaviside(n, 0.5),
    lambda n: np.divide(1, n, out=np.ones_like(n), where=n > 0) + np.fmax(n, 0),
    masked,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_each_operation_in_every_reading(engine, formula):
    model = custom(lambda self, n: formula(n), {"n": 0.7})
    assert "Derivatives are exact" in model.explain()
    low, middle, high = formula(np.array([0.7 - 1e-6, 0.7, 0.7 + 1e-6]))
    assert analysis.jacobian(model).iloc[0, 0] == approx((high - low) / 2e-6, rel=1e-7)
    equations = model.equations()
    assert float(equations.expressions["n"].subs(equations.symbols["n"], 0.7)) == approx(middle)
    twin = es.Ecosystem(populations=model.populations, rules=model.rules, engine=engine)
    assert twin.run(1).n[1] == approx(middle, rel=1e-14)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda n: n if n > 1 else 2 * n, "Python's if"),
        (lambda n: math.exp(n), "math module"),
        (lambda n: n / np.median(n), "calls median"),
        (lambda n: n if isinstance(n, np.ndarray) else 2 * n, "in another way"),
    ],
)
def test_explain_says_why_a_rule_is_not_traced(formula, words):
    model = custom(lambda self, n: formula(n), {"n": 0.7})
    assert words in model.explain()
    assert words in str(model.equations())


def test_a_whole_generation_as_expressions():
    equations = catalog.nicholson_bailey().equations()
    names = ("host", "parasitoid", "parasitism.attack", "exponential.factor")
    n, p, a, factor = (equations.symbols[name] for name in names)
    assert equations.expressions["host"] == factor * n * sympy.exp(-a * p)
    assert equations.jacobian[0, 1] == -a * factor * n * sympy.exp(-a * p)
    assert r"\lambda" in equations._repr_latex_()


def test_names_stay_text_in_latex():
    latex = custom(lambda self, n: 2 * n, {r"$\href{x}{y}": 1}).equations().latex()
    assert r"\href" not in latex and r"\$" in latex
