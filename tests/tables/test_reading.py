import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from support import refused

import ecosim as es

CLEAN = "year,moths,site\n2001,1250.5,Åby\n2002,NA,Åby\n2003,0.25,Öja\n"
EXPECTED = pd.DataFrame(
    {"year": [2001, 2002, 2003], "moths": [1250.5, np.nan, 0.25], "site": ["Åby", "Åby", "Öja"]}
)
SEMICOLONS = CLEAN.replace(",", ";")
FORMS = {
    **{each: CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1250.5", '"1250,5"').replace("0.25", '"0,25"'),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "european thousands": SEMICOLONS.replace(".", ",").replace("1250", "1.250"),
    "padding": CLEAN.replace(",", " , "),
    "comments": '# From "A, B and C\n## et al., 1991, 1992\n' + SEMICOLONS + "# end\n",
    "commented header": "# " + CLEAN,
    "title": "Moths, by year\n\n" + SEMICOLONS,
    "padded title": "Moths,,\nExported:,2024,\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "footer": CLEAN + "\nSource: a notebook\n",
    "units": CLEAN.replace("site\n", "site\n-,(per trap),\n"),
    **{
        f"missing as {each!r}": CLEAN.replace("NA", each)
        for each in ("", "n/a", "#N/A", "-", "-9999")
    },
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(saved, form):
    assert_frame_equal(es.read_table(saved(FORMS[form])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "row 2.*Windows-1252"),
        (CLEAN + "Total,1250.75,\n", 'row 5: "Total" was left out'),
        (CLEAN + "#2004,7,Öja\n", "first row 5"),
    ],
)
def test_what_is_guessed_is_said(saved, content, warning):
    with pytest.warns(UserWarning, match=warning):
        assert_frame_equal(es.read_table(saved(content)), EXPECTED)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("year;n\n2001;1.250\n2002;980\n", ['row 2, column "n"', "1.25 or 1250", "decimal="]),
        ('year,n\n2001,980\n2002,"1,250"\n', ['row 3, column "n"', "1250 or 1.25"]),
        ("year;n\n2001;1.5\n2002;2,5\n", ['row 3, column "n"', '"2,5"', "decimal mark"]),
        ("year,n\n2001,12a\n2002,13\n2003,14\n", ['row 2, column "n"', '"12a" is not a number']),
        ("year,n\n2001,1,5\n2002,2,5\n", ["row 2 has 3 cell(s)", "semicolons"]),
        ("n\n1,5\n2,5\n", ["row 2", "two columns", "one number"]),
        ("year,a,b\n2001,1,2\n2002,3\n2003,4,5\n", ["row 3 has 2 cell(s)"]),
        ('year,n,note\n2001,1,"open\n2002,2,\n2003,3,\n', ["row 2", "quotation mark"]),
        ("n,n\n1,2\n", ['two columns named "n"']),
        ("year,n\n", ["no rows of data"]),
        ("", ["no table"]),
        (b"\x1f\x8b\x08\x00\x01\x02", ["not a text file"]),
        (b"PK\x03\x04 cut short", ["damaged"]),
    ],
)
def test_doubt_names_its_place_and_cause(saved, content, words):
    with refused(*words):
        es.read_table(saved(content))


def test_options_settle_doubt(saved):
    assert es.read_table(saved("year;n\n2001;1.250\n"), decimal=",").n[0] == 1250
    assert es.read_table(saved("n\n1,5\n2,5\n"), separator=";").n.tolist() == [1.5, 2.5]
    assert es.read_table(saved("id,n\n1,5\n2,6\n2b,7\n"), text=["ID"]).id.tolist() == [
        "1",
        "2",
        "2b",
    ]
    assert (
        es.read_table(saved("место,n\nа,5\n".encode("cp1251")), encoding="cp1251").columns[0]
        == "место"
    )


def test_workbooks(tmp_path):
    path = tmp_path / "counts.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="notes", index=False, header=False)
        EXPECTED.to_excel(book, sheet_name="2003", index=False, startrow=2, startcol=1)
    assert_frame_equal(es.read_table(path), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        pd.DataFrame({"n": [1.125, 2.375]}).to_excel(book, sheet_name="more", index=False)
    with refused("2003, more", "sheet="):
        es.read_table(path)
    assert es.read_table(path, sheet="more").n.tolist() == [1.125, 2.375]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(3 * 10**9)
    with refused("3 GB", "50 MB"):
        es.read_table(tmp_path / "huge.csv")


@given(st.lists(st.floats(0, 1e12), min_size=2, max_size=9), st.sampled_from([",.", ";,", "\t,"]))
def test_numbers_come_back_exactly(tmp_path_factory, numbers, marks):
    path, table = tmp_path_factory.mktemp("t") / "t.csv", pd.DataFrame({"a": numbers, "b": 0.5})
    table.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    assert es.read_table(path).a.tolist() == numbers


@pytest.mark.parametrize(
    "content",
    [
        "stage,young,old\nyoung,0,2\nold,0.5,0\n",
        ",young,old\nyoung,0,2\nold,0.5,0\n",
        "young;old\n0;2\n0,5;0\n",
        "Stage, Young, Old\nold,0.5,0\nyoung,0,2\n",
        "young,old,stage,remark\n0,2,young,x\n0.5,0,old,x\n",
        "age,1,2\n1,0,2\n2,0.5,0\n",
        ",0,1\n0,0,2\n1,0.5,0\n",
        '"young" "old"\n"young" 0 2\n"old" 0.5 0\n',
        "0,2\n0.5,0\n",
        "A matrix\n0\t2\n0.5\t0\n",
    ],
)
@pytest.mark.filterwarnings("ignore:The rows of the matrix were put")
def test_matrix_files(saved, content):
    model = es.catalog.leslie(saved(content))
    assert es.analysis.jacobian(model).to_numpy().tolist() == [[0, 2], [0.5, 0]]


def test_bad_matrix_files(saved):
    with refused('row 3, column "old"', "missing"):
        es.analysis.demography(saved("stage,young,old\nyoung,0,2\nold,0.5,NA\n"))
    with refused("2 rows and 3 columns"):
        es.analysis.demography(saved("0,2,1\n0.5,0,0\n"))


def test_real_tables(data):
    tits = es.read_table(data / "parus.csv")
    assert list(tits) == ["year", "pop"] and tits.year.tolist() == list(range(1960, 1987))
    pelts = es.read_table(data / "hudson-bay-lynx-hare.csv")
    assert pelts.iloc[-1].to_dict() == {"Year": 1920, "Lynx": 8.6, "Hare": 24.7}
    meadows = es.read_table(data / "patch_data.csv")
    assert (len(meadows), len(meadows.dropna(subset=["X", "Y", "AREA"]))) == (4977, 4292)
    assert es.analysis.demography(data / "teasel.csv").growth_rate == pytest.approx(2.3340059)


def test_a_lone_column_keeps_its_missing_value(tmp_path):
    table = pd.DataFrame({"n": [1.5, np.nan, 3, 4]})
    table.to_csv(tmp_path / "n.csv", index=False)
    assert_frame_equal(es.read_table(tmp_path / "n.csv"), table)
