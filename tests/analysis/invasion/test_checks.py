"""Invaders whose Jacobian at zero misleads, and the plain steps that check it."""

import math

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from support import refused, single

import ecosim as es
from ecosim import analysis
from ecosim.analysis.invasion import linear_theory
from ecosim.analysis.invasion.stages import stage_groups
from ecosim.dynamics.rare_map import RareMap
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.model.access import snapshot_of

SEXES = ["female", "male"]


def model_of(function, start, *rules, lags=(), **options):
    class Rule(es.PatchRule):
        def update(self, *densities):
            return function(*densities)

    populations = [es.Population(name, value) for name, value in start.items()]
    return es.Ecosystem(populations=populations, rules=[Rule(*start, *lags), *rules], **options)


def monogamy(female, male, brood=0.6):
    born = brood * np.minimum(female, male) / (1 + female / 100)
    return 0.7 * female + born, 0.2 * male + born


def couples(**options):
    return model_of(monogamy, {"female": 5, "male": 3}, **options)


def on_cycling_food(invader, names):
    """The food has a cycle of two steps, and the invader gets it as its last argument."""

    def update(*densities):
        food = densities[-1]
        return (*invader(*densities), 3.2 * food * (1 - food))

    return model_of(update, dict.fromkeys(names, 1) | {"food": 0.3})


FOOD_CYCLE = (4.2 + np.array([-1, 1]) * math.sqrt(0.2 * 4.2)) / 6.4


@pytest.mark.parametrize("landscape", [None, es.Lattice((5, 5))])
def test_two_sexes_grow_as_the_rarer_one_allows(landscape):
    result = analysis.invasion_rate(couples(landscape=landscape), SEXES)
    assert result.growth_factor == approx(0.8, rel=1e-9)
    assert "ratios" in result.verification and repr(result).endswith(result.verification)


def test_the_check_alone_catches_two_sexes(monkeypatch):
    monkeypatch.setattr(RareMap, "state", lambda self, shape: self.residents)
    result = analysis.invasion_rate(couples(), SEXES)
    assert result.growth_factor == approx(0.8) and "1.3 failed its check" in result.verification


def test_the_check_alone_catches_wrong_slopes(monkeypatch):
    jvp = TangentLinearModel.jvp
    monkeypatch.setattr(TangentLinearModel, "jvp", lambda *given, **more: 2 * jvp(*given, **more))
    assert analysis.invasion_rate(es.catalog.beverton_holt(3), "n").growth_factor == approx(3)


def test_one_sex_alone_brings_its_mates():
    def harems(female, male):
        born = 0.8 * np.minimum(female, 5 * male) / (1 + female + male)
        return 0.5 * female + born, 0.5 * male + born

    result = analysis.invasion_rate(model_of(harems, {"female": 5, "male": 5}), "female")
    assert result.growth_factor == approx(1.3) and 'counts "male" too' in result.verification
    assert analysis.invasion_rate(couples(), "female").growth_factor == approx(0.8)


def test_an_absent_partner_of_another_species_is_refused():
    model = model_of(lambda a, b: (2 * np.minimum(a, b) / (1 + a), 0.5 * b), {"a": 1, "b": 1})
    with refused('"a" needs "b"', "['a', 'b']"):
        analysis.invasion_rate(model, "a")


@pytest.mark.parametrize("mated", [lambda x: x, lambda x: 1 - np.exp(-x)], ids=["all", "cancels"])
@pytest.mark.slow
def test_two_sexes_that_breed_only_in_mast_years(mated):
    def update(female, male, year):
        born = np.where(year > 11.5, 3, 0) * mated(np.minimum(female, male))
        return 0.95 * female + born, 0.9 * male + born, np.where(year > 11.5, 1, year + 1)

    model = model_of(update, {"female": 1, "male": 1, "year": 9})
    result = analysis.invasion_rate(model, SEXES, steps=1200)
    assert result.growth_factor == approx((0.9**11 * 3.9) ** (1 / 12), rel=1e-6)


@pytest.mark.parametrize("attack", [1e-4, 1e-8])
def test_two_hosts_that_are_attacked_at_very_different_rates(attack):
    def update(wasp, first, second):
        born = first * (1 - np.exp(-0.1 * wasp)) + 0.5 * second * (1 - np.exp(-attack * wasp))
        return born, first, second

    model = model_of(update, {"wasp": 1, "first": 10, "second": 1 / attack})
    assert analysis.invasion_rate(model, "wasp").growth_factor == approx(1.5)


@pytest.mark.parametrize("takes_it_for_linear", [False, True])
def test_two_sexes_among_fluctuating_residents(takes_it_for_linear, monkeypatch):
    if takes_it_for_linear:
        monkeypatch.setattr(RareMap, "is_linear", np.array(True))
    model = on_cycling_food(monogamy, SEXES)
    result = analysis.invasion_rate(model, SEXES, steps=1200)
    assert result.growth_factor == approx(math.sqrt((0.2 + FOOD_CYCLE).prod()))
    assert ("failed their check" in result.verification) == takes_it_for_linear


def test_a_steep_decline_among_fluctuating_residents():
    model = es.catalog.beddington(2.3, capacity=1, attack=1e-3)
    cycle = es.catalog.ricker(2.3, 1, initial=0.5).run(500).n[-2:]
    result = analysis.invasion_rate(model, "parasitoid", steps=1200)
    assert result.growth_factor == approx(1e-3 * math.sqrt(cycle.prod()))


def test_a_limit_that_is_neared_slowly():
    def theta_logistic(n, food=1):
        return (n * np.exp(food * (1 - (n / 1000) ** 0.02)),)

    steady = analysis.invasion_rate(model_of(lambda n: theta_logistic(n)[0], {"n": 1}), "n")
    assert steady.growth_factor == approx(math.e, rel=1e-9)
    cycling = analysis.invasion_rate(on_cycling_food(theta_logistic, ["n"]), "n", steps=100)
    assert cycling.growth_factor == approx(math.exp(FOOD_CYCLE.mean()), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("rate", [0.5, 2.3])
def test_a_guarded_escape(rate, unit):
    def search(host, wasp):
        attacks = 0.2 * wasp / unit
        safe = np.where(attacks > 0, -np.expm1(-attacks) / attacks, 1)
        return host * np.exp(rate * (1 - host / (30 * unit))) * safe, host * (1 - safe)

    hosts = es.catalog.ricker(rate, 30).run(500).n[-2:]
    model = model_of(search, {"host": 5 * unit, "wasp": unit})
    result = analysis.invasion_rate(model, "wasp", steps=100)
    assert result.growth_factor == approx(0.1 * math.sqrt(hosts.prod()), rel=1e-6)


@pytest.mark.parametrize("guard", [1e-6, 1e-15])
def test_a_constant_that_guards_a_division_is_pointed_out(guard):
    def update(female, male):
        born = 1.6 * female * male / (female + male + guard) / (1 + female / 100)
        return 0.7 * female + born, 0.2 * male + born

    with pytest.warns(es.EcosimWarning, match="about 1.25"):
        result = analysis.invasion_rate(model_of(update, {"female": 5, "male": 3}), SEXES)
    assert result.growth_factor == approx(0.7)


def test_a_predator_that_has_died_out_does_not_eat_a_rare_prey():
    def update(prey, predator):
        eaten = np.where(prey + predator > 0, prey * predator / (prey + predator), 0)
        return 2 * prey / (1 + prey) - 0.5 * eaten / (1 + prey), 0.9 * predator + 0.2 * eaten

    model = model_of(update, {"prey": 1, "predator": 1}, landscape=es.Lattice((2,)))
    result = analysis.invasion_rate(model, "prey")
    assert result.growth_factor == approx(2) and result.contributions.sum() == approx(1)


def reef():
    def update(larva, adult):
        return (2 * adult).mean(), 0.5 * adult + larva / (1 + adult)

    return model_of(update, {"larva": 1, "adult": 1}, landscape=es.Lattice((3, 3)))


def test_contributions_to_a_larval_pool():
    result = analysis.invasion_rate(reef(), ["larva", "adult"])
    np.testing.assert_allclose(result.contributions, np.full((3, 3), 1 / 9))


def test_the_check_alone_catches_a_wrong_reverse_derivative(monkeypatch):
    monkeypatch.setattr("ecosim.compiler.derivatives.fills_all_patches", lambda *given: False)
    result = analysis.invasion_rate(reef(), ["larva", "adult"])
    np.testing.assert_allclose(result.contributions, np.full((3, 3), 1 / 9))


def sis(s, i):
    infected = s * -np.expm1(-0.0005 * i)
    return s - infected + 0.2 * i, 0.8 * i + infected


@pytest.mark.parametrize("infected", [0, 10, 1000])
def test_an_epidemic_keeps_its_hosts(infected):
    result = analysis.invasion_rate(model_of(sis, {"s": 1000 - infected, "i": infected}), "i")
    assert result.growth_factor == approx(1.3, rel=1e-12)
    assert ("s + i = 1000" in result.verification) == bool(infected)


def test_a_lag_gives_no_false_alarm():
    model = model_of(
        lambda n, earlier: n * np.exp(0.5 * (1 - earlier / 10)),
        {"n": 1},
        es.Dispersal("n", fraction=0.2),
        lags=[es.Lag("n")],
        landscape=es.Lattice((5,)),
    )
    result = analysis.invasion_rate(model, "n")
    assert result.growth_factor == approx(math.exp(0.5)) and result.error < 1e-9


def spreading_couples():
    moves = [es.Dispersal(name, fraction=0.5) for name in SEXES]
    start = {"female": {0: 5}, "male": {0: 3}}
    return model_of(lambda f, m: monogamy(f, m, 1), start, *moves, landscape=es.Lattice((100,)))


def least_speed(factor):
    """That of a population of which half moves to the next cell on a line."""
    return minimize_scalar(
        lambda s: np.log(factor * (0.5 + 0.5 * np.cosh(s))) / s, bounds=(0.01, 20)
    ).fun


def test_the_speed_of_two_sexes():
    result = analysis.invasion_speed(spreading_couples(), SEXES)
    assert (result.speed, result.method) == (approx(least_speed(1.2)), "theory")


def test_the_speed_of_one_sex_alone():
    assert analysis.invasion_speed(spreading_couples(), "female").speed == approx(least_speed(1.2))


@pytest.mark.slow
def test_a_pushed_front_of_a_slow_invader_that_is_now_sparse():
    def update(n):
        return n * (1.002 + 0.1 * n / 1e4) / (1 + 0.102 * (n / 1e4) ** 2)

    density = np.where(np.arange(600) < 100, 1e4, 0)
    totals = []
    for _ in range(2000):
        density = np.convolve(np.pad(update(density), 1, "edge"), [0.25, 0.5, 0.25], "valid")
        totals.append(density.sum() / density[0])
    model = model_of(update, {"n": 1}, es.Dispersal("n", fraction=0.5), landscape=es.Lattice((60,)))
    with pytest.warns(es.EcosimWarning, match="denser parts push"):
        speed = analysis.invasion_speed(model, "n").speed
    assert speed == approx((totals[-1] - totals[-1001]) / 1000, rel=1e-3)


def test_plain_steps_alone_catch_wrong_kernels(monkeypatch):
    kernels = linear_theory._transition_kernels
    monkeypatch.setattr(linear_theory, "_transition_kernels", lambda *given: 1.01 * kernels(*given))
    model = es.catalog.beverton_holt(2, landscape=es.Lattice((9,)), dispersal=0.5)
    assert analysis.invasion_speed(model, "n").speed == approx(least_speed(2))


def test_the_run_alone_catches_a_theory_that_is_too_fast(monkeypatch):
    wrong = linear_theory.LinearTheory(speed=0.694, growth_factor=1.7, steepness=2)
    monkeypatch.setattr(linear_theory, "_checked_by_plain_steps", lambda *given: wrong)
    with pytest.warns(es.EcosimWarning, match="slower than the 0.694"):
        result = analysis.invasion_speed(spreading_couples(), SEXES)
    assert result.speed == approx(least_speed(1.2), rel=0.02)


@pytest.mark.slow
def test_a_front_that_is_slow_to_reach_its_speed_is_still_pulled():
    growth = es.ThetaLogistic("n", rate=0.5, capacity=1000, theta=0.05)
    model = single(growth, es.Dispersal("n", fraction=0.5), landscape=es.Lattice((9,)))
    assert analysis.invasion_speed(model, "n").speed == approx(least_speed(math.exp(0.5)))


def test_no_front_outruns_the_farthest_move():
    model = es.catalog.beverton_holt(20, landscape=es.Lattice((9,)), dispersal=0.5)
    assert analysis.invasion_speed(model, "n").speed == approx(1)


@pytest.mark.slow
def test_residents_that_form_a_pattern():
    model = model_of(
        lambda n, p: (n * np.exp(0.1 * (1 - n)), p * (0.5 + n) / (1 + p)),
        {"n": 1, "p": {0: 1}},
        es.Taxis("n", "n", fraction=0.5, strength=6),
        es.Dispersal("p", fraction=0.5),
        landscape=es.Lattice((50,)),
    )
    with pytest.warns(es.EcosimWarning, match="form a pattern"):
        assert analysis.invasion_speed(model, "p").method == "measurement"


def test_an_allee_effect_has_the_factor_zero():
    model = model_of(lambda n: 3 * n * n / (1 + n * n), {"n": 2})
    assert analysis.invasion_rate(model, "n").growth_factor == 0


def test_contributions_with_a_lag_that_holds_growth_back():
    model = model_of(
        lambda n, earlier: 2 * n - 0.5 * earlier,
        {"n": 1},
        es.Dispersal("n", fraction=0.1),
        lags=[es.Lag("n")],
        landscape=es.Lattice((4,)),
    )
    np.testing.assert_allclose(analysis.invasion_rate(model, "n").contributions, 0.25)


def river_of_couples(cells, before_mating=()):
    """Its flow takes five of six movers downstream, and is lost at both ends."""

    class Mating(es.PatchRule):
        def update(self, female, male):
            born = np.where(female + male > 0, 1.6 * female * male / (female + male), 0)
            return 0.7 * female + born, 0.2 * male + born

    river = nx.DiGraph()
    river.add_weighted_edges_from((i, i + d, w) for i in range(cells) for d, w in ((-1, 1), (1, 5)))
    inside = np.array([0 <= node < cells for node in river], float)
    rules = [*before_mating, Mating(*SEXES)]
    rules += [es.Dispersal(name, fraction=0.6) for name in SEXES]
    rules += [es.Exponential(name, factor=inside, name=f"{name}_ends") for name in SEXES]
    populations = [es.Population(name, 1) for name in SEXES]
    return es.Ecosystem(populations=populations, rules=rules, landscape=es.Network(river))


@pytest.mark.slow
def test_two_sexes_in_a_river_whose_densities_span_more_than_a_float():
    staying = 0.4 + 2 * math.sqrt(0.05) * math.cos(math.pi / 1201)
    result = analysis.invasion_rate(river_of_couples(1200), SEXES)
    assert result.growth_factor == approx(1.25 * staying)


@pytest.mark.slow
def test_sexes_that_drift_apart_in_a_long_river_get_a_warning():
    model = river_of_couples(300, [es.Dispersal("male", fraction=0.9, name="search")])
    with pytest.warns(es.EcosimWarning, match="not found in all patches"):
        analysis.invasion_rate(model, SEXES)


def test_a_predator_that_the_invader_gives_rise_to_is_no_resident():
    with refused('gives rise to "predators"', "['brood', 'predators']"):
        analysis.invasion_rate(es.catalog.cicadas(), "brood")


def test_two_sexes_are_one_species():
    assert stage_groups(snapshot_of(couples())) == [SEXES]


def test_contributions_of_two_sexes_are_elasticities():
    def invasion(survival):
        rules = [es.Dispersal("female", fraction=0.1), es.Dispersal("male", fraction=0.6)]
        rules += [es.Exponential(name, factor=survival, name=name) for name in SEXES]
        model = model_of(monogamy, dict.fromkeys(SEXES, 1), *rules, landscape=es.Lattice((3,)))
        return analysis.invasion_rate(model, SEXES)

    survival = np.array([1, 0.9, 0.95])
    result = invasion(survival)
    gain = invasion(survival * [1, 1 + 1e-6, 1]).growth_factor / result.growth_factor - 1
    assert result.contributions[1] == approx(gain / 1e-6, rel=1e-4)


def test_two_sexes_in_a_rule_that_is_not_traced():
    def update(female, male):
        born = 1.6 * female * male / (female + male) / (1 + female / 100) if female > 0 else 0.0
        return 0.7 * female + born, 0.2 * male + born

    moves = [es.Dispersal(name, fraction=0.2) for name in SEXES]
    model = model_of(update, dict.fromkeys(SEXES, 1), *moves, landscape=es.Lattice((4,)))
    result = analysis.invasion_rate(model, SEXES)
    assert result.growth_factor == approx(1.25) and result.contributions == approx([0.25] * 4)


@pytest.mark.parametrize("has_sexes", [False, True])
@pytest.mark.slow
def test_a_rule_that_cancels_among_hosts_that_crash(has_sexes):
    def growth_factor(attacked):
        def update(female, male, host):
            searching = np.minimum(female, male) if has_sexes else female
            born = np.sqrt(host) * attacked(searching / host)
            return 0.5 * female + born, 0.2 * male + born, host * np.exp(4 * (1 - host))

        model = model_of(update, {"female": 1, "male": 1, "host": 0.3})
        return analysis.invasion_rate(model, SEXES, steps=500).growth_factor

    exact = growth_factor(lambda x: -np.expm1(-x))
    assert growth_factor(lambda x: 1 - np.exp(-x)) == approx(exact, rel=1e-5)


def test_a_slow_limit_beside_a_term_that_cancels_is_not_silent():
    def update(young, old):
        return 3 * (1 - np.exp(-old)), young * np.exp(-(young**0.05)) + 0.5 * old

    with pytest.warns(es.EcosimWarning, match="factor 2, but plain steps .* give 0.5"):
        analysis.invasion_rate(model_of(update, {"young": 1, "old": 1}), ["young", "old"])


def majority_wins(a, b, *_):
    share = np.where(a + b > 0, a / (a + b), 0)
    return a * (0.2 + 1.3 * share) / (1 + a), b * (0.9 + 0.2 * share) / (1 + b)


@pytest.mark.parametrize(
    "build",
    [
        lambda: model_of(majority_wins, {"a": 1, "b": 1}),
        lambda: model_of(majority_wins, {"a": 1, "b": 1}, landscape=es.Lattice((3,))),
        pytest.param(lambda: on_cycling_food(majority_wins, ["a", "b"]), marks=pytest.mark.slow),
    ],
    ids=["one patch", "landscape", "among a cycle"],
)
def test_growth_that_depends_on_the_proportions_at_the_start(build):
    with pytest.warns(es.EcosimWarning, match="From equal numbers, the factor is 0.9"):
        result = analysis.invasion_rate(build(), ["a", "b"], steps=100)
    assert result.growth_factor == approx(1.5)


@pytest.mark.slow
def test_the_models_own_proportions_may_be_the_slow_ones():
    model = model_of(lambda a, b: (a * (0.6 + 0.9 * a / (a + b)), 0.9 * b), {"a": 1, "b": 100})
    with pytest.warns(es.EcosimWarning, match="present proportions, it is 0.9"):
        assert analysis.invasion_rate(model, ["a", "b"], steps=100).growth_factor == approx(1.5)


@pytest.mark.slow
def test_a_front_that_depends_on_the_proportions_at_the_start():
    moves = [es.Dispersal(name, fraction=0.5) for name in "ab"]
    start = {"a": {0: 1}, "b": {0: 0.01}}
    model = model_of(majority_wins, start, *moves, landscape=es.Lattice((20,)))
    with pytest.warns(es.EcosimWarning) as caught:
        result = analysis.invasion_speed(model, ["a", "b"])
    pulled = minimize_scalar(lambda s: np.log(0.75 * (1 + np.cosh(s))) / s, bounds=(0.1, 9)).fun
    assert result.speed == approx(pulled, rel=0.01)
    assert "depends on the proportions" in str(caught[0].message)


@pytest.mark.parametrize(
    ("named", "landscape"), [("female", None), ("male", None), (SEXES, es.Lattice((3,)))]
)
def test_births_that_are_undefined_in_the_empty_state(named, landscape):
    def update(female, male):
        born = 2 * female * male / (female + male)
        return 0.5 * female + born, 0.1 * male + born

    model = model_of(update, dict.fromkeys(SEXES, 1), landscape=landscape)
    result = analysis.invasion_rate(model, named)
    # With three females to two males, 2.4 of each sex are born: (3, 2) becomes (3.9, 2.6).
    assert result.growth_factor == approx(1.3) and "limit from above" in result.verification


def test_a_limit_that_rounding_loses_is_refused():
    def update(host, wasp):
        parasitized = 1 - np.exp(-wasp)
        return host * np.exp(1 - host / 10) * parasitized / wasp, 0.2 * host * parasitized

    with pytest.raises(es.SimulationError, match="0/0"):
        analysis.invasion_rate(model_of(update, {"host": 5, "wasp": 1}), "wasp")


@pytest.mark.parametrize("power", [0.2, 0.9])
def test_infinite_growth_that_rounding_hides(power):
    def update(host, wasp):
        return host, host * (1 - np.exp(-0.5 * wasp**power))

    with pytest.warns(es.EcosimWarning, match="may be infinite"):
        analysis.invasion_rate(model_of(update, {"host": 10, "wasp": 1}), "wasp")


def test_sexes_that_tie():
    model = model_of(lambda f, m: monogamy(f, m, 0.5), dict.fromkeys(SEXES, 1))
    assert analysis.invasion_rate(model, SEXES).growth_factor == approx(0.7)
