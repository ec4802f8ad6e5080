"""Spatial analyses of models with catches, traits, seasons, holes and slow rates."""

import numpy as np
import pytest
from known_waves import known_map
from pytest import approx

import ecosim as es
from ecosim import analysis, catalog

UNEVEN = np.random.default_rng(0).uniform(0.5, 1.5, (4, 4))
SQUARE = es.Lattice((4, 4))


class Turn(es.PatchRule):
    """Turns (log x, log y) about the origin, so each patch keeps its phase."""

    angle: float = 0.5

    def update(self, x, y):
        u = np.log(x)
        v = np.log(y)
        cosine = np.cos(self.angle)
        sine = np.sin(self.angle)
        return np.exp(u * cosine - v * sine), np.exp(u * sine + v * cosine)


def turning(logs, angle=0.5, **options):
    return es.Ecosystem(
        populations=[es.Population("x", np.exp(logs.real)), es.Population("y", np.exp(logs.imag))],
        rules=[Turn("x", "y", angle=angle)],
        landscape=es.Lattice(logs.shape, **options),
    )


def short_pattern(model):
    return analysis.pattern(model, steps=100, transient=100)


@pytest.mark.parametrize(("swing", "period"), [(1e-5, 12), (0.1, 2.4)])
def test_a_faint_or_fast_spiral_gets_a_warning(swing, period):
    rows, columns = np.indices((8, 8)) - 3.5
    model = turning(swing * (columns + 1j * rows), 2 * np.pi / period)
    with pytest.warns(es.EcosimWarning, match="0 cores, but 1"):
        analysis.spiral_cores(model)


def test_a_spiral_may_turn_about_a_hole_beside_the_edge():
    rows, columns = np.indices((8, 8))
    logs = (columns - 4 + 1j * (rows - 1)) / 5
    cores = analysis.spiral_cores(turning(logs, habitat=logs != 0))
    assert cores[["row", "column", "charge"]].values.tolist() == [[0.5, 3.5, 1]]


def test_a_spiral_may_turn_about_a_hole_across_joined_edges():
    rows, columns = np.sin(2 * np.pi * np.indices((10, 10)) / 10)
    logs = columns + 1j * rows
    cores = analysis.spiral_cores(turning(logs, boundary="periodic", habitat=abs(logs) > 0.1))
    assert sorted(cores["charge"]) == [-1, -1, 1, 1]


def test_the_synchrony_of_a_short_transient_gets_a_warning():
    model = catalog.ricker(1, initial=UNEVEN / 9, landscape=SQUARE, dispersal=0.1)
    with pytest.warns(es.EcosimWarning, match="the patches rest"):
        analysis.synchrony(model, steps=50)


def test_spots_in_a_narrow_strip_get_a_warning():
    with pytest.warns(es.EcosimWarning, match="only the length along it"):
        known_map(10703).measured()


def test_a_catch_does_not_speak_for_the_model():
    model = es.Ecosystem(
        populations=[es.Population("fish", 0.5), es.Population("catch", 0)],
        rules=[
            es.Ricker("fish", rate=1, capacity=1),
            es.Harvest("fish", fraction=0.01, catch="catch"),
        ],
        landscape=SQUARE,
        refuges=[es.Refuge("reserve", np.s_[:2, :], {"fraction": 0})],
    )
    found = short_pattern(model)
    assert (found.kind, found.population) == ("uniform", "fish")


def test_a_pattern_names_what_it_does_not_read():
    model = es.Ecosystem(
        populations=[
            es.Population("host", 1),
            es.Population("enemy", 1, extinction_threshold=0.01),
            es.Population("trait", UNEVEN - 1, negative="allow"),
        ],
        rules=[es.Ricker("host", rate=1, capacity=1), es.Exponential("enemy", factor=0.5)],
        landscape=SQUARE,
    )
    reason = short_pattern(model).reason
    assert '"enemy" is 0 everywhere' in reason
    assert '"trait" has negative values' in reason


def test_a_map_that_underflow_empties_says_so():
    assert "underflow" in short_pattern(catalog.ricker(30, initial=UNEVEN, landscape=SQUARE)).reason


def test_a_pattern_with_seasons_checks_its_steps():
    rule = es.Verhulst("n", rate=es.Seasonal([2, 2.5]), capacity=1, step_size=1, substeps=1)
    model = es.Ecosystem(populations=[es.Population("n", 0.2)], rules=[rule], landscape=SQUARE)
    with pytest.warns(es.EcosimWarning, match="too coarse"):
        short_pattern(model)


@pytest.mark.slow
@pytest.mark.parametrize("landscape", [None, SQUARE])
def test_an_exponent_is_over_whole_years(landscape):
    rates = np.repeat([0.3, 0.1], [180, 185])
    model = catalog.ricker(es.Seasonal(rates.tolist()), landscape=landscape)
    assert analysis.lyapunov(model) == approx([np.log(1 - rates).mean()], rel=1e-3)


def test_a_run_that_is_too_short_for_a_landscape_gets_a_warning():
    model = catalog.ricker(0.005, initial=1e-6 * UNEVEN, landscape=SQUARE, dispersal=0.1)
    with pytest.warns(es.EcosimWarning, match="too short"):
        analysis.lyapunov(model)


def test_the_synchrony_of_less_than_a_cycle_gets_a_warning():
    model = turning(np.exp(1j * np.array([[0.5, 2.0]])), 2 * np.pi / 2000)
    with pytest.warns(es.EcosimWarning, match="only a trend"):
        analysis.synchrony(model)
