"""What the special points of a landscape's branches are called, against closed forms."""

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from scipy import optimize
from support import single

import ecosim as es
from ecosim import analysis
from ecosim.analysis.bifurcation import landscape_diagram


def in_a_row(*rules, initial=1, patches=3, fraction=0.2):
    moving = es.Dispersal("n", fraction=fraction)
    return single(*rules, moving, initial=initial, landscape=es.Lattice((patches,)))


class Supplied(es.PatchRule):
    survival: float = 0.5
    supply: float = 1.0

    def update(self, n):
        return np.maximum(self.survival * n + self.supply, 0)


@pytest.mark.parametrize(("survival", "own"), [(0.6, 0.0), (0.6, 1.0), (0.9995, 1.0)])
def test_a_release_from_zero_is_no_bifurcation(survival, own):
    model = in_a_row(Supplied("n", survival=survival, supply=0), es.Release("n", number=own))
    table = analysis.branches(model, "number", (0, 5))
    assert (table.bifurcation == "").all() and table.branch.nunique() == 1
    assert table.value.iloc[[0, -1]].tolist() == [0, 5]
    assert table.n.to_numpy() == approx(3 * table.value / (1 - survival))


@pytest.mark.parametrize(("survival", "own"), [(0.5, 1.0), (0.5, -0.5), (0.99995, 1.0)])
def test_a_population_that_vanishes_at_a_kink_has_no_bifurcation(survival, own):
    model = in_a_row(Supplied("n", survival=survival, supply=own))
    table = analysis.branches(model, "supply", (-1, 1.1))
    assert (table.bifurcation == "").all()
    assert table.n.to_numpy() == approx(3 * np.maximum(table.value, 0) / (1 - survival))


class Cutoff(es.PatchRule):
    capacity: float = 1.0

    def update(self, n):
        grown = n * np.exp(0.5 * (1 - n / self.capacity))
        return np.where(grown < 0.01, 0, grown)


def test_a_small_population_that_is_cut_off_is_a_border_collision():
    table = analysis.bifurcations(in_a_row(Cutoff("n")), "capacity", (0.001, 2))
    assert table.kind.tolist() == ["border_collision"]
    assert table.value.item() == approx(0.01, abs=1e-6)


def test_a_threshold_counts_although_another_eigenvalue_leads():
    model = es.Ecosystem(
        populations=[es.Population("n", 1), es.Population("m", 1)],
        rules=[es.Ricker("n", rate=2.3, capacity=1), es.Logistic("m", rate=2, name="other")],
        landscape=es.Lattice((3,)),
    )
    table = analysis.branches(model, "other.rate", (0.5, 2.5)).query("bifurcation != ''")
    assert table.bifurcation.tolist() == ["transcritical"]
    assert (table.value.item(), table.spectral_radius.item()) == approx((1, 1.3), abs=1e-5)


class Allee(es.PatchRule):
    """A patch alone has its equilibria where rate * quality = n + 1 / n, and folds at n = 1."""

    rate: float = 3.0
    quality: float = 1.0

    def update(self, n):
        return self.rate * self.quality * n**2 / (1 + n**2)


@pytest.mark.parametrize("unevenness", [0, 1e-7])
def test_a_subcritical_pitchfork_from_its_side_branch(unevenness):
    """The difference of two even patches grows by (1 - fraction) * 2 / (1 + n²)."""
    rule = Allee("n", quality=np.array([1, 1 + unevenness]))
    model = in_a_row(rule, initial=[2.6, 0.37], patches=2, fraction=0.01)
    table = analysis.bifurcations(model, "rate", (1.5, 4))
    # The start also leads to a state with one full patch, which keeps 99.5% of its young.
    assert (table.kind.iloc[-1], table.value.iloc[-1]) == ("fold", approx(2 / 0.995, abs=1e-5))
    table = table.iloc[:-1]
    n = np.sqrt(2 * 0.99 - 1)
    assert table.value.iloc[-1] == approx(n + 1 / n, abs=1e-8 + 50 * unevenness)
    if not unevenness:
        assert table.kind.tolist() == ["fold", "pitchfork"]
        assert (table.value[0], *table.n) == approx((2, 2, 2 * n), abs=1e-5)


class Outbreak(es.PatchRule):
    predation: float = 1.1

    def update(self, n):
        return n * np.exp(0.5 * (1 - n / 10) - self.predation * n / (1 + n**2))


def test_the_folds_of_mirror_images_are_listed_once():
    model = in_a_row(Outbreak("n"), initial=[6.8, 0.56], patches=2, fraction=0.02)
    table = analysis.bifurcations(model, "predation", (0.2, 2))
    assert table.kind.tolist() == ["pitchfork", "fold", "fold", "pitchfork"]

    def predation(n):
        return 0.5 * (1 - n / 10) * (1 + n**2) / n

    def growth_of_a_difference(n):
        return 0.98 * (1 - n / 20 - predation(n) * n * (1 - n**2) / (1 + n**2) ** 2) - 1

    expected = [optimize.brentq(growth_of_a_difference, *ends) for ends in ((1, 2), (2, 6))]
    assert table.value[[0, 3]].tolist() == approx(predation(np.array(expected)), abs=1e-7)


def test_the_folds_of_rotated_images_are_listed_once():
    model = single(
        Outbreak("n"),
        es.Dispersal("n", fraction=0.01),
        initial=[6.8, 0.56, 0.56],
        landscape=es.Lattice((3,), boundary="periodic"),
    )
    folds = analysis.bifurcations(model, "predation", (0.2, 2)).query("kind == 'fold'")
    assert len(folds) >= 4 and not folds[["value", "n"]].round(4).duplicated().any()


@pytest.mark.parametrize(("low", "own", "kinds"), [(2, 3, 1), (2, 2, 1), (2.00001, 3, 0)])
def test_a_fold_on_the_end_of_the_range(low, own, kinds):
    table = analysis.bifurcations(in_a_row(Allee("n", rate=own), initial=3), "rate", (low, 4))
    assert table[["kind", "value"]].to_numpy().tolist() == [["fold", 2]] * kinds


@pytest.fixture
def folding_one_by_one(monkeypatch):
    """Six patches, and limits that are small enough for them to matter."""
    monkeypatch.setattr(landscape_diagram, "_MOST_POINTS_ON_A_LEG", 60)
    quality = np.linspace(0.8, 1.3, 6)
    return in_a_row(Allee("n", quality=quality), initial=4, patches=6, fraction=0), 2 / quality


@pytest.mark.slow
def test_each_leg_has_its_own_points(folding_one_by_one):
    model, folds = folding_one_by_one
    table = analysis.branches(model, "rate", (1, 3))
    assert sorted(table.query("bifurcation == 'fold'").value) == approx(sorted(folds))
    assert table.query("stable == True").value.min() == 1


@pytest.mark.slow
def test_too_many_folds_are_passed_over_with_a_warning(folding_one_by_one, monkeypatch):
    monkeypatch.setattr(landscape_diagram, "_MOST_CLOSE_LEGS", 2)
    with pytest.warns(es.EcosimWarning, match="too many bifurcations"):
        table = analysis.branches(folding_one_by_one[0], "rate", (1, 3))
    assert table.query("stable == True").value.min() == 1


@pytest.mark.slow
def test_the_patches_of_a_one_way_river_share_one_threshold():
    """All but the last lose 30% downstream, and empty together where 0.7 exp(rate) = 1."""
    river = es.Network(nx.path_graph(9, create_using=nx.DiGraph))
    model = es.catalog.ricker(0.8, landscape=river, dispersal=0.3)
    table = analysis.bifurcations(model, "rate", (0.2, 1.2))
    assert table.kind.tolist() == ["transcritical"]
    assert table.value.item() == approx(-np.log(0.7), abs=1e-5)


@pytest.mark.slow
def test_a_parasitoid_that_leaves_the_top_of_a_river_has_no_fold():
    """A rare one grows by attack / 2, and 12.45% of it leave each patch but the last."""

    class Ratio(es.PatchRule):
        attack: float = 2.4

        def update(self, host, wasp):
            attacked = -np.expm1(-self.attack * wasp / (host + wasp) / 2)
            return host * (1 - attacked) * np.exp(0.78 * (1 - host / 100)), host * attacked

    moves = [es.Dispersal("host", fraction=0.257), es.Dispersal("wasp", fraction=0.1245)]
    model = es.Ecosystem(
        populations=[es.Population("host", 80), es.Population("wasp", 10)],
        rules=[Ratio("host", "wasp"), *moves],
        landscape=es.Network(nx.path_graph(8, create_using=nx.DiGraph)),
    )
    table = analysis.bifurcations(model, "attack", (1, 3.2))
    assert table.kind.tolist() == ["transcritical", "transcritical"]
    assert table.value.tolist() == approx([2, 2 / 0.8755], abs=1e-5)


class Hatching(es.PatchRule):
    day: float = 100.0

    def update(self, n):
        return (0.5 + np.exp(-(((self.day - 131) / 4) ** 2))) * n / (1 + n / 20)


@pytest.mark.slow
@pytest.mark.parametrize("day", [100.0, 299.0])
def test_both_ends_of_a_window_within_one_step(day):
    table = analysis.bifurcations(in_a_row(Hatching("n", day=day)), "day", (0, 365))
    half_width = 4 * np.sqrt(np.log(2))
    assert table["kind"].tolist() == ["transcritical"] * 2
    assert table["value"].tolist() == approx([131 - half_width, 131 + half_width], abs=1e-3)


class Calmed(es.PatchRule):
    day: float = 98.0

    def update(self, n):
        return n * np.exp((2.5 - np.exp(-(((self.day - 131) / 4) ** 2))) * (1 - n / 20))


@pytest.mark.slow
def test_a_stable_window_within_one_step():
    table = analysis.bifurcations(in_a_row(Calmed("n"), initial=5), "day", (0, 365))
    half_width = 4 * np.sqrt(np.log(2))
    assert table["kind"].tolist() == ["flip"] * 2
    assert table["value"].tolist() == approx([131 - half_width, 131 + half_width], abs=1e-3)


@pytest.mark.parametrize("initial", [50, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_a_quota_of_zero_is_no_bifurcation_of_an_empty_landscape(initial):
    rules = [es.BevertonHolt("n", factor=2, capacity=100), es.Harvest("n", quota=30)]
    table = analysis.bifurcations(in_a_row(*rules, initial=initial), "quota", (0, 50))
    assert table.kind.tolist() == ["fold"]
    assert table.value[0] == approx(100 * (np.sqrt(2) - 1) ** 2)


def test_a_release_of_zero_is_no_bifurcation_of_an_empty_landscape():
    rules = [es.BevertonHolt("n", factor=2, capacity=100), es.Release("n", number=0)]
    assert analysis.bifurcations(in_a_row(*rules, initial=0), "number", (0, 10)).empty


def test_the_low_state_that_a_smaller_release_would_keep_is_found():
    # It solves n = 2.5 n² / (1 + n²) + release, and folds where the right side has the slope 1.
    class Mating(es.PatchRule):
        def update(self, n):
            return 2.5 * n**2 / (1 + n**2)

    model = in_a_row(Mating("n"), es.Release("n", number=0.3), initial=0.01)
    table = analysis.bifurcations(model, "number", (0, 0.4))
    n = optimize.brentq(lambda n: 5 * n / (1 + n**2) ** 2 - 1, 0, 0.5)
    assert table.kind.tolist() == ["fold"]
    assert table.value[0] == approx(n - 2.5 * n**2 / (1 + n**2))


def in_separate_patches(rule, initial):
    return single(rule, initial=initial, landscape=es.Lattice((3,)))


class Saturating(es.PatchRule):
    factor: float = 0.5

    def update(self, n):
        return self.factor * n / (1 + n / 100)


@pytest.mark.parametrize("initial", [[10, 10, 10], [10, 0, 0]])
def test_a_population_that_does_not_move_fills_the_patches_of_its_start(initial):
    model = in_separate_patches(Saturating("n"), np.array(initial))
    table = analysis.branches(model, "factor", (0.5, 2))
    assert table[table.value == 2].n.tolist() == [approx(100 * np.count_nonzero(initial))]


class Selection(es.PatchRule):
    heterozygote: float = 0.9

    def update(self, n):
        shared = n * (1 - n) * self.heterozygote
        return (n**2 + shared) / (n**2 + 2 * shared + 0.8 * (1 - n) ** 2)


@pytest.mark.slow
def test_equal_patches_without_movement_make_no_pitchfork():
    model = in_separate_patches(Selection("n"), 0.5)
    table = analysis.bifurcations(model, "heterozygote", (0.85, 1.2))
    assert table[["kind", "value"]].values.tolist() == [["transcritical", approx(1)]]


class Habitat(es.PatchRule):
    warmth: float = 12.0

    def update(self, n):
        return np.minimum(2 * n, 5 * np.maximum(self.warmth - 10, 0))


def test_growth_that_jumps_over_one_is_no_transcritical_point():
    table = analysis.bifurcations(in_a_row(Habitat("n")), "warmth", (9, 13))
    assert table[["kind", "value"]].values.tolist() == [["border_collision", approx(10)]]


class LastIndividual(es.PatchRule):
    factor: float = 2.0

    def update(self, n):
        grown = self.factor * n / (1 + n / 100)
        return np.where(grown < 1, 0, grown)


@pytest.mark.slow
def test_a_low_cutoff_is_no_fold():
    table = analysis.bifurcations(in_a_row(LastIndividual("n"), initial=50), "factor", (0, 3))
    assert table.kind.tolist() == ["border_collision"]
    assert (table.value[0], table.n[0]) == approx((1.01, 3), rel=1e-4)
