"""Rules that jump, lose their digits or call a solver that can fail."""

import math

import numpy as np
import pytest
from scipy import optimize, special
from support import custom, single

import ecosim as es
from ecosim import analysis
from ecosim.analysis.common.one_patch import OnePatch


def escaping(share):
    def update(self, n, p):
        return n * (share(float(p)) if p > 0 else 1), 0.5 * p

    return custom(update, {"n": 1, "p": 1})


@pytest.mark.parametrize("density", [1e-7, 1e-3])
@pytest.mark.parametrize(
    ("share", "slope"),
    [
        (lambda p: 2 * (p - 1 + math.exp(-p)) / p**2, -1 / 3),
        (lambda p: 6 * (p - math.sin(p)) / p**3, 0),
    ],
    ids=["double zero", "triple zero"],
)
def test_a_slope_that_rounding_spoils_is_replaced_with_a_warning(share, slope, density):
    with pytest.warns(UserWarning, match="loses its digits"):
        jacobian = analysis.jacobian(escaping(share), [1, density])
    assert jacobian.loc["n", "p"] == pytest.approx(slope, abs=1e-3)


def test_a_slope_that_survives_rounding_gets_no_warning():
    jacobian = analysis.jacobian(escaping(lambda p: 1 - math.exp(-p)), [1, 1e-12])
    assert jacobian.loc["n", "p"] == pytest.approx(1)


@pytest.mark.parametrize(
    "harvest", [lambda p: 5, lambda p: 3 * p], ids=["alone too", "only with the predator"]
)
def test_a_threshold_on_which_a_rate_equation_rests_is_named(harvest):
    def rates(self, n, p):
        taken = 0.1 * n * p + np.where(n > 5, harvest(p), 0)
        return n * (1 - n / 10) - taken, p * (0.2 * n - 0.5 - 0.5 * p)

    with pytest.warns(UserWarning, match="from rising to falling at n = 5. "):
        analysis.equilibria(custom(rates, {"n": 3, "p": 2}, es.RateRule))


def test_a_root_that_cancellation_blurs_is_listed_once():
    def update(self, n, p):
        escape = np.where(p > 0, special.erf(p) / p * 0.886226925, 1)
        return n * np.exp(0.5 * (1 - n / 10)) * escape, 0.5 * p + 0.01 * n * (1 - escape)

    table = analysis.equilibria(custom(update, {"n": 3, "p": 1}))
    jump = 1 - 0.886226925 * 2 / math.sqrt(math.pi)
    assert table["p"].tolist() == pytest.approx([0, 0, 0.2 * jump], rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_solver_may_fail_at_trial_points_but_not_on_the_run():
    def update(self, n):
        n = float(n)
        return optimize.brentq(lambda x: x * (1 + x / 100) - 3 * n, 0, 3 * n + 1, maxiter=20)

    assert analysis.equilibria(custom(update, {"n": 3}))["n"].tolist() == pytest.approx([0, 200])
    with pytest.raises(RuntimeError, match="converge"):
        analysis.equilibria(custom(update, {"n": 1e15}))


def test_jury_takes_a_matrix_whose_polynomial_overflows():
    table = analysis.jury(np.diag([1e200, 1e200, 0.1]))
    assert not table.set_index("condition").loc["|p(0)| < 1", "holds"]


def test_a_guard_on_a_parameter_does_not_hold_a_search_at_zero():
    def update(self, n):
        return n * np.exp(0.5 * (1 - n / 10)) * np.where(self.m > 0, 1 / (1 + self.m * n), 1)

    model = custom(update, {"n": 1}, m=0.0)
    best = es.optimize(model, lambda s: -((s["n"] - 9.9) ** 2), {"m": (0, 1)}, max_runs=100)
    assert best.choice["m"] == pytest.approx(np.expm1(0.005) / 9.9, rel=1e-3)


@pytest.mark.parametrize("value", [0.0, 1e-10])
@pytest.mark.parametrize(
    ("update", "slope"),
    [
        (lambda c, n: n * np.where(c > 0, (1 - np.exp(-c)) / c, 1), -1),
        (lambda c, n: n * np.where(c * n > 0, (1 - np.exp(-c * n)) / (c * n), 1), -2),
        (lambda c, n: np.where(c == 0, np.log(n), (n**c - 1) / c), math.log(2) ** 2 / 2),
        (lambda c, n: np.where(c > 0, (1 + c * n) ** (-1 / c), np.exp(-n)), 2 * math.exp(-2)),
    ],
    ids=["rate", "product", "Box-Cox", "negative binomial"],
)
def test_the_slope_by_a_guarded_parameter_is_that_of_its_formula(update, slope, value):
    patch = OnePatch.of(custom(lambda self, n: update(self.c, n), {"n": 2}, c=value), "test")
    assert patch.map.parameter_derivative(patch.state, patch.address("c")) == pytest.approx([slope])


def test_a_parameter_that_switches_a_rule_off_leaves_its_slopes_off():
    model = custom(lambda self, n: np.where(self.c > 0, 0.5 * n, n), {"n": 0}, c=0.0)
    patch = OnePatch.of(model, "test")
    assert patch.map.jacobian(patch.state).item() == 1


def test_a_solver_that_fails_around_an_equilibrium_is_named():
    def update(self, n):
        if 15 < n < 25:
            raise RuntimeError("failed to converge")
        return n * math.exp(0.1 * (1 - n / 100) * (n / 20 - 1))

    with pytest.warns(UserWarning, match=r"cannot be evaluated at n = 2.*failed to converge"):
        table = analysis.equilibria(custom(update, {"n": 90}))
    assert "gives no result" in table.attrs["verification"]


@pytest.mark.slow
def test_a_narrow_bracket_is_told_from_the_edge_of_the_equations():
    def update(self, n):
        return optimize.brentq(lambda x: x * (1 + x / 100) - 3 * float(n), 0, 150)

    with pytest.warns(UserWarning, match="different signs"):
        analysis.equilibria(custom(update, {"n": 3}))
    table = analysis.equilibria(custom(lambda self, p: 0.7 - math.sqrt(1 - p) / 2, {"p": 0.3}))
    assert "gives no result" in table.attrs["verification"]


def parasitism(growth, immigrants):
    def update(self, n, p):
        escape = np.where(p > 0, 2 * (p + np.expm1(-p)) / p**2, 1)
        hosts = n * np.exp(growth * (1 - n / 10)) * escape
        return hosts, immigrants + 0.15 * n * (1 - escape) + 0.2 * p

    return update


@pytest.mark.slow
def test_a_cycle_that_lost_digits_keep_from_returning_is_not_missed_in_silence():
    with pytest.warns(UserWarning, match="all but repeats after 2 steps"):
        analysis.cycles(custom(parasitism(2.2, 1e-6), {"n": 8, "p": 1}), 2)


def test_lost_digits_at_zero_are_no_infinite_growth_on_a_landscape():
    rule = type("Parasitism", (es.PatchRule,), {"update": parasitism(0.5, 0)})("n", "p")
    populations = [es.Population("n", 10), es.Population("p", 0)]
    model = es.Ecosystem(populations=populations, rules=[rule], landscape=es.Lattice((3,)))
    with pytest.warns(UserWarning, match="loses its digits"):
        assert analysis.steady_state(model).spectral_radius == pytest.approx(0.2 + 1.5 / 3)


def in_patches(update, start, **fields):
    body = {"update": update, "__annotations__": dict.fromkeys(fields, float)}
    rule = type("Local", (es.PatchRule,), body)("n", **fields)
    return single(rule, initial=start, landscape=es.Lattice((len(start),)))


def test_a_rounding_in_a_small_term_of_an_untraced_rule_is_seen():
    def update(self, n):
        return n * math.exp(0.05 * (1 - n / 1000)) - int(0.02 * n)

    with pytest.warns(UserWarning, match="rounds its numbers"):
        analysis.jacobian(custom(update, {"n": 510}))
    with pytest.warns(UserWarning, match="rounds its numbers"):
        analysis.steady_state(in_patches(update, [500, 500]))


def test_a_kink_counts_however_small_its_patch():
    def update(self, n):
        return self.size + np.where(n > self.size, self.above, 0.5) * (n - self.size)

    sizes = np.array([1e13, 10])
    state = analysis.steady_state(in_patches(update, sizes, size=sizes, above=np.array([0.5, 1.5])))
    assert (state.stable, state.spectral_radius) == (False, pytest.approx(1.5))


def test_slow_growth_is_no_continuum():
    def update(self, n):
        return n + 1e-8 * n * (1 - n / self.capacity)

    capacities = np.array([100, 200, 400.0])
    state = analysis.steady_state(in_patches(update, [150] * 3, capacity=capacities))
    assert state.density("n") == pytest.approx(capacities) and not state.notes


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_interference_lets_a_rare_parasitoid_grow_without_bound(exp):
    def update(self, h, p):
        escape = exp(-0.5 * p**0.6)
        return 2 * h / (1 + h / 100) * escape, h * (1 - escape)

    hosts_alone = analysis.equilibria(custom(update, {"h": 50, "p": 1})).iloc[1]
    assert not hosts_alone.stable and hosts_alone.spectral_radius == math.inf


def test_growth_that_an_untraced_rule_hides_leaves_a_steady_state_undecided():
    def update(self, n):
        return 100 * (1 - math.exp(-0.5 * n**0.6))

    with pytest.warns(UserWarning, match="loses its digits"):
        assert analysis.steady_state(in_patches(update, [0, 0])).stable is None
