import mesa
import numpy as np
import pytest
from pattern_set import TORUS, turing
from pytest import approx
from scipy import ndimage
from support import refused, single

import ecosim as es
from ecosim import analysis, catalog
from ecosim.dynamics.tangent_linear import TangentLinearModel


def test_wavenumbers_follow_the_dispersion_relation():
    landscape = es.Lattice((8, 12), boundary="periodic")
    model = catalog.beddington(1.2, 6.41, landscape=landscape, dispersal=(0.1, 0.9))
    lone = analysis.isolate(model)
    local = analysis.jacobian(lone, analysis.equilibria(lone).iloc[-1]).to_numpy()
    table = analysis.wavenumbers(model)
    assert len(table) == 5 * 7
    for row in table.itertuples():
        loss = 1 - (np.cos(row.row_wavenumber) + np.cos(row.column_wavenumber)) / 2
        matrix = local @ np.diag([1 - 0.1 * loss, 1 - 0.9 * loss])
        assert row.growth_rate == approx(abs(np.linalg.eigvals(matrix)).max())


def test_a_wave_that_is_said_to_grow_does():
    start = np.random.default_rng(0).uniform(0.999, 1.001, (8, 8))
    rules = es.Taxis("n", "n", fraction=0.5, strength=6), es.Ricker("n", rate=0.1)
    model = single(*rules, initial=start, landscape=es.Lattice((8, 8), boundary="periodic"))
    table = analysis.wavenumbers(model)
    assert table.growth_rate[0] == approx(0.9) and table.growth_rate.max() > 1.1
    model.run(60)
    assert np.ptp(model.density("n")) > 1


def test_agents_are_left_out_only_when_asked():
    model = catalog.ricker(1.5, 40, landscape=es.Lattice((2, 2)))
    type("Bird", (mesa.Agent,), {})(model)
    model.set_density("n", 7)
    with refused("Bird", "without_agents=True"):
        analysis.isolate(model)
    lone = analysis.isolate(model, without_agents=True)
    assert lone.density("n") == 7 and analysis.equilibria(lone).n.tolist() == approx([0, 40])


def test_the_multiplier_tells_a_turing_instability_from_a_flip():
    waves = analysis.wavenumbers(turing(0.15, 3), at={"n": 5, "p": 10})
    fastest = waves.loc[waves["growth_rate"].idxmax()]
    # Without movement the Jacobian is [[1.1, -0.15], [0.3, 0.88]], whose multipliers are complex.
    assert waves["multiplier"][0] == pytest.approx(0.99 + 1j * (1.013 - 0.99**2) ** 0.5)
    assert fastest["multiplier"].imag == 0 and fastest["multiplier"].real > 1

    waves = analysis.wavenumbers(es.catalog.ricker(2.2, landscape=TORUS, dispersal=0.1))
    mixing = 0.9 + 0.05 * (np.cos(waves["row_wavenumber"]) + np.cos(waves["column_wavenumber"]))
    np.testing.assert_allclose(waves["multiplier"], -1.2 * mixing)


def couples(male_survival):
    class Monogamy(es.PatchRule):
        def update(self, female, male):
            born = 0.6 * np.minimum(female, male) / (1 + female / 100)
            return 0.7 * female + born, male_survival * male + born

    return es.Ecosystem(
        landscape=es.Lattice((8,), boundary="periodic"),
        populations=[es.Population("female", 5), es.Population("male", 3)],
        rules=[Monogamy("female", "male"), es.Dispersal("female", fraction=0.5)],
    )


def test_absent_sexes_are_taken_at_their_own_ratio():
    waves = analysis.wavenumbers(couples(0.2), at=[0, 0])
    assert waves["growth_rate"].max() == approx(0.8) and "0.8" in waves.attrs["verification"]


def test_a_kink_at_the_equilibrium_is_pointed_out():
    with pytest.warns(es.EcosimWarning, match="kink"):
        analysis.wavenumbers(couples(0.7), at=[100, 100])


def test_plain_steps_alone_catch_wrong_slopes(monkeypatch):
    model = catalog.ricker(1.5, 10, landscape=es.Lattice((8,)), dispersal=0.2)
    right = analysis.wavenumbers(model, at=10)
    jvp = TangentLinearModel.jvp
    monkeypatch.setattr(TangentLinearModel, "jvp", lambda *given: 2 * jvp(*given))
    np.testing.assert_allclose(analysis.wavenumbers(model, at=10).multiplier, right.multiplier)
    with pytest.warns(es.EcosimWarning, match="absent populations grow"):
        analysis.wavenumbers(model, at=0)


def test_two_patches_have_two_waves():
    model = catalog.ricker(2.2, landscape=es.Lattice((2,)), dispersal=0.9)
    # Half of the leavers meet the edge and stay.
    mixing = np.linalg.eigvalsh([[0.55, 0.45], [0.45, 0.55]])[::-1]
    np.testing.assert_allclose(analysis.wavenumbers(model, at=1).multiplier, -1.2 * mixing)


def test_a_long_line_has_its_own_waves():
    line = es.Lattice((1000,), boundary="periodic")
    waves = analysis.wavenumbers(catalog.ricker(1.5, landscape=line, dispersal=0.2), at=1)
    assert waves["wavelength"][1] == approx(1000)


def pooled(formula, boundary="reflecting"):
    class Pooled(es.PatchRule):
        def update(self, n):
            return formula(n)

    return single(Pooled("n"), initial=1, landscape=es.Lattice((6,), boundary=boundary))


def test_a_rule_may_pool_the_patches():
    larvae = pooled(lambda n: (n + n.mean()) / 2 * np.exp(2.2 * (1 - n)))
    assert analysis.wavenumbers(larvae).multiplier.tolist() == approx([-1.2] + 5 * [-1.7])

    def shared_food(n):
        return n * np.exp(1.5 * (1 - n.sum() / 6))

    waves = analysis.wavenumbers(pooled(shared_food, "periodic"), at=1)
    assert waves.multiplier.tolist() == approx([-0.5, 1, 1, 1])
    with refused("periodic lattice"):
        analysis.wavenumbers(pooled(shared_food), at=1)


def test_a_rule_that_reads_the_size_keeps_it():
    def diffusion(n):
        width = 3 / n.size
        return n + 0.1 * n * (1 - n) + 0.05 * (np.roll(n, 1) + np.roll(n, -1) - 2 * n) / width**2

    waves = analysis.wavenumbers(pooled(diffusion))
    assert waves.multiplier.tolist() == approx(0.9 - 0.4 * (1 - np.cos(np.arange(4) * np.pi / 3)))
    assert "size of the lattice" in waves.attrs["verification"]


def competing_neighbors(side):
    class Neighbors(es.PatchRule):
        def update(self, n):
            return n * np.exp(0.8 * (1 - ndimage.convolve(n, np.ones((3, 3)) / 9, mode="wrap")))

    return es.Ecosystem(
        landscape=es.Lattice((side, side), boundary="periodic"),
        populations=[es.Population("n", np.random.default_rng(0).uniform(0.9, 1.1, (side, side)))],
        rules=[Neighbors("n"), es.Dispersal("n", fraction=0.5)],
    )


def test_a_convolution_of_the_plane_needs_its_equilibrium():
    model = competing_neighbors(6)
    with refused("at="):
        analysis.wavenumbers(model)
    table = analysis.wavenumbers(model, at=1)
    rows, columns = np.cos(table[["row_wavenumber", "column_wavenumber"]].to_numpy().T)
    growth = 1 - 0.8 * (1 + 2 * rows) * (1 + 2 * columns) / 9
    assert table["growth_rate"].to_numpy() == approx(abs(growth * (2 + rows + columns) / 4))


def test_a_convolution_gets_its_pattern_without_numerical_slopes():
    # All its waves fade, and its lattice is too large for a matrix of slopes.
    assert analysis.pattern(competing_neighbors(32), steps=100, transient=300).kind == "uniform"
