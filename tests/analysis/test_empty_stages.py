"""Answers that a density of 0, or a stage outside the life cycle, could spoil."""

import math

import numpy as np
import pytest

import ecosim as es


class ReedFrost(es.PatchRule):
    def update(self, ill):
        return 0.8 * ill + (1000 - ill) * (1 - (1 - 0.00015) ** ill)


class Untraced(es.PatchRule):
    def update(self, ill):
        return 0.8 * ill + (1000 - ill) * (1 - math.exp(-0.00015 * ill))


@pytest.mark.parametrize("rule", [ReedFrost, Untraced])
def test_the_edge_of_a_stair_of_rounding_is_no_equilibrium(rule):
    # Both maps are concave, with the slope 0.95 at 0.
    model = es.Ecosystem(populations=[es.Population("ill", 10)], rules=[rule("ill")])
    assert es.analysis.equilibria(model)["ill"].tolist() == [0]


class Biennial(es.PatchRule):
    seeds: float = 3.0

    def update(self, young, old):
        return self.seeds * old / (1 + old + 0.5 * young), 0.5 * young / (
            1 + 0.2 * young + 0.1 * old
        )


@pytest.mark.slow
def test_the_cycle_of_one_year_class_is_followed_to_the_end():
    populations = [es.Population("young", 1), es.Population("old", 1)]
    model = es.Ecosystem(populations=populations, rules=[Biennial("young", "old")])
    points = es.analysis.bifurcations(model, "seeds", (1, 6))
    assert sorted(points["kind"]) == ["flip", "transcritical"]
    assert points["supercritical"].isna().all()

    cycle = es.analysis.branches(model, "seeds", (1, 6)).query("period == 2 and value > 5.999")
    # Two steps take the old to 3 old / (1 + 2.2 old).
    assert cycle["old"].max() == pytest.approx(2 / 2.2)
    assert not cycle["stable"].any()


@pytest.mark.parametrize("survival", [0.1, 0.95])
def test_stages_after_breeding_do_not_change_the_generation_time(survival):
    result = es.analysis.demography([[0, 0.8, 0], [0.5, 0.3, 0], [0, 0.3, survival]])
    # The breeding stages have λ² = 0.3 λ + 0.4, so λ = 0.8.
    assert result.generation_time == pytest.approx(math.log(0.4 / 0.7) / math.log(0.8))


def test_a_matrix_of_rank_one_is_damped_at_once():
    matrix = np.outer([0.2, 0.3, 0.5], [0.5, 1.2, 1.4])
    assert es.analysis.demography(matrix).damping_ratio == math.inf
