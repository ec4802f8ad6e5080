import math

import pytest
from support import single

import ecosim as es
from ecosim import analysis


def test_persistence_time():
    model = single(es.Exponential("n", factor=0.5), initial=100, extinction_threshold=1)
    assert analysis.persistence_time(model) == 7 and model.steps == 0
    assert analysis.persistence_time(model, threshold=20) == 3
    assert analysis.persistence_time(model, steps=6) == math.inf


def test_underflow_is_not_taken_for_a_loss_in_silence():
    with pytest.warns(es.EcosimWarning, match="too small"):
        analysis.persistence_time(es.catalog.malthus(0.4, initial=100))


def test_an_empty_stage_is_not_taken_for_a_loss_in_silence():
    model = es.Ecosystem(
        populations=[es.Population("young", 0), es.Population("adult", 10)],
        rules=[es.Projection("young", "adult", matrix=[[0, 2], [0.5, 0.5]])],
    )
    with pytest.warns(es.EcosimWarning, match='"young" starts at'):
        assert analysis.persistence_time(model) == 0
    assert analysis.persistence_time(model, ["young", "adult"], 50) == math.inf
