"""Small models and checks that several test files use."""

import re
import sys
from pathlib import Path
from unittest import mock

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
