"""Maps, tables and workbooks as other programs write them."""

import numpy as np
import pandas as pd
import pytest

import ecosim as es

HEAD = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\n"
CELLS = "0 1 2\n3 3 0\n"


@pytest.fixture
def grid(tmp_path):
    pytest.importorskip("rasterio")

    def read(text, projection=None):
        (tmp_path / "map.asc").write_text(text)
        if projection is not None:
            (tmp_path / "map.prj").write_text(projection)
        return es.read_raster(tmp_path / "map.asc")

    return read


@pytest.fixture
def tiff(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def read(values, height=-10, scale=1.0):
        place = rasterio.Affine(10, 0, 100, 0, height, 200)
        options = {"height": 2, "width": 2, "count": 1, "dtype": "int16", "transform": place}
        with rasterio.open(tmp_path / "map.tif", "w", driver="GTiff", **options) as file:
            file.write(np.array(values, "int16"), 1)
            file.scales = (scale,)
        return es.read_raster(tmp_path / "map.tif")

    return read


@pytest.fixture
def book(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(rows, *merged):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        for cells in merged:
            workbook.active.merge_cells(cells)
        workbook.save(tmp_path / "counts.xlsx")
        return tmp_path / "counts.xlsx"

    return write


@pytest.fixture
def text(tmp_path):
    def write(content):
        (tmp_path / "table.csv").write_text(content)
        return tmp_path / "table.csv"

    return write


def test_a_mask_is_habitat_and_not_a_list_of_classes(grid):
    cover = grid(HEAD + CELLS)
    assert cover.lattice(habitat=cover.mask(2, 3)).habitat.tolist() == [[0, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("line", "cell"), [("", "-9999"), ("NODATA_value -3.40282e+38\n", "-3.4028234663852886e+38")]
)
def test_cells_without_data(grid, line, cell):
    cover = grid(f"{HEAD}{line}{cell} 1 2\n3 3 0\n")
    assert cover.lattice().habitat.tolist() == [[0, 1, 1], [1, 1, 1]]


def test_old_and_empty_projection_files(grid):
    old = "Projection UTM\nZone 10\nDatum NAD83\nUnits METERS\nSpheroid GRS80\nParameters\n"
    assert grid(HEAD + CELLS, old).crs.to_epsg() == 26910
    assert not grid(HEAD + CELLS, "").crs


def test_an_origin_by_center_and_corner(grid):
    place = grid(HEAD.replace("xllcorner 100", "xllcenter 105") + CELLS).transform
    assert (place.c, place.f) == (100, 220)


def test_a_south_up_map_is_turned(tiff):
    cover = tiff([[1, 2], [3, 4]], height=10)
    assert cover.values.tolist() == [[3, 4], [1, 2]]
    assert (cover.transform.e, cover.transform.f) == (-10, 220)


def test_a_class_of_a_scaled_map(tiff):
    assert tiff([[1, 3], [3, 4]], scale=0.1).mask(0.3).tolist() == [[0, 1], [1, 0]]


def test_overviews_of_an_earlier_map_are_removed(grid, tmp_path):
    cover = grid(HEAD + CELLS)
    for suffix in ("ovr", "aux.xml"):
        (tmp_path / f"out.tif.{suffix}").write_text("old")
    es.write_raster(tmp_path / "out.tif", es.catalog.ricker(landscape=cover.lattice()), like=cover)
    assert [path.name for path in tmp_path.glob("out*")] == ["out.tif"]


def test_distances_on_the_globe():
    sites = pd.DataFrame(
        {"id": [*"abc"], "decimalLongitude": [20, 21, 20], "decimalLatitude": [60, 60, 60.5]}
    )

    def arrivals(**options):
        network = es.Network.from_table(sites, x="decimalLongitude", y="decimalLatitude", **options)
        model = es.Ecosystem(
            landscape=network,
            populations=[es.Population("n", {"a": 100})],
            rules=[es.Dispersal("n", fraction=1)],
        )
        model.step()
        return model.density("n")[1:]

    np.testing.assert_allclose(arrivals(distance=50, geographic=True), [50, 50], atol=0.01)
    with pytest.warns(UserWarning, match="geographic=True"):
        planar = arrivals(distance=0.5)
    np.testing.assert_allclose(planar, [100 / (1 + np.e), 100 / (1 + 1 / np.e)])


@pytest.mark.parametrize("cell", ["#DIV/0!", "=B2*2"])
def test_a_cell_without_a_value_is_named(book, cell):
    with pytest.raises(es.ConfigurationError, match=r"row 3.*is not a number") as caught:
        es.read_table(book([["year", "n"], [1, 5], [2, cell], [3, 7], [4, 8]]))
    assert cell in str(caught.value)


def test_merged_labels(book):
    rows = [["site", "n"], ["north", 1], [None, 2], ["south", 3], [None, 4]]
    table = es.read_table(book(rows, "A2:A3", "A4:A5"))
    assert table["site"].tolist() == ["north", "north", "south", "south"]


def test_an_old_workbook(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    with pytest.raises(es.ConfigurationError, match="save it as xlsx"):
        es.read_table(tmp_path / "old.xls")


def test_bad_columns_are_listed_together_and_the_rest_is_read(text):
    path = text("year,n,rain,wind\n1,5,2,3\n2,6,NA yet,4\n3,7,2,calm\n4,8,1,1\n")
    with pytest.warns(UserWarning, match='"rain".*NA yet.*"wind".*calm'):
        assert es.read_table(path)["n"].tolist() == [5, 6, 7, 8]


def test_a_table_of_behaviorspace(text):
    table = es.read_table(
        text(
            '"BehaviorSpace results (NetLogo 6.4.0)"\n"wolves.nlogo"\n"experiment"\n'
            '"03/04/2024 10:11:12:130 +0100"\n"min-pxcor","max-pxcor","min-pycor","max-pycor"\n'
            '"-25","25","-25","25"\n"[run number]","gain","[step]","count sheep"\n'
            '"1","0.5","0","100"\n"1","0.5","1","104"\n"1","0.5","2","109"\n'
        )
    )
    assert table["count sheep"].tolist() == [100, 104, 109]
    assert table["gain"].tolist() == [0.5] * 3


def test_units_above_the_names(text):
    table = es.read_table(text("(yr),(ind/m2)\nyear,density\n2001,4.5\n2002,5.5\n"))
    assert table.to_dict("list") == {"year": [2001, 2002], "density": [4.5, 5.5]}


def test_blank_cells_of_a_matrix_are_zeros(text):
    with pytest.warns(UserWarning, match="(?i)blank|empty"):
        found = es.analysis.demography(text("stage,a,b,c\na,,,0.8\nb,0.3,,\nc,,0.5,\n"))
    assert found.growth_rate == pytest.approx(0.12 ** (1 / 3))


def long_table(rows=20_000):
    rng = np.random.default_rng(1)
    columns = {"site": rng.choice(["fen", "bog"], rows), "n": rng.uniform(0, 99, rows).round(2)}
    return pd.DataFrame({"day": range(rows)} | columns | {"m": rng.poisson(9, rows)})


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_a_long_table(text, separator, mark):
    table = long_table()
    table.loc[9000, "n"] = np.nan
    written = table.to_csv(index=False, sep=separator, decimal=mark, na_rep="NA")
    found = es.read_table(text(f"# counts\n{written}"))
    pd.testing.assert_frame_equal(found, table, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("cell", ["many", "inf", "True", "1e", "0x10"])
def test_a_bad_cell_deep_in_a_long_table_is_named(text, cell):
    table = long_table().astype({"n": object})
    table.loc[9000, "n"] = cell
    with pytest.warns(UserWarning, match="row 9002"):
        es.read_table(text(table.to_csv(index=False)))


def test_an_empty_line_in_a_lone_column_may_be_a_missing_count(text):
    with pytest.warns(UserWarning, match="row 4 has no value"):
        es.read_table(text("count\n5\n7\n\n9\n11\n"))
