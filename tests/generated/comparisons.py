"""Each analysis beside brute force.

A comparison takes a `System`. It raises an `AssertionError` if the two disagree, and `NoTruth` if
brute force cannot tell.
"""

import contextlib
from dataclasses import replace

import numpy as np
from generated import brute_force, places
from generated.brute_force import NoTruth
from pytest import approx

import ecosim as es
from ecosim import analysis

# Growth when rare is measured at a density of 1e-7, and slopes by differences that are good to
# 1e-6. A repeated eigenvalue magnifies both errors.
FACTOR = {"rel": 1e-4, "abs": 1e-4}
# A factor this near to 1 does not decide stability.
UNDECIDED = 1e-3
# A search ends at about 1e-9 of a density, and an unstable step magnifies what is left.
RETURNS = 1e-7
# Slopes by a parameter, which `brute_force.derivative` accepts if its two sides agree to 1e-3.
SLOPE = 2e-3
SHORT_RUN = 12


def require(condition, reason):
    if not condition:
        raise NoTruth(reason)


def assert_close(answer, truth, what="the answer", **tolerance):
    assert answer == approx(truth, **tolerance), f"{what} is {answer}, and the truth {truth}"


def state_in_table(system, row):
    require(not system.lagged or system.period == 1, "a table does not hold a seasonal lag")
    return system.state_of({name: float(row[name]) for name in system.names})


def state_of_model(system, model):
    """The state of a model at an equilibrium. Its past is its future, a period later."""
    present = [np.ravel(model.density(name)[system.place.habitat]) for name in system.names]
    model.run(system.period - 1)
    past = [np.ravel(model.density(name)[system.place.habitat]) for name in system.lagged]
    return np.array(present + past)


def assert_returns(system, state, years=1):
    """Each population returns within a share of its own size, however small that is."""
    following = state
    for _ in range(years):
        following = system.year(following)
    sizes = state.max(axis=1, keepdims=True)
    assert (abs(following - state) <= RETURNS * sizes).all(), f"{state} goes to {following}"


def assert_keeps_total(system, state):
    if system.history.conserved and not system.place.loses_leavers:
        weights = np.array([system.history.conserved[name] for name in system.names])
        assert_close(weights @ state.sum(axis=1), weights @ system.start.sum(axis=1), rel=1e-7)


def assert_verdict(stable, radius):
    if abs(radius - 1) > UNDECIDED:
        assert str(stable) == str(radius < 1), f"stable is {stable} at the radius {radius}"


def with_one_value(system):
    """The system without seasons or a map in the parameter that is to be varied."""
    address = system.history.address
    return system.with_values({address: float(np.mean(system.values[address]))})


def run(system):
    name = system.names[0]
    series = system.model().run(SHORT_RUN)
    assert_close(series[name][1:].mean(), brute_force.mean_total(system, name, SHORT_RUN), rel=1e-8)


def steady_state(system):
    result = analysis.steady_state(system.model())
    state = state_of_model(system, result.model)
    assert_returns(system, state)
    assert_keeps_total(system, state)
    radius = brute_force.spectral_radius(system, state)
    assert_close(result.spectral_radius, radius, **FACTOR)
    assert_verdict(result.stable, radius)


def invasion_rate(system):
    invader = system.history.invader
    result = analysis.invasion_rate(system.model(), list(invader))
    rare = np.array([[name in invader] * system.place.size for name in system.rows])
    require(not system.history.conserved or not system.start[rare].any(), "the total is open")
    residents, period = brute_force.settle(system, np.where(rare, 0, system.start))
    require(period, "the residents do not repeat")
    if period == 1:
        factor = brute_force.rare_growth(system, residents, rare)
    else:
        factor = brute_force.rare_growth_along_cycle(system, residents, rare, period)
    assert_close(result.growth_factor, factor, rel=1e-4, abs=1e-4 + 4 * result.error)


def assert_slopes(system, result, objective):
    """Compare the derivative by every parameter that is one number, and by one patch of a map."""
    value = objective(system)
    unit = system.typical.max() * system.place.size
    assert_close(result.value, value, rel=1e-7, abs=1e-9 * unit)
    compared = 0
    for address, given in system.values.items():
        if isinstance(given, list):
            position = 1
            slope = result.table.derivative[f"{address}.season_1"]
        elif np.ndim(given):
            position = len(given) // 2
            slope = result.map(address)[system.place.habitat][position]
        else:
            position = ()
            slope = result.table.derivative[address]

        def by_value(number, address=address, given=given, position=position):
            changed = np.array(given)
            changed[position] = number
            changed = changed.tolist() if isinstance(given, list) else changed[()]
            return objective(system.with_values({address: changed}))

        number = np.array(given)[position]
        scale = number or (system.typical.min() if address == "release.number" else 1)
        try:
            truth = brute_force.derivative(by_value, number, scale)
        except NoTruth:
            continue
        assert_close(slope, truth, rel=SLOPE, abs=1e-5 * unit / scale, what=address)
        compared += 1
    require(compared, "no parameter has a slope")


def sensitivity_of_a_run(system):
    name = system.names[0]
    result = analysis.sensitivity(system.model(), name, steps=SHORT_RUN)
    assert_slopes(system, result, lambda varied: brute_force.mean_total(varied, name, SHORT_RUN))


def steady_sensitivity(system):
    require(system.period == 1, "the objective is a mean over the seasons")
    state = brute_force.steady(system, system.start)
    result = analysis.sensitivity(system.model(), system.names[0])
    assert_slopes(system, result, lambda varied: brute_force.steady(varied, state)[0].sum())


def optimize(system):
    """The optimum is what a run gives, and no point of a grid is better."""
    system = with_one_value(system)
    address = system.history.address
    name = system.names[-1]

    def objective(value):
        return brute_force.mean_total(system.with_values({address: value}), name, 6)

    best = es.optimize(system.model(), name, {address: system.history.limits}, steps=6)
    (choice,) = dict(best.choice).values()
    assert_close(best.value, objective(choice), rel=1e-7)
    grid = [objective(value) for value in np.linspace(*system.history.limits, 40)]
    assert best.value >= max(grid) * (1 - 1e-3)


def lyapunov(system):
    _, period = brute_force.settle(system, system.start, years=600)
    require(period, "an average over a chaotic run needs too many steps")
    rates = brute_force.separation_rates(system, 840, 1200)
    is_steady = abs(rates[:420].mean() - rates[420:].mean()) < 0.002
    require(is_steady, "the disturbance is still on its way, as down a river")
    exponent = analysis.lyapunov(system.model(), 840, 1200, count=1)[0]
    # Both averages start with a disturbance of the wrong shape, which weighs a few steps in 840.
    assert_close(exponent, rates.mean(), abs=0.01)


def equilibria(system):
    table = analysis.equilibria(system.model())
    states = [state_in_table(system, row) for _, row in table.iterrows()]
    for state in states:
        assert_returns(system, state)
        assert_keeps_total(system, state)

    settled, period = brute_force.settle(system, system.start)
    if period == 1 and not any(table["dimension"]):
        distances = [brute_force.distance(system, state, settled) for state in states]
        assert min(distances, default=np.inf) < 1e-6, f"{settled} is not listed"
    for state, row in zip(states, table.itertuples(), strict=True):
        try:
            radius = brute_force.spectral_radius(system, state)
        except NoTruth:
            continue
        assert_close(row.spectral_radius, radius, **FACTOR, what=state)
        assert_verdict(row.stable, radius)


def jacobian(system):
    require(system.start.all(), "a difference needs a density")
    matrix = analysis.jacobian(system.model()).to_numpy()
    truth = brute_force.jacobian(system, system.start, system.start > 0)
    assert_close(matrix * system.typical.T / system.typical, truth, rel=1e-5, abs=1e-6)


def interactions(system):
    """An effect is the slope of one population's growth per head by the density of the other."""
    require(system.start.all() and not system.lagged, "a difference needs a density")
    table = analysis.interactions(system.model())
    slopes = brute_force.jacobian(system, system.start, system.start > 0)
    effects = slopes * system.typical / system.start / system.typical.T
    for row in table.itertuples():
        first = system.names.index(row.first)
        second = system.names.index(row.second)
        tolerance = {"rel": 1e-5, "abs": 1e-5 / system.typical.min()}
        assert_close(row.effect_on_first, effects[first, second], **tolerance)
        assert_close(row.effect_on_second, effects[second, first], **tolerance)


def attractor(system):
    state, period = brute_force.settle(system, system.start)
    result = analysis.attractor(system.model(), steps=20_000)
    require(result.kind != "undetermined", "it gives no verdict")
    if not period:
        exponent = brute_force.separation_rates(system, 2000, 1000).mean()
        require(exponent > 0.05, "it may yet settle")
        assert result.kind == "chaos" or (result.period or 0) > 8
    elif not state.any():
        assert result.kind == "extinct" or not system.start.any()
    else:
        assert (result.kind, result.period) == ("equilibrium" if period == 1 else "cycle", period)


def cycles(system):
    require(system.period == 1 and not system.lagged, "a row is not a whole state")
    table = analysis.cycles(system.model(), 2)
    states = [state_in_table(system, row) for _, row in table.iterrows()]
    for state in states:
        assert_returns(system, state, years=2)
    settled, period = brute_force.settle(system, system.start)
    if period == 2 and table["stable"].notna().all():
        distances = [brute_force.distance(system, state, settled) for state in states]
        assert min(distances, default=np.inf) < 1e-6, f"{settled} is not listed"


def basins(system):
    name = system.names[0]
    starts = system.history.typical[name] * np.array([0.02, 0.4, 1.5])
    result = analysis.basins(system.model(), {name: starts})
    ends = []
    for start in starts:
        varied = replace(system, initial=system.initial | {name: np.array([start])})
        ends.append(brute_force.steady(varied, varied.start))
    labels = result.starts["attractor"].tolist()
    for first in range(len(starts)):
        for second in range(first):
            is_same = brute_force.distance(system, ends[first], ends[second]) < 1e-6
            assert (labels[first] == labels[second]) == is_same


def orbit_diagram(system):
    system = with_one_value(system)
    address = system.history.address
    values = np.linspace(*system.history.limits, 3)
    table = analysis.orbit_diagram(system.model(), address, values, 8, 4, keep=1)
    for value, density in zip(values, table[system.names[0]], strict=True):
        varied = system.with_values({address: value})
        state = varied.start
        for _ in range(12):
            state = varied.year(state)
        assert_close(density, state[0, 0], rel=1e-7)


def stability_region(system):
    """Where a run settles with all populations present, there is such a stable equilibrium."""
    system = with_one_value(system)
    address = system.history.address
    values = np.linspace(*system.history.limits, 4)
    table = analysis.stability_region(system.model(), {address: values})
    for value, stable in zip(values, table["stable"], strict=True):
        varied = system.with_values({address: value})
        state, period = brute_force.settle(varied, varied.start, years=1000)
        if period == 1 and state.all():
            assert_verdict(stable, brute_force.spectral_radius(varied, state))


def bifurcations(system):
    """A stable equilibrium is followed along the parameter by runs. Its loss must have a row."""
    system = with_one_value(system)
    address = system.history.address
    own_value = system.values[address]
    low, high = system.history.limits
    limits = (min(low, 0.9 * own_value), max(high, 1.1 * own_value))
    state = brute_force.steady(system, system.start)
    require(brute_force.spectral_radius(system, state) < 1 - UNDECIDED, "it starts unstable")
    if system.is_spatial:
        # A landscape's branch is the one through its present state.
        system = replace(system, initial=dict(zip(system.names, state, strict=False)))
    table = analysis.bifurcations(system.model(), address, limits, max_period=2)
    listed = table.loc[table["period"] == 1, "value"].to_numpy()

    for limit in limits:
        lost = _where_lost(system, state, np.linspace(own_value, limit, 7))
        if lost:
            is_within = (listed > min(lost) - 1e-6) & (listed < max(lost) + 1e-6)
            assert is_within.any(), f"nothing in {lost}, but {listed}"
    if not system.is_spatial:
        smooth = table["kind"].isin(["fold", "transcritical", "flip", "neimark_sacker"])
        for _, row in table[smooth & (table["period"] == 1)].iterrows():
            varied = system.with_values({address: row["value"]})
            there = state_in_table(varied, row)
            there[there < 1e-6 * system.typical] = 0
            assert brute_force.distance(varied, varied.year(there), there) < 1e-5


def branches(system):
    """Each of a sample of the points is an equilibrium, and is as stable as the table says."""
    system = with_one_value(system)
    address = system.history.address
    table = analysis.branches(system.model(), address, system.history.limits, max_period=1)
    # Where two branches meet, only one of their rows names the bifurcation. Neither has a verdict.
    special_values = table.loc[table["bifurcation"] != "", "value"].to_numpy()
    ordinary = table[~np.isclose(table[["value"]], special_values).any(axis=1)]
    for _, row in ordinary.iloc[:: len(ordinary) // 12 + 1].iterrows():
        varied = system.with_values({address: row["value"]})
        state = state_in_table(varied, row)
        assert_returns(varied, state)
        assert_keeps_total(varied, state)
        with contextlib.suppress(NoTruth):
            assert_verdict(row["stable"], brute_force.spectral_radius(varied, state))


def _where_lost(system, state, values):
    """Return two values between which a stable state loses its stability or a population."""
    last_kept = values[0]
    for value in values[1:]:
        varied = system.with_values({system.history.address: value})
        # A jump of the parameter could throw the state out of its basin, so it takes short steps.
        moved = state
        for between in np.linspace(last_kept, value, 12)[1:]:
            passing = system.with_values({system.history.address: between})
            for _ in range(15):
                moved = passing.year(moved)
        following, period = brute_force.settle(varied, moved, years=1000)
        if period is None:
            continue
        keeps_populations = np.array_equal(following.any(axis=1), state.any(axis=1))
        if period > 1 or not keeps_populations:
            return last_kept, value
        if brute_force.spectral_radius(varied, following) > 1 + UNDECIDED:
            return last_kept, value
        if brute_force.spectral_radius(varied, following) < 1 - UNDECIDED:
            state = following
            last_kept = value
    return None


def wavenumbers(system):
    """The fastest wave grows as the leading disturbance of the whole torus does."""
    system = with_one_value(system)
    alone = replace(system, place=places.one_patch(None))
    state = brute_force.steady(alone, system.start.mean(axis=1, keepdims=True))
    require(state.all() and not system.history.conserved, "a population is absent, or closed")
    at = dict(zip(system.names, state[:, 0], strict=False))
    table = analysis.wavenumbers(system.model(), at)
    radius = brute_force.spectral_radius(system, system.state_of(at))
    assert_close(table["growth_rate"].max(), radius, **FACTOR)


def invasion_speed(system):
    """The front on a long line, between two times that are far apart."""
    system = with_one_value(system)
    invader = system.history.invader
    require(not system.history.conserved and system.processes[0].is_local, "no front forms")
    rare = np.array([[name in invader] for name in system.rows])
    alone = replace(system, place=places.one_patch(None))
    residents = brute_force.steady(alone, np.where(rare, 0, alone.typical))
    behind = brute_force.steady(alone, alone.typical)
    require(behind[rare].all() and brute_force.rare_growth(alone, residents, rare) > 1.1, "slow")

    def on_a_line(length):
        state = np.where(np.arange(length) < 5, behind, residents)
        place = places.lattice("line", np.ones(length, bool), "reflecting")
        return replace(system, place=place, initial=dict(zip(system.names, state, strict=False)))

    long_line = on_a_line(320)
    row = system.names.index(invader[0])
    state = long_line.start
    reach = []
    for _ in range(2):
        for step in range(150):
            state = long_line.step(state, step)
        reach.append(np.flatnonzero(state[row] > 0.1 * behind[row])[-1])
    result = analysis.invasion_speed(on_a_line(40).model(), list(invader))
    # After t steps a pulled front is still slower by about 1.5 / (s t), with s near 1 (Bramson).
    assert_close(result.speed, (reach[1] - reach[0]) / 150, abs=0.02)
