"""Small models and checks that several test files use."""

import re
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import ecosim as es
from ecosim.cli import main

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
