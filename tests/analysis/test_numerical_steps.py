"""An analysis that takes rate equations as the model steps them says so, and measures the error."""

import numpy as np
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


def logistic(rate, *more_rules, landscape=None, **options):
    return es.Ecosystem(
        landscape=landscape,
        populations=[es.Population("n", 0.1)],
        rules=[es.Verhulst("n", rate=rate, capacity=1, **options), *more_rules],
    )


def test_a_coarse_growth_factor_comes_with_the_finer_one():
    with pytest.warns(es.EcosimWarning, match=r"growth factor is 7\.388\d*, against 7 here"):
        rare = analysis.invasion_rate(logistic(2), "n")
    assert "Raise substeps" in rare.notes[-1]
    fine = analysis.invasion_rate(logistic(2, substeps=4), "n")
    assert fine.growth_factor == pytest.approx(np.exp(2), rel=1e-3) and not fine.notes


def test_euler_steps_get_their_error_but_no_warning():
    rare = analysis.invasion_rate(logistic(2, method="euler"), "n")
    assert f"{1.25**8:.6g}, against 3 here" in rare.verification and not rare.notes


def test_an_answer_that_no_step_changes_gets_no_warning():
    effects = analysis.sensitivity(logistic(2), "n")
    assert effects.value == pytest.approx(1) and not effects.notes


def with_harvest():
    return logistic(2.5, es.Harvest("n", fraction=0.1))


def on_a_line():
    return logistic(2.5, es.Dispersal("n", fraction=0.1), landscape=es.Lattice((4,)))


@pytest.mark.parametrize(
    "analyze",
    [
        lambda: analysis.steady_state(on_a_line()),
        lambda: analysis.wavenumbers(on_a_line(), at=1),
        lambda: analysis.branches(on_a_line(), "rate", (2.4, 2.6)),
        lambda: analysis.invasion_speed(on_a_line(), "n"),
        lambda: analysis.sensitivity(logistic(2.5), "n", steps=2),
        lambda: es.optimize(logistic(2.5), "n", {"rate": (2, 2.5)}, steps=2, transient=1),
        lambda: analysis.equilibria(with_harvest()),
        lambda: analysis.jacobian(with_harvest(), at=1),
        lambda: analysis.bifurcations(with_harvest(), "fraction", (0.5, 0.95), max_period=1),
        lambda: analysis.demography(
            es.Ecosystem(populations=[es.Population("n", 1)], rules=[es.Malthus("n", rate=2)])
        ),
    ],
)
@pytest.mark.slow
def test_each_analysis_warns_of_a_coarse_step(analyze):
    with pytest.warns(es.EcosimWarning) as caught:
        analyze()
    assert "coarse_steps" in [warning.message.code for warning in caught]


def test_rules_that_take_turns_say_how_much_their_order_matters():
    steady = analysis.steady_state(logistic(1, es.Malthus("n", rate=-0.5)))
    # Together they would balance at 0.5.
    assert steady.totals["n"] == pytest.approx(0.378, abs=1e-3)
    assert "their order changes a step by 15%" in steady.verification
