"""Equilibria and cycles of models that mislead Newton's method or the Jacobian."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize
from support import custom, refused

import ecosim as es
from ecosim import analysis, catalog
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium import cycle_search, neutral
from ecosim.analysis.equilibrium.patch_equations import PatchEquations
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.fixed_point_check import is_returned
from ecosim.dynamics.model_map import ModelMap

# The infected of `infection` at which new cases balance recoveries, among 1,000 hosts.
ENDEMIC = optimize.brentq(lambda i: (1000 - i) * -math.expm1(-0.0005 * i) - 0.2 * i, 1, 999)


def infection(self, s, i):
    cases = s * -np.expm1(-0.5 * i / (s + i))
    return s - cases + 0.2 * i, 0.8 * i + cases


def monogamy(self, female, male):
    born = 0.6 * np.minimum(female, male) / (1 + female / 100)
    return 0.7 * female + born, 0.2 * male + born


def harmonic(self, female, male):
    total = female + male
    born = np.where(total > 0, 0.8 * female * male / total, 0) / (1 + female / 100)
    return 0.7 * female + born, 0.2 * male + born


def selection(self, p):
    return p * (0.9 * p + 1 - p) / (1 - 0.1 * p * p - 0.3 * (1 - p) ** 2)


def scale_jacobian(monkeypatch, factor):
    jacobian = ModelMap.jacobian
    monkeypatch.setattr(ModelMap, "jacobian", lambda self, state: factor * jacobian(self, state))


# Conserved totals


@pytest.mark.parametrize("unit", [1, 1e-15])
def test_equilibria_have_the_total_of_the_start(unit):
    table = analysis.equilibria(custom(infection, {"s": 990 * unit, "i": 10 * unit}))
    assert (table.i / unit).tolist() == approx([0, ENDEMIC])
    assert ((table.s + table.i) / unit).tolist() == approx([1000, 1000])
    assert table.stable.tolist() == [False, True]
    assert table.spectral_radius[0] == approx(1.3)
    assert (set(table.kind), set(table.dimension)) == ({"line"}, {1})
    assert "conserves s + i" in table.attrs["verification"]


def test_slow_rates_keep_their_total():
    def rates(self, s, i):
        net = 1e-9 * (0.0005 * s * i - 0.2 * i)
        return -net, net

    table = analysis.equilibria(custom(rates, {"s": 990, "i": 10}, es.RateRule))
    assert table.i.tolist() == approx([0, 600])
    assert np.concatenate(list(table.eigenvalues)) == approx([3e-10, -3e-10], abs=0)


def test_a_total_of_signed_variables_may_be_zero():
    model = custom(
        lambda self, a, b: (0.7 * a + 0.3 * b, 0.3 * a + 0.7 * b),
        {"a": 5, "b": -5},
        negative="allow",
    )
    (row,) = analysis.equilibria(model).itertuples()
    assert (row.a, row.b, row.stable, row.spectral_radius) == (0, 0, True, approx(0.4))


def test_random_mating_keeps_both_alleles():
    def update(self, aa, ab, bb):
        a = aa + ab / 2
        b = bb + ab / 2
        return a * a / (a + b), 2 * a * b / (a + b), b * b / (a + b)

    (row,) = analysis.equilibria(custom(update, {"aa": 30, "ab": 0, "bb": 70})).itertuples()
    assert (row.aa, row.ab, row.bb, row.dimension) == approx((9, 42, 49, 2))
    assert row.stable


def test_a_threshold_stops_an_infection_from_starting():
    rules = custom(infection, {"s": 1, "i": 1}).rules
    populations = [es.Population("s", 990), es.Population("i", 10, extinction_threshold=0.5)]
    table = analysis.equilibria(es.Ecosystem(populations=populations, rules=rules))
    assert table.i.tolist() == approx([0, ENDEMIC])
    assert table.stable.tolist() == [True, True]


def test_cycles_have_the_total_of_the_start():
    def update(self, s, i):
        cases = 3.2 * s * i / (s + i)
        return s + i - cases, cases

    table = analysis.cycles(custom(update, {"s": 90, "i": 10}), 2)
    assert sorted(table.i) == approx(100 * (4.2 + np.array([-1, 1]) * 0.84**0.5) / 6.4)
    assert table.multipliers[0] == approx([0.16])

    swap = analysis.cycles(custom(lambda self, a, b: (b, a), {"a": 1, "b": 3}), 2)
    assert (swap.a + swap.b).tolist() == approx([4, 4])


def test_the_check_alone_keeps_out_other_totals(monkeypatch):
    """The search is made to hold twice the start's total."""
    excess = ConservedTotals.proportional_excess
    monkeypatch.setattr(ConservedTotals, "proportional_excess", lambda self, x: excess(self, x / 2))
    with pytest.warns(es.EcosimWarning, match="incomplete"):
        assert analysis.equilibria(custom(infection, {"s": 990, "i": 10})).empty


# Where the model settles


@pytest.mark.parametrize(
    ("update", "start"),
    [
        (lambda self, n: np.where(n < 40, 1.3 * n, np.where(n > 60, 0.8 * n, n)), {"n": 5}),
        (lambda self, n: np.where(n < 40, n / 2 + 20.02, np.minimum(n, n / 2 + 20.05)), {"n": 5}),
        (lambda self, n: np.minimum(n, 100), {"n": 150}),
        (lambda self, n, dead: (0.9 * n / (1 + n / 50), dead + 0.1 * n), {"n": 50, "dead": 0}),
        (
            lambda self, s, i, p: (*np.exp(-0.01 * p) * np.array(infection(0, s, i)), p / 2),
            {"s": 990, "i": 10, "p": 5},
        ),
    ],
)
def test_the_state_at_which_the_model_settles_is_listed_once(update, start):
    model = custom(update, start)
    table = analysis.equilibria(model)
    end = model.run(500).iloc[-1]
    assert np.isclose(table[end.index], end, rtol=1e-9, atol=1e-12).all(axis=1).sum() == 1


def test_an_epidemic_is_shown_at_its_final_size():
    (row,) = analysis.equilibria(catalog.epidemic(0.0005, 0.2)).itertuples()
    assert (row.susceptible, row.dimension) == approx((92.48343, 2))


def test_a_plateau_does_not_hide_the_equilibria_beyond_it():
    model = custom(lambda self, n: np.where(n < 10, n, 2 * n / (1 + n / 100)), {"n": 5})
    table = analysis.equilibria(model)
    assert (table.n.tolist(), table.kind.tolist()) == (approx([5, 100]), ["line", "node"])


# Points that are no equilibria


def test_a_pole_is_not_listed():
    assert analysis.equilibria(custom(selection, {"p": 0.1})).p.tolist() == approx([0, 0.75, 1])
    flow = custom(lambda self, n: n * (1 - n) / (3.1 - n), {"n": 0.1}, es.RateRule)
    assert analysis.equilibria(flow).n.tolist() == approx([0, 1])


def test_the_check_alone_keeps_out_what_is_no_root(monkeypatch):
    def is_finite(self, x):
        return (np.isfinite(x) & ((x == 0) | (abs(x) > 1e-3))).all(axis=0)

    monkeypatch.setattr(PatchEquations, "is_root", is_finite)
    table = analysis.equilibria(custom(selection, {"p": 0.1}))
    assert table.p.tolist() == approx([0, 0.75, 1])


def test_the_check_alone_mends_or_drops_a_wrong_cycle(monkeypatch):
    monkeypatch.setattr(cycle_search, "from_lowest_point", lambda cycle: np.sort(cycle) * 1.0000001)
    expected = (4.2 + np.array([-1, 1]) * 0.84**0.5) / 6.4
    assert analysis.cycles(catalog.logistic(3.2), 2).n.tolist() == approx(expected, rel=1e-12)
    monkeypatch.setattr(cycle_search, "from_lowest_point", lambda cycle: 50 * cycle)
    with pytest.warns(es.EcosimWarning, match="incomplete"):
        assert analysis.cycles(catalog.logistic(3.2), 2).empty


def test_what_only_rounding_keeps_in_place_is_not_listed():
    (origin,) = analysis.equilibria(custom(harmonic, {"female": 5, "male": 3})).itertuples()
    assert (origin.female, origin.spectral_radius) == approx((0, 0.85))

    # This run comes to rest at about 1e-15.
    stairs = custom(lambda self, n: 4 * (1 - np.exp(-0.2 * n)), {"n": 1})
    assert analysis.equilibria(stairs).n.tolist() == [0]

    immigration = custom(lambda self, n: 1e-30 + 0.5 * n + 2 * n**2 / (1 + n**2), {"n": 1})
    assert analysis.equilibria(immigration).n[0] == approx(2e-30, abs=0)


@pytest.mark.slow
def test_a_delay_equation_has_the_equilibria_of_its_rates():
    class Hutchinson(es.RateRule):
        def rates(self, n, earlier):
            return 1.8 * n * (1 - earlier)

    rule = Hutchinson("n", es.Lag("n", 20), step_size=0.05)
    model = es.Ecosystem(populations=[es.Population("n", 0.5, past=0.5)], rules=[rule])
    table = analysis.equilibria(model)
    assert table.n.tolist() == approx([0, 1])
    assert "numerical steps" in table.attrs["verification"]
    assert len(analysis.equilibria(model, discretized=True)) == 3


# Verdicts


def test_two_sexes_die_out_by_their_true_factor():
    model = custom(monogamy, {"female": 5, "male": 3})
    (origin,) = analysis.equilibria(model).itertuples()
    assert origin.stable and origin.spectral_radius == approx(0.8)
    assert analysis.jury(analysis.jacobian(model, [0, 0])).holds.all()


@pytest.mark.parametrize("base", [es.PatchRule, es.RateRule])
def test_an_origin_is_unstable_if_any_mixture_grows(base):
    """Rare predators wipe out rare prey and then starve, but prey alone grow."""

    def update(self, prey, predator):
        share = np.where(prey > 0, prey / (prey + predator), 0)
        growth = 0.3 * (1 - prey / 50) - 2 * (1 - share), 0.5 * share - 0.3
        per_capita = growth if base is es.RateRule else np.exp(growth)
        return prey * per_capita[0], predator * per_capita[1]

    origin = analysis.equilibria(custom(update, {"prey": 5, "predator": 1}, base)).iloc[0]
    assert (origin.prey, origin.stable, origin.kind) == (0, False, "nonsmooth")
    assert origin.eigenvalues[0] == approx(0.3 if base is es.RateRule else math.exp(0.3))


@pytest.mark.slow
def test_rare_cicadas_grow_unless_their_predators_come_first():
    assert analysis.equilibria(catalog.cicadas()).stable.tolist() == [False]


@pytest.mark.slow
def test_an_infinite_slope_makes_no_cycles():
    assert analysis.cycles(catalog.interference(), 2).empty


def test_two_sexes_invade_a_cycle_by_their_true_factor():
    def update(self, food, female, male):
        born = 0.6 * food * np.minimum(female, male)
        return food * np.exp(2.2 * (1 - food)), 0.7 * female + born, 0.2 * male + born

    table = analysis.cycles(custom(update, {"food": 0.5, "female": 0, "male": 0}), 2)
    assert table.stable.all()
    assert table.multipliers[0][0] == approx((0.2 + 0.6 * table.food).prod())


@pytest.mark.parametrize(
    "escape",
    [
        lambda x: np.where(x > 0, -np.expm1(-x) / x, 1),
        pytest.param(lambda x: (1 - math.exp(-x)) / x if x > 0 else 1.0, marks=pytest.mark.slow),
    ],
)
def test_a_host_alone_is_a_saddle_if_the_wasp_can_invade(escape):
    def update(self, host, wasp):
        safe = escape(0.2 * wasp)
        return host * np.exp(0.5 * (1 - host / 30)) * safe, host * (1 - safe)

    alone = analysis.equilibria(custom(update, {"host": 5, "wasp": 1})).iloc[1]
    assert (alone.host, alone.wasp, alone.kind) == (approx(30), 0, "saddle")
    assert alone.eigenvalues == approx([3, 0.5], rel=1e-3)


@pytest.mark.slow
def test_a_smooth_rule_that_is_not_traced_has_no_kink():
    def update(self, host, wasp):
        safe = math.exp(-0.2 * wasp)
        return host * math.exp(0.5 * (1 - host / 14.47)) * safe, host * (1 - safe)

    table = analysis.equilibria(custom(update, {"host": 5, "wasp": 1}))
    assert table.kind.tolist() == ["saddle", "saddle", "focus"]


@pytest.mark.parametrize(
    ("update", "stable"),
    [
        # Both sides have the slope 1/2, but a disturbance upward is gone for good.
        (lambda self, n: np.where(n <= 10, 0.5 * n + 5, 0.5 * n + 20), pd.NA),
        # A disturbance changes sides in each step, and is halved in two.
        (lambda self, n: 10 + np.maximum(-2 * (n - 10), -0.25 * (n - 10)), True),
        (lambda self, n: 10 + np.minimum(-0.9 * (n - 10), -2 * (n - 10)), False),
    ],
)
def test_disturbances_decide_at_a_kink_or_a_jump(update, stable):
    row = analysis.equilibria(custom(update, {"n": 10})).iloc[0]
    assert (row.n, row.kind) == (approx(10), "nonsmooth")
    assert row.stable is pd.NA if stable is pd.NA else row.stable == stable


def test_a_kink_between_stable_sides_is_stable():
    for rates in (
        lambda self, a, b: (1 - np.minimum(a, b), a - b - 0.5 * abs(a - 1)),
        lambda self, a, b: (1000 * (b - a) - 300 * abs(a - b), 1 - b),
    ):
        table = analysis.equilibria(custom(rates, {"a": 1.2, "b": 1}, es.RateRule))
        assert table.stable.fillna(False).tolist() == [True]


@pytest.mark.slow
def test_the_tolerance_of_a_solver_keeps_no_invader_out():
    def update(self, host, wasp):
        def balance(eaten):
            return eaten + host * math.expm1(-0.1 * (wasp - 0.05 * eaten))

        host = float(host)
        eaten = optimize.brentq(balance, 0, host, xtol=1e-6, maxiter=2000) if host * wasp > 0 else 0
        return (host - eaten) * math.exp(0.8 * (1 - host / 20)), eaten

    alone = analysis.equilibria(custom(update, {"host": 10, "wasp": 3})).iloc[1]
    assert alone.spectral_radius == approx(2 / 1.1, rel=1e-3) and alone.stable is pd.NA


def test_a_resting_run_without_an_equilibrium_gets_a_warning():
    model = custom(lambda self, n: 5 + n / 2 + np.where(n > 10, -1e-4, 1e-4), {"n": 1})
    with pytest.warns(es.EcosimWarning, match="stays near n = 10"):
        assert analysis.equilibria(model).empty


def test_a_pest_that_fades_can_still_set_off_a_jump():
    def update(self, crop, pest):
        return 2 * crop / (1 + crop / 100) * np.where(pest > 0, 0.3, 1), 0.5 * pest

    row = analysis.equilibria(custom(update, {"crop": 5, "pest": 1})).iloc[1]
    assert (row.crop, row.kind) == (approx(100), "nonsmooth") and row.stable is pd.NA


@pytest.mark.parametrize(
    ("update", "stable"),
    [
        (lambda self, n: np.round(n * np.exp(2.5 * (1 - n / 100))), [False, False]),
        (lambda self, n: np.round(n * np.exp(1.2 * (1 - n / 100)), 1), [False, True]),
        (lambda self, n: 0.5 * n + np.floor(2 * n * np.exp(-n / 100)), [False, True]),
    ],
)
def test_one_individual_decides_if_a_rule_rounds(update, stable):
    with pytest.warns(es.EcosimWarning, match="rounds"):
        assert analysis.equilibria(custom(update, {"n": 5})).stable.tolist() == stable


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: round(n * math.exp(1 - n), 2),
        lambda self, n: 0.5 * n + int(2 * n * math.exp(-n / 100)),
        lambda self, n: n // 2 + 10,
    ],
)
def test_a_rounding_is_found_in_a_rule_that_is_not_traced(update):
    model = custom(update, {"n": 1.5})
    with pytest.warns(es.EcosimWarning, match="rounds"):
        analysis.jacobian(model)


def test_rounding_errors_list_no_equilibrium_twice():
    def floaters(self, n, f):
        return 2 * n / (1 + n / 100) + f, 0.5 * f + np.maximum(n - 100, 0)

    assert analysis.equilibria(custom(floaters, {"n": 5, "f": 0})).n.tolist() == approx([0, 100])
    neutral_zero = custom(lambda self, a, b: (a / (1 + a), 0.5 * b + 1), {"a": 1, "b": 1})
    assert len(analysis.equilibria(neutral_zero)) == 1


def test_the_check_of_a_flow_does_not_depend_on_the_unit_of_time():
    for speed in (1e-12, 1e12):
        model = custom(lambda self, n: self.speed * (2 - n * n), {"n": 1}, es.RateRule, speed=speed)
        flow = OnePatch.of(model, "test").map
        assert is_returned(flow, np.array([2**0.5]))
        assert not is_returned(flow, np.array([1.4]))


def test_plain_steps_alone_correct_wrong_slopes(monkeypatch):
    model = catalog.beddington()
    right = analysis.equilibria(model)
    right_jacobian = analysis.jacobian(model)
    right_effects = analysis.interactions(model).effect_on_first
    scale_jacobian(monkeypatch, 1.02)

    table = analysis.equilibria(model)
    assert table.spectral_radius.tolist() == approx(right.spectral_radius.tolist())
    assert table.stable.tolist() == right.stable.tolist()
    assert "in place of derivatives" in table.attrs["verification"]
    assert "in place of derivatives" not in right.attrs["verification"]
    assert analysis.jacobian(model).to_numpy() == approx(right_jacobian.to_numpy())
    assert analysis.interactions(model).effect_on_first[0] == approx(right_effects[0])
    assert analysis.cycles(catalog.logistic(3.2), 2).multipliers[0] == approx([0.16])


# The methods of the textbooks


def test_plain_steps_overrule_a_neutral_test_at_a_kink():
    model = custom(lambda self, n: n + np.where(n > 1, -1, 1) * (n - 1) ** 2, {"n": 1})
    result = analysis.neutral_test(model)
    assert result.attracts_from == "both sides" and "plain steps" in result.verification


def test_plain_steps_alone_correct_a_neutral_test(monkeypatch):
    monkeypatch.setattr(neutral, "_attracting_side", lambda quadratic, cubic: "neither side")
    assert analysis.neutral_test(catalog.ricker(2), at=1).stable


@pytest.mark.parametrize("speed", [1e-9, 1e9])
def test_a_neutral_test_does_not_depend_on_the_unit_of_time(speed):
    model = custom(lambda self, n: speed * (n * (1 - n) - 0.25), {"n": 0.5}, es.RateRule)
    assert analysis.neutral_test(model).attracts_from == "above"
    with refused("not an equilibrium"):
        analysis.neutral_test(model, 0.3)
    table = analysis.equilibria(model)
    assert table.kind.tolist() == ["semistable"] and "except" not in table.attrs["verification"]


@pytest.mark.filterwarnings("error")
def test_the_error_of_a_solver_is_no_interaction():
    def update(self, a, b):
        def rates(y, time):
            return y[0] * (1 - y[0]), y[1] * (1 + y[0] - y[1])

        return tuple(integrate.odeint(rates, [float(a), float(b)], [0, 1])[-1])

    assert analysis.interactions(custom(update, {"a": 0.3, "b": 0.4})).kind[0] == "commensalism"
    weak = custom(lambda self, a, b: (a * math.exp(-1e-7 * b), b * math.exp(a)), {"a": 1, "b": 1})
    assert analysis.interactions(weak).kind[0] == "predation"


def test_an_interaction_at_a_tie_depends_on_the_side():
    model = custom(lambda self, a, b: (np.minimum(a, b), a + b), {"a": 10, "b": 10})
    assert analysis.interactions(model).kind[0] == "undetermined"
    assert analysis.interactions(model, [11, 10]).kind[0] == "mutualism"


def test_a_tiny_effect_counts_unless_it_is_rounding():
    rare = custom(lambda self, a, b: (a * np.exp(-1e-3 * b), b * (1 + a)), {"a": 0.7, "b": 1e-14})
    assert analysis.interactions(rare).kind[0] == "predation"
    shared = custom(lambda self, a, b: ((a + b) * 1.1 * (a / (a + b)), b), {"a": 1, "b": 1})
    for state in np.random.default_rng(0).uniform(1, 9, (10, 2)):
        assert analysis.interactions(shared, state).kind[0] == "neutralism"


def test_a_doubtful_state_gets_a_warning():
    class Delayed(es.PatchRule):
        def update(self, n, earlier):
            return n * np.exp(2.6 - n - 0.1 * earlier)

    population = es.Population("n", 0.5, past=0.4)
    model = es.Ecosystem(populations=[population], rules=[Delayed("n", es.Lag("n", 1))])
    row = analysis.cycles(model, 2).iloc[0]
    for at, words in [(-1, "negative"), ({"n": 1, "n[t-2]": 2}, "ignored"), (row, "no lags")]:
        with pytest.warns(es.EcosimWarning, match=words):
            analysis.jacobian(model, at)


def test_jury_is_not_misled_by_rounded_coefficients():
    succession = [[0.7, 0.1, 0.05], [0.3, 0.7, 0.05], [0, 0.2, 0.9]]
    assert analysis.jury(succession).value[0] == 0
    crowded = np.diag(np.linspace(0.98, 0.99, 12))
    assert not analysis.jury(np.poly(crowded)).holds.all()
    assert analysis.jury(crowded).holds.all()


def test_a_counter_that_only_a_scan_of_densities_sets_off_is_warned_of():
    outbreaks = [0]

    class Wary(es.PatchRule):
        def update(self, n):
            if n > 500:
                outbreaks[0] += 1
            return (1.5 if outbreaks[0] else 2) * n / (1 + n / 10)

    model = es.Ecosystem(populations=[es.Population("n", 1)], rules=[Wary("n")])
    with pytest.warns(es.EcosimWarning) as caught:
        es.analysis.equilibria(model)
    assert "runs_share_state" in [warning.message.code for warning in caught]


def test_a_neutral_allele_has_one_line_though_its_mean_fitness_loses_digits():
    def update(self, p):
        q = 1 - p
        return (p * p + p * q) / (p * p + 2 * p * q + q * q)

    table = analysis.equilibria(custom(update, {"p": 0.3}))
    assert table[["p", "kind"]].values.tolist() == [[approx(0.3), "line"]]
