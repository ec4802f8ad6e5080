"""The integrator's own damping must not decide what small swings of rate equations do."""

import math

import pytest

import ecosim as es


class HareAndLynx(es.RateRule):
    crowding: float = 0.0

    def rates(self, hare, lynx):
        return hare * (0.55 - 0.028 * lynx - self.crowding * hare), lynx * (0.026 * hare - 0.84)


def near_the_equilibrium(crowding):
    return es.Ecosystem(
        populations=[es.Population("hare", 32), es.Population("lynx", 20)],
        rules=[HareAndLynx("hare", "lynx", crowding=crowding, step_size=0.1)],
    )


def test_small_swings_around_a_center_are_a_cycle():
    result = es.analysis.attractor(near_the_equilibrium(0))
    assert result.kind == "cycle"
    assert result.period == pytest.approx(2 * math.pi / math.sqrt(0.55 * 0.84), rel=1e-3)


def test_weakly_damped_swings_end_at_the_equilibrium():
    assert es.analysis.attractor(near_the_equilibrium(1e-5)).kind == "equilibrium"
