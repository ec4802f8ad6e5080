import base64
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from browser import chromium
from PIL import Image
from support import command, refused, single

import ecosim as es
from ecosim.basics.errors import warn
from ecosim.frontends.report import mathml
from ecosim.frontends.report.findings import findings
from ecosim.plot.overview import standard_figures

NAME = "=<script>alert(1)</script> $x_1^$ &amp; {{7*7}}"
SCENARIO = f"""
import ecosim as es

def build(shape=None):
    name = {NAME!r}
    return es.Ecosystem(
        landscape=shape and es.Lattice(shape),
        populations=[es.Population(name, {{(0, 0): 0.1}} if shape else 0.1)],
        rules=[es.Dispersal(name, fraction=0.5), es.Ricker(name, rate=1.5, name="<b>rule</b>")],
        refuges=[es.Refuge("<i>bank</i>", (1, 1), {{"rate": 1}})] if shape else [],
        engine="numpy",
    )
"""


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture
def report(tmp_path):
    def write(*options, status=0):
        (tmp_path / "odd.py").write_text(SCENARIO)
        assert command("run", tmp_path / "odd.py", "--out", tmp_path, *options) == status
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return write


def test_one_patch_with_names_that_stay_text(report, tmp_path):
    page = report("--steps", 30)
    assert not page.tags & {"script", "b", "i", "link"} and {"math", "mfrac"} <= page.tags
    assert page.texts.count(NAME) >= 6 and "<b>rule</b>.rate" in page.texts
    assert "Equilibria" in page.texts and "settle at an equilibrium" in "".join(page.texts)
    assert list(pd.read_csv(tmp_path / "series.csv")) == ["step", f"'{NAME}"]


def test_a_lattice_has_maps_an_animation_and_a_pattern_with_no_network(report, tmp_path):
    page = report("--steps", 12, "--set", "shape=(3, 4)")
    assert [link[:14] for link in page.links] == ["data:image/png"] * 2 + ["data:image/gif"]
    assert Image.open(io.BytesIO(base64.b64decode(page.links[2].partition(",")[2]))).n_frames == 13
    assert "The pattern is: uniform" in "".join(page.texts) and "i" not in page.tags
    with chromium() as browser:
        browser.get((tmp_path / "report.html").as_uri())
        assert browser.execute_script(
            "return [...document.images].every(i => i.naturalWidth > 400)"
        )
        assert browser.get_log("browser") == []


@pytest.mark.slow
def test_the_report_speaks_in_words_and_symbols(tmp_path):
    options = ["--set", "layout=none", "--set", "size=21", "--steps", 200, "--out", tmp_path]
    assert command("run", "refuge-lattice", *options) == 0
    text = " ".join(Page((tmp_path / "report.html").read_text("utf-8")).texts)
    assert "200 steps of host and parasitoid on a lattice of 21 × 21 cells" in text
    assert "μ" in text and "λ" in text and "Lattice(" not in text
    assert "refuge" not in text.lower().replace("refuge_lattice", "").replace("refuge-lattice", "")


def test_the_first_steps_do_not_flatten_the_series_and_maps_share_the_colors_of_the_frames():
    model = es.catalog.ricker(2.1, initial=1e-9, landscape=es.Lattice((3, 3)))
    model.run(99, frames_every=1)
    drawn = standard_figures(model)
    assert np.ptp(drawn["series"].axes[1].get_ylim()) < 10
    peak = max(each.max() for each in model.frames("n").values())
    assert drawn["density"].axes[0].images[0].norm.vmax == peak


@pytest.mark.filterwarnings("default:.*is not a sink")
def test_a_failed_run_has_a_report_that_says_so(report):
    page = report("--set", "rate=-3", "--set", "capacity=0.01", status=1)
    assert any("overflow" in text and "results end at step" in text for text in page.texts)


@pytest.mark.parametrize("name", ["sterile_insects", "constant_refuge", "cicadas", "verhulst"])
def test_equations_of_every_shape_are_typeset(name):
    for _, _, lines in getattr(es.catalog, name)().equations()._sections:
        for population, expression in lines:
            page = Page(mathml.equation(population, expression, rate=False))
            assert {symbol.name for symbol in expression.free_symbols} <= set(page.texts)


def test_an_animation_shows_each_frame(tmp_path):
    model = single(
        es.Dispersal("n", fraction=0.5), initial={(0, 0): 1}, landscape=es.Lattice((3, 5))
    )
    with refused("frames_every"):
        es.plot.animation(model, tmp_path / "n.gif")
    model.run(6, frames_every=2)
    assert es.plot.animation(model, tmp_path / "n.gif").get_title() == "n, step 6"
    with Image.open(tmp_path / "n.gif") as gif:
        first = np.array(gif.convert("RGB"), int)
        gif.seek(3)
        assert gif.n_frames == 4 and (abs(np.array(gif.convert("RGB")) - first) > 30).mean() > 0.05


def test_models_and_results_show_in_a_notebook():
    model = es.Ecosystem(populations=[es.Population(NAME, 0.1)], rules=[es.Ricker(NAME, rate=2.2)])
    fit = es.fit(model, model.with_parameters({}).run(6), "rate", starts=1)
    shown = {model: "ricker.rate", fit: "rate", es.analysis.attractor(model): "cycle"}
    demography = es.analysis.demography(pd.DataFrame([[0, 2], [0.5, 0]], columns=[NAME, "old"]))
    for result, word in [*shown.items(), (demography, NAME)]:
        page = Page(result._repr_html_())
        assert word in page.texts and "script" not in page.tags


def test_a_warning_of_an_analysis_stands_beside_its_number(monkeypatch):
    sensitivity = es.analysis.sensitivity

    def doubtful(*arguments):
        warn("This derivative is in doubt.", code="check_failed")
        return sensitivity(*arguments)

    monkeypatch.setattr(es.analysis, "sensitivity", doubtful)
    model = es.catalog.ricker(1.5, 10, landscape=es.Lattice((4,)), dispersal=0.2)
    (section,) = [section for section in findings(model) if section.title.startswith("Steady")]
    assert "This derivative is in doubt." in section.sentences
