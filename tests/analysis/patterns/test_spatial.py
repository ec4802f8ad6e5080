import math

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from support import refused, single

import ecosim as es
from ecosim import analysis, catalog


def showing(values, boundary="periodic", **options):
    return single(
        initial=values, landscape=es.Lattice(np.shape(values), boundary=boundary, **options)
    )


def test_morans_i():
    rows, columns = np.indices((6, 8))
    assert analysis.morans_i(showing((rows + columns) % 2)) == approx(-1)
    assert analysis.morans_i(showing(columns % 2)) == approx(0)
    assert analysis.morans_i(showing([[1, 2, 3, 4]], "reflecting")) == approx(1 / 3)
    assert math.isnan(analysis.morans_i(showing(np.zeros((3, 4)))))


def test_wavelength():
    rows, columns = np.indices((40, 60))
    assert analysis.wavelength(showing(2 + np.sin(2 * np.pi * columns / 12))) == approx(12)
    oblique = 2 + np.sin(2 * np.pi * (rows / 20 + columns / 15))
    assert analysis.wavelength(showing(oblique)) == approx(12)


class Clock(es.PatchRule):
    """Turns (log x, log y) about the origin, so each patch keeps its phase."""

    def update(self, x, y):
        u, v = np.log(x), np.log(y)
        return np.exp(u * np.cos(0.5) - v * np.sin(0.5)), np.exp(u * np.sin(0.5) + v * np.cos(0.5))


def clocks(phase):
    populations = [
        es.Population("x", np.exp(np.cos(phase))),
        es.Population("y", np.exp(np.sin(phase))),
    ]
    return es.Ecosystem(
        populations=populations, rules=[Clock("x", "y")], landscape=es.Lattice(phase.shape)
    )


def test_spiral_cores_are_found_where_they_were_put():
    rows, columns = np.indices((10, 15))
    phase = np.arctan2(rows - 2.5, columns - 3.5) - np.arctan2(rows - 6.5, columns - 11.5)
    cores = analysis.spiral_cores(clocks(phase))
    assert cores[["row", "column"]].to_numpy().tolist() == [[2.5, 3.5], [6.5, 11.5]]
    assert cores.charge.prod() == -1
    assert analysis.spiral_cores(clocks(0.7 * columns)).empty


def test_a_spiral_may_turn_about_a_cell_that_rests():
    rows, columns = np.indices((11, 11)) - 5
    populations = [es.Population("x", np.exp(columns / 5)), es.Population("y", np.exp(rows / 5))]
    model = es.Ecosystem(
        populations=populations, rules=[Clock("x", "y")], landscape=es.Lattice(rows.shape)
    )
    assert analysis.spiral_cores(model).values.tolist() == [[4.5, 4.5, 1, 50]]


def test_a_link_to_itself_does_not_make_a_patch_like_its_neighbors():
    network = es.Network(nx.Graph([(0, 0), (0, 1), (1, 1)]))
    assert analysis.morans_i(single(initial=[1, 2], landscape=network)) == approx(-1)


def test_synchrony():
    assert analysis.synchrony(clocks(np.zeros((2, 3)))) == approx(1)
    assert analysis.synchrony(clocks(np.array([[0, np.pi]]))) == approx(-1)
    assert analysis.synchrony(clocks(np.array([[0, 1.0]]))) == approx(np.cos(1), abs=0.01)


def test_spatial_measures_need_space():
    with refused("pattern needs a lattice"):
        analysis.pattern(catalog.ricker())
    with refused("morans_i needs a landscape"):
        analysis.morans_i(catalog.ricker())


def test_cores_on_the_seams_of_a_torus_are_found():
    class Turning(es.PatchRule):
        def update(self, a, b):
            cos, sin = np.cos(0.5), np.sin(0.5)
            return 5 + cos * (a - 5) - sin * (b - 5), 5 + sin * (a - 5) + cos * (b - 5)

    a, b = 5 + np.sin((np.indices((8, 8)) + 0.5) * np.pi / 4)
    model = es.Ecosystem(
        populations=[es.Population("a", a), es.Population("b", b)],
        rules=[Turning("a", "b")],
        landscape=es.Lattice((8, 8), boundary="periodic"),
    )
    cores = es.analysis.spiral_cores(model, steps=50)
    assert cores[["row", "column"]].values.tolist() == [
        [3.5, 3.5],
        [3.5, 7.5],
        [7.5, 3.5],
        [7.5, 7.5],
    ]


def test_half_waves_fit_between_edges():
    waves = 2 + np.cos(2 * np.pi * (np.arange(70) + 0.5) / 20)
    assert analysis.wavelength(showing(waves, "reflecting")) == approx(20)
    assert analysis.wavelength(showing(np.tile(waves, (9, 1)), "reflecting")) == approx(20)


def test_seasons_that_hide_a_spiral_get_a_warning():
    class Rotation(es.PatchRule):
        level: float = 1
        next_level: float = 1

        def update(self, u, v):
            x = np.log(u / self.level)
            y = np.log(v)
            return self.next_level * np.exp(0.8 * x - 0.6 * y), np.exp(0.6 * x + 0.8 * y)

    rows, columns = np.indices((6, 6))
    angle = np.arctan2(rows - 2.5, columns - 2.5)
    seasons = {"level": es.Seasonal([1, 10, 30, 5]), "next_level": es.Seasonal([10, 30, 5, 1])}
    model = es.Ecosystem(
        landscape=es.Lattice((6, 6)),
        populations=[
            es.Population("u", np.exp(np.cos(angle))),
            es.Population("v", np.exp(np.sin(angle))),
        ],
        rules=[Rotation("u", "v", **seasons)],
    )
    assert analysis.spiral_cores(model, "v")[["row", "column"]].values.tolist() == [[2.5, 2.5]]
    with pytest.warns(UserWarning, match="0 cores, but 1"):
        analysis.spiral_cores(model, "u")
