"""The scales of a model follow its unit of density."""

import numpy as np
import pytest
from support import custom

import ecosim as es
from ecosim.analysis.common.one_patch import OnePatch


@pytest.mark.parametrize("capacity", [1e-12, 1, 3e9])
def test_crowding_sets_the_scale_whatever_the_start(capacity):
    # With the factor 2, the elasticity is 1 / (1 + n / capacity).
    scales = OnePatch.of(es.catalog.beverton_holt(2, capacity, initial=1e-20), "test").scales
    assert 0.3 < scales.typical[0] / capacity < 3
    assert 10 < scales.highest[0] / capacity < 1000
    assert 0.3 < np.median(scales.sample(2000, np.random.default_rng(0))) / capacity < 3


def test_a_linear_model_takes_the_scale_of_its_start():
    scales = OnePatch.of(es.catalog.malthus(1.1, initial=1e5), "test").scales
    assert scales.typical == pytest.approx([1e5])


@pytest.mark.parametrize(
    ("update", "capacity"),
    [(lambda _, n: n + 0.1 * np.sin(n), np.pi), (lambda _, n: n * np.exp(1e-9 * (1 - n)), 1)],
    ids=["periodic", "slow"],
)
def test_the_scale_is_within_reach_of_a_run(update, capacity):
    scales = OnePatch.of(custom(update, {"n": 0.5}), "test").scales
    assert 0.1 < scales.typical[0] / capacity < 1e5
