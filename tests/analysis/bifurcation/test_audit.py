"""Each end of a branch and each change of its stability has a row, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import custom, refused

import ecosim as es
from ecosim import analysis, catalog
from ecosim.analysis.bifurcation import landscape_diagram, patch_audit, patch_diagram
from ecosim.analysis.bifurcation.patch_curve import CycleCurve
from ecosim.dynamics.model_map import ModelMap

slow = pytest.mark.slow


def harvest_limit(self, n):
    """It is stable at 100 (1 - 2 p), until that is 30."""
    return 2 * n / (1 + n / 100) * np.where(n > 30, 1 - self.p, 1)


def small_levy(self, n):
    """It rests at p under 30, and at 0.98 p over 30."""
    return 2 * n / (1 + n / self.p) * np.where(n > 30, 0.99, 1)


def hockey_stick(self, n):
    return np.maximum(np.minimum(2 * n, 100) - self.p, 0)


def tent(self, n):
    return np.minimum(0.5 * n, 3 - 2 * n) + self.p


def jumping_slope(self, n):
    return n * np.exp(np.where(self.p > 1, 2.05, 1.95) * (1 - n))


def supplied(self, n):
    return 0.5 * n + self.p


def clipped(self, n):
    return np.maximum(0.5 * n + self.p, 0)


def unbounded(self, n):
    return self.p * n + np.sqrt(n)


def many_decades(self, n):
    return np.exp(self.p) * np.sqrt(n)


def two_sexes(self, female, male):
    """When rare they grow by 0.45 + p / 2."""
    total = female + male
    born = np.where(total > 0, self.p * female * male / total, 0) / (1 + female / 100)
    return 0.7 * female + born, 0.2 * male + born


def epidemic(self, s, i):
    """The threshold is where p (s + i) = 0.2."""
    infected = s * -np.expm1(-self.p * i)
    return s - infected + 0.2 * i, 0.8 * i + infected


def twins(self, a, b):
    return self.p * a / (1 + a + b / 2), self.p * b / (1 + b + a / 2)


def beside_a_cycle(self, n, m):
    return n * np.exp(2.3 * (1 - n)), self.p * m / (1 + m)


def trickle(self, n):
    """The inflow keeps it above 0, so it has no threshold."""
    return self.p * n / (1 + n) + 1e-9


def ceiling(self, n):
    """At p = 1, every density up to 100 is steady."""
    return np.minimum(self.p * n, 100)


def overdominance(self, q):
    """The inner equilibrium (p - 0.8) / (2 p - 1.8) passes through q = 1 at p = 1."""
    mixed = self.p * q * (1 - q)
    return (q**2 + mixed) / (q**2 + 2 * mixed + 0.8 * (1 - q) ** 2)


def needs_mates(self, n):
    """It has equilibria where p = (1 + n)² / n, which is at least 4."""
    return self.p * n**2 / (1 + n) ** 2


def slow_pitchfork(self, n):
    return n + 1e-4 * ((self.p - 1) * (n - 2) - (n - 2) ** 3)


def on_a_line(update, start, p):
    model = custom(update, start, p=p)
    moves = [es.Dispersal(name, fraction=0.2, name=f"move_{name}") for name in start]
    return es.Ecosystem(
        populations=model.populations, rules=[*model.rules, *moves], landscape=es.Lattice((3,))
    )


def rows(model, limits):
    table = analysis.bifurcations(model, "p", limits, max_period=1)
    return list(zip(table["kind"], table["value"], strict=True))


def expected(kind, values, limits):
    return [(kind, approx(value, abs=2e-7 * np.ptp(limits))) for value in values]


BORDER = "border_collision"
CASES = [
    (harvest_limit, {"n": 80}, 0.2, (0.2, 0.45), BORDER, [0.35]),
    (two_sexes, {"female": 5, "male": 3}, 0.8, (0.2, 2), "transcritical", [1.1]),
    (epidemic, {"s": 990, "i": 10}, 5e-4, (5e-5, 1e-3), "transcritical", [2e-4]),
    pytest.param(supplied, {"n": 5}, 0.2, (-1, 1.1), BORDER, [0], marks=slow),
    pytest.param(small_levy, {"n": 20}, 20, (10, 100), BORDER, [30, 30 / 0.98], marks=slow),
    pytest.param(hockey_stick, {"n": 80}, 2, (1, 80), BORDER, [50], marks=slow),
    pytest.param(tent, {"n": 0.5}, 0.2, (0.1, 1), BORDER, [0.6], marks=slow),
    pytest.param(jumping_slope, {"n": 0.5}, 0.2, (0.1, 2), BORDER, [1], marks=slow),
    pytest.param(clipped, {"n": 5}, 0.2, (-1, 1.1), "", [], marks=slow),
    pytest.param(unbounded, {"n": 5}, 0.2, (0.1, 1.5), "infinity", [1], marks=slow),
    pytest.param(many_decades, {"n": 5}, 0.2, (0.1, 30), "", [], marks=slow),
    pytest.param(twins, {"a": 0.5, "b": 0.4}, 0.7, (0.5, 2), "transcritical", [1], marks=slow),
]


@pytest.mark.parametrize("build", [custom, on_a_line])
@pytest.mark.parametrize(("update", "start", "own", "limits", "kind", "values"), CASES)
def test_ends_and_changes(build, update, start, own, limits, kind, values):
    assert rows(build(update, start, p=float(own)), limits) == expected(kind, values, limits)


def test_a_tiny_inflow_leaves_no_threshold():
    assert rows(custom(trickle, {"n": 1}, p=3.0), (0.5, 3)) == []


@slow
def test_a_line_of_steady_states_on_a_landscape():
    kinds, values = zip(*rows(on_a_line(ceiling, {"n": 10}, p=0.95), (0.9, 1.1)), strict=True)
    assert "degenerate" in kinds and "transcritical" not in kinds
    assert values == approx([1] * len(values))


def test_a_landscape_keeps_to_its_branch_where_another_crosses():
    model = on_a_line(overdominance, {"q": 0.3}, p=1.3)
    assert rows(model, (0.9, 2)) == expected("transcritical", [1], (0.9, 2))


def test_runs_find_a_population_that_dies_out_at_the_own_value_of_a_landscape():
    assert rows(on_a_line(needs_mates, {"n": 5}, p=2.0), (1, 8)) == [("fold", approx(4))]


@slow
def test_a_slow_landscape_has_no_turn_at_the_end_of_its_range():
    model = on_a_line(slow_pitchfork, {"n": 2.2}, p=0.5)
    assert rows(model, (0.2, 1.8)) == [("pitchfork", approx(1, abs=1e-4))]


@slow
def test_the_cycles_around_a_harvest_limit_do_not_bury_its_row():
    model = custom(harvest_limit, {"n": 80}, p=0.2)
    table = analysis.bifurcations(model, "p", (0.2, 0.45), max_period=4)
    assert table.value.tolist() == approx([0.35]) and "not listed" in table.attrs["verification"]


def test_an_invasion_from_the_absent_side_while_another_eigenvalue_leads():
    model = on_a_line(beside_a_cycle, {"n": 1, "m": 1}, p=0.6)
    table = analysis.branches(model, "p", (0.5, 2.5))
    (row,) = table.query("bifurcation != ''").itertuples()
    assert (row.bifurcation, row.value, row.m) == ("transcritical", approx(1, abs=1e-6), 0)
    assert table.m.iloc[-1] == approx(3 * 1.5)


@slow
def test_an_epidemic_in_continuous_time_keeps_its_total():
    def rates(self, s, i):
        return 0.2 * i - self.p * s * i, self.p * s * i - 0.2 * i

    model = custom(rates, {"s": 990, "i": 10}, base=es.RateRule, p=5e-4)
    table = analysis.branches(model, "p", (5e-5, 1e-3))
    assert (table.s + table.i).to_numpy() == approx(1000, rel=1e-9)
    healthy = table.query("i == 0").dropna()
    assert (healthy.stable == (healthy.value < 2e-4)).all()
    assert "s + i = 1000" in table.attrs["verification"]


@slow
def test_a_flip_within_a_conserved_total_has_the_coefficient_of_the_reduced_map():
    def both(self, free, n):
        grown = n * np.exp(self.p * (free - 9))
        return free + n - grown, grown

    def reduced(self, n):
        return n * np.exp(self.p * (1 - n))

    whole = analysis.bifurcations(custom(both, {"free": 9.5, "n": 0.5}, p=1.5), "p", (1.5, 2.2))
    alone = analysis.bifurcations(custom(reduced, {"n": 0.5}, p=1.5), "p", (1.5, 2.2))
    # The unit eigenvector of the whole model has 1 / sqrt(2) in each population.
    assert whole.coefficient.item() == approx(alone.coefficient.item() / 2)


def test_a_line_of_equilibria_has_no_second_point_beside_it():
    table = analysis.bifurcations(catalog.nicholson_bailey(attack=0.25), "factor", (0.2, 3))
    assert table.value.tolist() == approx([1, 1], abs=1e-7)


def test_the_audit_alone_finds_what_the_test_functions_miss(monkeypatch):
    monkeypatch.setattr(patch_audit, "crossings", lambda step: [])
    model = custom(lambda self, n: self.p * n * (1 - n), {"n": 0.1}, p=2.0)
    assert rows(model, (0.5, 3.2)) == [("transcritical", approx(1)), ("flip", approx(3))]


def test_runs_alone_find_a_branch_that_the_search_misses(monkeypatch):
    monkeypatch.setattr(patch_diagram, "seed_equilibria", lambda patch, parameter: [])
    assert rows(custom(harvest_limit, {"n": 80}, p=0.2), (0.2, 0.45)) == [(BORDER, approx(0.35))]


@slow
def test_the_checked_verdict_alone_finds_the_threshold_of_two_sexes(monkeypatch):
    monkeypatch.setattr(CycleCurve, "rare_multipliers", lambda self, points: [None] * len(points))
    model = custom(two_sexes, {"female": 5, "male": 3}, p=0.8)
    assert rows(model, (0.2, 1.2)) == [("transcritical", approx(1.1))]


@slow
def test_plain_steps_alone_correct_a_wrong_slope(monkeypatch):
    """A slope that is 0.4% too steep would move the flip to 2.996."""
    jacobian = ModelMap.jacobian
    monkeypatch.setattr(ModelMap, "jacobian", lambda self, state: 1.004 * jacobian(self, state))
    model = custom(lambda self, n: self.p * n * (1 - n), {"n": 0.1}, p=2.0)
    assert rows(model, (2.5, 3.2)) == [("flip", approx(3, abs=1e-5))]


def test_a_point_of_a_landscape_that_is_not_steady_is_warned_of(monkeypatch):
    monkeypatch.setattr(landscape_diagram, "return_error", lambda model_map, state: 1e-3)
    with pytest.warns(es.EcosimWarning, match="should be steady"):
        analysis.branches(on_a_line(supplied, {"n": 1}, p=1.0), "p", (1, 2))


def test_two_sexes_that_have_died_out_have_their_true_exponent():
    model = custom(two_sexes, {"female": 5, "male": 3}, p=0.8)
    table = analysis.orbit_diagram(model, {"p": [0.6]}, keep=1)
    assert (table.status.item(), table.lyapunov.item()) == ("ok", approx(np.log(0.75)))
    regions = analysis.stability_region(model, {"p": [1.0, 1.2]})
    assert regions.outcome.tolist() == ["extinction", "female + male"]
    assert table.attrs["verification"] and regions.attrs["verification"]


def test_a_dict_of_one_parameter():
    table = analysis.bifurcations(catalog.logistic(), {"rate": (2.9, 3.1)}, max_period=1)
    assert (table.attrs["parameter"], table.value.item()) == ("rate", approx(3))
    with refused("one parameter", "stability_region"):
        analysis.bifurcations(catalog.ricker(), {"rate": (1, 3), "capacity": (1, 2)})
    with refused("one parameter"):
        analysis.branches(catalog.ricker(), "rate")


def test_an_asymptote_at_the_end_of_a_table_is_clear_of_the_frame():
    table = pd.DataFrame({"value": [0.2, 1], "n": [1.25, 1e9], "bifurcation": ["", "infinity"]})
    ax = es.plot.branches(table.assign(branch=0, period=1, visit=0, stable=True), "n")
    assert ax.get_xlim()[1] > 1.01


@slow
def test_a_branch_to_infinity_does_not_flatten_the_plot():
    ax = es.plot.branches(analysis.branches(catalog.affine(0.5, 1), "factor", (0, 1.5)))
    assert max(map(abs, ax.get_ylim())) < 50
    assert "infinity" in [text.get_text() for text in ax.get_legend().texts]
