import numpy as np
import pytest
from pytest import approx
from support import custom

import ecosim as es
from ecosim import analysis, catalog


def flow(rates, start, step, negative="raise", **fields):
    return custom(rates, start, es.RateRule, negative, **fields).with_parameters(
        {"step_size": step}
    )


@pytest.mark.parametrize(
    ("model", "limits", "kind", "coefficient"),
    [
        (catalog.logistic(), ("rate", (2.5, 3.2)), "flip", 9),
        (catalog.ricker(), ("rate", (1.5, 2.2)), "flip", 2 / 3),
        (
            custom(lambda s, x, y: (s.r * x * (1 - y), x), {"x": 0.4, "y": 0.4}, r=1.8),
            ("r", (1.5, 2.1)),
            "neimark_sacker",
            -1,
        ),
        (
            custom(
                lambda s, x, y: (s.a * x * (1 - x) - x * y, 4 * x * y), {"x": 0.3, "y": 0.3}, a=1.8
            ),
            ("a", (1.5, 2.1)),
            "neimark_sacker",
            -8 / 9,
        ),
        (
            custom(lambda s, x: -s.a * x - x**3, {"x": 0.1}, negative="allow", a=0.5),
            ("a", (0.5, 1.5)),
            "flip",
            -1,
        ),
        (
            flow(
                lambda s, x, y: (
                    s.a * x - y + x * (x * x + y * y),
                    x + s.a * y + y * (x * x + y * y),
                ),
                {"x": 0.1, "y": 0},
                1,
                "allow",
                a=-0.5,
            ),
            ("a", (-1, 1)),
            "hopf",
            2,
        ),
    ],
)
def test_normal_form_coefficients(model, limits, kind, coefficient):
    row = analysis.bifurcations(model, *limits, max_period=1).query("kind == @kind").iloc[0]
    assert row.coefficient == approx(coefficient, rel=1e-5)
    assert row.supercritical == ((coefficient > 0) == (kind == "flip"))


def test_the_coefficient_of_a_cycle_is_that_of_its_iterate():
    def logistic(r, x):
        return r * x * (1 - x)

    twice = custom(lambda s, x: logistic(s.r, logistic(s.r, x)), {"x": 0.4}, r=3.3)
    of_iterate = (
        analysis.bifurcations(twice, "r", (3.3, 3.5), max_period=1).sort_values("x").iloc[0]
    )
    (of_cycle,) = analysis.bifurcations(catalog.logistic(), "rate", (3.3, 3.5)).itertuples()
    assert of_cycle.supercritical and of_cycle.coefficient == approx(
        of_iterate.coefficient, rel=1e-5
    )


def test_no_closed_curve_is_born_around_the_extinct_state():
    class Clark(es.PatchRule):
        rate: float = 1.0

        def update(self, adults, parents):
            return 0.5 * adults + 0.5 * parents * np.exp(self.rate * (1 - parents))

    whales = es.Ecosystem(populations=[es.Population("n", 1)], rules=[Clark("n", es.Lag("n", 2))])
    points = es.analysis.bifurcations(whales, "rate", (0.2, 3))
    assert points["n"].round(6).tolist() == [0, 1]
    assert points["supercritical"].isna().tolist() == [True, False]
