"""Slow spirals and coarse steps must not pass for the long run of a model."""

import numpy as np
import pytest

import ecosim as es
from ecosim import analysis


class DelayedLogistic(es.PatchRule):
    """Its equilibrium is stable up to the rate 2, where a closed curve is born."""

    rate: float = 1.9

    def update(self, n, earlier):
        return self.rate * n * (1 - earlier)


def verhulst(rate, substeps=1, initial=0.3, **options):
    """Every solution goes to 1, where a disturbance fades at the `rate`."""
    return es.Ecosystem(
        populations=[es.Population("n", initial)],
        rules=[es.Verhulst("n", rate=rate, capacity=1, step_size=1, substeps=substeps)],
        **options,
    )


@pytest.mark.parametrize(
    ("rate", "start", "is_named"),
    [(1.9, 0.3, False), (1.999, 0.3, True), (2.002, 0.5, True), (2.1, 0.3, False)],
)
def test_an_orbit_diagram_names_a_spiral_that_still_fades_or_grows(rate, start, is_named):
    model = es.Ecosystem(
        populations=[es.Population("n", start)], rules=[DelayedLogistic("n", es.Lag("n", 1))]
    )
    table = analysis.orbit_diagram(model, "rate", [rate])
    assert ("swings still fade" in table.attrs["verification"]) == is_named


def test_an_orbit_diagram_warns_of_an_equilibrium_that_only_the_step_has():
    with pytest.warns(es.EcosimWarning, match="too coarse"):
        analysis.orbit_diagram(verhulst(1), "rate", [1, 3])
    table = analysis.orbit_diagram(verhulst(1, substeps=8), "rate", [1, 3])
    assert np.allclose(table["n"], 1)


def test_lyapunov_warns_of_a_coarse_step():
    with pytest.warns(es.EcosimWarning, match="too coarse"):
        analysis.lyapunov(verhulst(2.7), 500, 100)
    assert analysis.lyapunov(verhulst(2.7, 8), 500, 100)[0] == pytest.approx(-2.7, rel=1e-3)


def test_a_seasonal_stability_region_warns_of_a_coarse_step():
    with pytest.warns(es.EcosimWarning, match="too coarse"):
        analysis.stability_region(verhulst(es.Seasonal([3.9, 3.8])), {"rate.season_0": [3.9]})


@pytest.mark.parametrize(("substeps", "is_coarse"), [(1, True), (8, False)])
def test_a_pattern_says_if_its_step_is_coarse(substeps, is_coarse):
    start = np.random.default_rng(0).uniform(0.2, 0.6, (6, 6))
    model = verhulst(3.8, substeps, start, landscape=es.Lattice((6, 6)))
    result = analysis.pattern(model, 100, 50)
    assert (result.kind != "uniform") == is_coarse
    assert ("raise substeps" in result.reason) == is_coarse


class FastDecay(es.RateRule):
    rate: float = 2.7

    def rates(self, n):
        return -self.rate * n


@pytest.mark.parametrize("noise", [[], [es.DemographicNoise("n")]])
def test_a_time_to_extinction_from_coarse_steps_gets_a_warning(noise):
    def time_to_extinction(substeps):
        rules = [FastDecay("n", substeps=substeps), *noise]
        model = es.Ecosystem(populations=[es.Population("n", 100_000)], rules=rules, rng=1)
        return es.analysis.persistence_time(model, threshold=1000)

    assert time_to_extinction(8) == np.ceil(np.log(100) / 2.7)
    with pytest.warns(es.EcosimWarning, match="too coarse"):
        time_to_extinction(1)
