"""Runs that switch at a threshold, whose exact derivatives miss the effect of a small change."""

import numpy as np

import ecosim as es


class Sprayed(es.PatchRule):
    threshold: float = 10.0

    def update(self, n):
        return np.where(n > self.threshold, 0.4, 1) * 1.3 * n


def mean_density(threshold, steps):
    density = 3.0
    total = 0.0
    for _ in range(steps):
        density *= 1.3 * (0.4 if density > threshold else 1)
        total += density
    return total / steps


def pest():
    return es.Ecosystem(populations=[es.Population("n", 3)], rules=[Sprayed("n")])


def test_a_threshold_that_matters_gets_a_note_with_its_derivative_of_0():
    assert mean_density(10.1, 300) > 1.01 * mean_density(9.9, 300)
    effects = es.analysis.sensitivity(pest(), "n", steps=300)
    assert "only between jumps" in effects.notes[0]
    assert effects.table.derivative["sprayed.threshold"] == 0


def test_a_threshold_that_is_crossed_at_the_same_steps_gets_none():
    assert mean_density(10.6, 7) == mean_density(9.4, 7)
    assert es.analysis.sensitivity(pest(), "n", steps=7).notes == ()


class SprayedWithInflow(es.PatchRule):
    inflow: float = 0.0

    def update(self, n):
        return np.where(n > 10, 0.4, 1) * 1.3 * n + self.inflow


def test_a_value_of_0_is_tried_too():
    def model(inflow):
        rule = SprayedWithInflow("n", inflow=inflow, name="spray")
        return es.Ecosystem(populations=[es.Population("n", 3)], rules=[rule])

    effects = es.analysis.sensitivity(model(0), "n", steps=40)
    assert effects.table.derivative["spray.inflow"] > 0
    assert model(0.01).run(40)["n"][1:].mean() < effects.value
    assert '"spray.inflow" changed by' in effects.notes[0]
