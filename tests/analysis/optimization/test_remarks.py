"""What `verification` says of a choice that is not the only one, or is worse than none."""

import ecosim as es


def stock(**harvest):
    return es.Ecosystem(
        populations=[es.Population("fish", 100), es.Population("catch")],
        rules=[
            es.BevertonHolt("fish", factor=2, capacity=100),
            es.Harvest("fish", catch="catch", **harvest),
        ],
    )


def test_a_last_quota_that_exceeds_the_stock_is_named():
    best = es.optimize(stock(quota=1), "catch", {"quota": [(0, 500)] * 2}, steps=2)
    assert best.choice["quota"][2] > 100
    assert 'A lower value does as well for "quota" in step 2.' in best.verification


def test_a_range_that_misses_the_better_present_value_is_remarked_on():
    best = es.optimize(stock(fraction=0.3), "catch", {"fraction": (0, 0.1)})
    assert "The model as it was does better" in best.verification
    assert "A lower value" not in best.verification
