"""The manual's code runs, prints what its comments say, and leaves no public name out."""

import inspect
import re
import shlex

import mesa
import pytest
from support import ROOT, command

import ecosim as es

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text("utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(name), re.S | re.M)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in blocks(name, "python"):
        exec(compile(code, name, "exec"), namespace)
        printed = capsys.readouterr().out
        for promised in re.findall(r"^print\(.*\) +# (.*)", code, re.M):
            assert promised in printed.splitlines()


def test_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(blocks("command-line.md", "sh")).splitlines()
    finishing = [shlex.split(line)[1:] for line in lines if "explore" not in line]
    assert [command(*arguments) for arguments in finishing] == [0] * 7


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\(([^)#\s]+)(?:#([^)]+))?\)", text(name)):
        target = PAGES[name].parent / path
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [each.lower().rstrip("?").replace(" ", "-") for each in headings]


def test_every_public_name_is_in_the_reference():
    members = [
        n for n in vars(es.Ecosystem) if not n.startswith("_") and not hasattr(mesa.Model, n)
    ]
    listed = set(re.findall(r"`(?:es\.)?([\w.]+)(?:\(\))?`", text("reference.md")))
    names = {
        *es.__all__,
        *es.analysis.__all__,
        *(f"plot.{name}" for name in es.plot.__all__),
        *(f"chance.{name}" for name in es.chance.__all__),
        *(f"model.{name}" for name in members),
    }
    assert names - listed == {"chance"}


def test_every_entry_and_parameter_is_in_the_catalog():
    for name in es.catalog.__all__:
        words = {name, *inspect.signature(getattr(es.catalog, name)).parameters} - {"options"}
        assert [word for word in words if f"`{word}`" not in text("catalog.md")] == []
