import runpy

import numpy as np
import pytest
from pytest import approx
from support import ROOT, custom, interior

import ecosim as es
from ecosim import analysis, catalog

PRINTED = {"growth": 0.02774893, "attack": 0.00001479, "death": 1.198293, "conversion": 0.0006894}


def mean_over_cycles(model, name, cycles=5):
    duration = cycles * analysis.attractor(model).period
    step = model.parameters["lotka_volterra.step_size"]
    values = model.run(int(duration / step) + 1)[name]
    return np.interp(
        np.linspace(0, duration, 10**5, endpoint=False), step * values.index, values
    ).mean()


@pytest.mark.parametrize(
    ("method", "expected", "order"),
    [
        ("euler", [11.5, 13.225, 15.209, 17.490], 1),
        ("heun", [11.6125, 13.485, 15.659, 18.185], 2),
        ("rk4", 10 * np.exp(0.15 * np.arange(1, 5)), 4),
    ],
)
def test_malthus(method, expected, order):
    assert catalog.malthus_continuous(method=method).run(4).n.tolist()[1:] == approx(
        expected, abs=5e-4
    )
    ends = [catalog.malthus_continuous(method=method, substeps=n).run(1).n[1] for n in (8, 16)]
    errors = np.array(ends) - 10 * np.exp(0.15)
    assert np.log2(errors[0] / errors[1]) == approx(order, abs=0.03)


@pytest.mark.parametrize("rate", [1e-9, 1.99, 2.01, 50])
def test_the_flow_is_stable_where_eulers_map_flips(rate):
    model = catalog.verhulst(rate, 30, method="euler")
    point = interior(model)
    assert (point.n, point.stable, *point.eigenvalues) == (approx(30), True, approx(-rate))
    stepped = analysis.equilibria(model, discretized=True)
    assert stepped.eigenvalues[1] == approx([1 - rate])
    assert rate < 1 or stepped.stable[1] == (rate < 2)


def test_lotka_volterra():
    model = catalog.lotka_volterra(1, 0.1, 0.5, 0.02)
    table = analysis.equilibria(model)
    assert table[["prey", "predator"]].to_numpy() == approx(np.array([[0, 0], [25, 10]]))
    assert table.kind.tolist() == ["saddle", "center"]
    assert mean_over_cycles(model, "prey") == approx(25, rel=1e-4)
    assert mean_over_cycles(model, "predator") == approx(10, rel=1e-4)


def test_the_coefficients_from_field_data():
    scenario = runpy.run_path(ROOT / "scenarios" / "borer_control.py")["build"]()
    for model in (catalog.borer_wasp(), scenario):
        for name, printed in PRINTED.items():
            assert model.parameters[f"lotka_volterra.{name}"] == approx(printed, rel=2e-4)


def test_borer_and_wasp():
    model = catalog.borer_wasp(**PRINTED)
    point = interior(model)
    assert (point.borer, point.wasp) == approx((1738.17, 1876.20), abs=0.005)
    assert 2 * np.pi / point.eigenvalues[0].imag == approx(34.457, abs=5e-4)
    assert analysis.attractor(model).period == approx(37.836, abs=5e-4)
    x, y = model.run(400).to_numpy().T
    a, b, alpha, beta = PRINTED.values()
    assert -alpha * np.log(x) + beta * x - a * np.log(y) + b * y == approx(-7.89170, abs=5e-6)
    model.patch()["wasp"] += 5000
    released = catalog.borer_wasp(
        **PRINTED, initial=(model.patch()["borer"], model.patch()["wasp"])
    )
    assert mean_over_cycles(released, "borer") == approx(1738.17, rel=1e-5)


def test_repeated_releases_lower_the_borer():
    build = runpy.run_path(ROOT / "scenarios" / "borer_control.py")["build"]
    treated, untreated = (build(release).run(600).borer.mean() for release in (5000, 0))
    assert treated < 0.95 * untreated


def test_a_rate_equation_of_ones_own():
    model = custom(lambda self, x, y: (y, -x + x**2 / 4), {"x": 1, "y": 0}, es.RateRule, "allow")
    table = analysis.equilibria(model)
    assert table[["x", "y", "kind"]].to_numpy().tolist() == [
        [0, 0, "center"],
        [approx(4), 0, "saddle"],
    ]
