"""A landscape's branch does not step over a narrow window of its parameter."""

import numpy as np
import pytest

import ecosim as es


class Emergence(es.PatchRule):
    day: float = 100.0

    def update(self, host, wasp):
        match = np.exp(-((self.day - 141) ** 2) / 18)
        return 2 * host / (1 + host) * np.exp(-wasp), 1.6 * match * host * -np.expm1(-wasp)


@pytest.mark.parametrize("wasps", [0.1, 0])
def test_days_on_which_a_parasitoid_can_invade(wasps):
    model = es.Ecosystem(
        landscape=es.Lattice((2,)),
        populations=[es.Population("host", 1), es.Population("wasp", wasps)],
        rules=[Emergence("host", "wasp"), es.Dispersal("wasp", fraction=0.2)],
    )
    table = es.analysis.bifurcations(model, "day", (0, 365))
    # Among hosts at 1, rare wasps grow by the factor 1.6 * match.
    half_width = np.sqrt(18 * np.log(1.6))
    assert table["kind"].tolist() == ["transcritical"] * 2
    assert table["value"].tolist() == pytest.approx([141 - half_width, 141 + half_width])


@pytest.mark.parametrize(("peak", "unit"), [(2.2, 1), (2.02, 1000)])
def test_an_isola_is_found_from_a_start_under_its_allee_threshold(peak, unit):
    class Mating(es.PatchRule):
        temperature: float = 20.0

        def update(self, n):
            factor = peak * np.exp(-(((self.temperature - 23.3) / 2) ** 2))
            return factor * n**2 / (unit + n**2 / unit)

    model = es.Ecosystem(populations=[es.Population("n", 0.3 * unit)], rules=[Mating("n")])
    table = es.analysis.bifurcations(model, "temperature", (0, 40), max_period=1)
    # The two positive equilibria exist while the factor is above 2.
    half_width = 2 * np.sqrt(np.log(peak / 2))
    assert table["kind"].tolist() == ["fold", "fold"]
    assert table["value"].tolist() == pytest.approx([23.3 - half_width, 23.3 + half_width])
