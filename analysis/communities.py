"""Two species and epidemics, after Bald (1993)."""

import pandas as pd

import ecosim as es
from ecosim import analysis, catalog


def pairs(out):
    """Predation, competition and mutualism."""
    names = ("predator_prey", "competition", "mutualism")
    with out.figure("phase_planes", 3, size=(4.8, 4.6)) as panels:
        for ax, name in zip(panels, names, strict=True):
            model = getattr(catalog, name)()
            out.say(f"`{name}`:")
            out.table(f"{name}_signs", analysis.interactions(model))
            out.table(name, analysis.equilibria(model).drop(columns=["eigenvalues", "dimension"]))
            es.plot.phase_plane(model, ax=ax)


def fast_mutualists(out):
    """Mutualists that overshoot."""
    model = catalog.mutualism(rate=(1.25, 1.2))
    table = analysis.cycles(model, 2)
    out.table("mutualism_cycle", table[table["stable"]].drop(columns="multipliers"))
    with out.figure("mutualism_eigenvalues", size=(6, 5)) as (ax,):
        es.plot.eigenvalues(model, ax=ax)


def epidemic(out):
    """An epidemic."""
    series = catalog.epidemic().run(400)
    peak = series["infected"].idxmax()
    moments = pd.DataFrame(
        {"start": series.iloc[0], "peak": series.loc[peak], "end": series.iloc[-1]}
    )
    out.table("epidemic", moments.T.assign(total=moments.sum()).reset_index(names="moment"))
    with out.figure("epidemic") as (ax,):
        es.plot.series(series.loc[:70], ax=ax)


QUESTIONS = (pairs, fast_mutualists, epidemic)
