"""Bifurcations that lie close together, low in a wide range, or that are easily misnamed."""

import numpy as np
import pytest
from pytest import approx
from support import custom, refused

import ecosim as es
from ecosim import analysis, catalog

slow = pytest.mark.slow


def in_one_patch(update, start, p):
    return custom(update, start, p=float(p))


def in_three_patches(update, start, p):
    model = in_one_patch(update, start, p)
    moves = [es.Dispersal(name, fraction=0.2, name=f"move_{name}") for name in start]
    return es.Ecosystem(
        populations=model.populations, rules=[*model.rules, *moves], landscape=es.Lattice((3,))
    )


def budworm(self, n):
    """Its cusp is at a capacity of 5.196, so its two folds are close."""
    return n + 0.2 * (self.p * n * (1 - n / 5.21) - n**2 / (1 + n**2))


def budworm_folds():
    densities = np.sort(np.roots([2, -5.21, 0, 5.21]))[:0:-1]
    return [("fold", 2 * n**3 / (1 + n**2) ** 2) for n in densities]


def thermal_optimum(self, n):
    return n * np.exp(2.001 * np.exp(-(((self.p - 20) / 10) ** 2)) * (1 - n))


def ricker(self, n):
    return self.p * n * np.exp(-n)


def steep_crowding(self, n):
    return self.p * n / (1 + n**4)


def backward(self, n):
    return n * np.exp(0.3 * (self.p - 1 + n - n**2))


def food_chain(self, plant, grazer, predator):
    return (
        self.p * plant / (1 + plant + grazer),
        grazer * (0.5 + 0.25 * plant) / (1 + 0.2 * grazer + predator),
        predator * (0.5 + 0.5 * grazer) / (1 + predator),
    )


def threshold_passes_capacity(self, n):
    return n * np.exp(0.3 * (1 - n) * (n - self.p))


def parasitism(self, host, wasp):
    return host * np.exp(1 - host / 1e6 - self.p * wasp), host * -np.expm1(-self.p * wasp)


CROSSING = "transcritical"
WINDOW = 10 * np.sqrt(np.log(2.001 / 2))
CHAIN = {"plant": 1, "grazer": 0.5, "predator": 0.1}
CASES = [
    (budworm, {"n": 0.5}, 0.3, (0.1, 1), budworm_folds()),
    (steep_crowding, {"n": 1}, 1.5, (0.1, 5), [(CROSSING, 1), ("flip", 2)]),
]
SLOW_CASES = [
    (thermal_optimum, {"n": 0.5}, 12, (5, 37), [("flip", 20 - WINDOW), ("flip", 20 + WINDOW)]),
    (ricker, {"n": 1}, 0.5, (0.1, 1e6), [(CROSSING, 1), ("flip", np.exp(2))]),
    (backward, {"n": 1}, 0.6, (0.5, 1.5), [("fold", 0.75), (CROSSING, 1)]),
    (food_chain, CHAIN, 4, (3.5, 6), [(CROSSING, 4.8)]),
    (threshold_passes_capacity, {"n": 1}, 0.5, (0.4, 1.5), [(CROSSING, 1)]),
]


@pytest.mark.parametrize("build", [in_one_patch, in_three_patches])
@pytest.mark.parametrize(
    ("update", "start", "own", "limits", "expected"),
    [*CASES, *(pytest.param(*case, marks=slow) for case in SLOW_CASES)],
)
def test_against_closed_forms(build, update, start, own, limits, expected):
    table = analysis.bifurcations(build(update, start, own), "p", limits, max_period=1)
    rows = list(zip(table["kind"], table["value"], strict=True))
    assert rows == [(kind, approx(value, rel=2e-6)) for kind, value in expected]


@slow
def test_an_attack_rate_far_under_the_end_of_its_range():
    model = in_one_patch(parasitism, {"host": 5e5, "wasp": 1e5}, 2e-6)
    table = analysis.bifurcations(model, "p", (0, 1), max_period=1)
    assert (table["kind"][0], table["value"][0]) == (CROSSING, approx(1e-6))


def test_neutral_equilibria_without_some_population_are_not_called_unstable():
    table = analysis.stability_region(catalog.logistic(), {"rate": [1]})
    assert table.outcome.item() == "extinction"
    table = analysis.stability_region(catalog.epidemic(), {"transmission": [1e-4]})
    assert table.outcome.item() == "undecided"
    with refused("twice"):
        analysis.stability_region(catalog.ricker(), {"rate": [1], "ricker.rate": [3]})


def test_a_boundary_tells_of_numbers_and_of_failed_runs():
    def trace(measure):
        axes = ({"capacity": [1]}, {"rate": (0.5, 5)})
        return analysis.boundary(catalog.logistic(), *axes, measure=measure, steps=50, samples=4)

    with pytest.warns(es.EcosimWarning, match="counts as True"):
        trace(lambda model: model.density("n") - 0.01)
    assert "runs failed" in trace(lambda model: model.density("n") > 0.01).attrs["verification"]
