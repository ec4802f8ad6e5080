"""One species: equilibria, cascades and chaos."""

from dataclasses import asdict

import numpy as np
import pandas as pd

import ecosim as es
from ecosim import analysis, catalog


def equilibria(out):
    """Equilibria, at the catalog's default values."""
    names = ["malthus", "affine", "logistic", "ricker", "beverton_holt", "delayed_ricker"]
    names += ["trapezoid_logistic", "sterile_insects", "allee"]
    tables = {name: analysis.equilibria(getattr(catalog, name)()) for name in names}
    table = pd.concat(tables, names=["model"]).reset_index("model")
    out.table("equilibria", table[["model", "n", "stable", "spectral_radius", "oscillates"]])


def cobwebs(out):
    """Cobwebs of the logistic map."""
    with out.figure("cobwebs", 3) as panels:
        for ax, rate, iterates in zip(
            panels, (2.8, 3.2, 3.5), ([1], [1, 2], [1, 2, 4]), strict=True
        ):
            es.plot.cobweb(catalog.logistic(rate), iterates=iterates, limits=(0, 1), ax=ax)
            ax.set_xlabel(f"n (r={rate})")


def cascades(out):
    """Bifurcations."""
    ranges = {
        "logistic": ("rate", (0.5, 4)),
        "ricker": ("rate", (1.5, 3.3)),
        "delayed_ricker": ("rate", (0.5, 1.5)),
        "sterile_insects": ("sterile", (0.1, 3)),
    }
    for name, (parameter, limits) in list(ranges.items())[out.size(0, 3) :]:
        model, period = getattr(catalog, name)(), out.size(8, 1)
        out.say(f"`{name}`, in `{parameter}`:")
        out.table(name, analysis.bifurcations(model, parameter, limits, max_period=period))
        with out.figure(name, 2, size=(6, 5)) as (left, right):
            es.plot.branches(
                analysis.branches(model, parameter, limits, max_period=period), ax=left
            )
            values = np.linspace(*limits, out.size(1000, 20))
            es.plot.orbit_diagram(analysis.orbit_diagram(model, parameter, values), ax=right)
    out.say(
        "For Ricker, Grings (2006) prints 2.6772 for the second flip, and the 2.6924 of Bald "
        "(1993) "
        "is the onset of chaos, not the birth of the 3-cycle."
    )


def bounds(out):
    """Bounds of a Ricker population with a capacity of 1,000, and Bald's test for extinction."""
    rows = [
        {"rate": rate, **asdict(analysis.hump_bounds(catalog.ricker(rate, 1000)))}
        for rate in (2.2, 3, 3.5, 4)
    ]
    out.table("bounds", pd.DataFrame(rows))


QUESTIONS = (equilibria, cobwebs, cascades, bounds)
