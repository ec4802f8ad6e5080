"""A year class that is driven out underflows, although its stages keep filling with another."""

import numpy as np
import pytest
from pytest import approx

import ecosim as es


class Biennial(es.PatchRule):
    def update(self, rosette, adult):
        return 4 * adult / (1 + 0.1 * adult + 0.3 * rosette), 0.8 * rosette / (1 + 0.3 * adult)


class Triennial(es.PatchRule):
    on_younger: float = 0.05
    on_older: float = 0.05

    def update(self, a, b, c):
        return (
            8 * c / (1 + self.on_older * a + self.on_younger * b),
            0.6 * a / (1 + 0.01 * a + self.on_older * b + self.on_younger * c),
            0.6 * b / (1 + self.on_older * c + self.on_younger * a),
        )


def test_a_single_year_class_is_a_cycle():
    model = es.Ecosystem(
        populations=[es.Population("rosette", 3), es.Population("adult", 2)],
        rules=[Biennial("rosette", "adult")],
    )
    verdict = es.analysis.attractor(model)
    assert (verdict.kind, verdict.period) == ("cycle", 2)
    # The class alone follows 3.2 n / (1 + 0.1 n), whose slope at its equilibrium is 1 / 3.2.
    assert es.analysis.lyapunov(model)[0] == approx(-np.log(3.2) / 2)


@pytest.mark.parametrize(("on_younger", "kind"), [(0.05, "cycle"), (0, "undetermined")])
def test_a_lost_year_class_counts_only_if_it_would_return(on_younger, kind):
    model = es.Ecosystem(
        populations=[es.Population("a", 3), es.Population("b", 2), es.Population("c", 1)],
        rules=[Triennial("a", "b", "c", on_younger=on_younger)],
    )
    assert es.analysis.attractor(model).kind == kind
