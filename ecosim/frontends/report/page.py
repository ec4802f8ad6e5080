"""`report.html`: one page that needs no other file and no network."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

import ecosim
from ecosim.basics.values import brief
from ecosim.compiler.equations import glossary, sections
from ecosim.frontends.report import mathml
from ecosim.frontends.report.findings import Finding
from ecosim.model.access import blueprint_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.rates import RateRule
from ecosim.plot.movies import write_gif


def render(
    model: Ecosystem,
    title: str,
    *,
    seed: int | None,
    message: str | None,
    pictures: Mapping[str, bytes],
    findings: list[Finding],
    viability: Finding | None = None,
) -> str:
    """`pictures` are PNG files by name, and `message` tells why the run ended early."""
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    equations = model.equations()
    rules = [
        (
            rule.name,
            remark,
            [mathml.equation(*line, rate=isinstance(rule, RateRule)) for line in lines],
        )
        for rule, remark, lines in sections(equations)
    ]
    table, caption = summary(model)
    return template.render(
        title=title,
        model=model,
        seed=seed,
        message=message,
        rules=rules,
        glossary=glossary(equations),
        parameters=pd.DataFrame(
            [(address, brief(value)) for address, value in model.parameters.items()],
            columns=["address", "value"],
        ),
        summary=table.map("{:.6g}".format).reset_index(names="series"),
        caption=caption,
        pictures={name: _embedded("png", content) for name, content in pictures.items()},
        animation=_animation(model),
        findings=findings,
        viability=viability,
        version=ecosim.__version__,
    )


def summary(model: Ecosystem) -> tuple[pd.DataFrame, str]:
    """The second half of a run in figures, and a sentence that says so."""
    series = model.series[list(blueprint_of(model).columns)]
    late = series.iloc[len(series) // 2 :]
    figures = {
        "final": series.iloc[-1],
        "mean": (late / len(late)).sum(),
        "min": late.min(),
        "max": late.max(),
    }
    return pd.DataFrame(
        figures
    ), f"Mean, min and max are of steps {late.index[0]} to {model.steps}."


def _animation(model: Ecosystem) -> dict[str, Any] | None:
    file, name = io.BytesIO(), model.populations[0].name
    if not model.landscape.shape or len(frames := model.frames(name)) < 2:
        return None
    write_gif(model, file, name)
    steps = f"{name}, steps {min(frames)} to {max(frames)}"
    return {"source": _embedded("gif", file.getvalue()), "caption": steps}


def _embedded(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
