import pytest
from pytest import approx

from ecosim import analysis, catalog


def test_fibonacci():
    assert catalog.fibonacci().run(7).pairs.tolist() == [1, 1, 2, 3, 5, 8, 13, 21]
    assert analysis.demography(catalog.fibonacci()).growth_rate == approx((1 + 5**0.5) / 2)


def test_beehive():
    fixed = catalog.beehive("fixed").run(130).workers
    assert fixed[[20, 21, 40]].tolist() == [5000, 6750, 40_000]
    assert fixed[59] < 80_000 and (fixed.loc[60:] == 80_000).all()
    proportional = catalog.beehive("proportional").run(80).workers
    assert proportional[[20, 25, 80]].tolist() == approx([6026.88, 14_822.60, 63_806.12], abs=0.005)


def test_annual_plants():
    series = catalog.annual_plants(2, 0.8, 0.6, 0.3).run(20)
    assert series.plants[[1, 2, 20]].tolist() == approx([960, 1075.2, 5934.377], abs=5e-4)
    assert series.loc[2, ["young_seeds", "old_seeds"]].tolist() == approx([1536, 512])
    assert analysis.demography(catalog.annual_plants()).growth_rate == approx(1.09968, abs=5e-6)
    declining = catalog.annual_plants(2, 0.8, 0.5, 0.25)
    assert analysis.demography(declining).growth_rate == approx(0.96569, abs=5e-6)
    assert declining.run(20).plants[20] == approx(424.565, abs=5e-4)


def test_seed_bank():
    rates = [
        analysis.demography(catalog.seed_bank(each)).growth_rate for each in (2, 8, 6.45923767)
    ]
    assert rates == approx([0.480540, 1.165860, 1], abs=5e-7)
    assert catalog.seed_bank(2).run(10).plants[10] == approx(0.8706, abs=5e-5)
    assert catalog.seed_bank(6.45923767).run(100).plants[100] == approx(1087.997, abs=5e-4)


def test_leslie():
    model = catalog.leslie([[0, 3], [0.5, 0.25]], initial=(4, 2))
    assert model.with_parameters({"matrix[0,1]": 1}).run(1).loc[1].tolist() == [2, 2.5]
    assert model.with_parameters({"matrix": [[1, 0], [0, 2]]}).run(1).loc[1].tolist() == [4, 4]
    assert model.run(1).loc[1].tolist() == [6, 2.5]


@pytest.mark.parametrize(("lifespan", "yearly"), [(4, 2695.5), (9, 1352.3)])
def test_short_lived_cicadas_emerge_every_year(lifespan, yearly):
    broods = catalog.cicadas(lifespan).run(4000).brood.tail(30)
    assert broods.tolist() == approx([yearly] * 30, abs=0.05)


@pytest.mark.parametrize("lifespan", [10, 13, 17])
def test_long_lived_cicadas_fall_into_step(lifespan):
    model = catalog.cicadas(4).with_parameters({"lifespan": lifespan})
    broods = model.run(4000).brood.tail(lifespan)
    assert sorted(broods) == approx([0] * (lifespan - 1) + [10_000], abs=1e-6)
    assert analysis.attractor(model).period == lifespan


@pytest.mark.parametrize("survival", [0.5, 1])
@pytest.mark.parametrize("plants", [catalog.annual_plants, catalog.seed_bank])
def test_plants_know_their_births(plants, survival):
    """Dividing the births by R₀ leaves a population that just replaces itself."""
    result = analysis.demography(plants(8, survival))
    assert not result.notes
    replacing = plants(8 / result.net_reproductive_rate, survival)
    assert analysis.demography(replacing).growth_rate == approx(1)
