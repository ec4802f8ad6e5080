"""Rounding, underflow, coarse steps and short runs must not pass for the long run of a model."""

import math

import numpy as np
import pytest
from pytest import approx
from support import single

import ecosim as es
from ecosim import analysis, catalog


class Tent(es.PatchRule):
    def update(self, n):
        return 2 * np.minimum(n, 100 - n)


class Masting(es.PatchRule):
    def update(self, n):
        return np.where(n > 2, 6 - 2 * n, n + 1)


class Logistic(es.RateRule):
    def rates(self, n):
        return 0.5 * n * (1 - n / 100)


# A tree flowers after two or three years, equally often. Only that step stretches a difference.
@pytest.mark.parametrize(("rule", "share"), [(Tent, 1), (Masting, 1 / 2.5)])
def test_a_slope_of_two_is_chaos(rule, share):
    model = single(rule("n"), initial=1.234)
    result = analysis.attractor(model, 8192)
    assert result.kind == "chaos"
    assert "binary rounding" in result.reason
    assert analysis.lyapunov(model, 2000) == approx([share * math.log(2)], rel=0.05)


def test_the_basin_of_the_tent_map():
    result = analysis.basins(single(Tent("n"), initial=1), {"n": [0, 12.3, 45.6, 78.9]}, steps=200)
    assert result.attractors["kind"].tolist() == ["chaos", "extinct"]
    assert result.attractors["n"].tolist() == approx([50, 0], rel=0.05)


@pytest.mark.parametrize(("start", "kind"), [(10, "cycle"), (25, "extinct")])
def test_a_round_start_keeps_its_exact_fate(start, kind):
    assert analysis.attractor(single(Tent("n"), initial=start), 8192).kind == kind


def test_the_end_of_a_cascade_is_not_quasiperiodic():
    assert analysis.attractor(catalog.logistic(3.5699456)).period == 2048


def test_an_exponent_warns_of_too_short_a_run():
    with pytest.warns(es.EcosimWarning, match=r"too short.* but -0.000"):
        analysis.lyapunov(single(Logistic("n", step_size=0.001), initial=1e-4))


def test_an_exponent_warns_on_an_unstable_equilibrium():
    with pytest.warns(es.EcosimWarning, match="no sign of chaos"):
        exponents = analysis.lyapunov(catalog.ricker(2.3, 100, initial=100))
    assert exponents == approx([math.log(1.3)])


def test_basins_keep_fixation_apart_from_a_balance_beside_it():
    class Balance(es.PatchRule):
        def update(self, n):
            return n + 0.1 * n * (1 - n) * np.tanh(1000 * (0.9995 - n))

    result = analysis.basins(single(Balance("n"), initial=0.5), {"n": [0.2, 0.5, 1]})
    assert result.attractors["n"].tolist() == approx([0.9995, 1])


def test_basins_warn_of_a_coarse_step_far_from_the_attractor():
    with pytest.warns(es.EcosimWarning, match="raise substeps"):
        analysis.basins(single(Logistic("n", step_size=1), initial=1), {"n": [10, 1000]}, steps=100)


def test_basins_warn_of_underflow():
    with pytest.warns(es.EcosimWarning, match="underflow"):
        analysis.basins(catalog.ricker(9, 100), {"n": [20, 60]}, steps=100)
