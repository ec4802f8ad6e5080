"""Jacobians at and near a density of zero, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import special

import ecosim as es
from ecosim.compiler.secants import numerical_slopes
from ecosim.dynamics.higher_derivatives import partial_derivative
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.access import snapshot_of


def guarded(formula, limit=1.0):
    return lambda x: np.where(x > 0, formula(x), limit)


def with_safe_denominator(x):
    return np.where(x > 0, -np.expm1(-x) / np.where(x > 0, x, 1), 1)


#: Ways to write a chance of escape that is 1 - x / 2 for small x.
ESCAPES = {
    "expm1": guarded(lambda x: -np.expm1(-x) / x),
    "one minus exp": guarded(lambda x: (1 - np.exp(-x)) / x),
    "safe denominator": with_safe_denominator,
    "floor": lambda x: -np.expm1(-np.maximum(x, 1e-300)) / np.maximum(x, 1e-300),
    "reciprocal first": guarded(lambda x: 1 / x * (1 - np.exp(-x))),
    "negative power": guarded(lambda x: x**-1 * (1 - np.exp(-x))),
    "guarded reciprocal": lambda x: np.where(x > 0, 1 / x, 0) * -np.expm1(-x) + (x == 0),
    "upside down": guarded(lambda x: x / (np.exp(x) - 1)),
    "logarithm": guarded(lambda x: np.log(1 + x) / x),
    "negative binomial": guarded(lambda x: (1 - (1 + 0.8 * x) ** -0.25) / (0.2 * x)),
    "refuge": guarded(lambda x: (1 - (0.3 + 0.7 * np.exp(-x))) / (0.7 * x)),
    "two causes": guarded(lambda x: (1 - np.exp(-0.4 * x) * np.exp(-0.6 * x)) / x),
    "disc equation": guarded(lambda x: x / (1 + x / 2) / x),
    "untraced expm1": lambda x: -math.expm1(-x) / x if x > 0 else 1.0,
    "untraced one minus exp": lambda x: (1 - math.exp(-x)) / x if x > 0 else 1.0,
    "untraced and smooth": lambda x: math.exp(-x / 2),
}


def search(escape, unit=1.0, landscape=None, engine="numpy", **options):
    class Search(es.PatchRule):
        survival: float = 0.25

        def update(self, host, wasp):
            safe = escape(0.2 * wasp / unit)
            grown = host * np.exp(0.5 * (1 - host / (30 * unit)))
            return grown * safe, host * (1 - safe) + self.survival * wasp

    populations = [es.Population("host", 30 * unit), es.Population("wasp", unit)]
    rules = [Search("host", "wasp", **options)]
    model = es.Ecosystem(populations=populations, rules=rules, landscape=landscape, engine=engine)
    return ModelMap(snapshot_of(model))


HOST_ALONE = np.array([[0.5, -3], [0, 3.25]])


def tolerance(name):
    return 1e-4 if name.startswith("untraced") else 1e-9


@pytest.mark.parametrize("unit", [1, 1e-12, pytest.param(1e12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ESCAPES)
def test_a_guarded_escape_keeps_its_slope(name, unit):
    wasps = np.array([0, 1e-200, 1e-60, 1e-30, 1e-17, 1e-15, 1e-13, 1e-11])
    states = unit * np.array([np.full(len(wasps), 30), wasps])
    jacobians = search(ESCAPES[name], unit).jacobian(states)
    for jacobian in jacobians[:3]:
        assert jacobian == approx(HOST_ALONE, abs=tolerance(name))
    # At the other densities, the steps of some rules do lose their hosts to rounding.
    by_wasps = slice(1, None) if name == "untraced one minus exp" else slice(None)
    for jacobian in jacobians[3:]:
        assert jacobian[:, by_wasps] == approx(HOST_ALONE[:, by_wasps], abs=tolerance(name))


@pytest.mark.parametrize("name", [name for name in ESCAPES if "exp" in name])
def test_slopes_are_right_all_the_way_up_from_zero(name):
    x = np.geomspace(1e-12, 10, 80)
    series = sum((-x) ** k / math.factorial(k) / (k + 2) for k in range(60))
    jacobians = search(ESCAPES[name]).jacobian(np.array([np.full(len(x), 30), 5 * x]))
    assert jacobians[:, 1, 1] == approx(0.25 + 6 * series, abs=tolerance(name))


@pytest.mark.parametrize("name", ["one minus exp", "safe denominator", "untraced one minus exp"])
@pytest.mark.parametrize("survival", [0.25, es.Seasonal([0.25, 0.25])])
def test_a_landscape_has_the_same_slopes_forward_and_back(name, survival):
    model_map = search(ESCAPES[name], landscape=es.Lattice((3,)), survival=survival)
    state = np.array(
        [[30, 30, 30], [0, 0, 0] if name.startswith("untraced") else [0, 1e-20, 1e-12]]
    )
    expected = np.linalg.matrix_power(HOST_ALONE, model_map.period)
    vector = np.array([[1, 2, 3], [0.5, 1, 2.0]])
    close = {"abs": 10 * tolerance(name)}
    assert model_map.jvp(state, vector) == approx(expected @ vector, **close)
    assert model_map.vjp(state, vector) == approx(expected.T @ vector, **close)
    assert model_map.has_finite_slope(state, np.ones(state.shape, bool))


@pytest.mark.slow
def test_machine_code_has_the_same_slopes():
    model_map = search(ESCAPES["one minus exp"], landscape=es.Lattice((3,)), engine="compiled")
    state = np.array([[30, 30, 30], [0, 1e-20, 1e-12]])
    vector = np.array([[1, 2, 3], [0.5, 1, 2.0]])
    assert model_map.jvp(state, vector) == approx(HOST_ALONE @ vector)
    assert model_map.vjp(state, vector) == approx(HOST_ALONE.T @ vector)


def one_rule(formula, names, landscape=None):
    class Formula(es.PatchRule):
        def update(self, *densities):
            return formula(*densities)

    populations = [es.Population(name, 1) for name in names]
    model = es.Ecosystem(populations=populations, rules=[Formula(*names)], landscape=landscape)
    return ModelMap(snapshot_of(model))


def test_competing_risks_share_the_hosts_at_any_small_density():
    def risks(host, a, b):
        hazard = 0.1 * a + 0.2 * b
        killed = host * (1 - np.exp(-hazard))
        share = np.where(hazard > 0, 0.1 * a / hazard, 0)
        return host - killed, share * killed, (1 - share) * killed

    states = np.array([[10, 0, 0], [10, 1e-20, 3e-20], [10, 1e-13, 1e-14]]).T
    for jacobian in one_rule(risks, ["host", "a", "b"]).jacobian(states):
        assert jacobian[1:, 1:] == approx(np.diag([1, 2]), abs=1e-9)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
@pytest.mark.parametrize("size", [1, 1e-9, 1e-25])
def test_ratio_dependence_is_the_same_at_all_sizes(exp, size):
    def ratio(host, wasp):
        safe = exp(-wasp / host)
        return 2 * host * safe, host * (1 - safe)

    safe = math.exp(-0.5)
    expected = np.array([[3 * safe, -2 * safe], [1 - 1.5 * safe, safe]])
    state = size * np.array([2.0, 1])
    assert one_rule(ratio, ["host", "wasp"]).jacobian(state) == approx(expected, rel=1e-6)


@pytest.mark.parametrize("theta", [0.5, 0.05, 0.001])
@pytest.mark.parametrize("landscape", [None, es.Lattice((2,))])
def test_a_small_theta_does_not_count_at_zero(theta, landscape):
    rule = es.ThetaLogistic("n", rate=0.5, capacity=1000, theta=theta)
    model = es.Ecosystem(populations=[es.Population("n", 0)], rules=[rule], landscape=landscape)
    model_map = ModelMap(snapshot_of(model))
    ones = np.ones(model_map.start.shape)
    assert model_map.jvp(model_map.start, ones) == approx(math.exp(0.5) * ones, rel=1e-12)
    assert model_map.has_finite_slope(model_map.start, ones > 0)


@pytest.mark.parametrize(
    "formula, slope",
    [
        (lambda n: 2 * n / (1 + n**0.03), 2),
        (lambda n: 2 * n - 0.1 * n**1.05, 2),
        (lambda n: 2 * np.sqrt(n * n), 2),
        (lambda n: n**1.1, 0),
        (lambda n: 1 - np.exp(-np.sqrt(n)), math.inf),
        (lambda n: np.where(n > 0, n * (3 - np.log(n)), 0), math.inf),
        (lambda n: n * np.where(n > 0, 2 * np.tanh(n) / n, 0), 2),
        (lambda n: 0.5 * n + 1 - math.exp(-2 * n), 2.5),
        (lambda n: 0.5 * n + 3 * min(n, 1e-9), 3.5),
        (lambda n: 0.5 * n + 3 * float(n) / (1 + 1e12 * n), 3.5),
        (lambda n: math.pow(n, 1.1), 0),
        (lambda n: 1e-40 + 2 * float(n), 2),
        (lambda n: 7 + math.sin(n) ** 2, 0),
    ],
)
def test_limits_of_one_population(formula, slope):
    limit = one_rule(formula, ["n"]).jacobian(np.zeros(1))[0, 0]
    assert limit > 1e60 if slope == math.inf else limit == approx(slope, rel=1e-6, abs=1e-9)


def pooled(n, wasps, total=np.sum):
    larvae = 0.2 * total(n) / (1 + total(n) / 50)
    return (0.3 * n + larvae) * np.exp(-0.1 * total(wasps)), 0.5 * wasps + n * wasps / (5 + n)


@pytest.mark.parametrize("state", [[[1, 2, 7], [3, 0.5, 1]], [[1, 2, 7], [0] * 3], [[0] * 3] * 2])
def test_an_untraced_pool_has_the_slopes_of_a_traced_one(state):
    state = np.array(state, float)
    traced = one_rule(pooled, ["n", "wasps"], es.Lattice((3,)))
    untraced = one_rule(
        lambda n, wasps: pooled(n, wasps, lambda x: float(np.sum(x))),
        ["n", "wasps"],
        es.Lattice((3,)),
    )
    assert traced.is_exact and not untraced.is_exact
    vector = np.array([[1, 2, 3], [0.5, 1, 2.0]])
    assert untraced.jvp(state, vector) == approx(traced.jvp(state, vector), rel=1e-5)
    assert untraced.vjp(state, vector) == approx(traced.vjp(state, vector), rel=1e-5)


def test_an_absent_population_is_seen_to_be_pooled_in_a_large_unit():
    def formula(n, wasps):
        return n * np.exp(-1e-9 * float(wasps.sum())), wasps

    model_map = one_rule(formula, ["n", "wasps"], es.Lattice((2,)))
    changes = model_map.jvp(np.array([[1e9, 2e9], [0, 0]]), np.array([[0, 0], [1, 0.0]]))
    assert changes[0] == approx([-1, -2], rel=1e-5)


def test_a_large_untraced_pool_is_refused_in_an_empty_landscape_too():
    model_map = one_rule(lambda n: n * 0 + float(np.mean(n)), ["n"], es.Lattice((1001,)))
    with pytest.raises(es.ConfigurationError, match="looks at other patches"):
        model_map.jvp(np.zeros((1, 1001)), np.ones((1, 1001)))


@pytest.mark.parametrize("size", [1e-60, 1e-16])
def test_an_untraced_kink_between_tiny_densities_takes_few_calls(size):
    def pairs(female, male):
        born = 1.5 * min(female, male) / (1 + female + male)
        return 0.6 * female + born, 0.3 * male + born

    calls = []

    def function(trials):
        calls.extend(trials[~np.isnan(trials)])
        return np.array([pairs(female, 2 * size) for female in trials[:, 0]]).T[..., None]

    slopes = numerical_slopes(function, np.array([size]), np.ones(1))
    assert slopes[:, 0] == approx([2.1, 1.5])
    assert len(calls) <= 8


@pytest.mark.parametrize(
    "rule, slope",
    [
        (es.Harvest("n", escapement=5), 1),
        (es.ThetaLogistic("n", rate=0.5, capacity=10, theta=0.05), math.exp(0.5)),
    ],
)
def test_a_run_through_zero_itself_has_the_slope_from_above(rule, slope):
    populations = [es.Population("n", 0)]
    model = es.Ecosystem(populations=populations, rules=[rule], landscape=es.Lattice((2,)))
    linear_model = ModelMap(snapshot_of(model)).along(np.zeros((1, 1, 2)))
    assert linear_model.jvp(np.ones((1, 2))) == approx(np.full((1, 2), slope))
    assert linear_model.vjp(np.ones((1, 2))) == approx(np.full((1, 2), slope))


def test_a_guarded_quotient_has_its_curvature_at_zero():
    model_map = one_rule(lambda n: n * np.where(n > 0, -np.expm1(-n) / n, 0), ["n"])
    assert partial_derivative(model_map, np.zeros(1), [0, 0]) == approx([-1])


@pytest.mark.parametrize("n", [0.5, 30, 1000])
def test_a_formula_that_is_straight_at_both_ends_is_not_taken_for_a_line(n):
    def per_capita(n, other):
        loss = 0.3 * n + n**4 / (1 + n**4)
        return other * np.where(n > 0, loss / n, 0.3), ((1 + loss) - 1) ** 2

    model_map = one_rule(per_capita, ["n", "other"])
    state = np.array([n, 2.0])
    changes = [model_map(state + step) - model_map(state - step) for step in 1e-5 * np.eye(2)]
    assert model_map.jacobian(state) == approx(np.transpose(changes) / 2e-5, rel=1e-6, abs=1e-10)


def map_of(formula):
    class Formula(es.PatchRule):
        effort: float = 0.0

        def update(self, prey, predator):
            return formula(prey, predator, self.effort), predator

    populations = [es.Population("prey", 1), es.Population("predator", 1)]
    rule = Formula("prey", "predator", name="rule")
    return ModelMap(snapshot_of(es.Ecosystem(populations=populations, rules=[rule])))


@pytest.mark.parametrize(
    "formula",
    [
        lambda n, p, c: (n - (p + c) * n / (1 + n)) / n,
        lambda n, p, c: n * np.exp(-(p + c) * (1 - np.exp(-n)) / n),
        lambda n, p, c: np.log(1 + p * np.tanh(n) + c * n**2.5) / n,
        lambda n, p, c: n / (1 + n) ** (p + c) / n,
        lambda n, p, c: (1 - (1 + c * n + p * n) ** -0.7) / n,
    ],
)
def test_a_quotient_that_is_straight_only_for_a_factor_of_zero_keeps_its_slope_by_it(formula):
    model_map = map_of(formula)
    prey = np.array([0.5, 6, 40])
    states = np.array([prey, 0 * prey])
    by_predator = formula(prey, 1e-30j, 0).imag / 1e-30
    by_effort = formula(prey, 0, 1e-30j).imag / 1e-30
    assert model_map.jacobian(states)[:, 0, 1] == approx(by_predator, rel=1e-9)
    assert model_map.parameter_derivative(states, "rule.effort")[0] == approx(by_effort, rel=1e-9)


@pytest.mark.parametrize(
    "formula, curvature",
    [
        (lambda n, p, c: np.sqrt(1 + (n - 2) ** 2), 1),
        (lambda n, p, c: np.log(1 + (n - 2) ** 2), 2),
        (lambda n, p, c: (1 + n * (4 - n)) ** 2, -20),
    ],
)
def test_the_curvature_survives_where_an_inner_slope_is_zero(formula, curvature):
    assert partial_derivative(map_of(formula), np.array([2.0, 1]), [0, 0])[0] == approx(curvature)


@pytest.mark.parametrize(
    "eaten, limit, slope",
    [
        (lambda n: special.erf(n) * (1 + n), 2 / math.sqrt(math.pi), 2 / math.sqrt(math.pi)),
        (lambda n: 1 - special.erfc(n), 2 / math.sqrt(math.pi), 0),
        (lambda n: special.ndtr(n) - 0.5, 1 / math.sqrt(2 * math.pi), 0),
        (lambda n: 2 * special.expit(n) - 1, 0.5, 0),
        (lambda n: special.gammainc(1, n), 1, -0.5),
        (lambda n: 1 - special.pdtr(1, n), 0, 0.5),
        (lambda n: 1 - special.i0e(n), 1, -0.75),
        (lambda n: np.interp(n, [0, 0.5, 2], [0, 0.4, 0.7]), 0.8, 0),
    ],
)
def test_a_zero_over_zero_through_scipy_or_a_table(eaten, limit, slope):
    model_map = map_of(lambda n, p, c: p * np.where(n > 0, eaten(n) / n, limit))
    slopes = model_map.jacobian(np.array([[0, 1e-20, 1e-12, 1e-8], [1, 1, 1, 1]]))[:, 0]
    assert slopes == approx(np.tile([slope, limit], (4, 1)), abs=1e-7)


@pytest.mark.parametrize(
    "formula, limit, slope",
    [
        (lambda n: 2 * (n - 1 + np.exp(-n)) / n**2, 1, -1 / 3),
        (lambda n: (1 - np.exp(-n) - n * np.exp(-n)) / n, 0, 0.5),
        (lambda n: 2 * (1 - np.cos(n)) / n**2, 1, 0),
    ],
)
def test_a_double_zero_is_cancelled_too(formula, limit, slope):
    model_map = map_of(lambda n, p, c: p * guarded(formula, limit)(n))
    slopes = model_map.jacobian(np.array([[0, 1e-20, 1e-12, 1e-8], [1, 1, 1, 1]]))[:, 0]
    assert slopes == approx(np.tile([slope, limit], (4, 1)), abs=1e-7)


@pytest.mark.parametrize(
    "formula, slope",
    [
        (lambda n: 2 * (n - 1 + math.exp(-n)) / n**2, -1 / 3),
        (lambda n: math.erf(n) / n, 0),
    ],
)
def test_untraced_secants_stop_above_their_rounding(formula, slope):
    model_map = map_of(lambda n, p, c: formula(n) if n > 0 else 1.0)
    # Between the rounding of a double zero and its curvature, secants have three digits.
    assert model_map.jacobian(np.array([0, 1.0]))[0, 0] == approx(slope, abs=1e-3)


@pytest.mark.parametrize("hump", [lambda x: x * np.exp(-x), lambda x: x * np.exp(-x * x)])
def test_secants_do_not_take_a_small_hump_for_rounding(hump):
    units = np.geomspace(1e-12, 1e3, 500)
    with np.errstate(all="ignore"):
        slopes = numerical_slopes(
            lambda n: (n + 7 * units * hump(n / units))[None], 0 * units, units
        )
    assert slopes[0] == approx(8, rel=1e-4)


def test_the_catch_by_a_natural_mortality_of_zero():
    def catch(stock, fishing, natural):
        total = fishing + natural
        return stock * np.where(total > 0, fishing / total * (1 - np.exp(-fishing - natural)), 0)

    states = np.array([[6, 6], [1e-20, 1e-12]])
    slopes = map_of(catch).parameter_derivative(states, "rule.effort")[0]
    assert slopes == approx(-3 * states[1], abs=1e-14)


def test_many_seasons_multiply_the_slopes_of_their_steps():
    survivals = np.linspace(0.1, 0.4, 52)
    model_map = search(ESCAPES["one minus exp"], survival=es.Seasonal(list(survivals)))
    expected = np.eye(2)
    for survival in survivals:
        expected = np.array([[0.5, -3], [0, 3 + survival]]) @ expected
    assert model_map.jacobian(np.array([30, 0.0])) == approx(expected, rel=1e-9)
