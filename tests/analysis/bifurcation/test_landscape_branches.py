"""Branches of landscapes, against dense NumPy and closed forms."""

import numpy as np
import pytest
from dense_landscapes import growth_when_rare, moves
from pytest import approx
from scipy import optimize
from support import single, source_in_a_sink

import ecosim as es
from ecosim import analysis


def test_the_critical_growth_of_an_island():
    shore = es.Lattice((10, 10), boundary="absorbing")
    model = es.catalog.ricker(1, landscape=shore, dispersal=0.6)
    found = analysis.bifurcations(model, "rate", (0.001, 2.3))
    assert found.kind.tolist() == ["transcritical", "flip"]
    assert np.exp(found.value[0]) == approx(1.0249096, abs=1e-6)
    at_flip = analysis.steady_state(model.with_parameters({"rate": found.value[1]}))
    assert at_flip.eigenvalues[0] == approx(-1, abs=1e-5)


@pytest.mark.parametrize("own", [0.9, 2])
@pytest.mark.slow
def test_the_same_threshold_from_either_side(own):
    model = source_in_a_sink().with_parameters({"source.factor": own})
    table = analysis.branches(model, "source.factor", (0.8, 3))
    expected = optimize.brentq(lambda r: max(abs(np.linalg.eigvals(growth_when_rare(r)))) - 1, 1, 2)
    assert table.query("bifurcation != ''").value.tolist() == approx([expected], abs=1e-5)
    assert table.value.is_monotonic_increasing and (table.n.iloc[0], table.value.iloc[-1]) == (0, 3)
    assert table.n.iloc[-1] > 1000 and len(es.plot.branches(table).lines) >= 3


def test_a_fold():
    model = es.catalog.sterile_insects(sterile=0.1, landscape=es.Lattice((5,)), dispersal=0.3)
    found = analysis.bifurcations(model, "sterile", (0.1, 3))
    assert found.kind.tolist() == ["fold"] and found.value.item() == approx(2, abs=1e-4)


@pytest.mark.slow
def test_a_critical_distance():
    def build(distance):
        moving = es.Dispersal("n", fraction=1, kernel="gaussian", distance=distance, radius=30)
        return single(
            es.BevertonHolt("n", factor=1.5),
            moving,
            landscape=es.Lattice((12,), boundary="absorbing"),
        )

    distance = analysis.bifurcations(build(2), "distance", (1, 8)).value.item()
    assert analysis.invasion_rate(build(distance), "n").growth_factor == approx(1, abs=1e-5)


@pytest.mark.parametrize("own", [1.01, 2])
def test_each_fragment_has_its_threshold(own):
    line = es.Lattice((7,), boundary="absorbing", habitat=np.arange(7) != 5)
    model = es.catalog.beverton_holt(own, landscape=line, dispersal=0.3)
    found = analysis.bifurcations(model, "factor", (1.01, 2))
    assert found.kind.tolist() == ["transcritical"] * 2
    assert found.value.tolist() == approx([1 / (0.7 + 0.3 * np.cos(np.pi / 6)), 1 / 0.7], abs=1e-4)


@pytest.mark.parametrize("shape", [(5,), (8, 8)])
def test_a_uniform_landscape_passes_its_fold(shape):
    """Each patch has the equilibria of one: sterile = 4 n - 2 n², which are stable above n = 1."""
    model = es.catalog.sterile_insects(
        factor=5, capacity=2, sterile=0.1, landscape=es.Lattice(shape), dispersal=0.3
    )
    table = analysis.branches(model, "sterile", (0.1, 3))
    table["n"] /= np.prod(shape)
    (fold,) = table.query("bifurcation != ''").itertuples()
    assert (fold.bifurcation, fold.value, fold.n) == ("fold", approx(2, abs=1e-9), approx(1))

    alive = table.query("branch == @fold.branch and bifurcation == ''")
    assert alive.value.to_numpy() == approx(4 * alive.n - 2 * alive.n**2)
    assert alive.n.is_monotonic_decreasing and (alive.stable == (alive.n > 1)).all()
    assert alive.n.iloc[[0, -1]].tolist() == approx(1 + np.sqrt(0.95) * np.array([1, -1]))
    collapsed = table.query("branch != @fold.branch")
    assert (collapsed.n == 0).all() and collapsed.value.iloc[-1] == 3


class Budworm(es.PatchRule):
    capacity: float = 10.0
    rate: float = 0.55

    def update(self, n):
        return n * np.exp(self.rate * (1 - n / self.capacity) - n / (1 + n**2))


@pytest.mark.parametrize("start", [0.5, 9])
def test_hysteresis_is_one_branch_with_two_folds(start):
    """At a fold, rate = 2 n³ / (1 + n²)² and capacity = 2 n³ / (n² - 1)."""
    moving = es.Dispersal("n", fraction=0.3)
    model = single(Budworm("n"), moving, initial=start, landscape=es.Lattice((3, 3)))
    table = analysis.branches(model, "rate", (0.2, 0.8))
    assert table.branch.nunique() == 1 and table.n.is_monotonic_increasing
    folds = table.query("bifurcation == 'fold'")
    n = np.sort(np.roots([2, -10, 0, 10]))[1:]
    assert folds.n.tolist() == approx(9 * n, rel=1e-5)
    assert folds.value.tolist() == approx(2 * n**3 / (1 + n**2) ** 2, abs=1e-9)
    regular = table.query("bifurcation == ''")
    assert (regular.stable != regular.n.between(*folds.n)).all()
    assert analysis.bifurcations(model, "rate", (0.2, 0.8)).kind.tolist() == ["fold"] * 2


class MateLimited(es.PatchRule):
    harvest: float = 0.05
    capacity: float = 1.0

    def update(self, n):
        return (1 - self.harvest) * 3 * n**2 / (1 + n**2 / self.capacity)


@pytest.mark.slow
def test_the_fold_of_an_uneven_island_against_dense_numpy():
    capacity = np.random.default_rng(0).uniform(0.8, 1.2, (3, 4))
    model = single(
        MateLimited("n", capacity=capacity),
        es.Dispersal("n", fraction=0.6),
        initial=2,
        landscape=es.Lattice((3, 4), boundary="absorbing"),
    )
    table = analysis.branches(model, "harvest", (0, 0.5)).query("n > 0")
    movement = moves((3, 4), 0.6)
    k = capacity.ravel()

    def equations(unknowns, total):
        """With the total given, the harvest is an unknown, and the fold is no obstacle."""
        n = unknowns[:-1]
        image = (1 - unknowns[-1]) * movement @ (3 * n**2 / (1 + n**2 / k))
        return np.append(image - n, n.sum() - total)

    unknowns = np.append(np.full(12, 2.0), 0)
    for row in table.itertuples():
        unknowns = optimize.root(equations, unknowns, args=row.n, tol=1e-13).x
        n = unknowns[:-1]
        jacobian = (1 - row.value) * movement * (6 * n / (1 + n**2 / k) ** 2)
        assert row.value == approx(unknowns[-1], abs=1e-8)
        assert row.spectral_radius == approx(max(abs(np.linalg.eigvals(jacobian))), abs=1e-6)
    (fold,) = table.query("bifurcation == 'fold'").itertuples()
    assert fold.spectral_radius == approx(1, abs=1e-5) and fold.value == table.value.max()
    beyond = table.loc[fold.Index + 1 :]
    assert not beyond.stable.any() and beyond.value.iloc[-1] == 0


class Turing(es.PatchRule):
    """An activator n and an inhibitor m, symmetric around their equilibrium at 1."""

    gain: float = 0.3

    def update(self, n, m):
        return n + self.gain * (n - 1) - (n - 1) ** 3 - 0.8 * (m - 1), 1 + 0.5 * (n - 1)


def test_a_pattern_that_fades_at_a_pitchfork_is_no_fold():
    """The inhibitor m is averaged over both patches, so only a pattern escapes it."""
    model = es.Ecosystem(
        populations=[es.Population("n", [1.5, 0.5]), es.Population("m", 1)],
        rules=[Turing("n", "m"), es.Dispersal("m", fraction=0.5)],
        landscape=es.Lattice((2,), boundary="periodic"),
    )
    table = analysis.bifurcations(model, "gain", (-0.2, 0.35))
    assert table.kind.tolist() == ["pitchfork"]
    assert table.value.item() == approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_state_that_grows_without_limit_has_a_bifurcation_at_infinity():
    model = es.catalog.affine(0.5, 1, landscape=es.Lattice((3,)))
    table = analysis.bifurcations(model, "factor", (0, 1.5))
    assert table.kind.tolist() == ["infinity"] * 2 and table.n.tolist() == [np.inf, -np.inf]
    assert table.value.tolist() == approx([1, 1], abs=1e-6)
