"""Steady states of landscapes, against dense NumPy and closed forms."""

import pickle

import numpy as np
import pytest
from dense_landscapes import growth_when_rare
from pytest import approx
from support import command, refused, source_in_a_sink

import ecosim as es
from ecosim import analysis


@pytest.mark.parametrize("start", [1e-6, 10, 1e4])
def test_a_source_in_a_sink(engine, start):
    state = analysis.steady_state(source_in_a_sink(start, engine=engine))
    assert (state.totals["n"], state.density("n")[1, 2]) == approx((640.631354, 79.307453))
    assert state.stable and state.spectral_radius == approx(0.739771, abs=1e-6)
    assert state.model.run(3).n.to_numpy() == approx(640.631354)


def test_the_eigenvalues_and_their_shapes():
    state = analysis.steady_state(source_in_a_sink())
    matrix = growth_when_rare(2) / (1 + 0.01 * state.density("n").ravel()) ** 2
    assert state.eigenvalues == approx(sorted(np.linalg.eigvals(matrix), reverse=True)[:6])
    shape = pickle.loads(pickle.dumps(state)).eigenvector("n", 2).ravel()
    assert matrix @ shape == approx(state.eigenvalues[2].real * shape, abs=1e-9)


def test_an_unstable_state_of_a_large_lattice():
    model = es.catalog.nicholson_bailey(landscape=es.Lattice((40, 40)), dispersal=(0.2, 0.5))
    state = analysis.steady_state(model, count=2)
    assert state.density("parasitoid") == approx(np.log(2) / 0.068) and state.stable is False
    assert state.spectral_radius == approx(np.sqrt(2 * np.log(2)))


@pytest.mark.parametrize(("start", "level"), [(0.05, 0), (0.22, 0.2), (0.9, 1)])
def test_the_nearest_of_several_states(start, level):
    model = es.catalog.allee(initial=start, landscape=es.Lattice((4, 4)), dispersal=0.2)
    assert analysis.steady_state(model).density("n") == approx(level)


def test_every_fragment_that_is_occupied_fills_up():
    habitat = np.arange(9) % 3 < 2
    start = {(0,): 1e-9, (3,): 50}
    model = es.catalog.beverton_holt(
        1.05, 7, initial={"n": start}, landscape=es.Lattice((9,), habitat=habitat), dispersal=0.3
    )
    assert analysis.steady_state(model).density("n") == approx([7, 7, 0, 7, 7, 0, 0, 0, 0])


def test_no_steady_state():
    with pytest.raises(es.SimulationError, match="did not converge"):
        analysis.steady_state(es.catalog.affine(1, 1, landscape=es.Lattice((3,))))


def test_the_pictures():
    model = source_in_a_sink()
    shown = es.plot.eigenvector(state := analysis.steady_state(model), index=1).images[0]
    assert shown.get_array().data == approx(state.eigenvector("n", 1))
    assert es.plot.contributions(analysis.invasion_rate(model, "n")).images[
        0
    ].get_array().sum() == approx(1)
    line = es.catalog.ricker(landscape=es.Lattice((7,)), dispersal=0.2)
    with refused("frames_every"):
        es.plot.space_time(line)
    line.run(4, frames_every=1)
    assert es.plot.space_time(line).collections[0].get_array().shape == (5, 7)
    with refused("es.analysis.sensitivity returns"):
        es.plot.sensitivity(state, "factor")


@pytest.mark.slow
def test_the_command(capsys):
    assert command("analyze", "refuge-lattice", "--set", "size=9", "--set", "layout=none") == 0
    output = capsys.readouterr().out
    assert "spectral radius is 1.17741" in output and "growth factor of host is 2 " in output
