"""A range that is far too wide must not hide what happens at its low end."""

import numpy as np
import pytest
from pytest import approx

import ecosim as es

# The largest surplus of 2n / (1 + n / 100) over n.
LARGEST_QUOTA = 100 * (np.sqrt(2) - 1) ** 2


def stock(quota):
    return es.Ecosystem(
        populations=[es.Population("n", 50), es.Population("catch")],
        rules=[
            es.BevertonHolt("n", factor=2, capacity=100),
            es.Harvest("n", quota=quota, catch="catch"),
        ],
    )


class Enrichment(es.PatchRule):
    nutrient: float = 0.0

    def update(self, n):
        births = 6 * self.nutrient / (1 + self.nutrient + self.nutrient**2 / 20)
        return births * n**2 / (4 + n**2)


@pytest.mark.parametrize(
    ("own", "high"), [(500, 1e5), pytest.param(0, 1e9, marks=pytest.mark.slow)]
)
def test_the_fold_of_a_quota_is_found(own, high):
    points = es.analysis.bifurcations(stock(own), "quota", (0, high))
    assert points[["kind", "value"]].values.tolist() == [["fold", approx(LARGEST_QUOTA)]]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"landscape": es.Lattice((3,))}])
def test_an_isolated_branch_is_found(options):
    model = es.Ecosystem(populations=[es.Population("n", 3)], rules=[Enrichment("n")], **options)
    points = es.analysis.bifurcations(model, "nutrient", (0, 1e4))
    # The folds lie where the births are 4.
    assert points["value"].tolist() == approx([5 - np.sqrt(5), 5 + np.sqrt(5)])


@pytest.mark.slow
def test_the_best_quota_is_found_from_no_harvest():
    best = es.optimize(stock(0), "catch", {"quota": (0, 1e6)})
    assert best.value == approx(LARGEST_QUOTA, rel=1e-5)
