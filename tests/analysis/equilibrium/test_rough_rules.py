"""Rules that jump, lose their digits or call a solver that can fail."""

import math

import numpy as np
import pytest
from scipy import optimize, special
from support import custom

import ecosim as es
from ecosim import analysis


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
