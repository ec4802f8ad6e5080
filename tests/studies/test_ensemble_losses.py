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


def test_the_risk_can_be_read_when_the_builder_no_longer_works(tmp_path):
    file = tmp_path / "start.txt"
    file.write_text("2")

    def build():
        return es.catalog.malthus(0.3, initial=int(file.read_text()), demographic_noise=True)

    ensemble = es.ensemble(build, 20, replicates=5, rng=1)
    file.unlink()
    with pytest.warns(es.EcosimWarning, match="could not be checked.*FileNotFoundError"):
        assert ensemble.extinction().probability.iloc[-1] == 1
