"""The power method on plain steps, against growth factors that are known."""

import numpy as np
from pytest import approx
from support import custom

import ecosim as es
from ecosim.analysis.common.applicability import require_differentiable
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.dynamics.disturbances import SMALL, Disturbances
from ecosim.dynamics.model_map import ModelMap


def fastest_growth(model_map):
    disturbances = Disturbances(model_map, model_map.start, None)
    return disturbances.fastest_growth(disturbances.random_directions(1), SMALL)


def test_a_disturbance_that_turns_on_an_ellipse_has_the_modulus_of_its_pair():
    model = custom(lambda self, a, b: (1 + 1.3 * (a - 1) - 0.9 * (b - 1), a), {"a": 1, "b": 1})
    assert fastest_growth(OnePatch.of(model, "test").map).factor == approx(0.9**0.5, rel=1e-5)


def test_a_kink_in_a_pond_counts_beside_a_lake():
    class Kinked(es.PatchRule):
        def update(self, n):
            level = np.where(n > 1000, 1e7, 10)
            return level + np.where((level < n) & (n < 1000), 1.5, 0.5) * (n - level)

    model = es.Ecosystem(
        populations=[es.Population("n", np.array([1e7, 10]))],
        rules=[Kinked("n")],
        landscape=es.Lattice((2,)),
    )
    assert fastest_growth(ModelMap(require_differentiable(model, "test"))).factor == approx(1.5)
