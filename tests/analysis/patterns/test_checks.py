"""What the last frames of a run, or a single statistic, would hide."""

import numpy as np
import pytest
from support import single

import ecosim as es
from ecosim import analysis

GRID = es.Lattice((6, 6))
CAPACITY = np.random.default_rng(0).uniform(20, 200, GRID.shape)
WEST = np.indices(GRID.shape)[1] < 3


def on_grid(*rules, initial=CAPACITY):
    return single(*rules, initial=initial, landscape=GRID, engine="numpy", rng=1)


def pattern_of(*rules, initial=CAPACITY):
    return analysis.pattern(on_grid(*rules, initial=initial), steps=500, transient=50)


def growth(capacity):
    return es.BevertonHolt("n", factor=3, capacity=capacity)


def test_a_map_at_rest_gets_no_remark():
    assert "But" not in pattern_of(growth(CAPACITY)).reason


def test_a_slow_decline_is_named():
    reason = pattern_of(es.Exponential("n", factor=1 - 1e-5)).reason
    assert f"a patch changes by {100 * (1 - (1 - 1e-5) ** 499):.3g}%" in reason


@pytest.mark.parametrize(
    ("rule", "kind", "remark"),
    [
        (growth(CAPACITY), "crystal", "a patch changes by 90%"),
        (growth(100), "uniform", "90% under another"),
        (es.Ricker("n", rate=2.2, capacity=CAPACITY), "periodic", "departs from this cycle"),
    ],
)
def test_a_fire_before_the_last_frames_is_named(rule, kind, remark):
    fire = es.Harvest("n", fraction=0.9, at_steps=150, where=WEST)
    result = pattern_of(rule, fire, initial=0.9 * CAPACITY)
    assert result.kind == kind
    assert remark in result.reason


def test_a_stock_that_is_released_again_is_not_extinct():
    release = es.Release("n", number=5, at_steps=range(100, 5000, 600))
    assert pattern_of(es.Exponential("n", factor=0), release).kind == "undetermined"


def test_an_eradication_in_the_last_frames_is_extinction():
    assert pattern_of(growth(100), es.Harvest("n", fraction=1, at_steps=540)).kind == "extinct"


def test_a_map_that_starts_at_an_unstable_equilibrium_says_so():
    assert "may be unstable" in pattern_of(es.Ricker("n", rate=2.05, capacity=CAPACITY)).reason


def test_a_tiny_start_is_not_divergent():
    assert pattern_of(es.Ricker("n", rate=0.1), initial=1e-25).kind == "uniform"


def test_a_cell_is_not_its_own_neighbor():
    ring = es.Lattice((1, 6), boundary="periodic")
    model = es.catalog.ricker(initial=[[1, 2, 1, 2, 1, 2]], landscape=ring)
    assert analysis.morans_i(model) == pytest.approx(-1)


def test_a_single_line_has_no_wavelength():
    line = 1.0 + (np.indices((48, 48))[1] == 9)
    with pytest.warns(es.EcosimWarning, match="by chance"):
        analysis.wavelength(es.catalog.ricker(initial=line, landscape=es.Lattice(line.shape)))


def test_independent_patches_have_neither_synchrony_nor_spirals():
    model = on_grid(growth(es.EnvironmentalNoise(100, 10, shared=False)), initial=10)
    with pytest.warns(es.EcosimWarning, match="transient"):
        analysis.synchrony(model)
    model.run(50)
    assert abs(analysis.synchrony(model)) < 0.05
    with pytest.warns(es.EcosimWarning, match="may be chance"):
        analysis.spiral_cores(model)


def test_growth_through_a_long_season_may_be_only_a_season():
    factor = es.Seasonal([1.2] * 600 + [1 / 1.2] * 600)
    assert "only a season" in pattern_of(es.Exponential("n", factor=factor)).reason


def test_a_gradient_is_not_taken_for_a_wave_in_silence():
    x = np.arange(120)
    model = es.catalog.ricker(initial=2 + x / 40, landscape=es.Lattice((120,)))
    with pytest.warns(es.EcosimWarning, match="does not repeat"):
        es.analysis.wavelength(model)
    bands = 2 + x / 40 + 0.5 * np.sin(2 * np.pi * x / 10)
    model = es.catalog.ricker(initial=bands, landscape=es.Lattice((120,)))
    assert es.analysis.wavelength(model) == pytest.approx(10)


def test_synchrony_warns_if_it_rests_on_steps_without_the_stage():
    class Univoltine(es.PatchRule):
        def update(self, adult, egg):
            return egg, adult * np.exp(3 * (1 - adult))

    years = [np.random.default_rng(0).uniform(0.2, 2, 6)]
    model = es.Ecosystem(
        landscape=es.Lattice((6,)),
        populations=[es.Population("adult", years[0]), es.Population("egg")],
        rules=[Univoltine("adult", "egg")],
    )
    for _ in range(20):
        years.append(years[-1] * np.exp(3 * (1 - years[-1])))
    among_years = np.corrcoef(np.log(years).T)[np.triu_indices(6, 1)].mean()
    with pytest.warns(es.EcosimWarning, match=f"but {among_years:.2g} without the steps"):
        analysis.synchrony(model, steps=40)
