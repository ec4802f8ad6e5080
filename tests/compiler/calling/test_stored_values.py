"""What a user's code stores in a rule does not follow its fields, so it gets a warning."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import single

import ecosim as es

SQUARE = es.Lattice((2, 2))


class Growth(es.PatchRule):
    rate: float = 0.7

    def update(self, n):
        return self.factor * n


class FromField(Growth):
    def __init__(self, *populations, **values):
        super().__init__(*populations, **values)
        object.__setattr__(self, "factor", np.exp(self.rate))


class Closure(Growth):
    def __init__(self, population, rate=0.7):
        super().__init__(population, rate=rate)
        object.__setattr__(self, "grow", lambda n: np.exp(rate) * n)

    def update(self, n):
        return self.grow(n)


class CachedMethod(Growth):
    @property
    @functools.lru_cache  # noqa: B019
    def factor(self):
        return np.exp(self.rate)


WAYS_TO_VARY = {
    "copy": lambda model: model.with_parameters({"rate": 1}),
    "sweep": lambda model: es.sweep(model, {"rate": [0.2, 0.7]}, steps=1),
    "sensitivity": lambda model: es.analysis.sensitivity(model, "n", steps=1),
    "optimize": lambda model: es.optimize(model, "n", {"rate": (0, 1)}, steps=1, max_runs=20),
    "bifurcations": lambda model: es.analysis.bifurcations(model, "rate", (0, 1)),
    "orbit_diagram": lambda model: es.analysis.orbit_diagram(model, "rate", [0, 1], 2, 2, keep=1),
    "stability_region": lambda model: es.analysis.stability_region(model, {"rate": [0, 1]}),
    "fit": lambda model: es.fit(model, pd.DataFrame({"n": [1.0, 2, 5, 8]}), ["rate"]),
    "refuge": lambda model: single(
        *model.rules, landscape=SQUARE, refuges=[es.Refuge("bank", np.s_[0], {"rate": 1})]
    ),
}


@pytest.mark.parametrize("cls", [FromField, Closure])
@pytest.mark.parametrize("way", WAYS_TO_VARY)
def test_a_stored_value_is_warned_of_when_a_field_is_varied(cls, way):
    model = single(cls("n"), initial=1)
    # Unexpected warnings are errors, so this one ends the work.
    with pytest.raises(es.EcosimWarning, match="that its constructor has stored"):
        WAYS_TO_VARY[way](model)


def test_a_stored_value_is_no_concern_while_its_rule_stays_as_it_is():
    model = single(FromField("n"), es.Exponential("n", factor=1), initial=1)
    assert_allclose(model.with_parameters({"factor": 2}).run(1).n[1], 2 * np.exp(0.7))


def test_a_cached_value_follows_its_field():
    model = single(CachedMethod("n"), initial=1)
    assert_allclose(es.sweep(model, {"rate": [0.2, 0.7]}, steps=1).n, np.exp([0.2, 0.7]))


def test_a_stored_log_sees_each_step_once():
    class Logged(Growth):
        def __init__(self, population):
            super().__init__(population)
            object.__setattr__(self, "log", [])

        def update(self, n):
            self.log.append(n.item())
            return 2 * self.rate * n

    rule = Logged("n")
    single(rule, initial=1).with_parameters({"rate": 1}).run(3)
    assert rule.log == [1, 2, 4]


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_memory_in_the_rule_itself_is_warned_of(exp):
    class Delayed(Growth):
        last = 1.0

        def update(self, n):
            result = n * exp(self.rate - self.last * n)
            object.__setattr__(self, "last", n)
            return result

    with pytest.warns(es.EcosimWarning, match="stores a value in itself"):
        single(Delayed("n"), initial=1, landscape=SQUARE)


def test_a_sensitivity_warns_once_for_a_rule_with_several_fields():
    class Crowded(es.PatchRule):
        factor: float = 2.0
        capacity: float = 100.0

        def __init__(self, *populations, **values):
            super().__init__(*populations, **values)
            object.__setattr__(self, "crowding", self.factor / self.capacity)

        def update(self, n):
            return self.factor * n / (1 + self.crowding * n)

    with pytest.warns(es.EcosimWarning, match="keeps the crowding") as caught:
        es.analysis.sensitivity(single(Crowded("n")), "n", steps=1)
    assert len(caught) == 1
