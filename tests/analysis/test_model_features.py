"""Analyses of growth, spread and loss, where a feature of the model could mislead them."""

import numpy as np
import pytest

import ecosim as es


class Tally(es.PatchRule):
    def update(self, total, n):
        return total + n, n


class Decline(es.RateRule):
    def rates(self, n):
        return -3 * n * (1 - n / 100)


class Selection(es.PatchRule):
    strength: es.Parameter

    def update(self, n, z):
        return n * (0.5 + z**2) / (1 + n), z + self.strength * z * (1 - z**2)


class WholeNumbers(es.PatchRule):
    def update(self, n):
        return np.round(n)


class Allee(es.PatchRule):
    def update(self, n):
        return 3 * n**2 / (1 + n**2)


def test_a_running_total_does_not_pass_for_a_steady_population():
    model = es.Ecosystem(
        populations=[es.Population("n", 1), es.Population("total")],
        rules=[es.Recurrence("n", coefficients=[0.8]), Tally("total", "n")],
    )
    with pytest.warns(es.EcosimWarning, match='only that of "total".*others have 0.8'):
        es.analysis.demography(model)


def test_demography_says_that_it_counts_lags_and_ignores_a_threshold():
    model = es.Ecosystem(
        populations=[es.Population("n", 1, extinction_threshold=1e-9)],
        rules=[es.Recurrence("n", es.Lag("n"), coefficients=[1, 1])],
    )
    notes = " ".join(es.analysis.demography(model).notes)
    assert "Each lag counts" in notes
    assert "ignores extinction_threshold" in notes


@pytest.mark.parametrize("analysis", [es.analysis.persistence_time, es.analysis.quasi_extinction])
def test_steps_that_become_coarse_on_the_way_to_a_loss_are_warned_of(analysis):
    model = es.Ecosystem(
        populations=[es.Population("n", 99.9)], rules=[Decline("n", step_size=0.9)]
    )
    with pytest.warns(es.EcosimWarning, match=r"at step \d+: the steps are too coarse"):
        analysis(model, steps=20, threshold=1e-3)


def test_a_trait_of_the_residents_is_warned_of_only_at_an_unstable_zero():
    def factor(strength):
        model = es.Ecosystem(
            populations=[es.Population("n", 1), es.Population("z", negative="allow")],
            rules=[Selection("n", "z", strength=strength)],
        )
        return es.analysis.invasion_rate(model, "n").growth_factor

    assert factor(-0.2) == pytest.approx(0.5)
    with pytest.warns(es.EcosimWarning, match='"z" stays at 0'):
        factor(0.2)


def test_an_invader_that_rounds_to_nothing_is_warned_of():
    model = es.Ecosystem(
        populations=[es.Population("n", 1)],
        rules=[es.BevertonHolt("n", factor=2, capacity=100), WholeNumbers("n")],
    )
    with pytest.warns(es.EcosimWarning, match="rounds its numbers"):
        es.analysis.invasion_rate(model, "n")
    assert model.run(2)["n"].tolist() == [1, 2, 4]


@pytest.mark.slow
def test_the_sides_of_a_corridor_are_noted_for_a_pushed_front():
    model = es.Ecosystem(
        populations=[es.Population("n", 2)],
        rules=[Allee("n"), es.Dispersal("n", fraction=0.8)],
        landscape=es.Lattice((2, 60), boundary="absorbing"),
    )
    with pytest.warns(es.EcosimWarning):
        result = es.analysis.invasion_speed(model, "n")
    assert "25% of the moves end beyond the sides" in result.notes[-1]


@pytest.mark.slow
def test_the_catch_of_an_invader_is_no_resident_that_must_spread():
    model = es.Ecosystem(
        populations=[es.Population("n", {0: 1}), es.Population("catch")],
        rules=[
            es.BevertonHolt("n", factor=2),
            es.Harvest("n", fraction=0.2, catch="catch"),
            es.Dispersal("n", fraction=0.4),
        ],
        landscape=es.Lattice((60,)),
    )
    model.run(5)
    assert not es.analysis.invasion_speed(model, "n").notes


def test_a_run_that_starts_on_an_unstable_equilibrium_says_so():
    model = es.Ecosystem(populations=[es.Population("n", 1)], rules=[es.Ricker("n", rate=2.1)])
    with pytest.warns(es.EcosimWarning, match="starts exactly on a steady state"):
        es.analysis.sensitivity(model, "n", steps=40, transient=20)
