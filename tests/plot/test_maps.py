import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm
from support import refused, single

import ecosim as es


def test_the_first_cell_is_drawn_top_left():
    model = single(initial=[[1, 2, 3], [4, 5, 6]], landscape=es.Lattice((2, 3)))
    ax = es.plot.density(model)
    ax.figure.canvas.draw()
    pixels, (image,) = np.asarray(ax.figure.canvas.buffer_rgba()), ax.images
    x, y = ax.transAxes.transform((0.1, 0.9))
    assert tuple(pixels[-int(y), int(x)]) == image.to_rgba(1.0, bytes=True)
    assert isinstance(image.norm, LogNorm)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("column", "row")


def test_refuges_are_outlined_side_by_side():
    ax = es.plot.density(es.catalog.refuge_lattice(layout="center"))
    sides = np.array(ax.collections[0].get_segments())
    assert len(sides) == 20
    assert (sides.min(axis=(0, 1)).tolist(), sides.max(axis=(0, 1)).tolist()) == (
        [21.5, 21.5],
        [27.5, 25.5],
    )


@pytest.mark.parametrize("density", [0, 5e-324, 1, 1e306])
def test_extreme_maps_can_be_drawn(density):
    ax = es.plot.density(single(initial=density, landscape=es.Lattice((2, 2))))
    ax.figure.canvas.draw()
    assert not np.ma.is_masked(ax.images[0].norm(ax.images[0].get_array()))


def test_earlier_frames():
    model = single(es.Exponential("n", factor=2), landscape=es.Lattice((2, 2)))
    model.run(4, frames_every=2)
    assert es.plot.density(model, step=2).images[0].get_array().max() == 4
    with refused("No frame", "step 3"):
        es.plot.density(model, step=3)


def test_names_are_drawn_as_text():
    name = r"_cost $\nonsense$"
    ax = es.plot.series(es.Ecosystem(populations=[es.Population(name, 1)], rules=[]))
    ax.figure.canvas.draw()
    assert [each.get_text().replace(r"\$", "$") for each in ax.get_legend().texts] == [name]


def test_uneven_values_get_equal_cells_with_their_labels():
    table = pd.DataFrame([(a, b, 1.0 * a) for a in (0, 5, 100) for b in "xy"], columns=list("abc"))
    ax = es.plot.regions(table, "c")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "5", "100"]
    assert ax.get_xlim() == (-0.5, 2.5)
