import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import custom, refused

import ecosim as es
from ecosim import analysis, catalog


def jury(trace, determinant):
    return abs(trace) < 1 + determinant < 2


def beddington_outcome(r, k, a):
    """Worked by hand, in q = N/K, with c = 1."""
    if a * k < 1:
        return "host" if r < 2 else "none stable"
    q = brentq(lambda q: a * k * q * -np.expm1(-r * (1 - q)) - r * (1 - q), 1e-9, 1 - 1e-9)
    f, attacks = np.exp(-r * (1 - q)), a * k * q
    stable = jury(1 - r * q + attacks * f, (1 - r * q) * attacks * f + attacks * (1 - f))
    return "host + parasitoid" if stable else "none stable"


@pytest.mark.parametrize(
    "plane",
    [
        {"rate": [0.3, 0.9, 1.6, 2.3, 3.1], "capacity": [3, 6.41, 9, 13, 16, 22]},
        {"capacity": [3, 8, 14.47, 21], "attack": [0.03, 0.09, 0.2, 0.45]},
    ],
)
def test_beddington(plane):
    table = analysis.stability_region(catalog.beddington(rate=0.5), plane)
    points = table.assign(
        **{k: v for k, v in {"rate": 0.5, "attack": 0.2}.items() if k not in plane}
    )
    expected = [beddington_outcome(p.rate, p.capacity, p.attack) for p in points.itertuples()]
    assert list(table.outcome) == expected and len(set(expected)) == 3
    assert list(table.stable) == [each == "host + parasitoid" for each in expected]


def test_interference():
    plane = {"factor": [1.2, 2, 3.5, 8], "exponent": [0.2, 0.45, 0.56, 0.58, 0.8, 0.95]}
    table = analysis.stability_region(catalog.interference(), plane)
    border = (table.factor - 1) / (table.factor * np.log(table.factor))
    assert (table.stable == (table.exponent < border)).all()


def test_proportional_refuge():
    def stable(factor, exposed):
        f = (1 / factor - 1 + exposed) / exposed
        if f <= 0:
            return False
        g = -np.log(f) / (1 - f)
        return jury(1 + g * f, g * f + factor * exposed * g * f * (1 - f))

    plane = {"factor": [1.1, 1.3, 2, 3], "exposed": [0.1, 0.23, 0.232, 0.4, 0.583, 0.584, 0.72]}
    table = analysis.stability_region(catalog.proportional_refuge(), plane)
    assert list(table.stable) == list(map(stable, table.factor, table.exposed))
    assert list(table[table.stable & (table.factor == 1.3)].exposed) == [0.232, 0.4, 0.583]
    ax = es.plot.regions(table)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("factor", "exposed")
    assert {text.get_text() for text in ax.get_legend().texts} == set(table.outcome)


def test_a_boundary_is_traced_to_its_tolerance():
    table = analysis.boundary(
        catalog.affine(initial=0),
        {"factor": [0, 0.5, 0.75]},
        {"inflow": (0.3, 2)},
        measure=lambda model: model.density("n") > 1,
        steps=100,
        tolerance=1e-5,
    )
    assert list(table.status) == ["ok", "ok", "no change"] and table.above.all()
    assert table.inflow[:2].tolist() == approx([1, 0.5], abs=2e-5) and np.isnan(table.inflow[2])


def test_a_boundary_with_two_changes_and_one_with_failed_runs():
    def between(model):
        return 0.2 < model.density("n") < 0.5

    plane = {"capacity": [1]}, {"rate": (1.1, 2.9)}
    table = analysis.boundary(catalog.logistic(), *plane, measure=between, steps=300, samples=5)
    assert table.rate.tolist() == approx([1.25, 2], abs=2e-3) and list(table.above) == [True, False]
    plane = {"capacity": [1]}, {"rate": (2.5, 4.5)}
    table = analysis.boundary(catalog.logistic(), *plane, measure=between, steps=50)
    assert list(table.status) == ["negative"]
    with refused("boundary takes"):
        analysis.boundary(catalog.logistic(), {}, {"rate": (1, 2)}, measure=between)


def test_a_stable_state_far_from_the_densities_of_the_own_value():
    """Its equilibria are 0, 0.38 p and 2.62 p."""
    model = custom(lambda self, n: 3 * self.p * n**2 / (self.p**2 + n**2), {"n": 1}, p=1.0)
    assert analysis.stability_region(model, {"p": [1e9]}).outcome.item() == "extinction or n"


def test_a_region_of_a_rule_that_rounds_is_warned_of():
    model = custom(lambda self, n: np.round(self.p * n / (1 + n / 100)), {"n": 50}, p=2.0)
    with pytest.warns(es.EcosimWarning, match="rounds its numbers"):
        analysis.stability_region(model, {"p": [2]})


def test_a_boundary_needs_two_parameters():
    with pytest.warns(es.EcosimWarning, match='"rate" is given twice'):
        analysis.boundary(catalog.logistic(), {"rate": [2]}, {"rate": (1, 2)}, measure=bool)


@pytest.mark.parametrize(
    "answers", [("small", "large"), (np.nan, False), (-1, 1), (3, 8), (object(), object())]
)
def test_a_boundary_warns_of_answers_that_only_count_as_true(answers):
    def measure(model):
        return answers[int(model.density("n") > 1)]

    plane = {"factor": [0]}, {"inflow": (0, 3)}
    with pytest.warns(es.EcosimWarning, match="counts as True"):
        analysis.boundary(catalog.affine(), *plane, measure=measure, steps=1, tolerance=0.5)


@pytest.mark.parametrize(("counts", "status"), [((0, 4), "ok"), ((1, 1), "no change")])
def test_a_boundary_takes_whole_numbers_that_mean_yes_or_no(counts, status):
    def measure(model):
        return counts[int(model.density("n") > 1)]

    plane = {"factor": [0]}, {"inflow": (0, 3)}
    table = analysis.boundary(catalog.affine(), *plane, measure=measure, steps=1, tolerance=0.5)
    assert table["status"].item() == status


def test_a_boundary_that_chance_decides_is_warned_of():
    model = catalog.affine(inflow=es.EnvironmentalNoise(1, 0.5), initial=1)
    plane = {"n.initial": np.linspace(0.9, 1.1, 8)}, {"factor": (0, 4)}
    with pytest.warns(es.EcosimWarning, match="depends on chance"):
        analysis.boundary(model, *plane, measure=lambda run: run.density("n") > 3, steps=1, rng=1)


def test_a_state_between_two_close_ones_is_found():
    class Meadow(es.PatchRule):
        speed: float = 1e-3

        def update(self, n):
            return n + self.speed * (n - 500) * (n - 505) * (n - 510) * n / (500 + n**3 / 100)

    model = es.Ecosystem(populations=[es.Population("n", 100)], rules=[Meadow("n")])
    assert analysis.stability_region(model, {"speed": [1e-3]}).outcome.tolist() == ["n"]
    table = analysis.branches(model, "speed", (1e-3, 2e-3), max_period=1)
    assert sorted(set(table.n.round(3))) == [0, 500, 505, 510]


def test_a_stage_that_is_empty_in_one_season_is_present():
    class Annual(es.PatchRule):
        laying: float = 4.0
        hatching: float = 0.5

        def update(self, eggs, adults):
            return self.laying * adults / (1 + adults / 100), self.hatching * eggs

    seasons = {"laying": es.Seasonal([4, 0]), "hatching": es.Seasonal([0, 0.5])}
    model = es.Ecosystem(
        populations=[es.Population("eggs", 0), es.Population("adults", 10)],
        rules=[Annual("eggs", "adults", **seasons)],
    )
    table = analysis.stability_region(model, {"laying.season_0": [1, 4]})
    assert table.stable.tolist() == [False, True]
    assert table.outcome.tolist() == ["extinction", "eggs + adults"]


def test_a_stock_is_stable_where_nothing_is_caught():
    stock = es.Ecosystem(
        populations=[es.Population("fish", 1), es.Population("catch")],
        rules=[es.Ricker("fish", rate=1), es.Harvest("fish", fraction=0.1, catch="catch")],
    )
    # The stock lasts while (1 - fraction) e > 1, and its slope is then between 0 and 1.
    table = es.analysis.stability_region(stock, {"fraction": [0, 0.3, 0.7]})
    assert table["stable"].tolist() == [True, True, False]
    assert table["outcome"].tolist() == ["fish", "fish + catch", "extinction"]


def test_the_outcome_of_a_seasonal_model_names_no_lags():
    delayed = es.Ricker("n", es.Lag("n", 1), rate=es.Seasonal([0.3, 0.6]))
    model = es.Ecosystem(populations=[es.Population("n", 0.5)], rules=[delayed])
    assert es.analysis.stability_region(model, {"capacity": [1]})["outcome"].tolist() == ["n"]
