"""A wavelength is right within 3%, or else it comes with a warning."""

import warnings

import numpy as np
import pytest
from known_waves import known_map

import ecosim as es

ROWS, COLUMNS = np.indices((40, 60))


def wavelength(values, boundary="reflecting"):
    lattice = es.Lattice(values.shape, boundary=boundary)
    return es.analysis.wavelength(es.catalog.ricker(initial=3 + values, landscape=lattice))


def wave(down, across):
    return np.cos(2 * np.pi * (down * ROWS / 40 + across * COLUMNS / 60) + 0.1)


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 80), marks=pytest.mark.slow)])
def test_generated_maps_are_right_or_warned_of(seeds):
    needless_warnings = 0
    for known in map(known_map, seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            is_right = known.measured() == pytest.approx(known.wavelength, rel=0.03)
        assert is_right or caught, known.description
        needless_warnings += is_right and bool(caught)
    assert needless_warnings <= len(seeds) / 4


def test_rings_between_edges():
    rings = np.cos(2 * np.pi * np.hypot(ROWS - 20, COLUMNS - 30) / 11)
    assert wavelength(rings) == pytest.approx(11, rel=0.01)


@pytest.mark.parametrize(
    ("values", "length"),
    [(1.0 * (wave(0, 7) > 0), 60 / 7), (wave(0, 4) + 0.6 * wave(0, 5), 15), (wave(1, 0), 40)],
)
def test_whole_waves_on_a_torus_are_exact(values, length):
    assert wavelength(values, "periodic") == pytest.approx(length, rel=1e-12)


def test_two_near_lengths_are_not_blended():
    assert wavelength(wave(0, 6) + 0.7 * wave(0, 4.9)) == pytest.approx(10, rel=0.01)


def test_waves_that_shorten_across_the_map_get_their_range():
    with pytest.warns(es.EcosimWarning, match=r"parts of it give from \d"):
        wavelength(np.cos(2 * np.pi * (COLUMNS / 12 + COLUMNS**2 / 2000)))
