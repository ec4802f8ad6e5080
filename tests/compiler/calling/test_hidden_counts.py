"""A summary, a count or a counter that would silently cover the wrong patches is warned of."""

import math
import statistics

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import ecosim as es

START = [1.0, 2, 3, 4]
LINE = es.Lattice((4,))
HABITAT = np.ones((4, 5), bool)
HABITAT[0, :4] = False


def model_of(formula, landscape=LINE, start=START):
    class Mine(es.PatchRule):
        def update(self, n):
            return formula(n)

    populations = [es.Population("n", start)]
    return es.Ecosystem(landscape=landscape, populations=populations, rules=[Mine("n")])


@pytest.mark.parametrize(
    "summary",
    [
        lambda n: pd.Series(n).mean(),
        lambda n: pd.Series(2 * n).median(),
        lambda n: statistics.fmean(np.ravel(n)),
        lambda n: 10 / n.size,
    ],
)
def test_a_summary_of_one_patch_is_warned_of_in_any_library(summary):
    with pytest.warns(es.EcosimWarning, match="covers only one patch"):
        model_of(lambda n: math.sqrt(n) + summary(n))


@pytest.mark.parametrize(
    "formula",
    [
        lambda n: np.mean([n * math.exp(rate - n / 5) for rate in (0.5, 1)]),
        lambda n: np.mean([max(n, least) for least in (0, 0.1)]),
        lambda n: pd.Series({"young": n, "old": math.sqrt(n)}).mean(),
        lambda n: np.linspace(0, n, 11).mean() + math.sqrt(n),
        lambda n: np.r_[n, math.sqrt(n)].mean(),
        lambda n: odeint(lambda y, t: y * (1 - y / 5), n, [0, 1])[-1, 0] if n > 0 else 0,
    ],
)
def test_a_summary_within_a_patch_is_not(formula):
    model = model_of(formula)
    model.step()
    assert_allclose(model.density("n"), [formula(n) for n in START])


@pytest.mark.parametrize("inside", [HABITAT, HABITAT.ravel()], ids=["plane", "line"])
def test_a_side_of_a_masked_map_is_warned_of_unless_it_sets_the_width_of_a_cell(inside):
    landscape = es.Lattice(inside.shape, habitat=inside)
    with pytest.warns(es.EcosimWarning, match="outside the habitat"):
        model_of(lambda n: np.roll(n, 1) + 10 / n.shape[0], landscape, 2.0)
    model_of(lambda n: n + (np.roll(n, 1, 0) - n) * n.shape[0] / 100, landscape, 2.0)


def test_the_number_of_rows_is_warned_of_as_the_length_is():
    with pytest.warns(es.EcosimWarning, match="rows or columns"):
        model_of(lambda n: n + 10 / n.shape[0], es.Lattice((2, 3)), 2.0)


def test_a_counter_of_patches_that_starts_late_is_warned_of():
    outbreaks = [0]

    def growth(n):
        if n > 20:
            outbreaks[0] += 1
        return 1.2 * n if outbreaks[0] < 3 else n

    model = model_of(growth, start=1.0)
    with pytest.warns(es.EcosimWarning, match="counts patches"):
        model.run(25)


def test_a_log_beside_a_value_that_the_user_changes_is_no_counter():
    log = []
    capacity = 5

    def growth(n):
        log.append(n)
        return n * math.exp(1 - n / capacity)

    model = model_of(growth)
    model.run(5)
    capacity = 9
    model.run(5)
    assert len(log) == 40 and capacity == 9


def conditions_in_place(n):
    count = n > 2
    count += n > 6
    return n + count


@pytest.mark.parametrize("formula", [conditions_in_place, lambda n: n.mean() + ((n > 2) + (n > 6))])
def test_a_sum_of_conditions_is_warned_of_in_place_and_beside_a_summary(formula):
    with pytest.warns(es.EcosimWarning, match="True \\+ True"):
        model_of(formula)
