"""Built-in parts at extreme but valid values, and users' functions of the wrong form."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from support import single

import ecosim as es


def model_of(rule, landscape=None, options=None, **initial):
    populations = [es.Population(name, value) for name, value in initial.items()]
    return es.Ecosystem(
        populations=populations, rules=[rule], landscape=landscape, **(options or {})
    )


def after_a_step(model, name="n"):
    model.step()
    return model.density(name)


CUE = np.array([500, 0, 2000, 2001, 1, 0, 0.5, 9e6])
FORAGERS = np.arange(8.0)


def taxis_on_a_ring(strength, **options):
    rule = es.Taxis("n", "cue", fraction=0.5, strength=strength)
    return model_of(rule, es.Lattice((8,), boundary="periodic"), options, n=FORAGERS, cue=CUE)


def by_softmax(strength):
    logarithms = strength * np.log1p(CUE)
    left, right = softmax([np.roll(logarithms, 1), np.roll(logarithms, -1)], axis=0) * FORAGERS / 2
    return FORAGERS / 2 + np.roll(left, -1) + np.roll(right, 1)


@pytest.mark.parametrize("strength", [100, -100])
def test_strong_taxis_is_a_softmax(strength, engine):
    assert_allclose(after_a_step(taxis_on_a_ring(strength, engine=engine)), by_softmax(strength))


def test_very_strong_taxis_keeps_whole_individuals():
    assert_allclose(after_a_step(taxis_on_a_ring(3000, engine="numpy")), by_softmax(3000))
    assert (
        after_a_step(taxis_on_a_ring(-300, demographic_noise=True, engine="numpy")).sum()
        == FORAGERS.sum()
    )


def test_a_sweep_reaches_strong_taxis():
    table = es.sweep(taxis_on_a_ring(1), {"strength": [1, 200]}, steps=1)
    assert table["status"].tolist() == ["ok", "ok"]


def test_a_refuge_may_make_taxis_strong():
    rule = es.Taxis("n", "cue", fraction=1)
    plot = {"refuges": [es.Refuge("ends", [0, 2], {"strength": 60})]}
    cue = np.array([1e9, 0, 1.01e9])
    model = model_of(rule, es.Lattice((3,)), plot | {"engine": "numpy"}, n={1: 100}, cue=cue)
    share = 1 / (1 + 1.01**60)
    assert_allclose(after_a_step(model), [100 * share, 0, 100 * (1 - share)], rtol=1e-6)


def test_strong_taxis_has_a_derivative():
    rule = es.Taxis("n", "cue", fraction=0.5, strength=100)
    plot = {"refuges": [es.Refuge("right", 2)]}
    model = model_of(rule, es.Lattice((3,)), plot, n={1: 100}, cue=np.array([1999, 0, 2019.0]))
    table = es.analysis.sensitivity(model, "right.n", steps=1).table
    share = 1 / (1 + 1.01**-100)
    expected = 50 * share * (1 - share) * np.log(1.01)
    assert table.derivative["n_dispersal.strength"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "growth", [es.Gompertz(rate=0.5, capacity=10), es.TrapezoidLogistic(rate=2)]
)
def test_an_empty_patch_stays_empty_where_growth_per_capita_is_infinite(growth):
    model = model_of(es.Parasitism("n", "wasp", attack=0.1, growth=growth), n=0, wasp=1)
    assert after_a_step(model) == 0


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_gompertz_growth_is_the_same_in_any_unit(unit):
    model = model_of(es.Gompertz("n", rate=1.9, capacity=10 * unit), n=5 * unit)
    assert after_a_step(model) / unit == pytest.approx(5 * 2**1.9)


def test_steep_crowding_has_a_slope_far_above_the_capacity():
    model = model_of(es.ThetaLogistic("n", rate=1, capacity=10, theta=500), n=100)
    assert np.ravel(es.analysis.jacobian(model)).tolist() == [0]


@pytest.mark.parametrize("weight", [1e308, 1e-320])
def test_only_the_ratios_of_weights_matter(weight):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, weight), (1, 2, weight)])
    by_links = model_of(es.Dispersal("n", fraction=0.5), es.Network(graph), n={1: 100})
    rule = es.Dispersal("n", fraction=0.5, kernel=lambda d: weight, radius=1)
    by_kernel = model_of(rule, es.Lattice((3,)), n={1: 100})
    assert after_a_step(by_links).tolist() == after_a_step(by_kernel).tolist() == [25, 50, 25]


def test_a_kernel_for_one_distance_is_not_taken_for_a_flat_one():
    rule = es.Dispersal("n", fraction=1, kernel=lambda d: np.max(np.append(3 - d, 0)), radius=2)
    model = model_of(rule, es.Lattice((5,)), n={2: 6})
    assert_allclose(after_a_step(model), [1, 2, 0, 2, 1])


@pytest.mark.parametrize("sd", [1e-20, 1e-170])
def test_beta_noise_can_be_very_narrow(sd):
    noise = es.EnvironmentalNoise(1e-12, sd, distribution="beta")
    assert abs(after_a_step(single(es.Exponential("n", factor=noise), rng=1)) - 1e-12) <= 5 * sd


def test_lognormal_noise_takes_a_map_whose_mean_nearly_vanishes():
    noise = es.EnvironmentalNoise([1e-200, 1], 0.1)
    density = after_a_step(single(es.Exponential("n", factor=noise), landscape=es.Lattice((2,))))
    assert density[0] < 1e-200 < 0.5 < density[1]


def subclass(base, **methods):
    return type("Mine", (base,), methods)


def on_a_line(rule, **options):
    return single(rule, landscape=es.Lattice((3,)), **options)


RICKER = es.Ricker("n", rate=1)
MISTAKES = {
    "called with the number of the step": lambda: single(
        es.Release("n", number=lambda model: model.steps)
    ),
    r"must take \(step\), but takes \(n, t\)": lambda: single(
        es.Release("n", number=lambda n, t: 1)
    ),
    r"must take \(d\), but takes \(dx, dy\)": lambda: es.Dispersal(
        "n", fraction=1, kernel=lambda dx, dy: 1, radius=2
    ),
    "must take a distance and return a number": lambda: on_a_line(
        es.Dispersal("n", fraction=1, kernel=lambda d: "far", radius=2)
    ),
    "a rule of its own": lambda: es.Dispersal("a", "b"),
    'gives "ricker.rate" twice': lambda: on_a_line(
        RICKER, refuges=[es.Refuge("bank", 0, {"rate": 1, "ricker.rate": 2})]
    ),
    r"def per_capita\(self, n\)": lambda: subclass(es.Growth, per_capita=lambda n: 1)("n"),
    r"def hazard\(self, attacks\)": lambda: subclass(es.Escape, hazard=lambda self, a, b: 1)(),
    "returned None": lambda: single(subclass(es.Growth, per_capita=lambda self, n: None)("n")),
    'reporter "size" must take': lambda: model_of(
        RICKER, None, {"reporters": {"size": lambda: 1}}, n=1
    ),
    "until must take": lambda: single(RICKER).run(1, until=lambda: True),
    "measure must take": lambda: es.sweep(single(RICKER), {}, steps=1, measure=lambda a, b: 1),
    "arguments defaults": lambda: es.ensemble(lambda rate: single(RICKER), 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_function_of_the_wrong_form_is_refused_in_plain_words(message):
    with pytest.raises(es.ConfigurationError, match=message):
        MISTAKES[message]()
