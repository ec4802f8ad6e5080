"""The transform between bounded parameters and search coordinates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecosim.numerics.search.space import SearchSpace

GUESS = np.array([2e6, 0.5, -3.0, 0.0])
LOW = np.array([0.0, 0.0, -10.0, 0.0])
HIGH = np.array([1e9, 1.0, 10.0, 5.0])
SPACES = {
    "around": SearchSpace.around(GUESS, LOW, HIGH),
    "relative_to": SearchSpace.relative_to(GUESS, LOW, HIGH),
    "between": SearchSpace.between(LOW, HIGH, np.array([1e3, np.inf, np.inf, np.inf])),
}


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_values_come_back_from_their_coordinates(space):
    values = np.random.default_rng(1).uniform(LOW, HIGH, (20, 4))
    assert_allclose(space.to_values(space.to_coordinates(values)), values, rtol=1e-12)


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_the_derivative_is_that_of_the_values(space):
    point = space.to_coordinates(GUESS + 0.1)
    difference = (space.to_values(point + 1e-6) - space.to_values(point - 1e-6)) / 2e-6
    assert_allclose(space.derivative(point), difference, rtol=1e-7)


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_the_bounds_are_those_of_the_values(space):
    for far, bound in ((-1e9, LOW), (1e9, HIGH)):
        values = space.to_values(space.clip(np.full(4, far)))
        assert (abs(values - bound) <= 1e-5 * (HIGH - LOW)).all()


def test_a_wide_positive_range_is_logarithmic_and_stays_off_its_bounds():
    space = SearchSpace.around(np.array([100.0]), np.zeros(1), np.full(1, np.inf))
    decades = space.to_coordinates(np.array([[1e2], [1e3], [1e4]]))
    assert_allclose(np.diff(decades.ravel()), np.log(10), rtol=1e-3)
    assert space.to_values(space.low) > 0
    assert np.isfinite(space.to_values(space.high))


def test_equal_bounds_fix_a_value_in_the_unit_cube():
    space = SearchSpace.between(np.array([3.0, 0.0]), np.array([3.0, 2.0]), np.full(2, np.inf))
    assert_array_equal(space.to_values(np.array([0.7, 0.5])), [3, 1])
    assert_array_equal(space.to_coordinates(np.array([3.0, 1.0])), [0, 0.5])
