"""An ensemble's risk of extinction, for a stage that is only empty for a while."""

import pytest

import ecosim as es


@pytest.fixture(scope="module")
def biennials():
    model = es.Ecosystem(
        populations=[es.Population("rosette", 0), es.Population("adult", 50)],
        rules=[es.Projection("rosette", "adult", matrix=[[0, 2.2], [0.5, 0]])],
        demographic_noise=True,
    )
    return es.ensemble({"one": model, "other": model}, 6, replicates=5, rng=1)


def test_a_stage_that_comes_back_gets_a_warning(biennials):
    with pytest.warns(es.EcosimWarning, match="at step 3, but it is only empty for a while"):
        biennials.extinction("adult", since=2)
    with pytest.warns(es.EcosimWarning, match="only empty for a while"):
        biennials.difference("adult", measure="extinction")


def test_all_stages_together_get_none(biennials):
    assert not biennials.extinction(["rosette", "adult"]).probability.any()


def test_a_density_that_only_underflows_gets_a_warning():
    model = es.Ecosystem(
        populations=[es.Population("n", 5)],
        rules=[es.Exponential("n", factor=es.OneOf([0.01, 0.02], [0.5, 0.5]))],
    )
    with pytest.warns(es.EcosimWarning, match="too small for the computer"):
        es.ensemble(model, 250, replicates=3, rng=1).extinction()
    with pytest.warns(es.EcosimWarning, match="too small for the computer"):
        es.analysis.quasi_extinction(model, steps=250, threshold=0, replicates=3, rng=1)
