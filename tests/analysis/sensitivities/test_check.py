"""The check of derivatives by finite differences, and the kinds of models that need it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import custom, single, source_in_a_sink

import ecosim as es
from ecosim import analysis
from ecosim.analysis.sensitivities import adjoint, sensitivity


def model_of(rules, landscape=None, **start):
    populations = [es.Population(name, value) for name, value in start.items()]
    return es.Ecosystem(populations=populations, rules=rules, landscape=landscape)


def codes(warnings):
    return sorted({warning.message.code for warning in warnings})


class Reef(es.PatchRule):
    fecundity: float = 2.0

    def update(self, larva, adult):
        return (self.fecundity * adult).mean(), 0.5 * adult + larva / (1 + adult)


def reef(size=3):
    return model_of([Reef("larva", "adult")], es.Lattice((size, size)), larva=1, adult=1)


@pytest.fixture
def unsummed_pool(monkeypatch):
    """The reverse derivative forgets that one number feeds all patches."""
    monkeypatch.setattr("ecosim.compiler.derivatives.fills_all_patches", lambda *nodes: False)


def test_a_right_table_is_confirmed():
    result = analysis.sensitivity(reef(), "adult")
    assert result.table.derivative["reef.fecundity"] == approx(18, rel=1e-9)
    assert result.verification.endswith("a random direction confirms it.")
    assert repr(result).endswith(result.verification)


def test_the_check_alone_mends_the_larval_pool(unsummed_pool):
    result = analysis.sensitivity(reef(), "adult")
    assert result.table.loc["reef.fecundity"].tolist() == approx([18, 4 / 3])
    assert result.map("fecundity") == approx(np.full((3, 3), 2), rel=1e-5)
    assert "comes from finite differences" in result.verification


def test_a_map_too_large_to_mend_gives_both_numbers(unsummed_pool):
    result = analysis.sensitivity(reef(40), "adult", steps=3)
    with pytest.warns(es.EcosimWarning, match="gives the slope .* but finite") as caught:
        result.map("fecundity")
    assert codes(caught) == ["check_failed"]
    assert "do not confirm" in result.verification


@pytest.mark.parametrize("steps", [None, 6])
@pytest.mark.parametrize("column", range(4))
def test_one_percent_in_any_entry_is_found(monkeypatch, steps, column):
    right = analysis.sensitivity(source_in_a_sink(), "n", steps=steps).table

    def spoiled(run, **arguments):
        gradient = adjoint.differentiate(run, **arguments)
        gradient.by_adding[:, column] *= 1.01
        return gradient

    monkeypatch.setattr(sensitivity, "differentiate", spoiled)
    result = analysis.sensitivity(source_in_a_sink(), "n", steps=steps)
    assert result.table.to_numpy() == approx(right.to_numpy(), rel=1e-5)
    assert result.verification.endswith(f'replace it for "{right.index[column]}".')


def test_one_wrong_patch_is_found_after_pickling_too(monkeypatch):
    result = analysis.sensitivity(source_in_a_sink(), lambda totals: np.log(totals["n"]), steps=6)
    copy = pickle.loads(pickle.dumps(result))
    right = result.map("factor")

    def spoiled(run, **arguments):
        gradient = adjoint.differentiate(run, **arguments)
        gradient.per_patch[0, 47] = 0
        return gradient

    monkeypatch.setattr(sensitivity, "differentiate", spoiled)
    assert copy.map("factor") == approx(right, rel=1e-5)
    assert "patch (5, 7)" in copy.verification


# Absent populations


def farm(attack, unit=1.0, landscape=None):
    growth = es.BevertonHolt(factor=2, capacity=100 * unit)
    parasitism = es.Parasitism("pest", "wasp", attack=attack / unit, growth=growth)
    return model_of([es.Release("wasp", number=0), parasitism], landscape, pest=100 * unit, wasp=0)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_first_release(unit):
    result = analysis.sensitivity(farm(0.005, unit, es.Lattice((2,))), "pest")
    assert result.table.derivative["release.number"] == approx(-4, rel=1e-9)
    assert result.map("number") == approx([-2, -2], rel=1e-9)


def test_a_first_mutation():
    def update(self, wild, mutant):
        crowding = 1 + (wild + mutant) / 100
        born = 2 * wild / crowding
        return (1 - self.rate) * born, self.rate * born + 1.6 * mutant / crowding

    model = custom(update, {"wild": 100, "mutant": 0}, rate=0.0)
    # The balance of mutation and selection is rate / s, with s = 0.2.
    assert analysis.sensitivity(model, "mutant").table.derivative["custom.rate"] == approx(500)


def test_a_first_link_to_a_sink_and_to_a_source():
    def pair(survival):
        return single(
            es.BevertonHolt("n", factor=2, capacity=100),
            es.Exponential("n", factor=np.array([1, survival])),
            es.Dispersal("n", fraction=0),
            initial=np.array([100.0, 0]),
            landscape=es.Lattice((2,)),
        )

    with_link = pair(0.4).with_parameters({"fraction": 1e-7}).run(300).n.iloc[-1]
    slopes = analysis.sensitivity(pair(0.4), "n").table.derivative
    assert slopes["n_dispersal.fraction"] == approx((with_link - 100) / 1e-7, rel=1e-4)
    with pytest.warns(es.EcosimWarning) as caught:
        slopes = analysis.sensitivity(pair(1), "n").table.derivative
    assert codes(caught) == ["no_derivative", "unstable_steady_state"]
    assert slopes["n_dispersal.fraction"] == np.inf


def test_a_release_that_invades_has_no_finite_effect():
    with pytest.warns(es.EcosimWarning) as caught:
        slopes = analysis.sensitivity(farm(0.02), "pest").table.derivative
    assert codes(caught) == ["no_derivative", "unstable_steady_state"]
    assert slopes["release.number"] == -np.inf
    assert slopes["beverton_holt.capacity"] == approx(1)


def test_immigrants_of_one_sex_do_not_breed():
    def update(self, female, male):
        born = 0.25 * np.minimum(female, male)
        return 0.7 * female + born + self.females, 0.2 * male + born + self.males

    model = custom(update, {"female": 0, "male": 0}, females=0.0, males=0.0)
    slopes = analysis.sensitivity(model, ["female", "male"]).table.derivative
    assert slopes.tolist() == approx([1 / 0.3, 1 / 0.8])
    slopes = analysis.sensitivity(model, ["female", "male"], steps=1).table.derivative
    assert slopes.tolist() == approx([1, 1, 0.7, 0.2])


# Kinks and jumps


def test_a_tie_of_the_sexes_has_two_derivatives():
    def update(self, female, male):
        born = np.minimum(female, male) / (1 + (female + male) / 100)
        return self.survival * female + born, 0.5 * male + born

    model = custom(update, {"female": 20, "male": 20}, survival=0.5)
    with pytest.warns(es.EcosimWarning, match="250 for a fall, 50 for a rise") as caught:
        result = analysis.sensitivity(model, "female")
    assert codes(caught) == ["one_sided_derivative"]
    assert result.table.derivative["custom.survival"] == approx(50)


def test_a_warning_tells_a_factor_on_a_map_from_an_addition_to_it():
    class Pairs(es.PatchRule):
        def update(self, female, male):
            return np.minimum(female, male), male

    model = model_of([Pairs("female", "male")], es.Lattice((2,)), female=[2, 5], male=[2, 5])
    with pytest.warns(es.EcosimWarning) as caught:
        analysis.sensitivity(model, "female", steps=1)
    message = str(caught[0].message)
    assert 'for "female.initial" (2 for a fall' in message
    assert 'a factor on "female.initial" (7 for a fall' in message


def test_a_threshold_matters_only_to_a_run_that_lies_on_it():
    def start_at(density):
        def update(self, n):
            return np.where(n > self.limit, n, 2 * n)

        return custom(update, {"n": density}, limit=30.0)

    for density in (30.001, 30.00001):
        slopes = analysis.sensitivity(start_at(density), "n", steps=1).table.derivative
        assert slopes.tolist() == [0, 1]
    with pytest.warns(es.EcosimWarning, match="2 for a fall, -inf for a rise"):
        analysis.sensitivity(start_at(30), "n", steps=1)


def test_the_edge_of_extinction_is_a_kink():
    model = single(es.BevertonHolt("n", factor=2, capacity=100), es.Harvest("n", fraction=0.5))
    with pytest.warns(es.EcosimWarning, match="-200 for a fall, 0 for a rise"):
        analysis.sensitivity(model, "n")


def test_bounds_and_patches_without_capacity_raise_no_alarm():
    capacity = np.array([0, 5, 8, 0, 6.0])
    model = single(
        es.Harvest("n", fraction=np.array([0, 0, 1, 0, 0.5])),
        es.BevertonHolt("n", factor=3, capacity=capacity),
        es.Dispersal("n", fraction=1),
        landscape=es.Lattice((5,)),
    )
    result = analysis.sensitivity(model, "n", steps=5)
    for address in ("capacity", "harvest.fraction", "n_dispersal.fraction", "n.initial"):
        result.map(address)
    assert 'not checked for "harvest.fraction"' in result.verification
    assert "replace" not in result.verification
    assert 'Where "beverton_holt.capacity" is 0 it stays 0' in result.verification


def test_an_objective_near_zero_is_no_chaos():
    harvest = es.Harvest("n", escapement=99.9999, catch="catch")
    model = model_of([harvest, es.BevertonHolt("n", factor=2, capacity=100)], n=100, catch=0)
    assert analysis.sensitivity(model, "catch", steps=20).notes == ()


def test_chaos_is_not_called_checked():
    with pytest.warns(es.EcosimWarning, match="this one orbit"):
        result = analysis.sensitivity(es.catalog.logistic(3.9), "n", steps=100)
    assert "not checked" in result.verification


def test_an_objective_without_a_slope_in_a_closed_season():
    def fishery(fraction):
        harvest = es.Harvest("n", fraction=fraction, catch="catch", at_steps=[2])
        return model_of([harvest], n=50, catch=0)

    result = analysis.sensitivity(fishery(0.5), lambda t: np.sqrt(t["catch"]), steps=4)
    assert result.table.derivative.tolist() == approx([50 / 40, 0.5 / 40, 0])
    with pytest.warns(es.EcosimWarning, match='undefined for "harvest.fraction"'):
        result = analysis.sensitivity(fishery(0), lambda t: np.sqrt(t["catch"]), steps=4)
    assert result.table.derivative["harvest.fraction"] == np.inf


def test_a_bound_that_a_rule_does_not_declare():
    class Fishing(es.PatchRule):
        closed: float = 0.0

        def update(self, catch):
            return 0 * catch + 3 * (1 - self.closed)

    closed = np.arange(3000) % 2 * 1.0
    model = model_of([Fishing("catch", closed=closed)], es.Lattice(closed.shape), catch=0)
    result = analysis.sensitivity(model, "catch", steps=1)
    assert result.table.derivative["fishing.closed"] == approx(-9000)
    assert result.map("closed") == approx(-3)
    assert result.verification.endswith("confirms it.")


def test_such_a_bound_does_not_hide_a_kink():
    def update(self, n, catch):
        return np.maximum(self.keep * n, self.floor), (1 - self.keep) * n

    model = custom(update, {"n": 5, "catch": 0}, keep=1.0, floor=5.0)
    with pytest.warns(es.EcosimWarning, match="0 for a fall, 1 for a rise"):
        analysis.sensitivity(model, "n", steps=1)


def test_a_huge_derivative_is_not_infinite():
    model = single(es.Exponential("n", factor=3), initial=1, landscape=es.Lattice((2,)))
    result = analysis.sensitivity(model, "n", steps=220, transient=219)
    assert result.map("factor") == approx(220 * 3.0**219)
    assert "differences" not in result.verification


@pytest.mark.parametrize("distance", [4, 9, 18])
def test_a_steady_total_far_from_the_source(distance):
    def line(capacity, fraction):
        return single(
            es.BevertonHolt("n", factor=2, capacity=capacity),
            es.Exponential("n", factor=np.where(np.arange(20) < 2, 1, 0.15)),
            es.Dispersal("n", fraction=fraction),
            landscape=es.Lattice((20,)),
            refuges=[es.Refuge("far", np.s_[distance:])],
        )

    value, *changed = (
        line(*values).run(150)["far.n"].iloc[-1]
        for values in [(10, 0.1), (10 + 1e-7, 0.1), (10, 0.1 + 1e-7)]
    )
    result = analysis.sensitivity(line(10, 0.1), "far.n")
    slopes = result.table.derivative[["beverton_holt.capacity", "n_dispersal.fraction"]]
    assert result.value / value == approx(1, rel=1e-9)
    assert slopes.to_numpy() / value == approx((np.array(changed) / value - 1) / 1e-7, rel=1e-4)
    assert "differences" not in result.verification


def test_a_steady_total_that_dies_out_beside_others():
    model = single(
        es.BevertonHolt("n", factor=2),
        es.Harvest("n", fraction=np.array([0.1, 0.7])),
        landscape=es.Lattice((2,)),
        refuges=[es.Refuge("sink", np.s_[1:])],
    )
    result = analysis.sensitivity(model, "sink.n")
    assert result.value == 0 and not result.table.derivative.any()


# Steady states that remember their start


def epidemic(**fields):
    def update(self, s, i):
        infected = s * -np.expm1(-self.contact * i / (s + i))
        return s - infected + 0.2 * i, (0.8 - getattr(self, "death", 0)) * i + infected

    return custom(update, {"s": 990, "i": 10}, contact=0.5, **fields)


def infected_share(contact):
    return brentq(lambda i: (1 - i) * -np.expm1(-contact * i) - 0.2 * i, 0.01, 1, xtol=1e-15)


def test_a_closed_epidemic():
    result = analysis.sensitivity(epidemic(), "i")
    by_contact = 1000 * (infected_share(0.500001) - infected_share(0.499999)) / 2e-6
    share = infected_share(0.5)
    assert result.table.derivative.tolist() == approx([by_contact, share, share])
    assert result.map("s.initial") == approx(share)
    assert "s + i = 1000" in result.verification and "replace" not in result.verification


def test_the_check_alone_mends_an_adjoint_that_ignores_the_total(monkeypatch):
    def no_totals(model_map):
        totals = conserved_totals(model_map)
        return replace(totals, weights=totals.weights[:0], pivots=totals.pivots[:0])

    conserved_totals = adjoint.conserved_totals
    right = analysis.sensitivity(epidemic(), "i").table
    monkeypatch.setattr(adjoint, "conserved_totals", no_totals)
    assert analysis.sensitivity(epidemic(), "i").table.to_numpy() == approx(right.to_numpy(), 1e-5)


def test_a_first_death_drains_a_closed_population():
    with pytest.warns(es.EcosimWarning, match='undefined for "custom.death"'):
        slopes = analysis.sensitivity(epidemic(death=0.0), "i").table.derivative
    assert not np.isfinite(slopes["custom.death"])
    assert slopes["s.initial"] == approx(infected_share(0.5))


def test_a_total_whose_weights_are_a_parameter():
    def update(self, nutrient, algae):
        growth = 0.5 * nutrient * algae / (10 + nutrient) - 0.1 * algae
        return nutrient - growth / self.gain, algae + growth

    model = custom(update, {"nutrient": 10, "algae": 1}, gain=2.0)
    # The algae draw the nutrient down to 2.5, and so reach 1 + gain (10 - 2.5).
    assert analysis.sensitivity(model, "algae").table.derivative.tolist() == approx([7.5, 2, 1])


def test_neutral_competitors_keep_their_ratio():
    def update(self, a, b):
        factor = 2 / (1 + (a + b) / self.capacity)
        return factor * a, factor * b

    result = analysis.sensitivity(custom(update, {"a": 10, "b": 30}, capacity=100.0), "a")
    assert result.table.derivative.tolist() == approx([0.25, 1.875, -0.625], rel=1e-5)
    assert result.verification.endswith("a random direction confirms it.")


@pytest.mark.slow
def test_the_final_size_of_an_epidemic_on_a_landscape():
    model = es.catalog.epidemic(landscape=es.Lattice((2,)), dispersal=0.2)
    contact = model.parameters["epidemic.transmission"]
    up, down = (
        model.with_parameters({"transmission": contact * factor}).run(1000).susceptible.iloc[-1]
        for factor in (1 + 1e-6, 1 - 1e-6)
    )
    result = analysis.sensitivity(model, "susceptible")
    assert result.value == approx(up, rel=1e-4)
    slope = (up - down) / (2e-6 * contact)
    assert result.table.derivative["epidemic.transmission"] == approx(slope, rel=1e-5)


def test_a_model_without_parameters():
    assert analysis.sensitivity(custom(lambda self, n: 0.5 * n + 1, {"n": 1}), "n").table.empty


def test_an_undecided_steady_state_is_not_called_unstable():
    model = es.catalog.lotka_volterra()
    with pytest.warns(es.EcosimWarning, match="do not decide") as caught:
        analysis.sensitivity(model, "prey")
    assert codes(caught) == ["not_settled"]
