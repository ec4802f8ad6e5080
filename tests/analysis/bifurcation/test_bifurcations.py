import math

import numpy as np
import pytest
from pytest import approx
from support import custom, henon, refused

import ecosim as es
from ecosim import analysis, catalog


def events(model, parameter, limits, **options):
    table = analysis.bifurcations(model, parameter, limits, **options)
    return list(table[["kind", "period", "value"]].itertuples(index=False, name=None))


def at(value):
    return approx(value, abs=1e-7)


def test_the_logistic_cascade():
    assert events(catalog.logistic(), "rate", (0.5, 3.566)) == [
        ("transcritical", 1, at(1)),
        ("flip", 1, at(3)),
        ("flip", 2, at(1 + math.sqrt(6))),
        ("flip", 4, at(3.54409036)),
        ("flip", 8, at(3.56440727)),
    ]


@pytest.mark.parametrize("capacity", [1, 1e7])
def test_the_ricker_cascade_in_any_unit(capacity):
    model = catalog.ricker(capacity=capacity, initial=0.1 * capacity)
    flips = [(1, 2), (2, 2.52646773), (4, 2.65635327), (8, 2.68462336)]
    assert events(model, "rate", (1, 2.688)) == [("flip", p, at(value)) for p, value in flips]


@pytest.mark.parametrize(
    ("model", "limits", "birth"),
    [(catalog.logistic, (3.8, 3.84), 1 + math.sqrt(8)), (catalog.ricker, (3, 3.15), 3.10243992)],
)
def test_three_cycles_are_born_in_a_fold(model, limits, birth):
    assert events(model(), "rate", limits, max_period=3) == [("fold", 3, at(birth))]


def test_the_fold_of_sterile_insects_and_its_branches():
    model = catalog.sterile_insects(factor=5, capacity=2)
    (row,) = analysis.bifurcations(model, "sterile", (0.5, 3)).itertuples()
    assert (row.kind, row.value, row.n) == ("fold", at(2 * (5 - 1) / 4), approx(1, abs=1e-6))
    table = analysis.branches(model, "sterile", (0.5, 3))
    alive = table[(table.n > 0) & (table.bifurcation == "")]
    assert alive.value.to_numpy() == approx(4 * alive.n - 2 * alive.n**2)
    assert (alive.stable == (alive.n > 1)).all()
    assert alive.n.min() < 0.2 and alive.n.max() > 1.8


@pytest.mark.parametrize(
    ("model", "parameter", "limits", "value"),
    [
        (catalog.delayed_ricker, "rate", (0.1, 1.2), 1),
        (catalog.interference, "exponent", (0.3, 0.8), 2.5 / (3.5 * math.log(3.5))),
        (catalog.negative_binomial, "clumping", (0.3, 2), 1),
        (catalog.proportional_refuge, "exposed", (0.3, 0.7), approx(0.583236, abs=1e-6)),
    ],
)
def test_neimark_sacker_points(model, parameter, limits, value):
    value = at(value) if isinstance(value, int | float) else value
    assert events(model(), parameter, limits, max_period=1) == [("neimark_sacker", 1, value)]


def test_the_neimark_sacker_point_of_a_users_rule():
    model = custom(lambda self, x, y: (self.r * x * (1 - y), x), {"x": 0.3, "y": 0.2}, r=1.5)
    table = analysis.bifurcations(model, "r", (0.5, 2.1))
    assert list(table.kind) == ["transcritical", "neimark_sacker"]
    assert table.iloc[1][["value", "x", "y"]].tolist() == [at(2), at(0.5), at(0.5)]


def test_an_untraceable_rule_gives_the_same_flip():
    model = custom(lambda self, n: n * math.exp(self.r * (1 - n)), {"n": 0.1}, r=1.5)
    assert events(model, "r", (1.5, 2.2), max_period=1) == [("flip", 1, approx(2, abs=1e-6))]


def test_the_fold_and_flip_of_henon():
    assert events(henon(), "a", (-0.2, 0.5), max_period=1) == [
        ("fold", 1, at(-(0.7**2) / 4)),
        # The lower equilibrium is near -0.7 / a, so it leaves on one side and returns on the other.
        ("infinity", 1, at(0)),
        ("infinity", 1, at(0)),
        ("flip", 1, at(3 * 0.7**2 / 4)),
    ]


def test_a_pitchfork():
    model = custom(lambda self, x: self.r * x - x**3, {"x": 0.1}, negative="allow", r=0.5)
    assert events(model, "r", (0.5, 1.5), max_period=1) == [("pitchfork", 1, at(1))]


def test_models_without_bifurcations():
    assert events(catalog.trapezoid_logistic(), "rate", (0.05, 1.95)) == []
    assert events(catalog.verhulst(), "rate", (0.1, 5)) == []


def test_eulers_map_flips_where_the_flow_does_not():
    model = catalog.verhulst(method="euler")
    assert events(model, "rate", (1, 2.3), discretized=True) == [("flip", 1, at(2))]


def test_a_line_of_equilibria_is_no_neimark_sacker_point():
    found = events(catalog.nicholson_bailey(), "factor", (0.5, 3), max_period=1)
    assert found and all(event == ("degenerate", 1, approx(1)) for event in found)


def test_bad_ranges_are_refused():
    with refused("must rise", "(3, 2)"):
        analysis.bifurcations(catalog.logistic(), "rate", (3, 2))
    with refused("logistic.rate", "-1", "at least 0"):
        analysis.bifurcations(catalog.logistic(), "rate", (-1, 2))
    with refused("one patch", "isolate"):
        analysis.orbit_diagram(catalog.refuge_lattice(), "factor", [1, 2])


def test_branches_are_solid_exactly_where_stable():
    ax = es.plot.branches(analysis.branches(catalog.logistic(), "rate", (0.5, 3.4)))
    solid = np.vstack([line.get_xydata() for line in ax.lines if line.get_linestyle() == "-"])
    dashed = np.vstack([line.get_xydata() for line in ax.lines if line.get_linestyle() == "--"])
    assert solid[solid[:, 1] == 0, 0].max() == approx(1)
    assert dashed[dashed[:, 1] > 1e-6, 0].min() == approx(3)
    assert solid[:, 0].max() == approx(3.4) and ax.get_xlabel() == "rate"


def test_the_orbit_diagram_has_the_exponent_beneath():
    table = analysis.orbit_diagram(catalog.logistic(), "rate", [2.5, 3.2, 4.5], keep=4)
    ax = es.plot.orbit_diagram(table)
    _, beneath = ax.figure.axes
    assert beneath.lines[-1].get_ydata()[0] == approx(math.log(0.5))
    assert [text.get_text() for text in ax.get_legend().texts] == ["run failed"]


def test_a_map_that_is_linear_near_zero_has_a_line_of_equilibria():
    model = custom(lambda self, n: np.minimum(self.r * n, 1), {"n": 0.1}, r=0.5)
    assert events(model, "r", (0.5, 4), max_period=1) == [("degenerate", 1, at(1))]


def test_a_closed_loop_of_equilibria_is_followed_once():
    def update(self, n):
        return n + 0.1 * (1 - (n - 2) ** 2 - (self.p - 3) ** 2)

    model = custom(update, {"n": 2.5}, p=3.0)
    table = analysis.branches(model, "p", (1, 5), max_period=1)
    assert table.branch.nunique() == 1
    assert sorted(table.query("bifurcation == 'fold'").value) == [at(2), at(4)]
