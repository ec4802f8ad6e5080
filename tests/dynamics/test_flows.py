"""Rate equations that can only be analyzed as their steps."""

import numpy as np
import pytest
from scipy.optimize import brentq

import ecosim as es
from ecosim.dynamics.finer_steps import describe_steps, is_step_coarse
from ecosim.dynamics.flows import solves_rate_equations
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.access import snapshot_of


class Hutchinson(es.RateRule):
    capacity: float = 1.0

    def rates(self, n, earlier):
        return 1.8 * n * (1 - earlier / self.capacity)


def snapshot_with(*rules):
    return snapshot_of(es.Ecosystem(populations=[es.Population("n", 0.5, past=0.5)], rules=rules))


def test_a_fixed_point_of_the_step_alone_solves_no_delay_equation():
    snapshot = snapshot_with(Hutchinson("n", es.Lag("n", 2), step_size=0.05))
    step = ModelMap(snapshot)
    false_one = brentq(lambda n: step(np.full(3, n))[0] - n, 20, 40)
    states = np.tile([0, 1, false_one], (3, 1))
    assert solves_rate_equations(snapshot, states).tolist() == [True, True, False]
    assert is_step_coarse(snapshot, states).tolist() == [False, False, True]
    capacities = {"hutchinson.capacity": np.array([2, 2, false_one])}
    assert solves_rate_equations(snapshot, states, capacities).tolist() == [True, False, True]


@pytest.mark.parametrize(
    "rules, reason",
    [
        ([Hutchinson("n", es.Lag("n", 2))], "a lag"),
        ([es.Verhulst("n", rate=es.Seasonal([1, 2]))], "seasons"),
        ([es.Verhulst("n", rate=1), es.Harvest("n", fraction=0.1)], "other rules"),
        ([es.Verhulst("n", rate=1)], None),
        ([es.Ricker("n", rate=es.Seasonal([1, 2]))], None),
    ],
)
def test_the_note_says_why_the_steps_were_analyzed(rules, reason):
    description = describe_steps(snapshot_with(*rules).spec)
    assert f"have {reason}" in description if reason else "have" not in description


@pytest.mark.parametrize("substeps, is_coarse", [(1, True), (8, False)])
def test_a_coarse_step_is_seen_beside_other_rules(substeps, is_coarse):
    growth = es.Verhulst("n", rate=3, capacity=1, substeps=substeps)
    snapshot = snapshot_with(growth, es.Harvest("n", fraction=0.3))
    assert is_step_coarse(snapshot, np.array([[0.7]])).tolist() == [is_coarse]
