import math
import warnings

import numpy as np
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


def test_a_year_class_that_is_empty_for_a_while_is_not_taken_for_a_loss_in_silence():
    biennial = es.Ecosystem(
        populations=[es.Population("n", 50, past=[0])],
        rules=[es.Recurrence("n", es.Lag("n", 1), coefficients=[0, 1])],
    )
    with pytest.warns(es.EcosimWarning, match="comes back"):
        assert analysis.persistence_time(biennial) == 1
    assert biennial.run(4)["n"].tolist() == [50, 0, 50, 0, 50]


def test_plants_that_return_from_a_seed_bank_are_not_taken_for_lost_in_silence():
    class Annual(es.PatchRule):
        germination: float

        def update(self, seed, plant):
            return 0.8 * seed + 10 * plant / (1 + plant / 50), self.germination * seed

    model = es.Ecosystem(
        populations=[es.Population("seed", 1000), es.Population("plant", 50)],
        rules=[Annual("seed", "plant", germination=es.OneOf([0, 0.1], [0.02, 0.98]))],
        rng=1,
    )
    options = {"steps": 5, "threshold": 0, "replicates": 100}
    with pytest.warns(es.EcosimWarning, match='"plant" counts as lost'):
        analysis.quasi_extinction(model, **options)
    assert not analysis.quasi_extinction(model, ["seed", "plant"], **options)["probability"].any()


def test_a_loss_that_only_a_release_makes_good_gets_no_warning():
    model = es.Ecosystem(
        populations=[es.Population("pest", 5), es.Population("wasp", 4, extinction_threshold=1)],
        rules=[es.Exponential("wasp", factor=0.4), es.Release("wasp", number=9, at_steps=[5])],
    )
    assert analysis.persistence_time(model) == 2


def test_a_population_that_is_released_later_is_not_taken_for_lost_in_silence():
    model = es.Ecosystem(
        populations=[es.Population("n", 0)],
        rules=[es.Release("n", number=500, at_steps=30), es.Exponential("n", factor=1.1)],
    )
    with pytest.warns(es.EcosimWarning, match="above that at step 30"):
        assert analysis.persistence_time(model) == 0
    with pytest.warns(es.EcosimWarning, match="above that at step 30"):
        analysis.quasi_extinction(model, threshold=5, replicates=2)
    # Within these steps nobody arrives, so the answer stands.
    assert analysis.persistence_time(model, steps=29) == 0


def test_a_named_stage_that_refills_is_not_taken_for_lost_in_silence():
    model = es.Ecosystem(
        populations=[es.Population("seed", 0), es.Population("plant", 10)],
        rules=[es.Projection("seed", "plant", matrix=[[0, 2], [0.5, 0]])],
    )
    with pytest.warns(es.EcosimWarning, match="comes back"):
        assert analysis.persistence_time(model, "plant") == 1
    assert model.run(2)["plant"].tolist() == [10, 0, 10]


def test_the_check_of_a_loss_does_not_use_up_an_iterator():
    def values_used(*others):
        rain = iter([0.5] * 1000)

        class Drought(es.PatchRule):
            def update(self, n):
                return n * next(rain)

        populations = [es.Population(name, 100) for name in ("n", *others)]
        model = es.Ecosystem(populations=populations, rules=[Drought("n")])
        with warnings.catch_warnings(action="ignore"):  # A copy shares the iterator, and says so.
            assert es.analysis.persistence_time(model, threshold=1) == 7
        return 1000 - len(list(rain))

    # Only beside another population could it be a stage, and so come back.
    assert values_used("seeds") == values_used()


def test_the_stages_to_watch_may_be_an_array():
    model = es.Ecosystem(
        populations=[es.Population("young", 8), es.Population("old", 8)],
        rules=[es.Projection("young", "old", matrix=np.eye(2) / 2)],
    )
    assert es.analysis.persistence_time(model, np.array(["young", "old"]), threshold=1) == 4
