"""What a model's own rules say about births and catches holds in its analyses too."""

import numpy as np
import pytest
from pytest import approx
from support import refused, single

import ecosim as es

A, F = [[0, 2], [0.5, 0.8]], [[0, 2], [0, 0.3]]


def staged(*rules):
    return es.Ecosystem(populations=[es.Population(name, 10) for name in "ab"], rules=rules)


@pytest.mark.parametrize("harvest", [0, 0.2])
def test_demography_takes_the_births_that_the_model_marks(harvest):
    model = staged(
        es.Projection("a", "b", matrix=A, fecundity=F), es.Harvest("b", fraction=harvest)
    )
    left = np.diag([1, 1 - harvest])
    lifetime = left @ F @ np.linalg.inv(np.eye(2) - left @ np.subtract(A, F))
    found = es.analysis.demography(model)
    assert found.net_reproductive_rate == approx(max(np.linalg.eigvals(lifetime)))
    assert repr(found).startswith(f"Growth rate {found.growth_rate:.7g}")


def test_a_mask_of_zeros_and_ones_gets_a_warning_at_the_users_line():
    with pytest.warns(UserWarning, match="True and False") as caught:
        es.Projection("a", "b", matrix=A, fecundity=[[0, 1], [0, 0]])
    assert caught[0].filename == __file__


def test_a_catch_cannot_die_out():
    model = staged(es.Ricker("a", rate=1, capacity=50), es.Harvest("a", fraction=0, catch="b"))
    assert es.analysis.persistence_time(model, steps=20) == np.inf


def test_a_name_counts_once():
    assert (
        es.analysis.persistence_time(es.catalog.malthus(0.5, initial=100), ["n"] * 2, threshold=1)
        == 7
    )


def test_an_objective_can_be_a_sum_of_stages():
    found = es.analysis.sensitivity(staged(es.Projection("a", "b", matrix=A)), ["a", "b"], steps=1)
    assert found.value == approx(33) and found.table.derivative["projection.matrix[1,0]"] == 10


def test_the_inner_parameters_of_an_action_are_hidden():
    model = single(es.Harvest("n", fraction=0.5, at_steps=[2]))
    assert list(model.parameters) == ["harvest.at_steps", "harvest.fraction"]
    with refused('no parameter "active"'):
        es.Harvest("n", fraction=0.5, active=0.5)
