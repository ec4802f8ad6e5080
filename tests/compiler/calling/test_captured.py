"""Rules and functions of the step whose calls cannot be repeated."""

import functools
import itertools
import random
import sys
import types
import warnings

import numpy as np
import pytest
from numpy.random import rand
from scipy import stats
from support import custom, single

import ecosim as es
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.names import names_in

RATE = 2.0
OWN = np.random.default_rng(0)


def test_names_include_nested_code_and_tell_globals_from_attributes():
    def update(self, n):
        import math

        return [(lambda: RATE)() * self.OWN * math.e for _ in n]

    names = names_in(update.__code__)
    assert names.globals == {"RATE"} and names.imports == {"math"} and "OWN" in names.mentioned


def test_code_that_reads_only_libraries_and_fields_has_no_outside_data():
    def helper(x):
        return np.exp(x)

    assert not CapturedVariables([lambda self, n: helper(self.RATE * n)]).inventory.has_data
    assert CapturedVariables([lambda self, n: helper(RATE * n)]).inventory.has_data


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: n + np.random.random() if 1.5 < n < 2.5 else n + 1,
        lambda self, n: n + random.random() if 1.5 < n < 2.5 else n + 1,
        lambda self, n: n + rand() if 1.5 < n < 2.5 else n + 1,
        lambda self, n: n + OWN.random() if 1.5 < n < 2.5 else n + 1,
        lambda self, n: n + np.random.default_rng().random(),
    ],
)
def test_unseeded_draws_are_known_even_where_no_trial_reaches(update):
    with pytest.warns(es.EcosimWarning) as caught:
        model = custom(update, {"n": 1})
    assert [warning.message.code for warning in caught] == ["unseeded_draws"]
    assert es.sweep(model, {}, steps=2, replicates=5).n.nunique() == 5


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: n * np.random.default_rng(5).uniform(5, 10, n.shape),
        lambda self, n: n * np.random.Generator(np.random.SFC64(5)).random(),
        lambda self, n: n * random.Random(5).random(),
    ],
)
def test_a_generator_with_a_fixed_seed_causes_no_warning(update):
    first, second = (custom(update, {"n": 1}).run(2)["n"].tolist() for _ in range(2))
    assert first == second


def test_trials_leave_the_global_generator_as_it_was():
    np.random.seed(1)
    with warnings.catch_warnings(action="ignore"):
        custom(lambda self, n: n * np.random.rand(), {"n": 1}).explain()
    assert np.random.rand() == np.random.RandomState(1).rand()


def test_a_counter_whose_effect_comes_late_is_not_traced_away(engine):
    def tick():
        tick.count += 1
        return tick.count

    tick.count = 0

    class Late(es.PatchRule):
        def update(self, n):
            return n + (tick() > 1000)

    model = single(Late("n"), initial=0, engine=engine)
    model.step()
    tick.count = 997
    assert model.run(5).n.tolist() == [0, 0, 0, 0, 0, 1, 2]


def counting_function():
    calls = []
    return lambda step: calls.append(step) or len(calls)


def iterating_function():
    numbers = itertools.count()
    return lambda step: next(numbers)


@pytest.mark.parametrize("make", [counting_function, iterating_function])
def test_runs_do_not_share_a_function_of_the_step_that_keeps_count(make):
    model = single(es.Affine("n", inflow=make()))
    with pytest.warns(es.EcosimWarning, match="goes on where another has stopped"):
        assert es.sweep(model, {"factor": [1, 1, 1]}, steps=2).n.nunique() == 3


def test_only_an_assignment_gets_an_array_of_one_patch():
    def capped(self, n):
        if n > 0:
            n = 2 * n
            n[n > 5] = 5
        return n

    def shares(self, n):
        if n > 0:
            n = n / sum(n)
            n[n > 0.4] = 0.4
        return n

    def on_a_line(update):
        rule = type("Mine", (es.PatchRule,), {"update": update})("n")
        return single(rule, initial=[1, 2, 3], landscape=es.Lattice((3,)))

    assert on_a_line(capped).run(1).n[1] == 2 + 4 + 5
    with pytest.raises(TypeError):
        on_a_line(shares).step()


def test_an_attribute_named_random_is_no_draw():
    class Settling(es.PatchRule):
        random: float = 0.1

        def update(self, n):
            return n * np.exp(1 - n) * (1 - self.random)

    model = single(Settling("n"), initial=2)
    expected = np.exp(1 - 2) * (1 - 2) * 0.9
    assert np.ravel(es.analysis.jacobian(model))[0] == pytest.approx(expected, rel=1e-14)
    assert "exp" in str(model.equations())


def test_a_rare_draw_from_numpy_is_noticed_in_a_rule_that_takes_rng():
    class Storm(es.PatchRule):
        def update(self, n, *, rng):
            if 200 < n < 300:
                return n * np.random.uniform()
            return n + rng.random()

    with pytest.warns(es.EcosimWarning, match="seed does not control"):
        single(Storm("n"))


LOOKED_UP = 2.0


def test_a_variable_that_is_looked_up_in_globals_is_followed(engine, monkeypatch):
    class Scaling(es.PatchRule):
        def update(self, n):
            return n * globals()["LOOKED_UP"]

    model = single(Scaling("n"), engine=engine)
    model.run(2)
    monkeypatch.setitem(globals(), "LOOKED_UP", 10.0)
    assert model.run(1)["n"].tolist() == [1, 2, 4, 40]
    schedule = single(es.Exponential("n", factor=lambda step: globals()["LOOKED_UP"]))
    assert es.analysis.sensitivity(schedule, "n", steps=1).value == 10


def late_storm(step, source):
    """It does not draw in the first steps, at which functions of the step are tried."""
    return source.random() if step == 3 else 1.0


SETTINGS = {"source": np.random}
HELPERS = types.ModuleType("weather_helpers")
vars(HELPERS).update(np=np, npr=np.random, random=random)


@pytest.mark.parametrize(
    "factor",
    [
        functools.partial(late_storm, source=np.random),
        lambda step: late_storm(step, SETTINGS["source"]),
        lambda step: late_storm(step, HELPERS.npr),
        lambda step: late_storm(step, HELPERS.random),
        lambda step: late_storm(step, HELPERS.np.random),
    ],
)
def test_replicates_do_not_share_draws_from_a_module_that_is_reached_indirectly(factor):
    model = single(es.Exponential("n", factor=factor))
    table = es.sweep(model, [{}], steps=5, replicates=4)
    assert table["n"].nunique() == 4


def test_a_local_import_of_numpy_does_not_make_the_models_generator_unseeded():
    class Gust(es.PatchRule):
        def update(self, n, *, rng):
            import numpy as np

            return np.sqrt(n) + rng.random(n.shape)

    with warnings.catch_warnings(action="error"):
        model = single(Gust("n"), rng=1)
    assert model.run(1)["n"][1] == 1 + np.random.default_rng(1).random()


class LateWeather:
    def __init__(self, source, seed=None):
        self.source = source
        if seed is not None:
            self.source.seed(seed)

    def __call__(self, step):
        return late_storm(step, self.source)


@pytest.mark.parametrize(
    "factor",
    [
        LateWeather(np.random),
        lambda step: late_storm(step, getattr(sys.modules[__name__], "OWN")),  # noqa: B009
        lambda step: getattr(stats.uniform, "rvs")() if step == 3 else 1.0,  # noqa: B009
    ],
)
def test_an_ensemble_does_not_share_a_late_draw(factor):
    runs = es.ensemble(single(es.Exponential("n", factor=factor)), 5, replicates=4)
    assert runs.series["n"].xs(5, level="step").nunique() == 4


def test_a_cache_or_an_unused_generator_does_not_make_a_function_random():
    settings = types.ModuleType("settings")
    vars(settings).update(wet=2.0, rng=np.random.default_rng())

    def factor(step):
        return factor.cache.setdefault(step, getattr(settings, "wet"))  # noqa: B009

    factor.cache = {}
    model = single(es.Exponential("n", factor=factor))
    assert es.analysis.sensitivity(model, "n", steps=2).value == (2 + 4) / 2
