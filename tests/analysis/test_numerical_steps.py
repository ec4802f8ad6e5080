"""An analysis that takes rate equations as the model steps them says so."""

import pytest

import ecosim as es
from ecosim import analysis

COARSE = {"step_size": 1, "method": "euler"}


@pytest.mark.parametrize(
    "verification",
    [
        lambda model: analysis.steady_state(model).verification,
        lambda model: analysis.wavenumbers(model, at=1).attrs["verification"],
        lambda model: analysis.branches(model, "rate", (0.9, 1.1)).attrs["verification"],
        lambda model: analysis.invasion_speed(model, "n").verification,
        lambda model: analysis.sensitivity(model, "n", steps=2).verification,
        lambda model: es.optimize(model, "n", {"rate": (0.5, 1)}, steps=1).verification,
    ],
)
@pytest.mark.slow
def test_on_a_landscape(verification):
    model = es.Ecosystem(
        landscape=es.Lattice((4,)),
        populations=[es.Population("n", 0.5)],
        rules=[es.Verhulst("n", rate=1, capacity=1, **COARSE), es.Dispersal("n", fraction=0.2)],
    )
    assert "numerical steps" in verification(model)


def test_in_demography():
    rule = es.Malthus("n", rate=2, **COARSE)
    result = analysis.demography(es.Ecosystem(populations=[es.Population("n", 1)], rules=[rule]))
    # The equation itself gives e², which is 7.39.
    assert result.growth_rate == pytest.approx(3)
    assert "numerical steps" in result.verification
