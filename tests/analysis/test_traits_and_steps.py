"""Results that must say what they took for a population, and for the rate equations."""

import math

import numpy as np
import pytest

import ecosim as es


class Rescue(es.PatchRule):
    factor: float = 1.2

    def update(self, n, lag):
        return self.factor * n * np.exp(-(lag**2) / 8) / (1 + n / 500), 0.8 * lag


def adapting(factor):
    trait = es.Population("lag", 2, negative="allow")
    rule = Rescue("n", "lag", factor=factor)
    return es.Ecosystem(populations=[es.Population("n", 100), trait], rules=[rule])


def test_a_trait_that_counts_as_lost_gets_a_warning():
    with pytest.warns(es.EcosimWarning, match='"lag" to the threshold'):
        assert es.analysis.persistence_time(adapting(1.2), threshold=1) == 4
    with pytest.warns(es.EcosimWarning, match='"lag" to the threshold'):
        es.analysis.quasi_extinction(adapting(1.2), threshold=1, replicates=3)
    assert es.analysis.persistence_time(adapting(1.2), "n", threshold=1) == math.inf


def test_a_population_that_is_lost_before_its_trait_gets_no_warning():
    assert es.analysis.persistence_time(adapting(0.01), threshold=1) == 1


class Decay(es.RateRule):
    def rates(self, n):
        return -0.5 * n


def test_an_invasion_rate_says_that_it_is_that_of_the_numerical_step():
    model = es.Ecosystem(populations=[es.Population("n", 1)], rules=[Decay("n", method="euler")])
    rare = es.analysis.invasion_rate(model, "n")
    assert rare.growth_factor == pytest.approx(0.5)
    assert "raise substeps" in rare.verification
