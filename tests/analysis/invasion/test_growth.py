"""The growth of a rare invader among fluctuating residents, against a plain loop."""

import networkx as nx
import numpy as np
import pytest

import ecosim as es


def test_a_parasitoid_on_a_cycling_host():
    model = es.catalog.beddington(2.6, capacity=20, attack=0.2)
    hosts = [5.0]
    for _ in range(2000):
        hosts.append(hosts[-1] * np.exp(2.6 * (1 - hosts[-1] / 20)))
    geometric_mean = np.exp(np.log(0.2 * np.array(hosts[-400:])).mean())
    result = es.analysis.invasion_rate(model, "parasitoid", steps=1200)
    assert result.growth_factor == pytest.approx(geometric_mean, rel=1e-9)
    assert result.contributions == pytest.approx(1)


def test_an_invader_without_offspring():
    model = es.catalog.beddington(2.6, capacity=20, attack=0)
    result = es.analysis.invasion_rate(model, "parasitoid", steps=100)
    assert (result.growth_factor, result.error) == (0, 0)


def model_of(function, start, *rules, **options):
    class Rule(es.PatchRule):
        def update(self, *densities):
            return function(*densities)

    populations = [es.Population(name, value) for name, value in start.items()]
    return es.Ecosystem(populations=populations, rules=[Rule(*start), *rules], **options)


def ricker(x, rate):
    return x * np.exp(rate * (1 - x))


def geometric_mean_of_cycle(rate):
    return np.sqrt(es.catalog.ricker(rate, 1, initial=0.9).run(6000).n[-2:].prod())


def growth_factor(function, start, *rules, steps=None, **options):
    model = model_of(function, start | {"p": 1}, *rules, **options)
    return es.analysis.invasion_rate(model, "p", steps=steps).growth_factor


@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_extreme_factors(scale):
    factor = growth_factor(lambda x, p: (ricker(x, 2.3), scale * x * p), {"x": 0.3}, steps=100)
    assert factor == pytest.approx(scale * geometric_mean_of_cycle(2.3), rel=1e-9, abs=0)


def test_residents_that_drift_too_slowly_to_wait_for():
    with pytest.warns(es.EcosimWarning, match='"x" was still changing'):
        growth_factor(lambda x, p: (x + 1e-10 * (10 - x), x * p), {"x": 4}, steps=100)


def test_residents_leave_an_equilibrium_that_barely_repels():
    factor = growth_factor(lambda x, p: (ricker(x, 2.003), x * p), {"x": 1}, steps=100)
    assert factor == pytest.approx(geometric_mean_of_cycle(2.003), rel=1e-7)


def test_a_decline_that_chaos_hides_at_first():
    def update(x, loser, p):
        return ricker(x, 2.9), loser * np.exp(x - 1.0002), p * (1.2 - 0.01 * loser)

    assert growth_factor(update, {"x": 0.3, "loser": 50}) == pytest.approx(1.2, rel=1e-4)


def test_a_small_source_takes_over_from_a_large_sink():
    factors = np.where(np.arange(100) == 0, 1.005, 0.995)
    factor = growth_factor(
        lambda x, p: (ricker(x, 2.3), p * np.exp(x - 1)),
        {"x": 0.3},
        es.Exponential("p", factor=factors),
        steps=1000,
        landscape=es.Lattice((100,)),
    )
    assert factor == pytest.approx(1.005, rel=1e-5)


def test_a_river_that_has_not_yet_emptied():
    with pytest.warns(es.EcosimWarning, match="still had a trend"):
        growth_factor(
            lambda x, p: (ricker(x, 2.9), x * p),
            {"x": 0.3},
            es.Dispersal("p", fraction=0.5),
            es.Exponential("p", factor=np.append(np.ones(599), 0)),
            steps=200,
            landscape=es.Network(nx.path_graph(600, nx.DiGraph)),
        )


def test_a_resident_that_responds_to_any_trace_of_the_invader():
    with pytest.warns(es.EcosimWarning, match='"spray" responds'):
        growth_factor(lambda spray, p: (np.where(p > 0, 0.5, 0), p * (1.6 - spray)), {"spray": 0})
    assert growth_factor(lambda seen, p: (np.where(p > 0, 1, 0), 1.6 * p), {"seen": 0}) == 1.6


def test_a_year_class_that_falls_far_behind_on_a_cycling_host():
    class TwoYears(es.PatchRule):
        def update(self, host, larva, wasp):
            return host * np.exp(2.3 * (1 - host) - wasp), host * -np.expm1(-wasp), larva

    populations = [es.Population(name, 0.5) for name in ("host", "larva", "wasp")]
    model = es.Ecosystem(populations=populations, rules=[TwoYears("host", "larva", "wasp")])
    peak = es.catalog.ricker(2.3, 1, initial=0.5).run(500)["n"].iloc[-2:].max()
    rare = es.analysis.invasion_rate(model, ["larva", "wasp"])
    assert rare.growth_factor == pytest.approx(peak**0.5)
