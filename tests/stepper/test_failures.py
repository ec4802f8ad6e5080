import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import single

import ecosim as es


class Root(es.PatchRule):
    def update(self, n):
        return np.sqrt(n - 1)


@pytest.mark.parametrize(
    ("rule", "kind", "patch", "step"),
    [
        (es.Affine("n", inflow=-1), "negative", (1, 2), 3),
        (Root("n"), "nan", (1, 2), 3),
        (es.Exponential("n", factor=[[1, 1e200, 1], [1, 1, 1]]), "overflow", (0, 1), 2),
    ],
)
def test_an_error_names_its_cause_and_loses_nothing(engine, rule, kind, patch, step):
    def build():
        start = [[99, 99, 99], [99, 99, 2]]
        rules = es.Affine("n", name="idle"), rule
        return single(*rules, initial=start, landscape=es.Lattice((2, 3)), engine=engine)

    model, unbroken = build(), build()
    unbroken.run(step - 1)
    for _ in range(2):
        with pytest.raises(es.SimulationError, match=f'"{rule.name}".*"n".*step {step}') as caught:
            model.run(10)
        error = caught.value
        assert (error.kind, error.rule, error.population) == (kind, rule.name, "n")
        assert (error.patch, error.step, model.steps) == (patch, step, step - 1)
        assert model.series.equals(unbroken.series)
        assert_array_equal(model.density("n"), unbroken.density("n"))


def test_a_total_that_overflows_is_an_error(engine):
    rule = es.Exponential("n", factor=10)
    model = single(rule, initial=1e306, landscape=es.Lattice((9, 9)), engine=engine)
    with pytest.raises(es.SimulationError, match=r"total.*step 1"):
        model.step()


@pytest.mark.parametrize(("negative", "end"), [("clip", 0), ("allow", -2)])
def test_negative_densities_on_request(engine, negative, end):
    assert single(es.Affine("n", inflow=-1), negative=negative, engine=engine).run(3).n[3] == end


def test_the_extinction_threshold(engine):
    model = single(es.Exponential("n", factor=0.5), extinction_threshold=0.25, engine=engine)
    assert model.run(4).n.tolist() == [1, 0.5, 0.25, 0, 0]
