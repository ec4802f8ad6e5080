"""Searches over plateaus, kinks and several hills, and the checks of their results."""

import re

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from support import custom, single, source_in_a_sink

import ecosim as es
from ecosim.analysis.optimization import trials
from ecosim.analysis.optimization.values import ValueDecision


def fishery(growth, *rules, start=100.0, landscape=None, **harvest):
    return es.Ecosystem(
        populations=[es.Population("n", start), es.Population("catch")],
        rules=[es.Harvest("n", catch="catch", **harvest), growth, *rules],
        landscape=landscape,
    )


class Growth(es.PatchRule):
    def update(self, n):
        return 2 * n / (1 + n / 100)


class Depensation(es.PatchRule):
    def update(self, n):
        return 130 * n**2 / (1600 + n**2)


class Mix(es.PatchRule):
    def update(self, n):
        return n.mean()


def best_mean_catch(growth, steps, n=100.0):
    """A constant escapement is best, until the last step takes all (Clark's rule)."""
    escapement = minimize_scalar(lambda left: left - growth.update(left), bounds=(25, 100)).x
    catch = 0
    for _ in range(steps - 1):
        catch += max(n - escapement, 0)
        n = growth.update(min(n, escapement))
    return (catch + n) / steps


def agreeing_starts(best):
    return int(re.search(r"(\d+) of \d+ starts? reached", best.verification)[1])


def best_of(function, names="ab", **options):
    """Maximize a function of parameters between 0 and 1."""
    fields = dict.fromkeys(names, 0.1)
    model = custom(lambda self, n: 0 * n + function(self), {"n": 1}, negative="allow", **fields)
    return es.optimize(model, "n", dict.fromkeys(names, (0, 1)), steps=1, **options)


@pytest.mark.parametrize(
    ("growth", "kind", "highest", "steps"),
    [
        (Growth("n"), "quota", 200, 8),
        (Growth("n"), "quota", 1000, 5),
        (Growth("n"), "quota", 70, 30),
        (Growth("n"), "escapement", 300, 20),
        (Depensation("n"), "quota", 150, 10),
    ],
)
def test_schedules_that_can_exhaust_the_stock(growth, kind, highest, steps):
    model = fishery(growth, **{kind: 10})
    best = es.optimize(model, "catch", {kind: [(0, highest)] * steps}, steps=steps)
    assert best.value == approx(best_mean_catch(growth, steps), rel=1e-6)
    assert best.value == approx(best.model.run(steps).catch[1:].mean())
    assert agreeing_starts(best) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("steps", "highest"), [(8, 200), (12, 1000), (30, 200)])
def test_quotas_with_any_seed(seed, steps, highest):
    model = fishery(Growth("n"), quota=10)
    best = es.optimize(model, "catch", {"quota": [(0, highest)] * steps}, steps=steps, rng=seed)
    assert best.value == approx(best_mean_catch(Growth("n"), steps), rel=1e-6)


def smooth_cost(catch):
    return catch + 8 * np.expm1(-catch)


def fixed_cost(catch):
    return catch - 8 * (catch > 0)


@pytest.mark.parametrize("profit", [smooth_cost, fixed_cost])
def test_a_cost_for_each_harvest_calls_for_pulses(profit):
    # Dynamic programming on a grid of stocks.
    stocks = np.linspace(0, 100, 501)
    catches = stocks[:, None] - stocks
    profits = np.where(catches >= 0, profit(abs(catches)), -np.inf)
    values = np.zeros(len(stocks))
    for _ in range(12):
        values = (profits + np.interp(Growth("n").update(stocks), stocks, values)).max(axis=1)
    model = fishery(Growth("n"), fraction=0.1)
    best = es.optimize(model, lambda t: profit(t["catch"]), {"fraction": [(0, 1)] * 12}, steps=12)
    assert 12 * best.value == approx(values[-1], rel=1e-4)
    assert "failed its check" not in best.verification


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search used all")
def test_the_best_rhythm_of_many_pulses():
    model = es.Ecosystem(
        populations=[es.Population("n", 1), es.Population("catch")],
        rules=[
            es.Logistic("n", rate=1.5, capacity=3),
            es.Harvest("n", fraction=0.1, catch="catch"),
        ],
    )
    stocks = np.linspace(0, 1.2, 601)
    grown = stocks + 0.5 * stocks * (1 - stocks)
    catches = grown[:, None] - stocks
    profits = np.where(catches > 0, catches - 0.02, -np.inf)
    values = np.zeros(len(stocks))
    for _ in range(24):
        values = np.maximum((profits + values).max(axis=1), np.interp(grown, stocks, values))
    best = es.optimize(
        model, lambda t: t["catch"] - 0.02 * (t["catch"] > 0), {"fraction": [(0, 1)] * 24}, steps=24
    )
    assert 24 * best.value == approx(np.interp(1, stocks, values), rel=1e-4)


def test_a_range_that_is_far_too_wide():
    best = es.optimize(fishery(Growth("n"), escapement=1), "catch", {"escapement": (0, 1e5)})
    assert best.choice["escapement"] == approx(100 * (2**0.5 - 1), rel=1e-5)


def test_a_value_that_is_tiny_beside_its_range():
    def update(self, n):
        return 0 * n + np.maximum(1 - np.log10(self.attack / 3e-7) ** 2, 0)

    model = custom(update, {"n": 1}, attack=0.5)
    best = es.optimize(model, "n", {"attack": (1e-9, 1)}, steps=1)
    assert best.choice["attack"] == approx(3e-7, rel=1e-4)


def test_a_narrow_peak_beside_a_wide_one():
    def height(p):
        return np.exp(-(((p.a - 0.3) / 0.2) ** 2)) + 1.5 * np.exp(-(((p.a - 0.83) / 0.02) ** 2))

    assert best_of(height, "a").choice["a"] == approx(0.83, abs=1e-4)


def test_a_ridge_across_the_axes():
    best = best_of(lambda p: np.minimum(p.a + 2 * p.b, 3 - 2 * p.a - p.b) - (p.a - p.b) ** 2)
    assert best.value == approx(1.5625, rel=1e-4)


def test_stairs_whose_gradient_is_always_zero():
    assert best_of(lambda p: np.floor(20 * p.a) * np.where(p.a < 0.71, 1, 0.2), "a").value == 14


def test_flat_ground_is_no_agreement():
    best = best_of(lambda p: 1 + 0 * p.a, "a", max_runs=200)
    assert best.runs == 200 and "the one shown is arbitrary" in best.verification


def test_a_discounted_yield_has_no_steady_value():
    def discounted(totals):
        return totals["catch"] / 1.05 ** totals["step"]

    model = fishery(Growth("n"), fraction=0.1)
    with pytest.warns(es.EcosimWarning, match="no steady value"):
        es.optimize(model, discounted, {"fraction": (0, 0.5)}, max_runs=60)
    with pytest.warns(es.EcosimWarning, match="no steady value"):
        es.analysis.sensitivity(model, discounted)


def test_an_objective_may_pick_a_season_of_the_steady_state():
    model = fishery(Growth("n"), fraction=es.Seasonal([0.1, 0.2]))
    effects = es.analysis.sensitivity(model, lambda t: t["catch"] * (t["step"] % 2))
    assert effects.value == approx(model.run(201).catch.iloc[-1] / 2)
    assert effects.notes == ()


def test_a_best_value_that_only_one_start_has_reached_is_doubted():
    def hills(p):
        return sum(np.cos(40 * value) * (1 + value) for value in (p.a, p.b, p.c, p.d, p.e))

    with pytest.warns(es.EcosimWarning, match="ended at worse values"):
        best_of(hills, "abcde", max_runs=600)


def test_an_easy_problem_ends_early_and_is_repeatable():
    model = fishery(Growth("n"), fraction=0.1)
    first, second = (es.optimize(model, "catch", {"fraction": (0, 0.5)}, steps=9) for _ in range(2))
    assert first.runs < 200 and repr(first) == repr(second)
    assert repr(first).endswith(first.verification)


@pytest.mark.filterwarnings("ignore:The search used all")
@pytest.mark.parametrize("budget", [10, 37, 120])
def test_the_budget_holds(monkeypatch, budget):
    calls = []
    score = trials.Trials.score

    def counted(self, changes):
        result = score(self, changes)
        calls.append(changes)
        return result

    monkeypatch.setattr(trials.Trials, "score", counted)
    model = fishery(Growth("n"), quota=10)
    best = es.optimize(model, "catch", {"quota": [(0, 200)] * 8}, steps=8, max_runs=budget)
    assert len(calls) <= best.runs <= budget


# The checks


@pytest.mark.parametrize("is_broken", [False, True])
def test_a_schedule_with_mixing(monkeypatch, is_broken):
    if is_broken:
        monkeypatch.setattr("ecosim.compiler.derivatives.fills_all_patches", lambda *nodes: False)
    model = fishery(Growth("n"), Mix("n"), start=50, landscape=es.Lattice((3, 3)), fraction=0.1)
    best = es.optimize(model, "catch", {"fraction": [(0, 1)] * 5}, steps=5)
    assert best.value == approx(9 * best_mean_catch(Growth("n"), 5, 50), rel=1e-6)
    assert ("failed its check" in best.verification) == is_broken


def test_places_are_found_with_a_gradient_of_the_wrong_sign(monkeypatch):
    def spoiled(run, **arguments):
        gradient = differentiate(run, **arguments)
        gradient.per_patch[:] *= -1
        return gradient

    def search():
        where = es.Refuge("new", np.s_[3:5, :], {"factor": 2})
        return es.optimize(source_in_a_sink(), "n", where, patches=3, steps=10, max_runs=350)

    differentiate = trials.differentiate
    right = search()
    assert agreeing_starts(right) >= 3
    monkeypatch.setattr(trials, "differentiate", spoiled)
    best = search()
    assert best.value == approx(right.value) and "failed its check" in best.verification


def test_a_search_of_another_model_than_the_chosen_one_is_noticed(monkeypatch):
    changes = ValueDecision.changes
    monkeypatch.setattr(ValueDecision, "changes", lambda self, point: changes(self, point / 2))
    with pytest.warns(es.EcosimWarning, match="search saw the value .* chosen model gives"):
        es.optimize(fishery(Growth("n"), fraction=0.1), "catch", {"fraction": (0, 1)}, steps=9)


def test_a_better_choice_without_a_steady_state_is_mentioned(monkeypatch):
    def fails_at_once(model_map, start, **options):
        if model_map.values["affine.factor"] >= 1:
            raise es.SimulationError("There is none.", kind="convergence")
        return find_steady_state(model_map, start, **options)

    find_steady_state = trials.find_steady_state
    monkeypatch.setattr(trials, "find_steady_state", fails_at_once)
    model = single(es.Affine("n", factor=0.5, inflow=1))
    best = es.optimize(model, "n", {"factor": (0, 2)}, goal="minimize", max_runs=60)
    assert best.value == approx(1) and "were left out" in best.verification
    with pytest.warns(es.EcosimWarning) as caught:
        es.optimize(model, "n", {"factor": (0, 2)}, max_runs=15)
    assert "not_settled" in [warning.message.code for warning in caught]


@pytest.mark.slow
def test_the_final_size_of_a_slow_epidemic():
    model = es.Ecosystem(
        populations=[es.Population("s", 999), es.Population("i", 1), es.Population("r")],
        rules=[es.Epidemic("s", "i", "r", transmission=5e-6, recovery=0.002)],
    )
    best = es.optimize(model, "r", {"recovery": (0.001, 0.003)}, goal="minimize", max_runs=30)
    assert best.value == approx(best.model.run(30_000).r.iloc[-1])


def test_few_sets_of_patches_are_all_run():
    class Nesting(es.PatchRule):
        care: float = 0.0
        need: float = 2.0

        def update(self, n):
            return 0 * n + 0.1 * self.care * self.need + (self.care > self.need)

    need = np.where(np.arange(300) == 7, 0.9, 2.0)
    model = single(Nesting("n", need=need), landscape=es.Lattice((300,)))
    best = es.optimize(model, "n", es.Refuge("new", np.s_[:], {"care": 1}), patches=1, steps=1)
    assert best.choice == [7] and "all 300 possible sets" in best.verification


# False alarms


def test_a_damped_oscillation_is_no_chaos():
    model = es.catalog.ricker(1.9, 10, initial=3)
    best = es.optimize(model, "n", {"rate": (1.5, 1.95)}, steps=20, transient=4)
    assert best.notes == ()


def test_a_closed_population_settles():
    def update(self, fallow, crop):
        sown = self.share * fallow
        return fallow - sown + 0.2 * crop, 0.8 * crop + sown

    model = custom(update, {"fallow": 100, "crop": 0}, share=0.1)
    best = es.optimize(model, lambda totals: totals["fallow"] * totals["crop"], {"share": (0, 1)})
    assert (best.choice["share"], best.value) == approx((0.2, 2500))
    assert "A plain run reaches its steady state" in best.verification


@pytest.mark.slow
def test_the_largest_quota_lies_at_a_cliff():
    best = es.optimize(fishery(Growth("n"), quota=1), "catch", {"quota": (0, 100)})
    assert best.value == approx(100 * (2**0.5 - 1) ** 2, rel=2e-5)
    assert best.notes == ()


@pytest.mark.slow
def test_a_trace_of_immigrants_fills_the_habitat_beyond_a_barrier():
    factors = np.where((np.arange(40) < 5) | (np.arange(40) >= 35), 1.02, 0.3)
    model = es.Ecosystem(
        landscape=es.Lattice((40,)),
        populations=[es.Population("n", 1.0 * (np.arange(40) < 5))],
        rules=[
            es.Exponential("n", factor=factors),
            es.Ricker("n", rate=0.01, capacity=10),
            es.Dispersal("n", fraction=0.05),
        ],
    )
    best = es.optimize(model, "n", {"capacity": (5, 10)}, max_runs=20)
    assert best.value == approx(model.run(10_000).n.iloc[-1])
