"""Generated matrix models, and the analyses that need a linear model, beside brute force."""

import numpy as np
import sympy
from generated.comparisons import assert_close, require

import ecosim as es
from ecosim import analysis

# After 2 ** 40 steps, a polynomial factor or a start of the wrong shape changes the mean growth in
# a step by about 1e-10.
SQUARINGS = 40


def life_cycle(seed):
    """Return survival and births, as matrices. Some cycles are periodic, and some reducible."""
    rng = np.random.default_rng([2, seed])
    size = int(rng.integers(2, 7))
    survival = np.diag(rng.uniform(0.05, 0.6, size - 1), k=-1)
    survival += np.diag(rng.uniform(0, 0.35, size) * (rng.random(size) < 0.4))
    breeds = rng.random(size) < 0.4
    breeds[rng.integers(1, size)] = True
    births = np.zeros((size, size))
    births[0] = breeds * rng.uniform(0.2, 4, size) * rng.choice([1, 1, 1000])
    # Users list their stages in any order.
    order = np.ix_(*[rng.permutation(size)] * 2)
    return survival[order].round(3), births[order].round(2)


def growth_of_a_long_run(matrix):
    log_growth = 0.0
    for squaring in range(SQUARINGS):
        size = matrix.sum()
        log_growth += np.log(size) / 2**squaring
        matrix = (matrix / size) @ (matrix / size)
    return np.exp(log_growth)


def lifetime_offspring(survival, births):
    """Follow a cohort of newborns to its end."""
    cohort = births.any(axis=1).astype(float)
    offspring = 0.0
    for _ in range(1000):
        offspring += (births @ cohort).sum()
        cohort = survival @ cohort
    return offspring


def demography(system):
    survival, births = life_cycle(system.seed)
    matrix = survival + births
    result = analysis.demography(matrix, fecundity=births)
    growth = growth_of_a_long_run(matrix)
    assert_close(result.growth_rate, growth, rel=1e-8)
    assert_close(result.net_reproductive_rate, lifetime_offspring(survival, births), rel=1e-8)
    stages = result.stable_stages.to_numpy()
    assert_close(matrix @ stages, growth * stages, rel=1e-7, abs=1e-12)

    for entry in map(tuple, np.argwhere(matrix)):
        change = np.zeros(matrix.shape)
        change[entry] = 1e-4 * matrix[entry]
        ratio = growth_of_a_long_run(matrix + change) / growth_of_a_long_run(matrix - change)
        assert_close(result.elasticities.iloc[entry], np.log(ratio) / 2e-4, abs=1e-4, what=entry)


def closed_form(system):
    survival, births = life_cycle(system.seed)
    matrix = survival + births
    require(len(matrix) < 5, "SymPy takes long")
    names = [f"stage_{number}" for number in range(len(matrix))]
    start = np.arange(1.0, len(matrix) + 1)
    model = es.Ecosystem(
        populations=[es.Population(*pair) for pair in zip(names, start, strict=True)],
        rules=[es.Projection(*names, matrix=matrix, fecundity=births)],
    )
    formulas = analysis.closed_form(model)
    for steps in (0, 1, 7):
        truth = np.linalg.matrix_power(matrix, steps) @ start
        answer = [value_at(formulas[name], steps) for name in names]
        assert_close(answer, truth, rel=1e-7, abs=1e-9 * truth.max())


def value_at(formula, steps):
    return float(sympy.N(formula.subs(dict.fromkeys(formula.free_symbols, steps))))
