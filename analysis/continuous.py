"""Continuous against discrete time, after Anjos and Toledo, and Vilhena (2014)."""

import numpy as np
import pandas as pd

import ecosim as es
from ecosim import analysis, catalog

METHODS = ("euler", "heun", "rk4")


def malthus(out):
    """Malthus, with r = 0.15: Euler's step of 1 is the discrete model."""
    table = pd.DataFrame(
        {each: catalog.malthus_continuous(method=each).run(10)["n"] for each in METHODS}
    )
    table.insert(0, "discrete", catalog.malthus(1.15).run(10)["n"])
    table["exact"] = 10 * np.exp(0.15 * table.index)
    out.table("malthus", table.reset_index())

    def error(method, substeps):
        model = catalog.malthus_continuous(method=method, substeps=substeps)
        return model.run(10)["n"].iloc[-1] - table["exact"].iloc[-1]

    orders = [np.log2(error(method, 8) / error(method, 16)) for method in METHODS]
    out.table("orders", pd.DataFrame({"method": METHODS, "order": np.round(orders, 2)}))
    with out.figure("malthus") as (ax,):
        es.plot.series(table, ["discrete", "heun", "exact"], ax=ax)


def verhulst(out):
    """Verhulst: the flow always settles, Euler's map does not, and Beverton-Holt is exact."""
    rows = []
    with out.figure("verhulst", 3) as panels:
        for ax, rate in zip(panels, (0.5, 2.2, 2.9), strict=True):
            models = {
                "continuous": catalog.verhulst(rate, substeps=50),
                "Euler": catalog.verhulst(rate, method="euler"),
                "Beverton-Holt": catalog.beverton_holt(np.exp(rate)),
            }
            row = {"rate": rate}
            for label, discretized in (("flow_stable", False), ("map_stable", True)):
                row[label] = analysis.equilibria(models["Euler"], discretized=discretized)[
                    "stable"
                ].iloc[-1]
            series = pd.DataFrame({name: model.run(25)["n"] for name, model in models.items()})
            gaps = series.sub(series["continuous"], axis=0).abs().max().drop("continuous")
            rows.append(row | gaps.add_prefix("largest_gap_").to_dict())
            es.plot.series(series, ax=ax).set_xlabel(f"time (r={rate})")
    out.table("verhulst", pd.DataFrame(rows))
    euler = catalog.verhulst(method="euler")
    out.table(
        "euler_flip", analysis.bifurcations(euler, "rate", (1, 2.4), max_period=1, discretized=True)
    )


def borer(out):
    """The sugarcane borer: a single release of wasps leaves the mean as it was."""
    out.table("borer_equilibria", analysis.equilibria(catalog.borer_wasp()).iloc[:, :4])
    rows = []
    for wasps in out.size((2500, 5000, 10_000), (5000,)):
        model = catalog.borer_wasp(initial={"wasp": wasps})
        period = analysis.attractor(model).period
        cycle = model.with_parameters({"step_size": period / 500}).run(500).iloc[1:]
        rows.append({"wasps": wasps, "period": period, **cycle.mean().add_prefix("mean_")})
    out.table("borer_cycles", pd.DataFrame(rows))
    with out.figure("borer", 2) as (left, right):
        model = catalog.borer_wasp()
        es.plot.phase_plane(model, ax=right)
        series = model.run(400)
        es.plot.series(series.set_axis(pd.Index(series.index / 4, name="day")), ax=left)


QUESTIONS = (malthus, verhulst, borer)
