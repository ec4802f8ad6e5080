"""Small models and checks that several test files use."""

import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import ecosim as es
from ecosim.frontends.cli import main

ROOT = Path(__file__).parents[1]
REFERENCE = pd.read_csv(ROOT / "analysis" / "refuge_lattice_reference.csv")


def refused(*words):
    """Expect a ConfigurationError whose message has these words, in this order."""
    return pytest.raises(es.ConfigurationError, match="(?s)" + ".*".join(map(re.escape, words)))


def single(*rules, initial=1.0, landscape=None, refuges=(), engine="auto", rng=None, **population):
    """A model of the one population "n"."""
    return es.Ecosystem(
        populations=[es.Population("n", initial, **population)],
        rules=rules,
        landscape=landscape,
        refuges=refuges,
        engine=engine,
        rng=rng,
    )


def command(*arguments):
    """The exit status of `ecosim` with these arguments."""
    argv = ["ecosim", *map(str, arguments)]
    with mock.patch.object(sys, "argv", argv), pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


def interior(model):
    """The one equilibrium at which every population is present."""
    table = es.analysis.equilibria(model)
    (row,) = table[(table[[each.name for each in model.populations]] > 0).all(axis=1)].itertuples()
    return row


def custom(update, start, base=es.PatchRule, negative="raise", **fields):
    """A model of one rule that the library has never seen. `start` maps names to densities."""
    method = "rates" if base is es.RateRule else "update"
    body = {method: update, "__annotations__": dict.fromkeys(fields, float), **fields}
    populations = [es.Population(name, value, negative=negative) for name, value in start.items()]
    return es.Ecosystem(populations=populations, rules=[type("Custom", (base,), body)(*start)])


def henon():
    return custom(
        lambda self, x, y: (1 - self.a * x**2 + y, self.b * x),
        {"x": 0.1, "y": 0.1},
        negative="allow",
        a=1.4,
        b=0.3,
    )


class Saturating(es.PatchRule):
    factor: float = 0.8

    def update(self, n):
        return self.factor * n / (1 + 0.01 * n)


def source_in_a_sink(start=10, **options):
    return single(
        Saturating("n"),
        es.Dispersal("n", fraction=0.4),
        initial=start,
        landscape=es.Lattice((6, 8), boundary="absorbing"),
        refuges=[es.Refuge("source", np.s_[1:3, 1:4], {"factor": 2})],
        **options,
    )
