"""Thresholds, round starts and regular layouts, whose answers are known in closed form."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import single

import ecosim as es
from ecosim import analysis, catalog


class Cull(es.PatchRule):
    left: float = 0.3
    crowding: float = 0.0

    def update(self, n):
        return np.where(n > 100, self.left * n, 1.1 * n / (1 + self.crowding * n))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ({}, "quasiperiodic"),
        ({"left": 0.001}, "quasiperiodic"),
        ({"left": 1.1**-5}, "cycle"),
        ({"crowding": 1e-6}, "undetermined"),
    ],
)
def test_a_cull_above_a_threshold_rotates_the_log_density(values, kind):
    assert analysis.attractor(single(Cull("n", **values), initial=10), 8192).kind == kind


def test_a_start_on_an_unstable_equilibrium_is_not_in_the_chaos_around_it():
    table = analysis.basins(catalog.ricker(3, 100), {"n": [20, 40, 100]}, steps=100).attractors
    assert table["kind"].tolist() == ["chaos", "equilibrium"]


def test_the_largest_sustainable_quota_leaves_one_equilibrium():
    class Fishery(es.PatchRule):
        def update(self, n):
            return np.maximum(n + 0.4 * n * (1 - n / 1000) - 100, 0)

    result = analysis.basins(single(Fishery("n"), initial=1), {"n": [499, 500, 600, 900]})
    assert result.attractors["share"].tolist() == [0.75, 0.25]
    assert result.attractors["n"].tolist() == approx([500, 0])


def test_an_orbit_diagram_names_runs_that_are_not_on_an_attractor():
    at_capacity = analysis.orbit_diagram(catalog.ricker(1, 100, initial=100), "rate", [1.5, 3])
    assert "1 of the values, first at 3, the run sits on" in at_capacity.attrs["verification"]
    slow = analysis.orbit_diagram(catalog.ricker(1, 1000, initial=1), "rate", [0.001, 1.5])
    assert "1 of the values, first at 0.001, a density still" in slow.attrs["verification"]


def test_an_orbit_diagram_through_an_escapement_is_superstable():
    model = single(es.Ricker("n", rate=3.3), es.Harvest("n", escapement=2), initial=0.3)
    table = analysis.orbit_diagram(model, "escapement", np.linspace(2, 2.9, 10), 200, 100)
    assert (table["lyapunov"] == -math.inf).all()


def test_exponents_warn_of_whole_individuals():
    class Whole(es.PatchRule):
        rate: float = 3.0

        def update(self, n):
            return int(n * math.exp(self.rate * (1 - n / 1e4)))

    with pytest.warns(es.EcosimWarning, match="rounds"):
        analysis.orbit_diagram(single(Whole("n"), initial=500), "rate", [3], 5, 5)
    field = single(Whole("n"), initial=[500, 700], landscape=es.Lattice((2,)))
    with pytest.warns(es.EcosimWarning, match="rounds"):
        analysis.lyapunov(field, 20, 5)


def test_a_lag_is_the_nearest_of_those_a_cycle_apart():
    phases = 2 * np.pi * np.arange(200) / 9.6
    logs = pd.DataFrame({"hare": np.sin(phases), "lynx": np.sin(phases - 2 * np.pi * 1.5 / 9.6)})
    assert analysis.summarize(np.exp(3 * logs)).loc["lynx", "lag"] == approx(1.5, abs=0.01)


def test_two_outbreaks_have_no_period():
    outbreaks = pd.Series(np.isin(np.arange(200), [20, 90]), dtype=float)
    assert analysis.summarize(outbreaks)["period"].isna().all()


def test_unrelated_counts_seldom_have_a_lag():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(20, (15, 100)))
    assert analysis.summarize(counts)["lag"].notna().mean() < 0.15
