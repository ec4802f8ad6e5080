import numpy as np
from pytest import approx
from support import refused

import ecosim as es


def test_a_cobweb_draws_the_iterates_and_the_orbit():
    ax = es.plot.cobweb(es.catalog.logistic(3.2), 2, iterates=(1, 2))
    _, once, twice, orbit, *_ = ax.lines
    x = once.get_xdata()
    assert once.get_ydata() == approx(3.2 * x * (1 - x))
    assert twice.get_ydata() == approx(3.2 * once.get_ydata() * (1 - once.get_ydata()))
    assert orbit.get_xydata()[:3] == approx(np.array([[0.1, 0.1], [0.1, 0.288], [0.288, 0.288]]))
    with refused("1 variable", "host, parasitoid"):
        es.plot.cobweb(es.catalog.beddington())


def test_nullclines_lie_where_a_population_is_steady():
    ax = es.plot.phase_plane(es.catalog.competition(1.2, 2.5))
    u, v = ax.collections[0].get_paths()[0].vertices.T
    assert u + 2.5 * v == approx(1 / 6, abs=1e-3)
    assert {"stable", "unstable"} <= {each.get_text() for each in ax.get_legend().texts}


def test_eigenvalues_against_the_unit_circle():
    ax = es.plot.eigenvalues(es.catalog.delayed_ricker(1))
    assert ax.patches[0].radius == 1
    assert np.hypot(*ax.lines[-1].get_xydata().T) == approx([1, 1])
