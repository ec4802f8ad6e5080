import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import refused, single

import ecosim as es


class Harvest(es.PatchRule):
    quota: float = es.parameter(1.0, minimum=0)

    def update(self, n):
        return n - self.quota if n > 2 else math.sqrt(n)


class Swap(es.PatchRule):
    def update(self, first, second):
        return second, first


class Forgetful(es.PatchRule):
    def update(self, first, second):
        return first


def pair(rule, engine="auto"):
    return es.Ecosystem(
        populations=[es.Population("a", 1), es.Population("b", 2)], rules=[rule], engine=engine
    )


def test_a_rule_for_single_numbers_runs_patch_by_patch(engine):
    rule = Harvest("n", quota=[[1, 2, 3]])
    model = single(rule, initial=[[5, 0.25, 4]], landscape=es.Lattice((1, 3)), engine=engine)
    model.step()
    assert_allclose(model.density("n"), [[4, 0.5, 1]])


def test_results_replace_the_arguments_all_at_once(engine):
    assert pair(Swap("a", "b"), engine).run(1).loc[1].tolist() == [2, 1]


def test_a_rule_may_change_its_argument_in_place(engine):
    class InPlace(es.PatchRule):
        def update(self, n):
            n *= 2
            n[n > 5] = 5
            return n

    assert single(InPlace("n"), engine=engine).run(4).n.tolist() == [1, 2, 4, 5, 5]


def test_the_wrong_number_of_results_is_refused_before_the_run():
    with refused("Forgetful", "returned 1 value(s) for 2", "a, b"):
        pair(Forgetful("a", "b"))


def test_the_wrong_number_of_populations():
    with refused("Swap", "names 1 population", "first, second"):
        pair(Swap("a"))


def test_unknown_and_missing_parameters():
    with refused('no parameter "quotas"', 'Did you mean "quota"?'):
        Harvest("n", quotas=2)
    with refused("needs a value for attack="):
        es.Parasitism("a", "b")
    with refused("quota is -1", "at least 0"):
        Harvest("n", quota=-1)


def test_descriptions_are_immutable():
    given = np.ones((2, 2))
    rule = es.Exponential("n", factor=given)
    given[:] = 7
    assert rule.factor.max() == 1
    for part in (rule, es.Population("n"), es.Lattice((2, 2)), es.Refuge("r", (0, 0))):
        with pytest.raises(AttributeError, match="immutable"):
            part.name = "other"


def test_a_labeled_matrix_is_matched_by_name():
    stages = ["egg", "larva", "adult"]
    table = pd.DataFrame([[0, 1.5, 4], [0.4, 0.1, 0], [0, 0.5, 0.8]], stages, stages)
    populations = [es.Population(name, 10**i) for i, name in enumerate(stages)]
    for matrix in (table, table.reset_index(drop=True), table.iloc[[1, 2, 0]]):
        rule = es.Projection("adult", "larva", "egg", matrix=matrix)
        model = es.Ecosystem(populations=populations, rules=[rule])
        for each in (model.with_parameters({"matrix": matrix}), model):
            assert_allclose(each.run(1).iloc[1], [415, 1.4, 85])
    with refused("is labeled egg, larva, adult", "Name them alike"):
        es.Projection("imago", "larva", "egg", matrix=table)


def test_slips_in_naming():
    rule = es.Parasitism("parasitoid", "host", attack=1)
    with pytest.warns(UserWarning, match="swapped"):
        es.Ecosystem(populations=[es.Population(name) for name in rule.populations], rules=[rule])
    with refused("annotate it: k: float = 0.5"):
        type("Bare", (es.PatchRule,), {"k": 0.5})("n", k=1)
    rule, bank = es.Ricker("n", rate=1), es.Refuge("bank", (0, 0), {"rate": 2})
    with refused('Of the refuge "bank"', "bank.rate"):
        single(rule, landscape=es.Lattice((2, 2)), refuges=[bank]).with_parameters(
            {"bank.capacity": 1}
        )


def test_a_post_init_is_not_ignored_in_silence():
    class Monthly(es.PatchRule):
        rate: float = 1.2

        def __post_init__(self):
            self.rate /= 12

        def update(self, n):
            return n * (1 + self.rate)

    with pytest.warns(es.EcosimWarning, match="Monthly.__post_init__ is never called"):
        Monthly("n")


def test_a_dataclass_is_refused_by_name():
    @dataclasses.dataclass(frozen=True)
    class Decay(es.PatchRule):
        population: str

        def update(self, n):
            return n / 2

    with refused("Leave out any @dataclass"):
        single(Decay("n"))
