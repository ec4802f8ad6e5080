"""Checked eigenvalues of matrices that are far from normal, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from rivers import retention
from scipy import sparse

from ecosim.numerics import eigenproblem
from ecosim.numerics.assembly import assemble
from ecosim.numerics.eigenproblem import Eigenproblem


def problem(matrix, **options):
    def powers_of(matrix):
        def product(vector, power):
            for _ in range(power):
                vector = matrix @ vector
            return vector

        return product

    matrix = sparse.csr_array(matrix)
    return Eigenproblem(powers_of(matrix), powers_of(matrix.T), matrix.shape[0], **options)


def chain(size, up=0.1, down=0.5):
    diagonals = [down, 1 - up - down, up]
    return sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(size, size))


def assert_are_pairs(matrix, pairs):
    assert pairs.is_reliable
    assert approx(pairs.values[:, None] * pairs.vectors, abs=1e-8) == (matrix @ pairs.vectors.T).T


@pytest.mark.parametrize("size", [1, 7, 100])
def test_a_matrix_is_assembled_from_its_products(size):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.03)
    assert np.array_equal(assemble(matrix.__matmul__, size, np.inf).toarray(), matrix)


def test_a_band_takes_few_products_and_a_full_matrix_is_declined():
    assert assemble(chain(2500).__matmul__, 2500, 200).nnz == 3 * 2500 - 2
    assert assemble(lambda vector: vector + vector.sum(), 2500, 200) is None


def test_what_is_not_linear_is_not_assembled():
    assert assemble(np.square, 9, np.inf) is None


@pytest.mark.parametrize(("size", "up"), [(30, 1e-4), (300, 0.1), (3000, 0.1)])
def test_bounds_enclose_the_eigenvalue_of_a_chain(size, up):
    pairs = problem(chain(size, up), is_nonnegative=True).right()
    assert pairs.bounds == approx([retention(size, up)] * 2, rel=1e-10)
    assert_are_pairs(chain(size, up), pairs)


def test_the_later_eigenvalues_and_a_negative_sign():
    pairs = problem(-chain(100)).right(3)
    assert pairs.values == approx(-retention(100, mode=np.arange(1, 4)))
    assert_are_pairs(-chain(100), pairs)


def test_a_drift_on_a_plane():
    plane = sparse.kron(chain(40, 0.01, 0.6), chain(30))
    expected = retention(40, 0.01, 0.6) * retention(30)
    assert problem(plane, is_nonnegative=True).right().values == approx([expected])


def test_a_cycle_of_three_stages_in_a_current():
    matrix = sparse.kron(np.roll(np.eye(3), 1, axis=0), chain(60))
    pairs = problem(matrix, is_nonnegative=True).right(3)
    assert pairs.values[0] == approx(retention(60)) and pairs.values**3 == approx(
        retention(60) ** 3
    )


def test_rotation_in_a_current():
    matrix = sparse.kron([[0.6, -0.9], [0.9, 0.6]], chain(100, 0.01))
    pairs = problem(matrix).right()
    assert pairs.values == approx(np.array([0.6 + 0.9j, 0.6 - 0.9j]) * retention(100, 0.01))
    assert_are_pairs(matrix, pairs)


def test_a_one_way_flow_carries_a_vector_beyond_the_range_of_floats():
    matrix = chain(500, up=0).tolil()
    matrix[3, 3] = 0.51
    pairs = problem(matrix, is_nonnegative=True).right(2)
    assert pairs.values.tolist() == [0.51, 0.5]
    assert_are_pairs(matrix, pairs)


def test_a_nilpotent_matrix():
    assert problem(chain(200, 0, 1.0), is_nonnegative=True).right().values.tolist() == [0]


def test_a_weak_link_does_not_spoil_the_vector():
    matrix = sparse.kron([[0.7, 0.6], [-1e-35, 0.8]], chain(30, 0.2, 0.2))
    assert_are_pairs(matrix, problem(matrix).right(2))


@pytest.mark.parametrize("seed", range(12))
def test_random_reducible_matrices_agree_with_lapack(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.025) + np.diag(rng.random(60))
    pairs = problem(matrix).right(4)
    assert abs(pairs.values[:4]) == approx(np.sort(abs(np.linalg.eigvals(matrix)))[::-1][:4])
    assert_are_pairs(matrix, pairs)


@pytest.mark.parametrize("is_nonnegative", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_check_alone_catches_arpack_in_a_current(monkeypatch, is_nonnegative):
    monkeypatch.setattr(eigenproblem, "_NARROW_BAND_PRODUCTS", 0)
    pairs = problem(chain(60, 0.01), is_nonnegative=is_nonnegative).right()
    assert pairs.values == approx([retention(60, 0.01)]) and "Noda" in pairs.verification

    monkeypatch.setattr(eigenproblem, "_LARGEST_ASSEMBLED_SIZE", 0)
    pairs = problem(chain(60, 0.01), is_nonnegative=is_nonnegative).right()
    assert not pairs.is_reliable and "failed its check" in pairs.verification


@pytest.mark.parametrize("size", [20, 60])
def test_the_bounds_catch_an_eigenvalue_that_is_not_the_leading_one(monkeypatch, size):
    search = eigenproblem.leading_eigenpairs

    def second_pair(product, size, count, start):
        pairs = search(product, size, 2)
        return replace(pairs, values=pairs.values[1:], vectors=pairs.vectors[1:])

    monkeypatch.setattr(eigenproblem, "leading_eigenpairs", second_pair)
    solver = problem(chain(size, 0.2, 0.2), is_nonnegative=True, groups=np.zeros(size, int))
    assert solver.right().values == approx([retention(size, 0.2, 0.2)])
