"""The integrator's own damping must not decide what small swings of rate equations do."""

import math

import numpy as np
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


@pytest.mark.parametrize("crowding", [3e-8, -3e-8])
def test_a_tight_spiral_is_no_cycle(crowding):
    result = es.analysis.attractor(near_the_equilibrium(crowding), 8192)
    assert result.kind == "undetermined"
    # The real part of the eigenvalues is -crowding * hare / 2, which gives this in a period.
    assert "still change, by 2e-06 of their range" in result.reason


@pytest.mark.parametrize(
    ("factor", "kind"),
    [(1, "quasiperiodic"), (1 - 1e-9, "undetermined"), (1 + 1e-9, "undetermined")],
)
def test_a_tight_spiral_of_a_map_is_not_quasiperiodic(factor, kind):
    class Turn(es.PatchRule):
        def update(self, x, y):
            return 5 + factor * (0.6 * (x - 5) - 0.8 * (y - 5)), 5 + 0.8 * (x - 5) + 0.6 * (y - 5)

    populations = [es.Population("x", 6), es.Population("y", 5)]
    model = es.Ecosystem(populations=populations, rules=[Turn("x", "y")])
    assert es.analysis.attractor(model, 8192).kind == kind


def test_a_period_is_called_approximate_where_the_rates_jump():
    class Relay(es.RateRule):
        def rates(self, x, y):
            return y - 5, np.sign(5 - x)

    populations = [es.Population("x", 6), es.Population("y", 5)]
    result = es.analysis.attractor(es.Ecosystem(populations=populations, rules=[Relay("x", "y")]))
    assert result.period == pytest.approx(4 * math.sqrt(2), rel=0.02)
    assert "approximate" in result.reason
