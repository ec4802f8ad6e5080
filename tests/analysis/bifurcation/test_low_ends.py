"""Bifurcations at the low end of a range, where users write 0, against closed forms."""

import numpy as np
import pytest
from pytest import approx

import ecosim as es
from ecosim import analysis


def model_of(rule, **initial):
    populations = [es.Population(name, density) for name, density in initial.items()]
    return es.Ecosystem(populations=populations, rules=[rule(*initial)])


class Mutation(es.PatchRule):
    rate: float = 1e-6

    def update(self, p):
        return p * (1 - self.rate) + 0.1 * self.rate * (1 - p)


class Waning(es.RateRule):
    waning: float = 0.01

    def rates(self, s, i, r):
        infections = 3e-4 * s * i
        return self.waning * r - infections, infections - 0.1 * i, 0.1 * i - self.waning * r


class Endemic(es.RateRule):
    transmission: float = 3e-10

    def rates(self, s, i):
        infections = self.transmission * s * i
        return 1e-4 * (1e9 - s) - infections, infections - 0.1 * i


class Parasitoid(es.PatchRule):
    attack: float = 2e-6

    def update(self, h, p):
        escape = np.exp(-self.attack * p)
        return 2 * h * escape / (1 + (h + p) / 1e6), h * (1 - escape)


def test_without_mutation_every_frequency_stays():
    table = analysis.bifurcations(model_of(Mutation, p=0.5), "rate", (0, 1e-4), max_period=1)
    assert table.kind.tolist() == ["degenerate"]


@pytest.mark.slow
def test_without_waning_every_state_without_infection_stays():
    table = analysis.bifurcations(model_of(Waning, s=999, i=1, r=0), "waning", (0, 1))
    assert set(table.kind) == {"degenerate"}


@pytest.mark.slow
def test_a_tiny_threshold_keeps_its_digits():
    table = analysis.bifurcations(model_of(Endemic, s=1e9, i=1), "transmission", (0, 1e-3))
    assert table.value.tolist() == [approx(0.1 / 1e9, rel=1e-5, abs=0)]


@pytest.mark.slow
def test_a_tiny_threshold_is_listed_once():
    table = analysis.bifurcations(model_of(Parasitoid, h=1e6, p=1), "attack", (0, 1), max_period=1)
    assert table.kind.tolist() == ["transcritical", "neimark_sacker"]
