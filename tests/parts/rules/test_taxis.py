import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import single

import ecosim as es


def chase(n, cue, landscape, engine, refuges=(), **parameters):
    model = es.Ecosystem(
        populations=[es.Population("n", n), es.Population("cue", cue)],
        rules=[es.Taxis("n", "cue", **parameters)],
        landscape=landscape,
        refuges=refuges,
        engine=engine,
    )
    model.step()
    return model.density("n")


@pytest.mark.parametrize("strength", [1, -1])
def test_leavers_choose_by_the_cue(engine, strength):
    """The appeals are 1, 2 and 4 (or their inverses), and 2 of 4 ways lead back home."""
    moved = chase(
        [[0, 80, 0]], [[0, 1, 3]], es.Lattice((1, 3)), engine, fraction=1, strength=strength
    )
    appeal = np.array([1, 2, 4.0]) ** strength * [1, 2, 1]
    assert moved[0] == approx(80 * appeal / appeal.sum())


def test_a_refuge_sets_permeability(engine):
    refuge = es.Refuge("hedge", (0, 2), {"permeability": 0.25})
    rule = es.Dispersal("n", fraction=0.5)
    model = single(
        rule, initial=[[0, 64, 32]], landscape=es.Lattice((1, 3)), refuges=[refuge], engine=engine
    )
    model.step()
    assert model.density("n")[0] == approx([8, 64 - 8 - 2 + 4, 32 - 4 + 2])


@pytest.mark.parametrize("edges", [("moore", "periodic"), ("von_neumann", "reflecting")])
@given(seed=st.integers(0, 999), strength=st.floats(-4, 4), fraction=st.floats(0, 1))
def test_taxis_and_permeability_keep_mass(engine, edges, seed, strength, fraction):
    rng = np.random.default_rng(seed)
    n, cue, permeability, ground = rng.random((4, 4, 5))
    habitat = ground > 0.2
    settings = {"fraction": fraction, "strength": strength, "permeability": permeability.round(1)}
    moved = chase(n, 1e3 * cue**4, es.Lattice((4, 5), *edges, habitat), engine, **settings)
    assert moved.sum() == approx(n[habitat].sum(), rel=1e-12)
    assert moved.min() >= 0 and not moved[~habitat].any()


def test_a_function_of_the_step_may_raise_the_strength_beyond_what_a_weight_holds():
    moths = np.array([0, 2900, 3000])
    model = es.Ecosystem(
        populations=[es.Population("wasp", [0, 100, 0]), es.Population("moth", moths)],
        rules=[es.Taxis("wasp", "moth", fraction=lambda t: t, strength=lambda t: 300 * t)],
        landscape=es.Lattice((3,)),
    )
    assert es.analysis.sensitivity(model, "wasp", steps=2).value == pytest.approx(100)
    model.run(2)
    assert model.density("wasp") == pytest.approx([0, 0, 100])
