"""A page for each scenario, with what it prints and draws."""

import ast
import contextlib
import inspect
import io
import runpy
import sys
import tempfile
import warnings
from unittest import mock

import matplotlib.pyplot as plt

import ecosim as es


def write(scenarios, folder):
    folder.mkdir()
    cards, files = [], sorted(scenarios.glob("*.py"))
    for file in files:
        code = file.read_text("utf-8")
        summary = ast.get_docstring(ast.parse(code)).partition("\n")[0]
        title = file.stem.replace("_", " ").capitalize()
        picture = f"![{title}]({file.stem}.png)"
        printed = _run(file, folder / f"{file.stem}.png")
        page = [
            f"# {title}",
            summary,
            picture,
            *[f"It prints:\n\n```text\n{printed}```"] * bool(printed),
            f"This is the file `scenarios/{file.name}`:",
            f"```python\n{code}```",
        ]
        (folder / f"{file.stem}.md").write_text("\n\n".join(page), "utf-8")
        cards += [f"## [{title}]({file.stem}.md)", summary, f"[{picture}]({file.stem}.md)"]
    index = [
        "# Gallery",
        "Each of these scenarios is one file. Copy one as a start for your own model.",
        *cards,
        "\n".join(["```{toctree}", ":hidden:", *(file.stem for file in files), "```"]),
    ]
    (folder / "index.md").write_text("\n\n".join(index), "utf-8")


def _run(file, picture):
    """Run a scenario as a script and save its figure. If it draws none, draw a run of its model."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(io.StringIO()),  # progress bars
        mock.patch.object(sys, "argv", [str(file)]),
        warnings.catch_warnings(action="error", category=es.EcosimWarning),
    ):
        build = runpy.run_path(str(file), run_name="__main__")["build"]
        if not plt.get_fignums():
            _draw(build(rng=1) if "rng" in inspect.signature(build).parameters else build())
    plt.gcf().savefig(picture, dpi=90)
    plt.close("all")
    return printed.getvalue()


def _draw(model):
    names, spatial = [each.name for each in model.populations], bool(model.landscape.shape)
    series = model.run(200 if spatial else 60)[names]
    figure = plt.figure(figsize=(10, 3.8), layout="constrained")
    wide = series.max(axis=None) > 30 * series.median().min()
    es.plot.series(model, log=wide, ax=figure.add_subplot(1, 1 + spatial, 1))
    if spatial:
        es.plot.density(model, names[0], ax=figure.add_subplot(1, 2, 2))
