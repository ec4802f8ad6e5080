"""What a user's constructor derives from the fields follows them, or else gets a warning."""

import dataclasses
import functools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import single

import ecosim as es

RATES = np.array([[0.5, 0.6], [0.9, 1.0]])
SQUARE = es.Lattice((2, 2))


class Growth(es.PatchRule):
    rate: float = 0.7

    def update(self, n):
        return self.factor * n


class FromField(Growth):
    def __init__(self, *populations, **values):
        super().__init__(*populations, **values)
        object.__setattr__(self, "factor", np.exp(self.rate))


class FromArgument(Growth):
    def __init__(self, population, rate=0.7):
        super().__init__(population, rate=rate)
        object.__setattr__(self, "factor", math.exp(rate))


class FromKeywords(Growth):
    def __init__(self, *populations, **values):
        super().__init__(*populations, **values)
        object.__setattr__(self, "factor", np.exp(values.get("rate", 0.7)))


class IntoField(FromField):
    factor: float = 0.0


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


class PostInit(Growth):
    factor: float = dataclasses.field(init=False)

    def __post_init__(self):
        self.factor = np.exp(self.rate)


class PostInitByPatch(PostInit):
    def update(self, n):
        return self.factor * n if n > 0 else 0.0


@pytest.mark.parametrize(
    "cls",
    [
        FromField,
        FromArgument,
        FromKeywords,
        IntoField,
        Closure,
        CachedMethod,
        PostInit,
        PostInitByPatch,
    ],
)
def test_a_derived_value_follows_its_field(cls):
    model = single(cls("n"), initial=1, engine="numpy")
    assert_allclose(model.with_parameters({"rate": 1.0}).run(1).n[1], np.e)
    assert_allclose(es.sweep(model, {"rate": [0.2, 0.7]}, steps=1).n, np.exp([0.2, 0.7]))
    derivatives = es.analysis.sensitivity(model, "n", steps=1).table.derivative
    assert_allclose(derivatives[f"{model.rules[0].name}.rate"], np.exp(0.7), rtol=1e-6)

    model = single(cls("n"), initial=1, landscape=SQUARE, engine="numpy")
    model = model.with_parameters({"rate": RATES})
    model.step()
    assert_allclose(model.density("n"), np.exp(RATES))


@pytest.mark.parametrize("cls", [FromArgument, PostInit])
def test_a_copy_shows_and_keeps_following_its_derived_value(cls):
    model = single(cls("n"), initial=1, engine="numpy").with_parameters({"rate": 2})
    assert model.rules[0].factor == pytest.approx(np.exp(2))
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.with_parameters({"rate": 1}).run(1).n[1], np.e)


def test_a_post_init_sees_the_values_of_each_step():
    model = single(PostInit("n", rate=es.Seasonal([1, 2])), initial=1, engine="numpy")
    assert_allclose(model.run(3).n, np.exp([0, 1, 3, 4]))


def test_the_mean_of_a_map_serves_all_patches():
    class Relative(Growth):
        def __post_init__(self):
            self.mean_rate = np.mean(self.rate)

        def update(self, n):
            return n * self.rate / self.mean_rate if n > 0 else 0.0

    model = single(Relative("n"), initial=1, landscape=SQUARE).with_parameters({"rate": RATES})
    model.step()
    assert_allclose(model.density("n"), RATES / RATES.mean())


def test_a_check_of_single_numbers_lets_a_rule_keep_its_maps():
    class Drift(Growth):
        def __post_init__(self):
            if self.rate < 0:
                raise ValueError("The rate is negative.")

        def update(self, n):
            return np.roll(self.rate * n, 1)

    with pytest.raises(ValueError, match="negative"):
        Drift("n", rate=-1)
    model = single(Drift("n", rate=RATES), initial=1, landscape=SQUARE)
    model.step()
    assert_allclose(model.density("n"), np.roll(RATES, 1))


def test_a_post_init_may_change_a_map_in_place():
    class Monthly(Growth):
        def __post_init__(self):
            self.rate /= 12

        def update(self, n):
            return np.roll(self.rate * n, 1)

    model = single(Monthly("n", rate=RATES), initial=1, landscape=SQUARE)
    for scale in (2, 1):
        changed = model.with_parameters({"rate": scale * RATES})
        changed.step()
        assert_allclose(changed.density("n"), np.roll(scale * RATES / 12, 1))


def test_a_stored_log_sees_each_step_once():
    class Logged(Growth):
        def __post_init__(self):
            self.factor = 2 * self.rate
            self.log = []

        def update(self, n):
            self.log.append(n.item())
            return self.factor * n

    rule = Logged("n")
    single(rule, initial=1).with_parameters({"rate": 1}).run(3)
    assert rule.log == [1, 2, 4]


def test_a_field_that_the_constructor_computes_is_warned_of_when_varied():
    class Doubling(Growth):
        def __init__(self, population, time):
            super().__init__(population, rate=np.log(2) / time)
            object.__setattr__(self, "factor", 2 ** (1 / time))

    model = single(Doubling("n", time=2), initial=1)
    with pytest.warns(es.EcosimWarning, match="another rate .* keeps the factor"):
        es.analysis.sensitivity(model, "n", steps=1)
    assert_allclose(model.run(2).n[2], 2)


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
