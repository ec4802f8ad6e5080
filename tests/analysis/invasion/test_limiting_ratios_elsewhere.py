"""The other analyses of an empty landscape take the fastest limiting ratio too."""

import numpy as np
import pytest

import ecosim as es


class RatioDependent(es.PatchRule):
    """Rare prey grow by the factor 1.5 on their own, and die out among as many predators."""

    def update(self, prey, predator):
        total = prey + predator
        attacks = 2 * predator / np.where(total > 0, total, 1)
        escaped = 1.5 * prey / (1 + prey / 100) * np.exp(-attacks)
        return escaped, 0.7 * predator - 0.9 * prey * np.expm1(-attacks)


@pytest.fixture
def empty():
    return es.Ecosystem(
        landscape=es.Lattice((6,)),
        populations=[es.Population("prey", 0), es.Population("predator", 0)],
        rules=[RatioDependent("prey", "predator"), es.Dispersal("prey", fraction=0.2)],
    )


def test_the_steady_state_is_unstable(empty):
    state = es.analysis.steady_state(empty)
    assert state.stable is False
    assert state.spectral_radius == pytest.approx(1.5)


def test_the_even_wave_grows(empty):
    with pytest.warns(es.EcosimWarning, match=r"in plain steps by 1\.5"):
        waves = es.analysis.wavenumbers(empty, at={"prey": 0, "predator": 0})
    assert waves.growth_rate[0] > 1
