"""A seed bank that leaves no sign in the matrix."""

import ecosim as es


def test_the_result_gives_the_net_rate_of_both_readings():
    result = es.analysis.demography([[0.4, 16], [0.1, 0]])
    # A seed stays 1 / (1 - 0.4) years, and in each gives 0.1 plants of 16 seeds.
    assert f"as in a seed bank, R₀ is {1.6 / 0.6:.6g}" in result.verification
    assert "fecundity=" in result.verification
