import numpy as np
import pytest
from pytest import approx
from support import henon

from ecosim import analysis, catalog


@pytest.mark.parametrize("engine", ["numpy", "auto"])
def test_orbit_diagram(engine):
    table = analysis.orbit_diagram(
        catalog.logistic(engine=engine), "rate", [2.5, 3.2, 4, 4.5], keep=8
    )
    runs = table.groupby("value")
    assert runs.n.apply(lambda n: n.round(9).nunique()).tolist() == [1, 2, 8, 0]
    assert runs.status.first().tolist() == ["ok", "ok", "ok", "negative"]
    expected = [np.log(0.5), -0.916291, np.log(2), np.nan]
    assert runs.lyapunov.first().tolist() == approx(expected, abs=3e-3, nan_ok=True)


def test_orbit_diagrams_of_several_variables_and_of_underflow():
    table = analysis.orbit_diagram(henon(), "a", [1.4], steps=200_000, keep=1)
    assert table.lyapunov.item() == approx(0.419, abs=0.002)
    table = analysis.orbit_diagram(catalog.ricker(), "rate", [-2, 1, 30], keep=1, transient=0)
    assert table.status.tolist() == ["ok", "ok", "underflow"]


def test_a_slope_of_zero_in_the_transient_does_not_set_the_exponent():
    from_the_top = catalog.logistic().with_parameters({"n.initial": 0.5})
    table = analysis.orbit_diagram(from_the_top, "rate", [2, 2.5, 3.2, 4.5], keep=1)
    # At 2 the top is the equilibrium. The 2-cycle has the multiplier 4 + 2 r - r².
    expected = [-np.inf, np.log(0.5), np.log(4 + 2 * 3.2 - 3.2**2) / 2, np.nan]
    np.testing.assert_allclose(table["lyapunov"], expected)
