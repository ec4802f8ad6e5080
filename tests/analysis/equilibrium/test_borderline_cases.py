"""Models that sit exactly on a borderline, as the examples of textbooks do."""

import numpy as np
import pytest
from pytest import approx

import ecosim as es
from ecosim import analysis


def model_of(rule, patches=0, **starts):
    populations = [es.Population(name, start) for name, start in starts.items()]
    landscape = {"landscape": es.Lattice((patches,))} if patches else {}
    return es.Ecosystem(populations=populations, rules=[rule(*starts)], **landscape)


class Selection(es.PatchRule):
    advantage: float = 0.0

    def update(self, p):
        return p * (1 + self.advantage) / (1 + self.advantage * p)


def test_a_neutral_allele_has_one_line_in_a_rule_that_is_not_traced():
    class Neutral(es.PatchRule):
        def update(self, p):
            p = float(p)
            q = 1 - p
            return (p * p + p * q) / (p * p + 2 * p * q + q * q)

    table = analysis.equilibria(model_of(Neutral, p=0.3))
    assert table[["p", "kind"]].values.tolist() == [[approx(0.3), "line"]]


@pytest.mark.parametrize(("young", "arrives"), [(0, False), (10, True)])
def test_a_stable_state_says_if_one_cohort_of_a_biennial_never_reaches_it(young, arrives):
    class Biennial(es.PatchRule):
        def update(self, young, old):
            return 4 * old / (1 + old / 100), 0.5 * young

    state = analysis.steady_state(model_of(Biennial, patches=2, young=young, old=10))
    assert state.stable
    assert ("goes elsewhere" not in state.verification) == arrives


def test_a_landscape_without_selection_has_branches_of_both_fixation_and_loss():
    table = analysis.branches(model_of(Selection, patches=2, p=0.5), "advantage", (-0.5, 0.5))
    stable = table[table["stable"].fillna(False)]
    assert stable["value"].agg(["min", "max"]).tolist() == [-0.5, 0.5]
    assert stable["p"].to_numpy() == approx(2.0 * (stable["value"] > 0), abs=1e-5)
    assert set(table["bifurcation"]) == {"", "degenerate"}


@pytest.mark.slow
def test_bifurcations_on_a_branch_without_a_verdict_get_a_warning():
    class Dominant(Selection):
        advantage: float = 0.1

        def update(self, p):
            return p * (1 + self.advantage) / (1 + self.advantage * (1 - (1 - p) ** 2))

    with pytest.warns(es.EcosimWarning, match="do not decide the stability"):
        analysis.bifurcations(model_of(Dominant, patches=2, p=0.5), "advantage", (-0.5, 0.5))


@pytest.mark.slow
def test_a_branch_through_the_final_states_of_an_epidemic_gets_a_warning():
    class Outbreak(es.PatchRule):
        contact: float = 0.0005

        def update(self, healthy, ill, immune):
            infected = healthy * -np.expm1(-self.contact * ill)
            return healthy - infected, 0.8 * ill + infected, immune + 0.2 * ill

    model = model_of(Outbreak, patches=2, healthy=990, ill=10, immune=0)
    with pytest.warns(es.EcosimWarning, match="continuum"):
        analysis.branches(model, "contact", (0.0001, 0.001))


@pytest.mark.slow
def test_a_landscape_that_starts_on_a_fold_has_both_branches_of_it():
    class Allee(es.PatchRule):
        factor: float = 2.0

        def update(self, n):
            return self.factor * n**2 / (1 + n**2)

    table = analysis.branches(model_of(Allee, patches=2, n=1), "factor", (1, 3))
    ends = table.loc[(table["value"] == 3) & (table["n"] > 0), "n"]
    assert sorted(ends) == approx([3 - 5**0.5, 3 + 5**0.5])


def test_jury_warns_of_the_jacobian_of_rate_equations():
    class Growth(es.RateRule):
        def rates(self, n):
            return 0.5 * n

    model = model_of(Growth, n=1)
    with pytest.warns(es.EcosimWarning, match="rate equations"):
        analysis.jury(analysis.jacobian(model))
    assert not analysis.jury(analysis.jacobian(model, discretized=True))["holds"].all()


def test_jury_says_if_only_rounded_coefficients_keep_a_root_inside():
    assert "last digits" in analysis.jury([1, -1 / 3, -2 / 3]).attrs["verification"]
    assert "last digits" not in analysis.jury([1, -1 / 3, -0.666]).attrs["verification"]


@pytest.mark.parametrize("peak", [0.3, 3])
def test_prey_at_the_peak_of_a_group_defense_have_no_effect(peak):
    class Defense(es.RateRule):
        def rates(self, n, p):
            eaten = n / (peak**2 + n * n)
            return n * (1 - n / 10) - eaten * p, p * (0.7 * eaten - 0.2)

    assert analysis.interactions(model_of(Defense, n=peak, p=1))["kind"][0] == "amensalism"


def test_a_weak_second_derivative_decides_at_zero():
    class Weak(es.PatchRule):
        def update(self, n):
            return n + 1e-5 * n**2 - n**3

    assert analysis.neutral_test(model_of(Weak, n=0.5), 0).attracts_from == "below"


def test_a_neutral_equilibrium_may_be_given_to_six_digits():
    assert analysis.neutral_test(es.catalog.logistic(3), 0.666667).stable


@pytest.mark.parametrize(("rate", "fades"), [(2.999, True), (3.2, False)])
def test_an_orbit_diagram_names_fading_swings_that_look_like_a_cycle(rate, fades):
    table = analysis.orbit_diagram(es.catalog.logistic(), "rate", [rate])
    assert np.ptp(table["n"]) > 1e-3
    assert ("swings still fade" in table.attrs["verification"]) == fades
