"""Maps that look like a pattern to one measure, though they are none or another."""

import numpy as np
import pytest
from support import single

import ecosim as es
from ecosim import analysis, catalog

ROWS, COLUMNS = np.indices((40, 60))


def map_of(densities):
    return catalog.ricker(initial=densities, landscape=es.Lattice(densities.shape))


@pytest.mark.parametrize("spacing", [7, 10, 13])
def test_narrow_spots_and_stripes_have_their_spacing_as_wavelength(spacing):
    stripes = COLUMNS % spacing == 3
    for layout in (stripes, stripes & (ROWS % spacing == 3)):
        assert analysis.wavelength(map_of(1.0 + 50 * layout)) == pytest.approx(spacing)


def test_a_random_map_has_no_clear_wave():
    with pytest.warns(es.EcosimWarning, match="by chance"):
        analysis.wavelength(map_of(np.random.default_rng(0).uniform(size=ROWS.shape)))


def test_patches_that_cycle_on_their_own_are_no_spirals():
    class DelayedLogistic(es.PatchRule):
        def update(self, n, before):
            return 2.1 * n * (1 - before), n

    starts = np.random.default_rng(0).uniform(0.2, 0.6, (2, 16, 16))
    model = es.Ecosystem(
        populations=[es.Population("n", starts[0]), es.Population("before", starts[1])],
        rules=[DelayedLogistic("n", "before")],
        landscape=es.Lattice((16, 16)),
    )
    assert analysis.pattern(model, 1000).kind == "undetermined"


def test_a_cline_that_dispersal_wears_down_may_not_last():
    start = 1.0 + (COLUMNS[:4, :16] < 8)
    model = single(es.Dispersal("n", fraction=0.02), initial=start, landscape=es.Lattice((4, 16)))
    assert "may not last" in analysis.pattern(model, 1000).reason


def mown_meadow(interval):
    capacity = np.random.default_rng(5).uniform(20, 200, (6, 6))
    return es.Ecosystem(
        landscape=es.Lattice(capacity.shape),
        populations=[es.Population("n", 10)],
        rules=[
            es.BevertonHolt("n", factor=3, capacity=capacity),
            es.Exponential("n", factor=es.Seasonal([0.1] + [1] * (interval - 1))),
        ],
    )


def test_a_map_that_rests_in_the_last_frames_has_the_period_of_its_whole_cycle():
    assert analysis.pattern(mown_meadow(25), steps=200, transient=100).period == 25


def test_a_seasonal_cycle_that_is_longer_than_the_frames_is_named():
    result = analysis.pattern(mown_meadow(150), steps=200, transient=80)
    assert result.period is None
    assert "100 steps of the 150" in result.reason
