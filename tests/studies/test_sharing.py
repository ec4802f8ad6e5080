"""What runs share through users' functions of the step and rules, and what they must not."""

import functools
import itertools
import queue
import secrets
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor

import mesa
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import custom, single

import ecosim as es

PRIMES = [2.0, 3, 5, 7, 11, 13]
YEARS = pd.Series(np.linspace(1, 2, 10_000))


def from_iterator():
    factors = iter(PRIMES)
    return lambda step: next(factors)


def from_generator():
    factors = (prime for prime in PRIMES)
    return lambda step: next(factors)


def from_list():
    factors = list(PRIMES)
    return lambda step: factors.pop(0)


def from_long_list():
    factors = 10_000 * PRIMES
    return lambda step: factors.pop(0)


def from_queue():
    factors = queue.Queue()
    for prime in PRIMES:
        factors.put(prime)
    return lambda step: factors.get_nowait()


def from_counter():
    calls = 0

    def factor(step):
        nonlocal calls
        calls += 1
        return PRIMES[calls - 1]

    return factor


class FromAttribute:
    calls = 0

    def __call__(self, step):
        self.calls += 1
        return PRIMES[self.calls - 1]


def from_array():
    calls = np.zeros(1, int)

    def factor(step):
        calls[0] += 1
        return PRIMES[calls[0] - 1]

    return factor


SOURCES = [
    *(from_iterator, from_generator, from_list, from_long_list, from_queue),
    *(from_counter, FromAttribute, from_array),
]


@pytest.mark.parametrize("make", SOURCES)
def test_each_step_takes_one_value(make, engine, tmp_path):
    model = single(es.Affine("n", factor=make()), engine=engine)
    model = model.with_parameters({"inflow": 0})
    model.explain()
    model.run(2)
    model.save_state(tmp_path / "model.ecosim")
    model.step()
    assert model.run(1)["n"].tolist() == [1, 2, 6, 30, 210]


def test_a_log_has_one_entry_for_each_step_and_causes_no_warning():
    log = []
    model = single(es.Affine("n", factor=lambda step: log.append(step) or 2.0))
    model.run(3)
    assert log == [0, 1, 2]
    assert es.sweep(model, {"inflow": [0, 1]}, steps=2)["n"].tolist() == [4, 7]


def test_a_change_before_the_first_step_reaches_a_function_with_an_iterator():
    factors = iter(PRIMES)
    policy = {"share": 1.0}
    model = single(es.Exponential("n", factor=lambda step: policy["share"] * next(factors)))
    policy["share"] = 0.5
    assert model.run(2)["n"].tolist() == [1, 1, 1.5]


def test_the_end_of_an_iterator_is_explained():
    model = single(es.Exponential("n", factor=from_iterator()))
    with pytest.raises(es.SimulationError, match=r"step 7.*used up its iterator"):
        model.run(9)


@pytest.mark.parametrize("make", [from_iterator, from_list, from_counter, FromAttribute])
@pytest.mark.parametrize(
    "study",
    [
        lambda model: es.sweep(model, {"inflow": [0, 0]}, steps=2),
        lambda model: es.ensemble(model, 2, replicates=2),
        lambda model: es.analysis.quasi_extinction(model, steps=2, threshold=0.1, replicates=2),
    ],
)
def test_runs_that_share_a_counter_get_a_warning(make, study):
    with pytest.warns(es.EcosimWarning) as caught:
        study(single(es.Affine("n", factor=make())))
    assert [warning.message.code for warning in caught] == ["runs_share_state"]


@pytest.mark.parametrize("make", [from_iterator, from_counter])
def test_a_copy_that_gets_what_the_original_has_left_over_gets_a_warning(make):
    model = single(es.Affine("n", factor=make()))
    copy = model.with_parameters({"inflow": 1})
    model.run(2)
    with pytest.warns(es.EcosimWarning, match='"affine.factor" keeps count'):
        copy.run(2)


def test_an_iterator_that_is_made_anew_for_each_run_causes_no_warning():
    factors = iter(PRIMES)
    model = single(es.Affine("n", factor=lambda step: next(factors)))
    for _ in range(2):
        factors = iter(PRIMES)
        assert model.with_parameters({}).run(2)["n"].tolist() == [1, 2, 6]


def test_runs_that_share_a_rules_counter_get_a_warning_that_names_it():
    years = itertools.count()
    model = custom(lambda self, n: n + next(years), {"n": 1})
    with pytest.warns(es.EcosimWarning, match=f'The rule "{model.rules[0].name}" keeps count'):
        es.ensemble(model, 2, replicates=2)


class Meadow(es.Ecosystem):
    def __init__(self, factor):
        self.weather = iter(PRIMES)
        rules = [es.Affine("n", factor=functools.partial(factor, self))]
        super().__init__(populations=[es.Population("n", 1)], rules=rules)


def test_each_run_gets_its_own_copy_of_an_iterator_that_the_model_holds():
    model = Meadow(lambda model, step: next(model.weather))
    assert es.sweep(model, {"inflow": [0, 0]}, steps=3)["n"].tolist() == [30, 30]
    assert model.run(3)["n"].tolist() == [1, 2, 6, 30]


def test_a_function_that_reads_the_models_density_reads_that_of_each_run():
    model = Meadow(lambda model, step: 2.0 if step == 0 or model.density("n") < 4 else 1.0)
    assert es.sweep(model, {"inflow": [0, 0]}, steps=5)["n"].tolist() == [4, 4]


@functools.singledispatch
def dispatched(step):
    return 1.0


@dispatched.register
def _(step: int):
    return YEARS.sample(1).iloc[0]


UNUSUAL_DRAWS = [
    lambda step: YEARS.sample(1).iloc[0],
    lambda step: 1 + uuid.uuid4().int / 2**128,
    lambda step: 1 + secrets.randbelow(10**9) / 10**9,
    lambda step: stats.uniform(1, 1).rvs(),
    dispatched,
]


@pytest.mark.parametrize("draw", UNUSUAL_DRAWS)
def test_replicates_do_not_share_a_late_draw_by_any_route(draw):
    model = single(es.Exponential("n", factor=lambda step: draw(step) if step == 4 else 1.0))
    runs = es.ensemble(model, 5, replicates=4)
    assert runs.series["n"].xs(5, level="step").nunique() > 1
    assert es.sweep(model, {}, steps=5, replicates=4)["n"].nunique() > 1


def test_a_rule_that_draws_late_is_not_said_to_have_no_randomness():
    def update(self, n):
        return n * YEARS.sample(1).iloc[0] if 4.9 < n < 5.1 else n + 1

    with warnings.catch_warnings(record=True, action="always") as caught:
        runs = es.ensemble(custom(update, {"n": 1}), 5, replicates=4)
    assert "no_randomness" not in [warning.message.code for warning in caught]
    assert runs.series["n"].xs(5, level="step").nunique() > 1


@pytest.mark.parametrize(
    "factor", [stats.norm(1, 2).pdf, lambda step: np.random.default_rng(step).uniform(1, 2)]
)
def test_analyses_take_a_function_that_could_draw_but_is_the_same_in_each_run(factor):
    model = single(es.Exponential("n", factor=factor))
    mean = (factor(0) + factor(0) * factor(1)) / 2
    assert es.analysis.sensitivity(model, "n", steps=2).value == pytest.approx(mean)


def test_a_warning_from_a_worker_thread_names_the_users_line():
    model = single(es.Ricker("n", rate=-0.1, capacity=1), initial=2)
    with ThreadPoolExecutor(1) as threads, pytest.warns(es.EcosimWarning, match="ricker") as caught:
        es.sweep(model, {"capacity": [1, 1.5]}, steps=2, executor=threads)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_warning_from_a_librarys_callback_names_the_users_line():
    model = single(es.Ricker("n", rate=-0.1, capacity=1), initial=2)
    with pytest.warns(es.EcosimWarning) as caught:
        pd.Series([2]).map(model.run)
    assert caught[0].filename == __file__


class Bystander(mesa.Agent):
    def step(self):
        pass


@pytest.mark.parametrize("has_agents", [False, True])
@pytest.mark.parametrize("resets", [False, True])
def test_a_counter_that_matters_late_is_found_beside_a_builder(has_agents, resets):
    clock = {"year": 0}

    class Ban(es.PatchRule):
        def update(self, n):
            clock["year"] += 1
            return n + (clock["year"] == 55)

    def build(start=1):
        if resets:
            clock["year"] = 0
        rules = [Ban("n"), *[es.Activate(Bystander)] * has_agents]
        return es.Ecosystem(populations=[es.Population("n", start)], rules=rules)

    with warnings.catch_warnings(record=True, action="always") as caught:
        table = es.sweep(build, {"start": [1, 2]}, steps=60)
        clock["year"] = 0
        runs = es.ensemble(build, 60, replicates=2)
    assert table["n"].tolist() == [2, 2 + resets]
    assert runs.series["n"].xs(60, level="step").tolist() == [2, 1 + resets]
    codes = [warning.message.code for warning in caught]
    assert codes == ([] if resets else ["runs_share_state"] * 2)
