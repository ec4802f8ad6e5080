"""Fit a Ricker model to yearly counts, and ask the fitted model what comes next.

python scenarios/fit_then_analyze.py [counts.csv]     also draws results/fit_then_analyze.png
ecosim analyze scenarios/fit_then_analyze.py --set path=counts.csv

The table needs a column of years and one of counts. Without a path it makes up 30 years.
"""

import sys
from pathlib import Path

import ecosim as es


def made_up_counts():
    capacity = es.EnvironmentalNoise(400, 30)
    return es.catalog.ricker(2.3, capacity, initial=150, rng=1).run(29).round()


def fitted(path=None):
    counts = path or made_up_counts()
    return es.fit(es.catalog.ricker(), counts, ["rate", "capacity"], method="one_step", scale="log")


def build(path=None):
    return fitted(path).model


if __name__ == "__main__":
    fit = fitted(*sys.argv[1:2])
    print(fit, es.analysis.equilibria(fit.model), es.analysis.attractor(fit.model), sep="\n\n")
    print(es.analysis.bifurcations(fit.model, "rate", (0.1, 2.6), max_period=2))
    Path("results").mkdir(exist_ok=True)
    es.plot.fit(fit, forecast=5).figure.savefig("results/fit_then_analyze.png")
