"""A wavelength comes without a warning only if the map repeats after it."""

import numpy as np
import pytest

import ecosim as es

ROWS, COLUMNS = np.indices((40, 40))
ISLAND = np.hypot(ROWS - 20, COLUMNS - 20) < 8


def wavelength(density, habitat=None):
    lattice = es.Lattice(density.shape, habitat=habitat)
    return es.analysis.wavelength(es.catalog.ricker(initial=density, landscape=lattice))


@pytest.mark.parametrize(
    ("density", "habitat"),
    [
        (1.0 + ROWS[:8], None),
        (ISLAND * (1.0 + COLUMNS), ISLAND),
        (np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 20) ** 2) / 8), None),
    ],
    ids=["gradient across a strip", "gradient on an island", "single spot"],
)
def test_what_does_not_repeat_gets_a_warning(density, habitat):
    with pytest.warns(es.EcosimWarning, match="does not repeat"):
        wavelength(density, habitat)


@pytest.mark.parametrize("length", [3, 5, 8])
def test_stripes_on_an_island_get_none(length):
    stripes = ISLAND * (2 + np.sin(2 * np.pi * COLUMNS / length))
    assert wavelength(stripes, ISLAND) == pytest.approx(length, rel=0.1)


@pytest.mark.parametrize("length", [9, 12, 20])
@pytest.mark.parametrize("shape", ["hedgerow", "valley", "diagonal", "fragments", "whole"])
def test_the_shape_of_the_habitat_does_not_bias_stripes(shape, length):
    rows, columns = np.mgrid[:60, :60]
    habitat, distance = {
        "hedgerow": (rows == 30, columns),
        "valley": (abs(rows - 30) < 4, columns),
        "diagonal": (abs(rows - columns) < 3, (rows + columns) / 2**0.5),
        "fragments": (np.random.default_rng(0).random(rows.shape) < 0.3, columns),
        "whole": (rows >= 0, 0.6 * rows + 0.8 * columns),
    }[shape]
    stripes = habitat * (2 + np.cos(2 * np.pi * distance / length))
    assert wavelength(stripes, habitat) == pytest.approx(length, rel=0.02)
