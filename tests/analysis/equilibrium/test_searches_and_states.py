"""What the searches of one patch list and cost, and the states that `at=` can name."""

import math

import numpy as np
import pytest
from pytest import approx
from support import custom, henon

import ecosim as es
from ecosim import analysis, catalog
from ecosim.analysis.equilibrium import cycle_search


def test_an_epidemic_ends_on_one_line():
    def epidemic(self, s, i):
        cases = s * (1 - np.exp(-0.0004 * i))
        return s - cases, 0.8 * i + cases

    state = (999, 1)
    for _ in range(1000):
        state = epidemic(None, *state)
    table = analysis.equilibria(custom(epidemic, {"s": 999, "i": 1}))
    assert table.s.tolist() == approx([state[0]])
    assert table.i.tolist() == [0]


def test_each_continuum_of_cycles_is_listed():
    def neutral(self, a, b):
        factor = np.exp(3.12 * (1 - a - b))
        return a * factor, b * factor

    table = analysis.cycles(custom(neutral, {"a": 0.1, "b": 0.3}), 3)
    totals = analysis.cycles(catalog.ricker(3.12), 3).n
    assert len(totals) == 6
    assert sorted(table.a + table.b) == approx(sorted(totals))


def test_a_search_that_still_finds_cycles_warns(monkeypatch):
    monkeypatch.setattr(cycle_search, "_STARTS", 1)
    monkeypatch.setattr(cycle_search, "_MOST_ROUNDS", 3)
    with pytest.warns(UserWarning, match="list of cycles may be incomplete"):
        table = analysis.cycles(henon(), 16)
    assert table.cycle.nunique() < 102


def test_a_search_calls_an_untraced_rule_sparingly(monkeypatch):
    calls = []
    exp = math.exp
    monkeypatch.setattr(math, "exp", lambda x: calls.append(None) or exp(x))

    def parasitism(self, host, wasp):
        escaped = math.exp(-0.1 * wasp)
        return 2 * host * escaped, host * (1 - escaped)

    table = analysis.equilibria(custom(parasitism, {"host": 10, "wasp": 5}))
    assert table.wasp.tolist() == approx([0, 10 * math.log(2)])
    assert len(calls) < 100_000


def test_at_takes_a_lag():
    model = catalog.delayed_ricker(rate=0.8)
    slopes = analysis.jacobian(model, {"n": 0.5, "n[t-1]": 0.2})
    factor = math.exp(0.8 * (1 - 0.2))
    assert slopes.loc["n"].tolist() == approx([factor, -0.8 * 0.5 * factor])


@pytest.mark.parametrize("steps", [0, 1])
def test_a_row_of_any_season_has_the_multiplier_of_its_cycle(steps):
    model = catalog.ricker(rate=es.Seasonal([0.5, 1.5, 1]), capacity=es.Seasonal([1, 2, 3]))
    model.run(steps)
    rows = analysis.cycles(model, 1).query("n > 0")
    rates = np.array([0.5, 1.5, 1])[rows.season]
    multiplier = np.prod(1 - rates * rows.n / (rows.season + 1))
    for _, row in rows.iterrows():
        assert analysis.jacobian(model, row).loc["n", "n"] == approx(multiplier)


def test_at_warns_of_a_parameter_that_it_does_not_set():
    analysis.jacobian(catalog.ricker(2), {"n": 1, "rate": 2})
    with pytest.warns(UserWarning, match='"rate" is the model\'s 2 and not 3'):
        analysis.jacobian(catalog.ricker(2), {"n": 1, "rate": 3})
