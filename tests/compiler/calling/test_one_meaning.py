"""A rule means what `update` gives for one run, on every landscape and in every driver."""

import functools
import math
import pickle
import random
import types
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import ndimage, special
from support import custom, refused, single

import ecosim as es
from ecosim import analysis

A = np.array([[0, 1.5, 2], [0.5, 0, 0], [0, 0.4, 0.1]])
LANDSCAPES = [
    None,
    *map(es.Lattice, [(1, 1), (2, 2), (3, 3), (3, 50), (50, 3), (4, 4), (2,), (3,), (7, 11)]),
    es.Network(nx.path_graph(3)),
]


def rule(update, *names, **fields):
    body = {"update": update, "__annotations__": dict.fromkeys(fields, float), **fields}
    return type("Mine", (es.PatchRule,), body)(*names or "n")


def stages(update, start, **options):
    populations = [es.Population(name, value) for name, value in start.items()]
    return es.Ecosystem(populations=populations, rules=[rule(update, *start)], **options)


@pytest.mark.parametrize(
    "cull",
    [
        lambda self, n: n * 0.5 if n.sum() > 50000 else n,
        lambda self, n: np.where(np.asarray(n).sum() > 50000, 0.5 * n, n),
        lambda self, n: n * (1 - 0.5 * (np.sort(n).cumsum()[-1] > 50000)),
        lambda self, n: n * np.where(n.sum() > 50000, 0.5, 1),
    ],
)
def test_a_sum_never_runs_across_separate_runs(cull):
    model = single(es.Ricker("n", rate=0.5, capacity=30000), rule(cull), initial=1000)
    rates = [0.5, 0.8, 1.2]
    assert es.sweep(model, {"rate": rates}, steps=200).n.tolist() == approx([30000] * 3)
    assert analysis.equilibria(model).n.tolist() == approx([0, 30000])
    assert analysis.orbit_diagram(model, "rate", rates, 5, 200, keep=1).n.tolist() == approx(
        [30000] * 3
    )
    counts = model.with_parameters({"rate": 0.8}).run(12).reset_index()
    for method in ("trajectory", "one_step"):
        fit = es.fit(model, counts, {"rate": 0.6, "capacity": 25000}, method=method, starts=1)
        assert fit.estimates.estimate.tolist() == approx([0.8, 30000])


@pytest.mark.parametrize("landscape", [es.Lattice((1,)), es.Lattice((1, 1), boundary="periodic")])
def test_nothing_moves_between_the_runs_of_a_lone_cell(landscape, engine):
    rules = es.Exponential("n", factor=1), es.Dispersal("n", fraction=0.5)
    model = single(*rules, landscape=landscape, engine=engine)
    assert es.sweep(model, {"factor": range(20)}, steps=2).n.tolist() == [k * k for k in range(20)]
    assert "arrivals" in str(model.equations())


def test_a_mean_that_the_default_switches_off():
    pool = rule(lambda self, n: (1 - self.m) * n + self.m * n.mean(), m=0.0)
    model = single(es.Ricker("n", rate=0.5), pool, initial=5)
    table = es.sweep(model, {"m": [0.5], "capacity": [10, 100]}, steps=200)
    assert table.n.tolist() == approx([10, 100])


@pytest.mark.parametrize(
    ("summary", "expected", "traced"),
    [
        (lambda n: n.mean(), 6.5, True),
        (lambda n: np.sum(n + 1), 90, True),
        (lambda n: n.min(), 1, True),
        (lambda n: 20 + np.max(-n), 19, True),
        (lambda n: n[n < 4].mean(), 2, True),
        (lambda n: (n < 4).mean(), 0.25, True),
        (lambda n: np.where(n > 6, 1, 3).sum(), 24, True),
        (lambda n: n.std(), math.sqrt(143 / 12), True),
        (lambda n: 1.0 * np.all(n > 0), 1, True),
        (np.median, 6.5, False),
        (lambda n: n.flatten().min() + n.T.mean(), 7.5, False),
        (lambda n: len(n[n < 4]), 3, False),
        (lambda n: n.sum() / n.size, 6.5, False),
        (
            lambda n: special.logsumexp(np.asarray(0 * n + 1e-3 * n)),
            special.logsumexp(1e-3 * np.arange(1, 13)),
            False,
        ),
        (lambda n: np.percentile(n + 1, 0), 2, False),
        (lambda n: n[1:].mean(), 8.5, False),
        (lambda n: float(np.exp(0 * n).sum()), 12, False),
    ],
)
def test_summaries_are_over_the_habitat(engine, summary, expected, traced):
    start = np.arange(1.0, 17).reshape(4, 4)
    lattice = es.Lattice((4, 4), habitat=start <= 12)
    model = single(
        rule(lambda self, n: 0 * n + summary(n)), initial=start, landscape=lattice, engine=engine
    )
    assert model.run(1).n[1] == approx(12 * expected)
    assert ("mine: traced" in model.explain()) == traced


def test_a_mean_keeps_the_total_of_a_masked_lattice(engine):
    lattice = es.Lattice((4, 4), habitat=np.arange(16).reshape(4, 4) < 12)
    model = single(rule(lambda self, n: 0 * n + n.mean()), landscape=lattice, engine=engine)
    assert model.run(3).n.tolist() == [12] * 4


def test_sums_have_exact_derivatives_on_a_landscape():
    pool = rule(lambda self, n: 0.5 * n + 0.3 * n.mean())
    model = single(pool, es.Affine("n", inflow=1), landscape=es.Lattice((3, 4)))
    assert analysis.lyapunov(model, 200, 200, count=2) == approx(np.log([0.8, 0.5]))
    assert "total(n)" in str(model.equations())
    with refused("looks at other patches"):
        analysis.isolate(model)
    shifted = single(rule(lambda self, n: np.roll(n, 1)), landscape=es.Lattice((3, 4)))
    # A shift is not traced, and keeps the length of every disturbance.
    assert abs(analysis.lyapunov(shifted, 10, 0)[0]) < 1e-6


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "shock",
    [
        lambda self, n: n + self.sd * np.random.randn(),
        lambda self, n: n + self.sd * random.gauss(0, 1),
        lambda self, n: n + self.sd * OWN.normal(),
        lambda self, n: n + self.sd * np.random.default_rng().normal(),
        lambda self, n: n + np.random.normal(0, self.sd) if self.sd > 0 else n,
    ],
)
def test_draws_that_the_seed_does_not_control(shock, engine):
    with pytest.warns(UserWarning, match="seed does not control") as caught:
        model = single(rule(shock, sd=0.0), initial=100, engine=engine)
        table = es.sweep(model, {"sd": [0.3]}, steps=25, replicates=60)
    assert len(caught) == 1 and table.n.std() == approx(1.5, rel=0.6)
    with refused("different results"):
        analysis.equilibria(model.with_parameters({"sd": 0.3}))


def test_a_rare_event_is_not_traced_away():
    with pytest.warns(UserWarning, match="seed does not control"):
        fire = rule(lambda self, n: n * 0.1 if np.random.rand() < 0.02 else n)
        model = single(fire, landscape=es.Lattice((16, 16)))
    np.random.seed(0)
    fires = -math.log10(model.run(1000).n[1000] / 256)
    assert fires == approx((np.random.RandomState(0).rand(1000) < 0.02).sum()) and 10 < fires < 30
    assert "not traced" in model.explain()


def test_seeded_draws_get_no_warning():
    with warnings.catch_warnings(action="error"):
        single(rule(lambda self, n, *, rng: n * rng.random() + np.exp(0))).run(2)
        single(rule(lambda self, n: n * np.random.default_rng(1).random())).run(2)


@pytest.mark.parametrize("landscape", LANDSCAPES, ids=repr)
@pytest.mark.parametrize(
    "update",
    [
        lambda self, a, b, c: tuple(A @ np.array([a, b, c])),
        lambda self, *n: np.dot(A, n),
        lambda self, *n: A @ np.array(n) * 6 / np.sum(n),
        lambda self, *n: np.array(n) @ A.T,
    ],
)
def test_a_matrix_product_is_of_stages_on_any_landscape(engine, landscape, update):
    model = stages(update, {"a": 1, "b": 2, "c": 3}, landscape=landscape, engine=engine)
    model.step()
    for name, expected in zip("abc", (9, 0.5, 1.1), strict=True):
        assert_allclose(model.density(name), expected)
    assert "mine: traced" in model.explain()


@pytest.mark.parametrize("landscape", LANDSCAPES, ids=repr)
def test_species_as_a_vector(engine, landscape):
    r, matrix = np.array([0.5, 0.8]), np.array([[1, 0.3], [0.2, 1]])

    def update(self, *n):
        n = np.array(n)
        return n * np.exp(r * (1 - matrix @ n))

    model = stages(update, {"x": 0.2, "y": 0.6}, landscape=landscape, engine=engine)
    model.step()
    for name, expected in zip("xy", update(None, 0.2, 0.6), strict=True):
        assert_allclose(model.density(name), expected)
    assert "mine: traced" in model.explain()


@pytest.mark.parametrize("landscape", LANDSCAPES[:4], ids=repr)
def test_a_change_in_place_has_one_meaning(engine, landscape):
    def update(self, n):
        s = n
        s *= 0.5
        births = 2 * n / (1 + n / 100)
        if births < 1:
            births = 0
        return s + births

    model = single(rule(update), initial=10, landscape=landscape, engine=engine)
    model.run(200)
    assert_allclose(model.density("n"), 300)
    assert analysis.equilibria(analysis.isolate(model)).n.max() == approx(300)


@pytest.mark.parametrize("landscape", LANDSCAPES[:4], ids=repr)
def test_a_rule_that_catches_its_failure_on_arrays_gets_numbers(engine, landscape):
    def update(self, n):
        try:
            return n * math.exp(1 - n / 3)
        except Exception:
            return 0.0

    model = single(rule(update), landscape=landscape, engine=engine)
    model.step()
    assert_allclose(model.density("n"), math.exp(2 / 3))


def test_a_part_may_change_its_argument(engine):
    class Scaled(es.Growth):
        def per_capita(self, n):
            n /= 10
            return np.exp(1 - n)

    assert single(Scaled("n"), initial=5, engine=engine).run(1).n[1] == approx(5 * math.exp(0.5))


def test_a_parameter_of_each_patch_under_a_mask(engine):
    def update(self, n):
        n[n > self.cap] = self.cap
        n[n > 2] *= self.cap
        return n

    options = {"landscape": es.Lattice((4, 4)), "refuges": [es.Refuge("z", 0, {"cap": 3})]}
    model = single(rule(update, cap=1.5), initial=5, engine=engine, **options)
    assert model.run(1).n[1] == 4 * 9 + 12 * 1.5 and "mine: traced" in model.explain()


def test_draws_are_summed_over_the_habitat(engine):
    lattice = es.Lattice((2, 2), habitat=np.eye(2, dtype=bool))
    drawing = rule(lambda self, n, *, rng: 0 * n + rng.binomial(n.astype(int), 1).mean())
    assert single(drawing, initial=3, landscape=lattice, engine=engine).run(1).n[1] == 6


def test_a_line_keeps_its_order_and_a_filter_gets_no_warning():
    line = es.Lattice((4,))
    with warnings.catch_warnings(action="error"):
        summed = stages(lambda self, a, b: (a.cumsum(), b), {"a": 1, "b": 1}, landscape=line)
        stages(
            lambda self, a, b: (ndimage.uniform_filter(a), b), {"a": 1, "b": 1}, landscape=line
        ).run(1)
    assert summed.run(1).a[1] == 10


def test_one_patch_goes_by_numbers_where_many_would():
    def update(self, n):
        s = n
        s *= 0.5
        return s + (max(n, 1) if self.late else 0)

    for landscape in LANDSCAPES[:4]:
        model = single(rule(update, late=0.0), initial=8, landscape=landscape)
        changed = model.with_parameters({"late": 1})
        changed.step()
        assert_allclose(changed.density("n"), 12)


def test_a_sum_of_a_derived_value_is_not_taken_patch_by_patch():
    model = single(
        rule(lambda self, n: n / (1 + (n > 2).mean()) if n > 1 else n),
        es.Affine("n", inflow=0.2),
        initial=0,
        landscape=es.Lattice((2, 2)),
    )
    with refused("looks at other patches"):
        model.run(7)


def test_a_cached_property_follows_its_parameters(engine):
    class Decay(es.PatchRule):
        rate: float = 1.0

        @functools.cached_property
        def survival(self):
            return np.exp(-self.rate)

        def update(self, n):
            return n * self.survival

    decay = Decay("n")
    assert decay.survival == approx(1 / math.e)
    model = single(decay, engine=engine)
    assert model.with_parameters({"rate": 2}).run(1).n[1] == approx(math.exp(-2))
    assert es.sweep(model, {"rate": [3]}, steps=1).n[0] == approx(math.exp(-3))


@pytest.mark.parametrize("size", [2, 20])
def test_a_variable_from_outside_is_read_anew(size):
    policy = {"factor": 2}
    model = single(rule(lambda self, n: n * policy["factor"]), landscape=es.Lattice((size, size)))
    for policy["factor"] in (2, 3, 5, 7, 11, 13):
        model.run(2)
    assert_allclose(model.density("n"), 30030**2)
    settings = types.ModuleType("settings")
    settings.k = 2
    named = single(
        rule(lambda self, n: n * getattr(settings, "k", 0)), landscape=es.Lattice((size, size))
    )
    named.step()
    settings.k = 3
    assert named.run(1).n[2] == 6 * size**2
    clocked = single(rule(lambda self, n: n + clocked.steps), landscape=es.Lattice((size, size)))
    assert clocked.run(10).n[10] == 56 * size**2


def test_a_rule_that_counts_its_calls_is_not_traced():
    calls = []
    counting = rule(lambda self, n: calls.append(np.shape(n)) or 2 * n, r=1.0)
    model = single(counting, engine="compiled")
    assert "changes a variable" in model.explain()
    calls.clear()
    assert es.sweep(model, {"r": [1, 2, 3]}, steps=4).n.tolist() == [16] * 3
    assert calls[-12:] == [(1,)] * 12


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: np.maximum(0, self.r * n * (1 - n)),
        lambda self, n: np.where(n > 0, self.r * n * (1 - n), 0),
        lambda self, n: np.where(n <= 0, 0, self.r * n * n * (1 - n) / n),
        lambda self, n: np.clip(self.r * n * (1 - n), 0, 1),
        lambda self, n: -np.minimum(0, self.r * ((1 - n) - 1) * (1 - n)),
        lambda self, n: (n != 0) * self.r * n * (1 - n),
        lambda self, n: abs(self.r * n * (n - 1)),
        lambda self, n: max(0, self.r * n * (1 - n)),
        lambda self, n: 1 / (1 / (self.r * n) + 1),
        lambda self, n: self.r * np.sqrt(n * n) / (1 + n),
        lambda self, n: self.r * np.hypot(0.6 * n, 0.8 * n) / (1 + n),
    ],
)
def test_at_a_zero_density_the_slope_is_from_the_feasible_side(update):
    model = custom(update, {"n": 0.1}, r=3.2)
    origin = analysis.equilibria(model).iloc[0]
    assert (origin.n, origin.stable) == (0, False) and origin.eigenvalues == approx([3.2], rel=1e-6)


def test_the_feasible_side_in_bifurcations_and_exponents():
    def update(self, n):
        return np.maximum(0, self.r * n * (1 - n))

    found = analysis.bifurcations(custom(update, {"n": 0.1}, r=2.0), "r", (0.5, 2.5))
    assert found.kind.tolist() == ["transcritical"] and found.value[0] == approx(1)
    empty = single(rule(update, r=3.2), initial=0, landscape=es.Lattice((3, 3)))
    assert analysis.lyapunov(empty, 20, 0) == approx([math.log(3.2)])


def test_a_total_of_a_list_is_traced_in_one_patch_and_questioned_on_many():
    def update(self, j, a):
        return 3 * a / (1 + np.sum([j, a]) / 50), 0.5 * j + 0.3 * a

    model = stages(update, {"j": 1, "a": 1})
    assert "Derivatives are exact" in model.explain()
    assert analysis.equilibria(model)[["j", "a"]].sum(axis=1).tolist() == approx([0, 50 * 8 / 7])
    with pytest.warns(UserWarning, match="each patch depends on the others"):
        stages(
            lambda self, j, a: (np.min([j, a]), a),
            {"j": [1, 2, 3], "a": 2},
            landscape=es.Lattice((3,)),
        )
    with pytest.warns(UserWarning, match="each patch depends on the others"):
        series = stages(update, {"j": 1, "a": 1}, landscape=es.Lattice((5, 5))).run(1)
    assert series.j[1] == approx(25 * 3 / 2)


def test_special_functions_go_side_by_side():
    model = custom(
        lambda self, n: self.r * special.expit(n) + np.interp(n, [0, 9], [0, 3]), {"n": 1}, r=1.0
    )
    assert (
        "traced. It runs on arrays. Derivatives are numerical for expit, interp" in model.explain()
    )
    share = special.expit(1)
    assert analysis.jacobian(model).iloc[0, 0] == approx(share * (1 - share) + 1 / 3, rel=1e-8)
    assert es.sweep(model, {"r": [1, 2]}, steps=1).n.tolist() == approx(
        [share + 1 / 3, 2 * share + 1 / 3]
    )


def test_a_pickled_model_is_as_read_only_as_the_original():
    ones = np.ones((2, 2))
    model = es.Ecosystem(
        landscape=es.Lattice((2, 2), habitat=ones > 0),
        populations=[es.Population("n", ones)],
        rules=[
            es.Dispersal("n", fraction=0.1, kernel="gaussian", distance=1),
            es.Verhulst("n", rate=ones, capacity=es.EnvironmentalNoise(ones, 0.1)),
        ],
        refuges=[es.Refuge("r", ones > 0, {"rate": ones})],
    )
    model.run(1, frames_every=1)
    by_id = single(es.Ricker("n", rate=pd.Series([1.0, 2])), landscape=es.Network(nx.path_graph(2)))
    for copy in (lambda each: each, lambda each: pickle.loads(pickle.dumps(each, 4))):
        twin = copy(model)
        arrays = [twin.parameters[key] for key in ("verhulst.rate", "r.rate")]
        arrays += [twin.rules[1].capacity.mean, twin.landscape.habitat, twin.refuges[0].where]
        arrays += [twin.populations[0].initial, twin.frames("n")[0]]
        for array in (*arrays, copy(by_id).parameters["ricker.rate"]):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_a_rule_on_numbers_may_assign_under_a_mask_to_a_converted_density():
    class Capped(es.PatchRule):
        def update(self, n):
            grown = np.asarray(n) * (2 if n < 4 else 1.5)
            grown[grown > 7] = 7
            return grown

    model = single(Capped("n"), initial=[1, 3, 4.5, 6], landscape=es.Lattice((4,)))
    model.run(1)
    assert model.density("n").tolist() == [2, 6, 6.75, 7]


@pytest.mark.parametrize("landscape", [None, es.Lattice((3,)), es.Lattice((3, 3))], ids=repr)
def test_an_update_that_reaches_a_second_name_gets_a_warning(landscape):
    def of_an_argument(self, young, old):
        total = young
        total += old
        return 2 * old / (1 + total / 100), 0.5 * young + 0.6 * old

    def of_a_result(self, young, old):
        recruits = 0.5 * young
        adults = recruits
        adults += 0.6 * old
        return 2 * old / (1 + recruits), adults

    for update in (of_an_argument, of_a_result):
        with pytest.warns(es.EcosimWarning, match="two names"):
            stages(update, {"young": 10, "old": 0}, landscape=landscape)


def test_an_update_with_one_meaning_gets_no_warning():
    def update(self, young, old):
        for stage in (young, old):
            stage *= 0.5
        return young + old, old

    def of_a_sum(self, young, old):
        total = 0.5 * young
        total += 0.5 * old
        old /= 2
        return total, old

    for formula in (update, of_a_sum):
        assert stages(formula, {"young": 10, "old": 4}).run(1).loc[1].tolist() == [7, 2]


def ratio_or_nothing(self, n):
    try:
        ratio = 1 / n
    except ZeroDivisionError:
        ratio = 0
    return n + min(ratio, 2)


@pytest.mark.parametrize("landscape", [None, es.Lattice((3, 4))])
@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda self, n: 3.0 - ((n > 20) + (n > 60)), "becomes 2, but 1 in plain Python"),
        (ratio_or_nothing, "becomes 2, but 0 in plain Python"),
    ],
)
def test_a_rule_that_relies_on_pythons_arithmetic_gets_a_warning(update, message, landscape):
    with pytest.warns(es.EcosimWarning, match=message):
        single(rule(update), landscape=landscape)


@pytest.mark.parametrize(
    ("update", "expected"),
    [
        (lambda self, n: 3.0 - (1 * (n > 2) + (n > 6)), 1),
        (lambda self, n: 3.0 - ((n < 2) + (n > 6)), 2),
        (lambda self, n: np.where((n > 2) + (n > 6), 4.0, n), 4),
    ],
)
def test_a_sum_of_conditions_with_one_meaning_gets_none(update, expected):
    assert single(rule(update), initial=7).run(1)["n"][1] == expected


def test_a_rule_that_needs_two_axes_is_not_taken_to_lack_equilibria():
    def update(self, n):
        neighbors = (np.roll(n, 1, axis=1) + np.roll(n, -1, axis=1)) / 2
        return n * np.exp(1.5 * (1 - neighbors))

    model = single(rule(update), landscape=es.Lattice((4, 4), boundary="periodic"))
    with pytest.raises(es.ConfigurationError, match=r"AxisError.*give its uniform equilibrium"):
        analysis.wavenumbers(model)
    assert analysis.wavenumbers(model, at=1)["growth_rate"].max() == approx(2.5)
