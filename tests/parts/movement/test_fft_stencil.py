"""Kernels that go by Fourier transform, against the direct sum."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from support import single

import ecosim as es
from ecosim.parts.movement import fft_stencil
from ecosim.parts.movement.cell_shares import shares_by_offset
from ecosim.parts.movement.convolution import FourierKernel, convolve
from ecosim.parts.movement.kernels import DistanceKernel
from ecosim.parts.movement.stencils import make_stencil


def direct(sent, weights, periodic):
    reach = [(side // 2,) * 2 for side in weights.shape]
    padded, total = np.pad(sent, reach, "wrap" if periodic else "constant"), np.zeros(sent.shape)
    for (i, j), share in np.ndenumerate(weights[::-1, ::-1]):
        total += share * padded[i : i + len(sent), j : j + sent.shape[1]]
    return total


def maps(rng, shape):
    """Lone sources, a front that falls through all decades, and ragged ones."""
    rows, columns = np.indices(shape)
    far = np.hypot(rows - rng.integers(shape[0]), columns - rng.integers(shape[1]))
    yield 1.0 * (far == 0)
    yield np.exp(600 - rng.uniform(0.5, 15) * far) * (far < rng.uniform(20, 200))
    yield 10 ** rng.uniform(-280, 280, shape) * (rng.random(shape) < 10 ** rng.uniform(-4, -1))
    yield rng.random(shape) * np.where(columns < shape[1] / 3, 1, 1e-30)


KERNELS = [
    ("exponential", 1.3, None, False),
    ("gaussian", 1.5, None, True),
    ("exponential", 0.25, None, True),
    ("gaussian", 0.6, 14, False),
    (lambda d: 1.0 * (d > 11), None, 12, False),
]


@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), kernel=st.sampled_from(KERNELS), periodic=st.booleans())
@pytest.mark.slow
def test_every_cell_is_accurate_and_unreached_ones_are_empty(seed, kernel, periodic):
    rng = np.random.default_rng(seed)
    shape = int(rng.integers(22, 70)), int(rng.integers(22, 240))
    weights = shares_by_offset(DistanceKernel("", *kernel), 2)
    weights = weights * rng.uniform(0.5, 1, weights.shape)  # Without symmetry, direction matters.
    route = make_stencil(shape, weights, periodic=periodic)
    assert route.needs_whole_map
    for sent in maps(rng, shape):
        expected = direct(sent, weights, periodic)
        unreached = direct(1.0 * (sent > 0), 1.0 * (weights > 0), periodic) == 0
        # Where rounds seem to cost nothing, they go on as long as they help.
        for cost in (fft_stencil._ROUND_COST, 0):
            with mock.patch.object(fft_stencil, "_ROUND_COST", cost):
                found = route(sent)
            assert_allclose(found, expected, rtol=1e-8, atol=1e-315)
            assert not found[unreached].any()
    one, other = rng.normal(size=(2, *shape))
    assert (other * route(one)).sum() == approx((one * route.transpose()(other)).sum())


@pytest.mark.parametrize("shape", [(37, 53), (256, 250), (1, 9973)])
@pytest.mark.slow
def test_the_bound_on_rounding_has_room_to_spare(shape):
    weights = shares_by_offset(DistanceKernel("", "exponential", 1.2, None), 1 + (shape[0] > 1))
    kernel = FourierKernel(weights, shape, [side // 2 for side in weights.shape])
    bump = np.pad(weights, [(0, more) for more in np.subtract(shape, weights.shape)])
    for sent in (*maps(np.random.default_rng(0), shape), np.ones(shape), bump):
        found, bound = convolve([(sent, kernel)])
        exact = direct(sent.astype(np.longdouble), weights, True)
        assert abs(found - exact).max() <= 0.5 * bound


@pytest.mark.parametrize("boundary", ["reflecting", "absorbing", "periodic"])
def test_an_invasion_is_not_seeded_by_rounding(engine, boundary):
    shape = 30, 400
    habitat = np.random.default_rng(0).random(shape) < 0.9
    habitat[15, 200] = True
    rules = [
        es.Dispersal("n", fraction=0.5, kernel="exponential", distance=1.5),
        es.BevertonHolt("n", factor=30),
    ]
    lattice = es.Lattice(shape, boundary=boundary, habitat=habitat)
    model = single(*rules, initial={(15, 200): 1}, landscape=lattice, engine=engine)
    n, periodic = model.density("n"), boundary == "periodic"
    weights = shares_by_offset(DistanceKernel("", "exponential", 1.5, None), 2)
    back = 0 if boundary == "absorbing" else 1 - direct(1.0 * habitat, weights, periodic)
    for _ in range(8):
        n = habitat * 0.5 * (n + direct(n, weights, periodic) + back * n)
        n = 30 * n / (1 + 29 * n)
    model.run(8)
    assert_allclose(model.density("n"), n, rtol=1e-7)
    assert "Fourier" in model.explain() and not n[:, :90].any() and n[n > 0].min() < 1e-25
