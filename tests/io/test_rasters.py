import numpy as np
import pytest
import rasterio
from pytest import approx
from support import refused, single

import ecosim as es

GRID = (
    "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\nNODATA_value -9\n1 2 3\n4 5 6\n"
)


@pytest.fixture
def grid(tmp_path):
    def read(text=GRID, name="cover.asc", **options):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return es.read_raster(tmp_path / name, **options)

    return read


def test_one_is_top_left_when_read_plotted_seen_through_mesa_and_written(grid, tmp_path):
    cover = grid()
    model = single(initial=cover.values, landscape=cover.lattice())
    assert cover.values.tolist() == [[1, 2, 3], [4, 5, 6]]
    ax = es.plot.density(model, log=False)
    assert ax.images[0].get_array()[0, 0] == 1 and ax.yaxis_inverted()
    assert model.grid[0, 1].n == 1
    es.write_raster(tmp_path / "out.tif", model, like=cover)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert next(file.sample([(101, 219)])) == 1 and file.descriptions == ("n",)
        assert file.bounds == (100, 200, 130, 220)


def test_classes_become_habitat_refuges_and_parameters(grid, tmp_path):
    cover = grid(GRID.replace("5", "-9"))
    assert cover.lattice().habitat.tolist() == [[True] * 3, [True, False, True]]
    rule = es.Exponential("n", factor=cover.map({1: 2, 2: 3}, default=1))
    hedge = es.Refuge("hedge", cover.mask(3, 6), {"factor": 10})
    model = single(rule, landscape=cover.lattice([1, 2, 3, 4]), refuges=[hedge])
    assert model.run(1).iloc[-1].tolist() == [16, 10]
    es.write_raster(tmp_path / "out.tif", model, like=cover)
    back = es.read_raster(tmp_path / "out.tif", like=cover)
    assert back.values.tolist() == [[2, 3, 10], [1, None, None]]


def test_a_class_without_a_value_is_named_with_its_cell(grid):
    cover = grid()
    with refused("exponential.factor", "(0, 2)", "nan"):
        single(es.Exponential("n", factor=cover.map({1: 2, 2: 3})), landscape=cover.lattice())
    with refused("no cell of class 7", "1, 2, 3"):
        cover.mask(7)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("xllcorner 100", "xllcorner 105", "corner is at (105.0, 220.0)"),
        ("200\ncellsize 10", "180\ncellsize 20", "its cells"),
        ("ncols 3\nnrows 2", "ncols 6\nnrows 1", "shape is (1, 6)"),
    ],
)
def test_layers_that_do_not_line_up_are_refused_by_name(grid, old, new, cause):
    with refused("soil.asc", "cover.asc", cause):
        grid(GRID.replace(old, new), "soil.asc", like=grid())


def test_layers_in_other_coordinate_systems(grid, tmp_path):
    for name, code in (("cover", 3035), ("soil", 26912)):
        (tmp_path / f"{name}.prj").write_text(rasterio.CRS.from_epsg(code).to_wkt())
    with refused("soil.asc", "26912", "3035"):
        grid(name="soil.asc", like=grid())


@pytest.mark.parametrize(
    "text",
    [
        GRID.upper(),
        GRID.replace("\n", " \r\n\r\n"),
        GRID.encode("utf-8-sig"),
        GRID.encode("utf-16"),
    ],
)
def test_saved_forms_of_a_grid(grid, text):
    assert grid(text).values.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_decimals_keep_their_precision(grid):
    assert grid(GRID.replace("5", "0,1")).values[1, 1] == 0.1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GRID[:-3], ["5 values", "2 rows of 3"]),
        (GRID + "7 8 9\n", ["9 values"]),
        (GRID.replace("ncols 3\nnrows 2", "ncols 2\nnrows 3"), ["3 rows of 2"]),
        (GRID.replace("5", "NA"), ["row 8", '"na" is not a number']),
        (GRID.replace("cellsize 10\n", ""), ["cover.asc"]),
        ("x,y\n1,2\n", ["neither a GeoTIFF nor"]),
        (b"II*\0 cut short", ["Reading cover.asc failed"]),
    ],
)
def test_damaged_rasters(grid, text, words):
    with refused(*words):
        grid(text)


def test_corine(data):
    cover = es.read_raster(data / "Corine_2018_4km_France.asc")
    assert cover.shape == (277, 263) and np.ma.count_masked(cover.values) == 38_652
    for neighborhood, fragments in (("von_neumann", 963), ("moore", 559)):
        woods = es.Refuge("woods", cover.mask(4))
        (placed,) = single(landscape=cover.lattice(None, neighborhood), refuges=[woods]).refuges
        assert (placed.area, placed.fragments) == (8846, fragments)


def test_nlcd(data, tmp_path):
    cover = es.read_raster(data / "nlcd.tif")
    assert cover.shape == (1359, 1073) and cover.mask(4).sum() == 767_537
    assert cover.cell_size == approx((31.5303, 31.5247), abs=1e-4)
    es.write_raster(tmp_path / "forest.tif", cover.mask(4), like=cover)
    back = es.read_raster(tmp_path / "forest.tif")
    assert (back.transform, back.crs.to_epsg()) == (cover.transform, 26912)
    assert back.values.sum() == 767_537


def test_a_geotiff_is_not_written_under_another_ending(grid, tmp_path):
    with refused("must end in .tif"):
        es.write_raster(tmp_path / "out.asc", np.ones((2, 3)), like=grid())
