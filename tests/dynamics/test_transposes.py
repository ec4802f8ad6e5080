"""Generated landscapes: Jv is a difference of plain steps, and <Jv, w> equals <v, J'w>."""

import math

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import ecosim as es
from ecosim.compiler import derivatives
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.access import snapshot_of

#: Each takes two densities and a parameter. Many give one number for all patches.
FORMULAS = [
    lambda a, b, p: (p * a).mean(),
    lambda a, b, p: a.sum() / (1 + b.sum()),
    lambda a, b, p: p * np.sqrt(b.max() * a.min()),
    lambda a, b, p: p * 2,
    lambda a, b, p: np.where(a.mean() > 1, b.mean(), a.mean() ** 2),
    lambda a, b, p: np.where(a > 1, b.mean(), p),
    lambda a, b, p: np.maximum(a, b.mean()) * p,
    lambda a, b, p: a * np.exp(p - 0.3 * b.mean()),
    lambda a, b, p: a / a.sum() * b.max(),
    lambda a, b, p: np.minimum(a, a) + np.maximum(b, b).mean(),
    lambda a, b, p: b * np.where(a > 0, (1 - np.exp(-p * a)) / a, p),
    lambda a, b, p: b,
]
HABITAT = np.array([[1, 1, 0], [0, 1, 1]], bool)
LANDSCAPES = [
    lambda: es.Lattice((2, 3)),
    lambda: es.Lattice((2, 3), habitat=HABITAT),
    lambda: es.Lattice((5,), boundary="absorbing"),
    lambda: es.Network(nx.cycle_graph(4, nx.DiGraph)),
]


class Untraced(es.PatchRule):
    crowding: float = 0.1

    def update(self, a):
        return a * math.exp(-self.crowding * a)


def generated_map(seed, **options):
    rng = np.random.default_rng(seed)
    first = FORMULAS[seed % len(FORMULAS)]
    second = FORMULAS[rng.integers(len(FORMULAS))]

    class Generated(es.PatchRule):
        p: float = 0.7

        def update(self, a, b, earlier):
            return first(a, b, self.p), second(b + earlier, a, self.p)

    p = es.Seasonal([0.7, 1.1]) if rng.random() < 0.4 else 0.7
    rules = [Generated("a", "b", es.Lag("a", 1), p=p, name="rule")]
    others = [es.Dispersal("a", fraction=0.3), es.Dispersal("b", fraction=0.6), Untraced("b")]
    for rule in others:
        if rng.random() < 0.3:
            rules.insert(rng.integers(len(rules) + 1), rule)
    kind = rng.integers(len(LANDSCAPES))
    refuges = []
    if kind < 2 and rng.random() < 0.5:
        refuges = [es.Refuge("plot", np.s_[:, 1], {"rule.p": 0.4})]
    model = es.Ecosystem(
        populations=[es.Population("a", 1, past=1), es.Population("b", 1)],
        rules=rules,
        landscape=LANDSCAPES[kind](),
        refuges=refuges,
        engine="compiled" if seed == 0 else "numpy",
    )
    return ModelMap(snapshot_of(model), **options)


def random_states(model_map, seed):
    shape = (3, *model_map.start.shape)
    return np.random.default_rng(seed).uniform(0.5, 2, shape) * model_map.habitat


@pytest.mark.parametrize("seed", range(3 * len(FORMULAS)))
def test_forward_and_reverse_derivatives_agree_with_plain_steps(seed):
    model_map = generated_map(seed)
    state, tangent, cotangent = random_states(model_map, seed)
    change = (model_map(state + 1e-6 * tangent) - model_map(state - 1e-6 * tangent)) / 2e-6
    assert model_map.jvp(state, tangent) == approx(change, rel=1e-6, abs=1e-8)
    # In a uniform state, all patches tie for the largest and the smallest density.
    for point in (state, np.ones(state.shape) * model_map.habitat):
        forward = np.vdot(model_map.jvp(point, tangent), cotangent)
        assert np.vdot(tangent, model_map.vjp(point, cotangent)) == approx(forward, rel=1e-11)


@pytest.mark.parametrize("seed", range(len(FORMULAS)))
def test_the_adjoint_gives_the_derivative_of_a_total_by_a_parameter(seed):
    model_map = generated_map(seed, columns=[1]).with_values({"rule.p": 0.9})
    state = random_states(model_map, seed)[0]

    def total(p):
        record = np.empty((3, 1))
        model_map.with_values({"rule.p": p}).run(state, 3, record=record)
        return record.sum()

    linear_model = model_map.along(model_map.trajectory(state, 3)[:-1])
    adjoint = linear_model.adjoint(np.zeros(state.shape), np.ones((3, 1)), inputs=["rule.p"])
    change = (total(0.9 + 1e-6) - total(0.9 - 1e-6)) / 2e-6
    assert adjoint.by_adding.sum() == approx(change, rel=1e-6, abs=1e-7)


def test_a_tie_between_variables_of_either_sign_has_one_linear_derivative():
    class Kinks(es.PatchRule):
        def update(self, x, y):
            return abs(x) + np.maximum(x, y), 0.5 * y

    populations = [es.Population(name, 0, negative="allow") for name in "xy"]
    model = es.Ecosystem(
        populations=populations, rules=[Kinks("x", "y")], landscape=es.Lattice((3,))
    )
    model_map = ModelMap(snapshot_of(model))
    tangent, cotangent = np.random.default_rng(0).normal(size=(2, 2, 3))
    for vector in (tangent, -tangent):
        forward = np.vdot(model_map.jvp(model_map.start, vector), cotangent)
        assert np.vdot(vector, model_map.vjp(model_map.start, cotangent)) == approx(forward)


def test_the_transposes_differ_if_a_pool_is_not_summed(monkeypatch):
    monkeypatch.setattr(derivatives, "fills_all_patches", lambda output, cotangent: False)
    with pytest.raises(AssertionError):
        for seed in range(len(FORMULAS), 2 * len(FORMULAS)):
            test_forward_and_reverse_derivatives_agree_with_plain_steps(seed)
