"""Long runs and finite differences of a `System`. Nothing here uses ecosim.

Each function raises `NoTruth` where brute force itself cannot tell, as on a kink, or when a run has
not settled in time.
"""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

#: A share of a typical density that stands for "rare". Crowding then changes growth by about as
#: much, and a rule that subtracts from 1 still keeps nine digits.
RARE = 1e-7
#: A run has settled when a period changes it by less than this share of a typical density.
SETTLED = 1e-13
#: With this relative step, one-sided differences of a smooth map are good to about 1e-6.
STEP = 1e-6
#: So they differ by far less than this, unless there is a kink or a jump between them.
SMOOTH = 1e-4
#: A density under this share of a typical one is what a run or a search has left of a 0.
TRACE = 1e-10
LONG_RUN = 3000


class NoTruth(Exception):
    pass


def distance(system, state, other):
    return abs((state - other) / system.typical).max()


def settle(system, state, years=LONG_RUN):
    """Return the state after a long run, and its period: 1 to 8, or None if it has none."""
    for _ in range(years // 50):
        for _ in range(42):
            state = system.year(state)
        following = [state]
        for _ in range(8):
            following.append(system.year(following[-1]))
        state = following[-1]
        for period in range(1, 9):
            if distance(system, state, following[-1 - period]) < SETTLED:
                # An oscillation that is still fading returns sooner to itself than to its center,
                # which may be a shorter cycle.
                between = following[-period:-1]
                is_fading = any(distance(system, state, other) < 1e-6 for other in between)
                if not is_fading:
                    return np.where(state < TRACE * system.typical, 0, state), period
    return state, None


def steady(system, state):
    state, period = settle(system, state)
    if period != 1:
        raise NoTruth("the run does not settle")
    return state


def mean_total(system, name, steps):
    """The mean total of a population over the steps from 1 to `steps`."""
    state = system.start
    totals = []
    for step in range(steps):
        state = system.step(state, step)
        totals.append(state[system.names.index(name)].sum())
    return np.mean(totals)


def derivative(function, value, scale):
    """Return the slope of a function of one number, which is one-sided at a value of 0.

    `scale` is the size of the number. The steps are wider than `STEP`, because the function may be
    the end of a long run, which is known less exactly than one step.
    """
    step = 1e-5 * scale
    here = function(value)
    forward = (function(value + step) - here) / step
    if value == 0:
        other = (function(2 * step) - here) / (2 * step)
        slope = 2 * forward - other
    else:
        other = (here - function(value - step)) / step
        slope = (forward + other) / 2
    if abs(forward - other) > 1e-3 * abs(slope) + 1e-6 * abs(here) / scale:
        raise NoTruth("a kink, a jump or a sharp bend")
    return slope


def jacobian(system, state, among):
    """The Jacobian of a period among the entries that the mask marks, in typical densities."""
    units = np.broadcast_to(system.typical, state.shape)
    here = system.year(state)
    columns = []
    for entry in map(tuple, np.argwhere(among)):
        change = np.zeros(state.shape)
        change[entry] = STEP * state[entry]
        forward = (system.year(state + change) - here) / units
        backward = (here - system.year(state - change)) / units
        relative_change = change[entry] / units[entry]
        if abs(forward - backward).max() > SMOOTH * relative_change:
            raise NoTruth("a kink, a jump, or a density too small for a difference")
        columns.append((forward + backward)[among] / (2 * relative_change))
    return np.array(columns).T.reshape(among.sum(), among.sum())


def eigenvalues(matrix):
    """One-way flow makes a matrix triangular in blocks, whose eigenvalues are found one by one."""
    count, block_of = connected_components(matrix != 0, connection="strong")
    blocks = [matrix[np.ix_(block_of == block, block_of == block)] for block in range(count)]
    return np.concatenate([linalg.eigvals(block) for block in blocks] or [[0]])


def rare_growth(system, residents, rare):
    """The factor by which the entries in the mask `rare` grow among steady residents."""
    units = np.broadcast_to(system.typical, residents.shape)[rare]

    def offspring(numbers):
        state = residents.copy()
        state[rare] = RARE * units * numbers
        return system.year(state)[rare] / (RARE * units)

    matrix = np.column_stack([offspring(numbers) for numbers in np.eye(len(units))])
    numbers = np.linspace(1, 0.5, len(units))
    if np.allclose(offspring(numbers), matrix @ numbers, rtol=1e-5, atol=1e-6):
        return abs(eigenvalues(matrix)).max()

    # Growth is not additive, as with two sexes. So the population itself must find its shape.
    factor = 0.0
    for _ in range(LONG_RUN):
        born = offspring(numbers)
        previous = factor
        factor = born.max()
        if factor == 0 or abs(factor - previous) + abs(born / factor - numbers).max() < 1e-9:
            return factor
        numbers = born / factor
    raise NoTruth("the rare population does not settle on a shape")


def rare_growth_along_cycle(system, residents, rare, period):
    """The mean factor in a year, where the residents repeat after this many years."""
    units = np.broadcast_to(system.typical, residents.shape)[rare]
    numbers = np.ones(len(units))
    factor = 0.0
    for _ in range(LONG_RUN // period):
        previous = factor
        factor = 1.0
        for _ in range(period):
            state = residents.copy()
            state[rare] = RARE * units * numbers
            born = system.year(state)[rare] / (RARE * units)
            residents = system.year(residents)
            factor *= born.max()
            numbers = born / born.max()
        if abs(factor - previous) < 1e-9:
            return factor ** (1 / period)
    raise NoTruth("the rare population does not settle on a shape")


def multipliers(system, state):
    """Return the factors by which disturbances of an equilibrium grow in a period.

    Those of 1 that belong to conserved totals are left out. Absent populations have one factor.
    """
    absent = state < TRACE * system.typical
    # Without a population's last resource, its growth per head may be 0/0.
    if absent.all() and set(system.history.invader) != set(system.names):
        if any("Ratio" in process.rule.__name__ for process in system.processes):
            raise NoTruth("a ratio of two absent populations")
    if system.history.conserved and (absent.any(axis=1) != absent.all(axis=1)).any():
        raise NoTruth("a closed population that has left some patches")

    factors = eigenvalues(jacobian(system, state, ~absent))
    if system.history.conserved:
        factors = factors[abs(factors - 1) > 1e-7]
    if absent.any():
        factors = np.append(factors, rare_growth(system, np.where(absent, 0, state), absent))
    return factors


def spectral_radius(system, state):
    return abs(multipliers(system, state)).max(initial=0)


def separation_rates(system, steps, transient):
    """The log of the factor by which two nearby runs part, for each step after the transient."""
    state = system.start
    for step in range(transient):
        state = system.step(state, step)
    # Both runs are positive, and the other one is the larger in whatever is absent.
    offset = np.random.default_rng(0).uniform(0.5, 1, state.shape)
    logs = []
    for step in range(transient, transient + steps):
        other = abs(state + RARE * system.typical * offset)
        state = system.step(state, step)
        offset = (system.step(other, step) - state) / (RARE * system.typical)
        size = abs(offset).max()
        if not 1e-4 < size < 1e4:
            raise NoTruth("the runs merge, or a jump parts them")
        offset /= size
        logs.append(np.log(size))
    return np.array(logs)
