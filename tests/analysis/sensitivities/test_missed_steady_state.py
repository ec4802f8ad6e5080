"""A steady state that is stable, although the model's own start does not lead to it."""

import numpy as np
import pytest

import ecosim as es


class Overshoot(es.PatchRule):
    """The density 50 is stable, and so is a cycle of two steps around it."""

    center: float = 50.0

    def update(self, n):
        excess = (n - self.center) / 45
        return self.center - 45 * np.tanh(0.5 * excess + 2 * excess**3)


def model(start):
    return es.Ecosystem(populations=[es.Population("n", start)], rules=[Overshoot("n")])


@pytest.mark.slow
def test_a_run_that_keeps_cycling_gets_a_warning():
    assert abs(model(90).run(500)["n"].iloc[-1] - 50) > 40
    with pytest.warns(es.EcosimWarning, match="a run does not approach it"):
        assert es.analysis.sensitivity(model(90), "n").value == pytest.approx(50)


def test_a_run_that_arrives_confirms_it():
    assert "A plain run reaches" in es.analysis.sensitivity(model(55), "n").verification
