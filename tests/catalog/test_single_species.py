import numpy as np
import pytest
from pytest import approx
from support import interior

from ecosim import analysis, catalog


def test_malthus():
    assert catalog.malthus(1.5, initial=4).run(9).n.tolist() == approx(4 * 1.5 ** np.arange(10))


@pytest.mark.parametrize("factor", [-1.5, -0.5, 0.5, 2])
def test_affine(factor):
    (point,) = analysis.equilibria(catalog.affine(factor, 3)).itertuples()
    assert (point.n, point.stable) == (approx(3 / (1 - factor)), abs(factor) < 1)
    assert point.oscillates == (factor < 0)


def test_logistic():
    two = analysis.cycles(catalog.logistic(3.05), 2)
    assert two.n.tolist() == approx([0.590164, 0.737705], abs=5e-7)
    assert two.stable.all()
    assert analysis.attractor(catalog.logistic(3.55)).period == 8
    assert analysis.lyapunov(catalog.logistic(4))[0] == approx(np.log(2), abs=1e-3)
    orbit = catalog.logistic(3.57, initial=0.1).run(4).n.tolist()
    assert orbit[1:] == approx([0.3213, 0.7785, 0.6156, 0.8448], abs=5e-5)


@pytest.mark.parametrize(
    ("build", "birth"), [(catalog.logistic, 1 + 8**0.5), (catalog.ricker, 3.10243992)]
)
def test_the_birth_of_the_3_cycles(build, birth):
    assert analysis.cycles(build(birth - 1e-6), 3).empty
    born = analysis.cycles(build(birth + 1e-6), 3)
    assert sorted(born.groupby("cycle").stable.first()) == [False, True]


def test_ricker():
    two = analysis.cycles(catalog.ricker(2.2), 2)
    assert two.n.tolist() == approx([0.497059, 1.502941], abs=5e-7)
    assert two.multipliers[0] == approx([0.215726], abs=5e-7)


def test_beverton_holt_samples_verhulst():
    exact = 7 / (1 + (7 / 0.1 - 1) * np.exp(-0.8 * np.arange(13)))
    assert catalog.beverton_holt(np.exp(0.8), 7).run(12).n.tolist() == approx(exact, rel=1e-12)
    assert catalog.verhulst(0.8, 7, substeps=50).run(12).n.tolist() == approx(exact, rel=1e-8)


def test_delayed_ricker():
    assert not interior(catalog.delayed_ricker(0.249)).oscillates
    assert interior(catalog.delayed_ricker(0.251)).oscillates
    assert interior(catalog.delayed_ricker(1)).eigenvalues[0] == approx(np.exp(1j * np.pi / 3))


@pytest.mark.parametrize("lag", [0, 1, 2, 5])
def test_a_longer_lag_is_less_stable(lag):
    border = 2 * np.cos(lag * np.pi / (2 * lag + 1))  # Levin and May (1976)
    assert interior(catalog.delayed_ricker(border - 1e-4, lag)).stable
    assert not interior(catalog.delayed_ricker(border + 1e-4, lag)).stable


def test_a_lag_reads_the_past_in_order(engine):
    series = catalog.delayed_ricker(1, 2, initial=3, past=[2, 1], engine=engine).run(4).n.to_numpy()
    assert np.log(series[1:] / series[:-1]) == approx([0, -1, -2, -2])


@pytest.mark.parametrize("rate", [0.1, 0.5, 1.9])
def test_trapezoid_logistic(rate):
    point = interior(catalog.trapezoid_logistic(rate))
    assert (point.n, *point.eigenvalues) == approx((1, (2 - rate) / (2 + rate)))


def test_the_first_steps_of_trapezoid_logistic():
    assert catalog.trapezoid_logistic(0.5).run(2).n.tolist() == approx(
        [0.1, 0.155295, 0.232731], abs=5e-7
    )


def test_sterile_insects():
    table = analysis.equilibria(catalog.sterile_insects(5, 2, 1))
    assert table.n.tolist() == approx([0, 0.292893, 1.707107], abs=5e-7)
    assert table.stable.tolist() == [True, False, True]
    assert analysis.equilibria(catalog.sterile_insects(5, 2, 2)).kind.tolist() == [
        "node",
        "semistable",
    ]


def test_allee():
    assert analysis.attractor(catalog.allee(initial=0.199)).kind == "extinct"
    assert analysis.attractor(catalog.allee(initial=0.201)).kind == "equilibrium"
