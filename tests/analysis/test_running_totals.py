"""Variables that gain the same in each step."""

import numpy as np
import pytest
from support import custom

import ecosim as es
from ecosim import analysis


def fishery(quota):
    def update(self, fish, catch, rival):
        share = np.where(catch < quota, 0.1, 0)
        return (1 - share) * 2 * fish / (1 + fish), catch + share * fish, 2 * fish * rival

    return custom(update, {"fish": 1, "catch": 0, "rival": 1})


def test_an_invasion_does_not_wait_for_a_total_without_effect():
    # The fish settle at 0.8.
    result = analysis.invasion_rate(fishery(np.inf), "rival", steps=200)
    assert result.growth_factor == pytest.approx(1.6)


def test_an_invasion_waits_for_a_total_that_will_reach_a_quota():
    # The fishery closes after 6,000 steps, and the fish then settle at 1.
    result = analysis.invasion_rate(fishery(500), "rival", steps=200)
    assert result.growth_factor == pytest.approx(2)


def pattern_of(update, start):
    patch = custom(update, start)
    model = es.Ecosystem(
        populations=patch.populations, rules=patch.rules, landscape=es.Lattice((4, 4))
    )
    return analysis.pattern(model, steps=40, transient=50)


def test_linear_growth_has_no_pattern():
    result = pattern_of(lambda _, n: n + 1, {"n": 1})
    assert result.kind == "undetermined"
    assert '"n" still rises' in result.reason


def test_a_running_total_hides_no_pattern():
    result = pattern_of(lambda _, n, catch: (2 * n / (1 + n), catch + n), {"n": 1, "catch": 0})
    assert result.kind == "uniform"
    assert '"catch" keeps rising' in result.reason
