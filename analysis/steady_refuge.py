"""One refuge: does its steady state explain when its hosts are constant?

The refuge is 2×2, as in Grings (2006). Its hosts count as constant if their coefficient of
variation over steps 401 to 500 is under 0.01.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import ecosim as es

build = partial(es.catalog.refuge_lattice, layout="one_2x2")


@cache
def small(host, parasitoid, side=8):
    """A lattice with so few eigenvalues that all can be found."""
    middle = slice(side // 2 - 1, side // 2 + 1)
    refuge = es.Refuge("refuge", (middle, middle), {"attack": 0.01})
    model = build(host, parasitoid, layout="none", size=side, refuges=[refuge], initial=1)
    if (host, parasitoid) != (0.6, 0.6):  # The search is surer from a similar steady state.
        known = small(0.6, 0.6, side)
        for name in ("host", "parasitoid"):
            model.set_density(name, known.density(name))
    return es.analysis.steady_state(model, count=2 * side**2)


def own_mode(state):
    """The position of the first eigenvalue whose disturbance of hosts lies in the refuge."""
    inside = state.model.refuges[0].mask
    squares = (abs(state.eigenvector("host", i)) ** 2 for i in range(len(state.eigenvalues)))
    return next(i for i, each in enumerate(squares) if each[inside].sum() > 0.9 * each.sum())


def own_modulus(host, parasitoid, side=8):
    state = small(host, parasitoid, side)
    return abs(state.eigenvalues[own_mode(state)])


def variation(model):
    hosts = model.run(500).loc[401:, "refuge.host"]
    return hosts.std() / hosts.mean()


def against_dispersal(out):
    """The eigenvalues against the dispersal of hosts, with that of the parasitoid at 0.6."""
    rows = []
    for host in out.size(np.arange(16, 33) / 40, [0.5, 0.7]):
        model = build(host)
        state = es.analysis.steady_state(model, count=1)
        rows.append(
            {
                "host_dispersal": host,
                "whole_lattice": state.spectral_radius,
                "refuge_in_8x8": own_modulus(host, 0.6),
                "refuge_in_12x12": own_modulus(host, 0.6, 12),
                "steady_hosts": state.totals["refuge.host"],
                "variation": variation(model),
                "mean_hosts": model.series.loc[401:, "refuge.host"].mean(),
            }
        )
    out.table("eigenvalues", table := pd.DataFrame(rows))
    with out.figure("steady_refuge", 3, size=(4, 3.5)) as (left, middle, right):
        left.plot(table.host_dispersal, table.whole_lattice, label="whole lattice")
        left.plot(table.host_dispersal, table.refuge_in_8x8, label="the refuge's own")
        left.axhline(1, color="0.6", linewidth=0.8)
        left.set(xlabel="host dispersal", ylabel="modulus of the eigenvalue")
        left.legend(frameon=False)
        middle.semilogy(table.host_dispersal, table.variation, "o-", color="black", markersize=3)
        middle.axhline(0.01, color="0.6", linewidth=0.8)
        middle.set(xlabel="host dispersal", ylabel="variation of the refuge's hosts")
        state = small(0.6, 0.6, 12)
        es.plot.eigenvector(state, "parasitoid", index=own_mode(state), ax=right)


def the_border(out):
    """Where the refuge's own eigenvalue has modulus 1, and where runs become constant."""
    fractions = out.size([0.3, 0.45, 0.6, 0.8, 0.95], [0.6])
    seen = es.analysis.boundary(
        build,
        {"parasitoid_dispersal": fractions},
        {"host_dispersal": (0.3, 0.8)},
        measure=lambda model: variation(model) < 0.01,
        tolerance=out.size(0.001, 0.02),
    )
    table = seen[["parasitoid_dispersal"]].assign(
        predicted=[brentq(lambda h, p=p: own_modulus(h, p) - 1, 0.3, 0.8) for p in fractions],
        observed=seen["host_dispersal"],
    )
    pairs = zip(table.observed, fractions, strict=True)
    out.table("border", table.assign(modulus_there=[own_modulus(*each) for each in pairs]))


QUESTIONS = [against_dispersal, the_border]
