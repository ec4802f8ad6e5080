"""How a rule is called follows from the model's own arrays, and is checked as a run goes on."""

import functools
import math

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, ndimage, optimize, stats
from support import refused, single

import ecosim as es
from ecosim import analysis
from ecosim.compiler import tracer

A = np.array([[0, 1.5, 2], [0.5, 0, 0], [0, 0.4, 0.1]])
HABITAT = np.ones((4, 5), bool)
HABITAT[0, :4] = False
MASKED = es.Lattice(HABITAT.shape, habitat=HABITAT)
#: Each landscape with the shape of its maps.
LANDSCAPES = {
    "line": (es.Lattice((3,)), (3,)),
    "square": (es.Lattice((3, 3)), (3, 3)),
    "oblong": (es.Lattice((2, 3)), (2, 3)),
    "one cell": (es.Lattice((1, 1)), (1, 1)),
    "network": (es.Network(nx.path_graph(4)), (4,)),
    "masked": (MASKED, HABITAT.shape),
}
on_each_landscape = pytest.mark.parametrize("kind", LANDSCAPES)


def rule_class(update, vectorized=None, **fields):
    body = {"update": update, "__annotations__": dict.fromkeys(fields, float), **fields}
    return type("Mine", (es.PatchRule,), body | {"vectorized": vectorized})


def model_of(update, start, landscape=None, *, before=(), vectorized=None, **fields):
    populations = [es.Population(name, value) for name, value in start.items()]
    rules = [*before, rule_class(update, vectorized, **fields)(*start)]
    return es.Ecosystem(populations=populations, rules=rules, landscape=landscape)


def after(model, steps=1, name="n"):
    model.run(steps)
    return np.asarray(model.density(name))


def random_maps(kind, count):
    """Return the landscape, the mask of its habitat, and maps that are 0 outside that."""
    landscape, shape = LANDSCAPES[kind]
    inside = HABITAT if kind == "masked" else np.ones(shape, bool)
    return landscape, inside, np.random.default_rng(1).uniform(1, 4, (count, *shape)) * inside


def ambiguous():
    return pytest.warns(es.EcosimWarning, match="vectorized = True.*vectorized = False")


# Products over the patches


@on_each_landscape
@pytest.mark.parametrize("outer", [np.exp, math.exp])
@pytest.mark.parametrize("dot", [np.dot, np.inner, np.vdot, lambda a, b: a.dot(b)])
def test_a_dot_product_is_a_sum_over_the_patches(kind, outer, dot):
    landscape, inside, (n, wasp) = random_maps(kind, 2)
    model = model_of(
        lambda self, n, wasp: (n * outer(-0.01 * dot(n + 1, wasp + 1)), wasp),
        {"n": n, "wasp": wasp},
        landscape,
    )
    assert_allclose(after(model), n * np.exp(-0.01 * ((n + 1) * (wasp + 1))[inside].sum()))
    assert ("mine: traced" in model.explain()) == (outer is np.exp)


@pytest.mark.parametrize("kind", ["line", "oblong", "network", "masked"])
@pytest.mark.parametrize(
    "weighted_mean",
    [
        lambda n, area: np.average(n, weights=area),
        lambda n, area: n @ area / area.sum(),
        lambda n, area: np.einsum("i,i", n, area) / np.sum(area),
    ],
)
def test_weighted_means_are_traced(kind, weighted_mean):
    landscape, inside, (n, area) = random_maps(kind, 2)
    update = lambda self, n: 0 * n + weighted_mean(n, self.area)  # noqa: E731
    model = model_of(update, {"n": n}, landscape, area=area + 1)
    assert_allclose(after(model)[inside], np.average(n[inside], weights=area[inside] + 1))
    assert "Derivatives are exact" in model.explain()


def test_a_dot_product_in_a_later_branch_on_a_square():
    def update(self, n):
        return 2 * n if n.sum() < 30 else n / np.dot(n, n)

    assert_allclose(after(model_of(update, {"n": 1}, es.Lattice((3, 3))), 3), 4 / (9 * 16))


def test_two_square_maps_under_the_matrix_sign_are_ambiguous():
    landscape, _, (n, mixing) = random_maps("square", 2)
    update = lambda self, n: self.mixing @ n  # noqa: E731
    with pytest.warns(es.EcosimWarning, match="product of matrices"):
        assert_allclose(after(model_of(update, {"n": n}, landscape, mixing=mixing)), mixing @ n)
    declared = model_of(update, {"n": n}, landscape, vectorized=True, mixing=mixing)
    assert_allclose(after(declared), mixing @ n)


def test_a_dot_product_beside_a_shift_of_a_square_map():
    landscape, _, (n,) = random_maps("square", 1)
    with pytest.warns(es.EcosimWarning, match="product of matrices"):
        model_of(lambda self, n: np.roll(n, 1, axis=1) / np.dot(n, n), {"n": n}, landscape)
    for dot in (np.vdot, lambda a, b: a.ravel() @ b.ravel()):
        update = lambda self, n, dot=dot: np.roll(n, 1, axis=1) / dot(n, n)  # noqa: E731
        model = model_of(update, {"n": n}, landscape)
        assert_allclose(after(model), np.roll(n, 1, axis=1) / (n * n).sum())


def test_a_total_of_a_map_is_not_taken_patch_by_patch():
    update = lambda self, n: math.sqrt(n) / np.sum(self.area)  # noqa: E731
    with refused("looks at other patches"):
        model_of(update, {"n": 1}, es.Lattice((3,)), area=np.arange(1.0, 4)).run(1)


@pytest.mark.parametrize("shape", [(120, 120), (120, 130), (20000,)])
def test_a_large_landscape_means_the_same_as_its_corner(shape):
    n, area = np.random.default_rng(0).uniform(1, 2, (2, *shape))
    landscape = es.Lattice(shape)
    by_field = model_of(lambda self, n: n / np.dot(n, self.area), {"n": n}, landscape, area=area)
    assert "mine: traced" in by_field.explain()
    by_closure = model_of(lambda self, n: n / (n * area).sum(), {"n": n}, landscape)
    for model in (by_field, by_closure):
        assert_allclose(after(model), n / (n * area).sum())


def test_a_dot_product_with_a_square_map_from_outside_is_ambiguous():
    landscape, _, (n, area) = random_maps("square", 2)
    with pytest.warns(es.EcosimWarning, match="product of matrices"):
        model_of(lambda self, n: n / np.dot(n, area), {"n": n}, landscape)


# Solvers


def summer(self, n):
    return integrate.odeint(lambda y, t: y * (1 - y / 5), n, [0, 1])[-1, 0]


def test_a_solver_whose_first_value_is_picked_is_ambiguous_on_a_line():
    n = np.array([1, 2, 3.0])
    with ambiguous():
        model_of(summer, {"n": n}, es.Lattice((3,)))
    declared = model_of(summer, {"n": n}, es.Lattice((3,)), vectorized=False)
    assert_allclose(after(declared), 5 / (1 + (5 / n - 1) / np.e), rtol=1e-6)
    assert "patch by patch, because its class says vectorized = False" in declared.explain()


def test_a_symmetric_start_does_not_make_a_pick_a_filter():
    with ambiguous():
        model_of(summer, {"n": [1, 1, 3, 1, 1]}, es.Lattice((5,)))


@pytest.mark.parametrize("step", [2, 70])
def test_a_uniform_start_leaves_the_check_to_the_run(step):
    release = es.Release("n", number=np.array([0, 0, 4.0]), at_steps=[step])
    model = model_of(summer, {"n": 0}, es.Lattice((3,)), before=[release])
    model.run(step - 1)
    with ambiguous():
        model.run(2)


def test_a_branch_that_is_reached_late_is_checked():
    def update(self, n):
        return np.where(n > 50, np.min([n, 2 * n]), 1.05 * n)

    model = model_of(update, {"n": [1, 2, 3]}, es.Lattice((3,)))
    model.run(50)
    with ambiguous():
        model.run(20)


def test_a_sweep_that_switches_a_term_on_is_checked():
    update = lambda self, n: n + self.m * np.max([n, 2 - n])  # noqa: E731
    model = model_of(update, {"n": [1, 2, 3]}, es.Lattice((3,)), m=0.0)
    model.run(30)
    with ambiguous():
        es.sweep(model, {"m": [0, 0.5]}, steps=1)


def test_a_solver_that_takes_all_patches_gets_no_warning():
    update = lambda self, n: integrate.odeint(lambda y, t: y * (1 - y / 5), n, [0, 1])[-1]  # noqa: E731
    n = np.array([0, 0.01, 3.0])
    expected = 5 * n / (n + (5 - n) * math.exp(-20))
    assert_allclose(after(model_of(update, {"n": n}, es.Lattice((3,))), 20), expected, rtol=1e-5)


@on_each_landscape
@pytest.mark.parametrize("late", [False, True])
def test_a_root_finder_runs_patch_by_patch(kind, late):
    def eaten(n):
        return optimize.brentq(lambda e: e - n * -math.expm1(-0.05 + 0.001 * e), 0, n)

    def update(self, n):
        return n - eaten(n) if self.active else n

    landscape, inside, (n,) = random_maps(kind, 1)
    model = model_of(update, {"n": n}, landscape, active=float(not late))
    model = model.with_parameters({"active": 1})
    assert_allclose(after(model)[inside], [value - eaten(value) for value in n[inside]])
    assert "patch by patch" in model.explain()


def test_a_rule_that_needs_numbers_at_first_may_look_across_later():
    update = lambda self, n: 0 * n + n.mean() if self.mixes else max(n, 2)  # noqa: E731
    model = model_of(update, {"n": [1, 2, 6]}, es.Lattice((3,)), mixes=0.0)
    assert after(model.with_parameters({"mixes": 1})).tolist() == [3, 3, 3]
    assert after(model).tolist() == [2, 2, 6]


def test_an_error_of_the_rule_itself_is_passed_on():
    def update(self, n):
        if n.sum() > 5:
            raise RuntimeError("too many")
        return 2 * n

    with pytest.raises(RuntimeError, match="too many"):
        model_of(update, {"n": 1}, es.Lattice((2, 2))).run(3)


@pytest.mark.parametrize("kind", ["network", "oblong", "masked"])
@pytest.mark.parametrize(
    "across",
    [
        lambda a, b: stats.gmean(a + 1, axis=None),
        lambda a, b: np.asarray(a).sum() + b.ravel().max(),
        lambda a, b: ndimage.gaussian_filter(np.sum([a, b], axis=0), 1),
    ],
)
def test_summaries_and_filters_of_other_libraries_get_no_warning(kind, across):
    landscape, _, (a, b) = random_maps(kind, 2)
    model_of(lambda self, a, b: (across(a, b), b), {"a": a, "b": b}, landscape).run(2)


def test_trials_leave_no_stand_in_in_a_cache():
    @functools.cache
    def doubled(n):
        return 2 * n

    def update(self, n):
        result = doubled(n)
        result += 1
        return result

    for landscape in (None, es.Lattice((3,))):
        assert_allclose(after(model_of(update, {"n": 1}, landscape)), 3)


# Stages


@on_each_landscape
@pytest.mark.parametrize("is_empty", [False, True])
def test_stages_are_not_confused_with_a_side_of_the_same_length(kind, is_empty):
    landscape, inside, maps = random_maps(kind, 3)
    inflows = [es.Affine(name, inflow=maps[row], name=name) for row, name in enumerate("abc")]
    model = model_of(
        lambda self, *n: np.linalg.solve(A, np.array(n)) ** 2,
        dict(zip("abc", maps * (not is_empty), strict=True)),
        landscape,
        before=inflows if is_empty else [],
    )
    assert_allclose(after(model, name="b")[inside], np.linalg.solve(A, maps[:, inside])[1] ** 2)


@on_each_landscape
def test_a_matrix_of_stages_may_be_crowded_by_a_mean(kind):
    landscape, inside, maps = random_maps(kind, 3)
    update = lambda self, a, b, c: A @ np.array([a, b, c]) / (1 + c.mean())  # noqa: E731
    model = model_of(update, dict(zip("abc", maps, strict=True)), landscape)
    assert_allclose(after(model, name="a")[inside], update(None, *maps[:, inside])[0])


@pytest.mark.parametrize("kind", ["one cell", "square"])
@pytest.mark.parametrize(
    "limit",
    [lambda v: np.maximum(v, 0), lambda v: np.clip(v, 0, 3), lambda v: np.where(v > 1, v, 0)],
)
def test_limits_on_a_stack_of_stages_are_traced(kind, limit):
    landscape, inside, maps = random_maps(kind, 3)
    update = lambda self, *n: limit(A @ np.array(n) - 1.2)  # noqa: E731
    model = model_of(update, dict(zip("abc", maps, strict=True)), landscape)
    assert "Derivatives are exact" in model.explain()
    model.run(2)
    expected = update(None, *update(None, *maps[:, inside]))
    assert_allclose([model.density(name)[inside] for name in "abc"], expected)


def test_explain_names_the_stack_if_it_has_too_many_comparisons():
    start = dict.fromkeys("abcdefgh", 1)
    model = model_of(lambda self, *n: np.maximum(np.eye(8) @ np.array(n), 0), start)
    assert "after stacking" in model.explain() and "Python's if" not in model.explain()


def test_an_array_as_long_as_a_side_is_ambiguous():
    weights = np.array([0.2, 0.3, 0.5])
    landscape, _, (n,) = random_maps("square", 1)
    with pytest.warns(es.EcosimWarning, match="as long as a side"):
        model = model_of(lambda self, n: (n * weights).sum(), {"n": n}, landscape)
    assert_allclose(after(model), n)


def test_a_matrix_field_takes_two_indices(engine):
    class Compete(es.PatchRule):
        matrix: list = es.parameter(axes=2)

        def update(self, a, b):
            return self.matrix[0, 1] * b, np.dot(self.matrix[:, 0], [a, b])

    rules = [Compete("a", "b", matrix=[[1, 2], [3, 4]])]
    populations = [es.Population("a", 1), es.Population("b", 10)]
    model = es.Ecosystem(populations=populations, rules=rules, engine=engine)
    assert analysis.jacobian(model).to_numpy().tolist() == [[0, 2], [1, 3]]
    assert model.run(1).iloc[1].tolist() == [20, 31]


# Masks


@pytest.mark.parametrize(
    "summary",
    [
        lambda n: (n > 10).sum() / n.size,
        lambda n: (n > 10).sum() / len(n.ravel()),
        lambda n: (n > 10).sum() / np.prod(n.shape),
        lambda n: np.array([n, 2 * n]).mean(axis=tuple(range(1, n.ndim + 1)))[1] + 0 * n.sum(),
        lambda n: stats.gmean(n, axis=None) + 0 * n.max(),
        lambda n: np.sort(n, axis=None)[0],
        lambda n: np.maximum(n - 9, 0) / n.size,
        lambda n: np.percentile(np.asarray(n), 10) / n.max(),
        lambda n: np.linalg.norm(n + 1),
    ],
)
def test_cells_outside_the_habitat_are_never_counted(summary):
    _, _, (n,) = random_maps("masked", 1)
    model = model_of(lambda self, n: 1.1 * n + 0.01 * summary(n), {"n": n}, MASKED)
    expected = n[HABITAT]
    for _ in range(22):
        expected = 1.1 * expected + 0.01 * summary(expected)
    assert_allclose(after(model, 22)[HABITAT], expected)


def test_a_stacked_mean_over_both_axes_keeps_the_total():
    def update(self, a, b):
        both = np.array([a, b])
        return tuple(0.5 * both + 0.5 * both.mean(axis=(1, 2), keepdims=True))

    assert model_of(update, {"a": 1, "b": 1}, MASKED).run(3)["a"].tolist() == approx([16] * 4)


@pytest.mark.parametrize(
    "move", [lambda n: np.roll(n, 1, axis=1), lambda n: ndimage.uniform_filter(n, 3)]
)
@pytest.mark.parametrize("is_empty", [False, True])
def test_shifts_and_filters_keep_the_map(move, is_empty):
    _, _, (n,) = random_maps("masked", 1)
    before = [es.Affine("n", inflow=n)] if is_empty else []
    model = model_of(lambda self, n: move(n), {"n": n * (not is_empty)}, MASKED, before=before)
    assert_allclose(after(model), move(n) * HABITAT)


def test_a_rule_that_counts_cells_may_shift_the_map_later():
    def update(self, n):
        return np.roll(n, 1, axis=0) if self.wind else n / n.size

    _, _, (n,) = random_maps("masked", 1)
    model = model_of(update, {"n": n}, MASKED, wind=0.0)
    assert_allclose(after(model.with_parameters({"wind": 1})), np.roll(n, 1, axis=0) * HABITAT)
    assert_allclose(after(model), n / 16)


def test_a_rule_may_shift_the_map_and_count_the_habitat():
    _, _, (n,) = random_maps("masked", 1)
    model = model_of(lambda self, n: np.roll(n, 1, 1) * (n > 2).sum() / n.size, {"n": n}, MASKED)
    assert_allclose(after(model), np.roll(n, 1, 1) * (n > 2).sum() / 16 * HABITAT)


def test_a_summary_of_a_filtered_map_is_warned_of():
    with pytest.warns(es.EcosimWarning, match="counts the cells outside"):
        model_of(lambda self, n: np.roll(n, 1, 1) / np.asarray(n).mean(), {"n": 1}, MASKED)


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: ndimage.gaussian_filter(n, 5, mode="wrap"),
        lambda self, n: n * np.linspace(0, 1, n.shape[1]),
        lambda self, n: np.roll(n.reshape(n.size), 1).reshape(n.shape),
    ],
)
def test_a_use_of_the_maps_extent_is_no_count(update):
    _, _, (n,) = random_maps("masked", 1)
    assert_allclose(after(model_of(update, {"n": n}, MASKED)), update(None, n) * HABITAT)


def test_a_rule_that_draws_counts_only_the_habitat():
    update = lambda self, n, *, rng: rng.uniform(1, 1, n.shape) * (n > 0).sum() / n.size  # noqa: E731
    assert_allclose(after(model_of(update, {"n": 1}, MASKED), 2), HABITAT)


def test_a_rule_that_keeps_a_log_is_checked_and_logs_each_step_once():
    log = []

    def update(self, n):
        log.append(float(n.max()))
        return 2 * n + (n > 3).sum() / n.size

    assert_allclose(after(model_of(update, {"n": 1}, MASKED), 3), 9 * HABITAT)
    assert log == [1, 2, 4]


def test_a_rule_that_draws_can_be_ambiguous():
    update = lambda self, j, a, *, rng: (rng.poisson(np.sum([j, a])), a)  # noqa: E731
    with ambiguous():
        model_of(update, {"j": 1, "a": 2}, es.Lattice((4,)))


@pytest.mark.parametrize("name", ["mean", "min", "median"])
def test_a_summary_of_each_column_covers_its_habitat(name):
    _, _, (n,) = random_maps("masked", 1)
    model = model_of(lambda self, n: 0 * n + getattr(np, name)(n, axis=0), {"n": n}, MASKED)
    expected = getattr(np, f"nan{name}")(np.where(HABITAT, n, np.nan), axis=0)
    assert_allclose(after(model), expected * HABITAT)


# Saying it


def test_vectorized_settles_a_total_of_a_list():
    update = lambda self, j, a: (np.sum([j, a]), a)  # noqa: E731
    start = {"j": 1, "a": 2}
    with ambiguous():
        model_of(update, start, es.Lattice((4,)))
    for vectorized, expected in ((True, 12), (False, 3)):
        model = model_of(update, start, es.Lattice((4,)), vectorized=vectorized)
        assert after(model, name="j").tolist() == [expected] * 4


def test_a_rule_that_says_it_takes_arrays_gets_no_numbers():
    model = model_of(lambda self, n: max(n, 2), {"n": 1}, es.Lattice((4,)), vectorized=True)
    with pytest.raises(ValueError, match="truth value"):
        model.run(1)


def test_a_field_named_vectorized_is_the_users_own():
    class Either(es.PatchRule):
        vectorized: bool = True

        def update(self, n):
            return max(n, 2) if self.vectorized else n.mean()

    line = {"initial": [1, 5], "landscape": es.Lattice((2,))}
    assert after(single(Either("n"), **line)).tolist() == [2, 5]
    assert after(single(Either("n", vectorized=False), **line)).tolist() == [3, 3]


def test_vectorized_is_no_part_of_a_checkpoint(tmp_path):
    update = lambda self, n: 2 * n  # noqa: E731
    stored = model_of(update, {"n": 1})
    stored.run(2)
    stored.save_state(tmp_path / "run.npz")
    resumed = model_of(update, {"n": 1}, vectorized=False)
    resumed.load_state(tmp_path / "run.npz")
    assert after(resumed) == 8


# Trial calls


@pytest.mark.parametrize("limit", [np.maximum, max, math.hypot])
@pytest.mark.parametrize("source", ["counter", "iterator"])
def test_a_rule_sees_each_step_once(source, limit, engine):
    count = [0]
    numbers = iter(range(1, 9))

    def counting(self, n):
        count[0] += 1
        return limit(n, 0) + count[0]

    def iterating(self, n):
        return next(numbers) + limit(n, 0)

    model = single(rule_class(counting if source == "counter" else iterating)("n"), engine=engine)
    model.explain()
    assert model.run(3)["n"].tolist() == [1, 2, 4, 7]


def test_a_value_that_a_failed_call_has_used_up_is_warned_of():
    numbers = iter(range(99))
    model = model_of(lambda self, n: next(numbers) + max(n, 0), {"n": 1}, es.Lattice((2,)))
    with pytest.warns(es.EcosimWarning, match="used up"):
        model.run(2)


def test_a_counter_of_steps_in_a_rule_on_numbers_is_warned_of():
    year = [0]

    def update(self, n):
        year[0] += 1
        return max(n - 1, 0) if year[0] % 10 == 0 else math.sqrt(n)

    with pytest.warns(es.EcosimWarning, match="counts patches"):
        model_of(update, {"n": 2}, es.Lattice((3,)))
    assert year == [0]


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: max(ndimage.gaussian_filter(n, 1), 0.1),
        lambda self, n: n * math.exp(-stats.gmean(n)),
    ],
)
def test_a_filter_or_statistic_of_a_single_number_is_warned_of(update):
    with pytest.warns(es.EcosimWarning, match="only one patch"):
        model_of(update, {"n": 2}, es.Lattice((2, 3)))


@pytest.mark.parametrize(
    "update",
    [
        lambda self, n: 2 * n / (1 + (np.asarray(n).mean() / 1000) ** 8),
        lambda self, n: np.minimum(2 * n, 50) if isinstance(n, np.ndarray) else 2 * n,
        lambda self, n: n * np.where(n > 50, np.full_like(n.astype(int), 1.7), 2),
    ],
)
def test_a_trace_that_is_right_only_near_the_start_is_not_used(update):
    expected = np.array([1, 2, 6.0])
    model = model_of(update, {"n": expected}, es.Lattice((3,)))
    assert "not traced" in model.explain()
    for _ in range(11):
        expected = update(None, expected)
    assert after(model, 11).sum() == approx(expected.sum())


def test_a_tie_at_the_start_does_not_cost_the_trace():
    update = lambda self, n: np.where(n > n.mean(), n / 2, n) + n.std()  # noqa: E731
    for density in (0.1, 0.7, 1.1):
        assert "Derivatives are exact" in model_of(update, {"n": density}, MASKED).explain()


def test_a_wrong_trace_is_caught_even_from_an_empty_start(monkeypatch):
    monkeypatch.setitem(tracer._NUMPY_FUNCTIONS, "dot", np.multiply)
    model = model_of(lambda self, n: 1 + np.dot(n, n), {"n": 0}, es.Lattice((3,)))
    assert "in another way than on symbols" in model.explain()
    assert model.run(2)["n"].tolist() == [0, 3, 12]


@pytest.mark.parametrize("engine", ["auto", "compiled"])
def test_an_empty_subclass_of_dispersal(engine):
    class Flight(es.Dispersal):
        pass

    options = {"initial": {(1, 1): 9}, "landscape": es.Lattice((20, 20)), "engine": engine}
    expected = after(single(es.Dispersal("n", fraction=0.5), **options), 2)
    model = single(Flight("n", fraction=0.5), **options)
    assert_allclose(after(model, 2), expected)
    assert "Derivatives are exact" in model.explain()


# Rows and columns


@pytest.mark.parametrize("kind", ["oblong", "square"])
@pytest.mark.parametrize(
    "summary",
    [
        sum,
        lambda n: n.sum() / len(n),
        lambda n: np.sort(n)[-1],
        lambda n: stats.gmean(n),
        lambda n: sum(n) if n.max() > 9 else 0.5,
    ],
)
def test_a_summary_by_column_that_names_no_axis_is_warned_of(kind, summary):
    landscape, _, (start,) = random_maps(kind, 1)
    with pytest.warns(es.EcosimWarning, match="rows or columns"):
        after(model_of(lambda self, n: n / summary(n), {"n": start}, landscape), 3)


def test_one_draw_for_each_column_of_a_square_is_warned_of():
    def update(self, n, *, rng):
        return n * rng.lognormal(0, 0.1, len(n))

    with pytest.warns(es.EcosimWarning, match="rows or columns"):
        model_of(update, {"n": 1.0}, es.Lattice((3, 3)))


@pytest.mark.parametrize(
    ("summary", "vectorized"),
    [
        (lambda n: np.asarray(n).sum(axis=0), None),
        (lambda n: np.sum(n, 0), None),
        (lambda n: n.mean(0) * n.shape[0], None),
        (lambda n: 2 * stats.tmean(n, axis=0), None),
        (sum, True),
    ],
)
def test_a_summary_by_column_may_be_meant(summary, vectorized):
    landscape, _, (start,) = random_maps("oblong", 1)
    model = model_of(
        lambda self, n: self.alpha * n / summary(n),
        {"n": start},
        landscape,
        vectorized=vectorized,
        alpha=1.0,
    )
    assert_allclose(after(model), start / start.sum(axis=0))


@pytest.mark.parametrize("kind", ["oblong", "network", "masked"])
@pytest.mark.parametrize(
    "move",
    [
        lambda n: ndimage.uniform_filter(n, 2),
        lambda n: ndimage.maximum_filter(n, 4),  # This soon makes the map nearly level.
        lambda n: 0.5 * n + 0.3 * n.flat[-1],
    ],
)
def test_a_lopsided_filter_keeps_the_map_and_gets_no_warning(kind, move):
    landscape, inside, (expected,) = random_maps(kind, 1)
    model = model_of(lambda self, n: move(n), {"n": expected}, landscape)
    for _ in range(4):
        expected = move(expected) * inside
        assert_allclose(after(model) * inside, expected)


def test_a_count_of_cells_beside_a_filter_is_warned_of_on_a_line():
    start = np.array([3.0, 1, 0, 4, 2, 6])
    line = es.Lattice((6,), habitat=start > 0)
    with pytest.warns(es.EcosimWarning, match="outside the habitat"):
        model_of(lambda self, n: ndimage.uniform_filter(n) + stats.tmean(n), {"n": start}, line)
    mirrored = model_of(lambda self, n: n + n[::-1], {"n": start}, line)
    assert after(mirrored)[start > 0] == approx([9, 3, 4, 3, 9])


def test_a_count_of_cells_beside_a_map_from_outside_is_that_of_the_habitat():
    landscape, inside, (start, quality) = random_maps("masked", 2)
    model = model_of(lambda self, n: quality * n.sum() / n.size, {"n": start}, landscape)
    assert_allclose(after(model), quality * start[inside].mean())


def test_a_count_beside_a_shift_is_right_from_the_step_in_which_it_matters():
    landscape, inside, (expected,) = random_maps("masked", 1)
    model = model_of(
        lambda self, n: 1.02 * n + np.roll(n, 1) * (n > 4.8).sum() / n.size,
        {"n": expected},
        landscape,
    )
    for _ in range(16):
        crowded = np.mean(expected[inside] > 4.8)
        expected = (1.02 * expected + np.roll(expected, 1) * crowded) * inside
    assert_allclose(after(model, 16) * inside, expected)


def with_cauchy_kernel(n):
    kernel = np.exp(-2 * np.pi * np.fft.rfftfreq(n.shape[-1]))
    return np.fft.irfft(np.fft.rfft(n) * kernel, n.shape[-1])


@pytest.mark.parametrize("inside", [HABITAT, HABITAT.ravel()], ids=["plane", "line"])
@pytest.mark.parametrize(
    "move",
    [
        lambda n: n + 1e-4 * n.shape[-1] ** 2 * (np.roll(n, 1, -1) - n),
        lambda n: ndimage.gaussian_filter(n, 30),
        with_cauchy_kernel,
    ],
)
def test_a_wide_kernel_or_the_width_of_a_cell_is_no_count(inside, move):
    n = np.random.default_rng(1).uniform(1, 4, inside.shape) * inside
    landscape = es.Lattice(inside.shape, habitat=inside)
    model = model_of(lambda self, n: move(n), {"n": n}, landscape)
    assert_allclose(after(model), move(n) * inside)


@pytest.mark.parametrize("inside", [HABITAT, HABITAT.ravel()], ids=["plane", "line"])
def test_the_size_beside_a_shift_may_be_a_count_or_an_extent(inside):
    update = lambda self, n: n + 1e-4 * n.size**2 * (np.roll(n, 1, -1) - n)  # noqa: E731
    n = np.random.default_rng(1).uniform(1, 4, inside.shape) * inside
    landscape = es.Lattice(inside.shape, habitat=inside)
    with pytest.warns(es.EcosimWarning, match="size includes the cells outside"):
        model_of(update, {"n": n}, landscape)
    model = model_of(update, {"n": n}, landscape, vectorized=True)
    assert_allclose(after(model), update(None, n) * inside)


def test_a_dot_product_beside_a_shift_covers_the_habitat():
    _, _, (n,) = random_maps("masked", 1)
    model = model_of(lambda self, n: np.roll(n, 1, 0) / np.vdot(n + 1, n + 1), {"n": n}, MASKED)
    assert_allclose(after(model), np.roll(n, 1, 0) / ((n + 1) ** 2)[HABITAT].sum() * HABITAT)


MAPS = {"quality": np.linspace(1, 2, HABITAT.size).reshape(HABITAT.shape)}


@pytest.mark.parametrize(
    "summary",
    [
        lambda n: 1 + np.roll(n, 1) + np.array([n, 2 * n]).min(),
        lambda n: 1 + np.roll(n, 1) + np.sort(n, axis=None)[0],
        lambda n: np.roll(n, 1) + np.prod(n.shape),
        lambda n: np.pad(n, 1)[2:, 1:-1].sum(),
        lambda n: ndimage.uniform_filter(n * MAPS["quality"]).sum(),
        lambda n: ndimage.uniform_filter(n).sum(),
        lambda n: 1 + ndimage.gaussian_filter(n, 6) + np.asarray(n).mean(),
        lambda n: 1 + np.median(ndimage.uniform_filter(n)),
        lambda n: stats.tmean(n + 1, axis=0),
        lambda n: 1 + np.roll(n, 1) + np.asarray(n).min(),
    ],
)
def test_a_library_counting_the_cells_outside_is_warned_of(summary):
    with pytest.warns(es.EcosimWarning, match="know no mask"):
        model_of(lambda self, n: n / summary(n), {"n": 1}, MASKED)
    assert ndimage.__name__ == "scipy.ndimage" and type(stats) is type(np)


def test_the_mean_of_a_filter_is_not_taken_for_that_of_a_list():
    _, _, (n,) = random_maps("masked", 1)
    with pytest.warns(es.EcosimWarning, match="know no mask"):
        model_of(lambda self, n: n + ndimage.gaussian_filter(n, 1).mean(), {"n": n}, MASKED)


def test_a_filter_gets_its_mask_back_from_a_density():
    _, _, (n,) = random_maps("masked", 1)
    update = lambda self, n: n / (ndimage.uniform_filter(n) + 0 * n).sum()  # noqa: E731
    expected = n / ndimage.uniform_filter(n)[HABITAT].sum()
    assert_allclose(after(model_of(update, {"n": n}, MASKED)), expected)


def test_the_emptiest_cell_is_one_of_the_habitat():
    def update(self, n):
        n.flat[n.argmin()] += 1
        return np.roll(n, 1, axis=1)

    _, _, (n,) = random_maps("masked", 1)
    stocked = n + (n == n[HABITAT].min())
    assert_allclose(after(model_of(update, {"n": n}, MASKED)), np.roll(stocked, 1, 1) * HABITAT)


def test_a_rule_with_a_list_gets_the_map_in_the_step_of_its_first_shift():
    update = lambda self, n: np.roll(n, 1, 1) if n.max() > 4.7 else n + 1 / n.size  # noqa: E731
    _, _, (n,) = random_maps("masked", 1)
    steps = math.ceil((4.7 - n.max()) * 16)
    model = model_of(update, {"n": n}, MASKED)
    assert_allclose(after(model, steps + 1), np.roll((n + steps / 16) * HABITAT, 1, 1) * HABITAT)


@pytest.mark.parametrize(
    "inflow",
    [
        lambda n: n.ravel()[0],
        lambda n: np.take(n, 0),
        lambda n: np.append(0, np.ravel(n)[:-1]),
        lambda n: np.stack([n, n]).sum(axis=0).mean(),
    ],
)
def test_picks_and_named_axes_are_meant_for_arrays(inflow):
    n = np.array([1, 2, 6.0])
    model = model_of(lambda self, n: n + inflow(n), {"n": n}, es.Lattice((3,)))
    assert_allclose(after(model), n + inflow(n))


def test_a_pick_that_makes_all_patches_alike_is_ambiguous():
    with ambiguous():
        model_of(lambda self, n: 2 * n.ravel()[0], {"n": [1, 2, 6]}, es.Lattice((3,)))


def test_an_array_of_integers_cuts_off_a_fraction_in_a_sweep_as_in_numpy():
    def update(self, n):
        factor = np.where(n > 0, 2, 1)
        factor[n > 50] = 1.5
        return factor * n

    model = model_of(update, {"n": 5.0})
    assert es.sweep(model, {"n.initial": [5]}, steps=6).n.tolist() == [80]
    assert "array of integers" in model.explain()


# State outside the rule


def test_trials_leave_a_large_array_as_it_was():
    bank = np.zeros((370, 370))

    def update(self, n):
        bank[...] += n
        return n + bank

    assert np.all(after(model_of(update, {"n": 1.0}, es.Lattice(bank.shape)), 2) == 5)


def test_a_rule_reads_what_another_has_left_in_the_same_step():
    shared = {"eaten": 0.0}

    class Grazing(es.PatchRule):
        def update(self, n):
            shared["eaten"] = 0.1 * n
            return 0.9 * n

    model = model_of(lambda self, n: n + 2 * shared["eaten"], {"n": 5.0}, before=[Grazing("n")])
    table = es.sweep(model, {"n.initial": [1, 5]}, steps=10)
    assert table.n.tolist() == approx([1.1**10, 5 * 1.1**10])
    with pytest.raises(es.ConfigurationError, match="different results"):
        analysis.equilibria(model)


@pytest.mark.slow
def test_a_log_beside_a_constant_does_not_stop_an_analysis():
    shared = {"capacity": 10.0, "log": []}

    class Census(es.PatchRule):
        def update(self, n):
            shared["log"].append(n)
            return n

    model = model_of(
        lambda self, n: 2 * n / (1 + n / shared["capacity"]), {"n": 5.0}, before=[Census("n")]
    )
    assert analysis.equilibria(model).n.tolist() == approx([0, 10])


def test_a_rule_that_draws_only_when_crowded_is_known_to_draw():
    cull = rule_class(lambda self, n: es.chance.binomial(n, 0.5) if n.sum() > 100 else 2 * n)
    populations = [es.Population("n", 5)]
    model = es.Ecosystem(populations=populations, rules=[cull("n")], demographic_noise=True)
    assert "es.chance" in str(model.explain())


def test_the_runs_of_a_sweep_do_not_share_a_counter_that_starts_late():
    moratorium = {"years left": 0}

    def update(self, n):
        if n > 50:
            moratorium["years left"] = 2
        if moratorium["years left"]:
            moratorium["years left"] -= 1
            return 0.5 * n
        return self.factor * n

    model = model_of(update, {"n": 5.0}, factor=2.0)
    table = es.sweep(model, {"factor": [2, 1.1]}, steps=7)
    assert table.n.tolist() == approx([40, 5 * 1.1**7])


def with_late_flag(**options):
    """Return a model in which one rule sets a flag above 50, and the next rule reads it."""
    shared = {"crowded": 0.0}

    class Survey(es.PatchRule):
        def update(self, n):
            shared["crowded"] = float(n > 50)
            return n

    growth = rule_class(lambda self, n: n * (2 - 1.5 * shared["crowded"]))
    populations = [es.Population("n", 5)]
    return es.Ecosystem(populations=populations, rules=[Survey("n"), growth("n")], **options)


def test_a_flag_that_is_first_set_late_is_read_in_the_same_step(engine):
    assert with_late_flag(engine=engine).run(7).n.tolist() == [5, 10, 20, 40, 80, 40, 80, 40]


def test_a_sweep_starts_again_when_a_flag_is_first_set():
    table = es.sweep(with_late_flag(), {"n.initial": [5, 7]}, steps=10)
    assert table.n.tolist() == [80, 28]


def test_an_analysis_that_meets_a_late_flag_says_so():
    model = with_late_flag()
    with pytest.warns(es.EcosimWarning, match="took that variable for a constant"):
        analysis.equilibria(model)
    with refused("different results"):
        analysis.equilibria(model)


def with_moratorium():
    years_left = np.zeros(1)

    def update(self, n):
        if n > 50:
            years_left[0] = 2
        if years_left[0]:
            years_left[0] -= 1
            return 0.5 * n
        return self.factor * n

    return model_of(update, {"n": 5.0}, factor=1.0)


def test_a_counter_that_only_other_parameters_start_is_not_shared():
    table = es.sweep(with_moratorium(), {"factor": [2, 1.1] * 9}, steps=7)
    assert table.n.tolist() == approx([40, 5 * 1.1**7] * 9)


def test_what_such_a_counter_leaves_to_the_next_run_is_warned_of():
    with pytest.warns(es.EcosimWarning, match="goes on where another has stopped"):
        es.sweep(with_moratorium(), {"factor": [2, 1.1]}, steps=5)


@pytest.mark.parametrize("options", [{}, {"measure": lambda model: model.density("n")}])
def test_a_counter_that_matters_only_late_in_the_next_run_is_warned_of(options):
    outbreaks = [0]

    def update(self, n):
        if n <= 50:
            return self.factor * n
        outbreaks[0] += 1
        return 0.01 * n if outbreaks[0] >= 3 else 0.6 * n

    model = model_of(update, {"n": 5.0}, factor=1.0)
    with pytest.warns(es.EcosimWarning, match="goes on where another has stopped"):
        es.sweep(model, {"factor": [2, 1.9]}, steps=8, **options)


def test_a_log_that_starts_late_has_each_call_once():
    log = []

    def update(self, n):
        if n > 50:
            log.append(float(n))
        return self.factor * n

    es.sweep(model_of(update, {"n": 5.0}, factor=1.0), {"factor": [2, 1, 3]}, steps=5)
    assert log == [80, 135, 405]


def test_a_value_that_is_stored_patch_by_patch_is_warned_of():
    shared = {"seeds": 0.0}

    class Seeding(es.PatchRule):
        def update(self, n):
            shared["seeds"] = math.sqrt(n)
            return n

    update = lambda self, n: n + shared["seeds"]  # noqa: E731
    with pytest.warns(es.EcosimWarning, match="last patch"):
        model_of(update, {"n": [1, 4, 9]}, es.Lattice((3,)), before=[Seeding("n")]).run(1)


@pytest.mark.parametrize("convert", [lambda n: np.asarray(n), lambda n: np.array(n), np.asarray])
def test_a_summary_of_a_plain_array_in_one_patch_is_warned_of(convert):
    update = lambda self, n: convert(n).mean() if n > 1 else n  # noqa: E731
    with pytest.warns(es.EcosimWarning, match="covers only one patch"):
        model_of(update, {"n": [1.0, 2, 3]}, es.Lattice((3,)))
    stages = lambda self, n: np.array([n, 2 * n]).sum() if n > 1 else n  # noqa: E731
    assert_allclose(after(model_of(stages, {"n": [1.0, 2, 3]}, es.Lattice((3,)))), [1, 6, 9])


@pytest.mark.parametrize("inside", [HABITAT, HABITAT.ravel()], ids=["plane", "line"])
@pytest.mark.parametrize(
    "immigrants",
    [
        lambda n: 10 / len(n),
        lambda n: (np.asarray(n) == 0).any(),
        lambda n: (np.array([n, n]) > 0).all(),
    ],
)
def test_a_length_or_a_settled_truth_beside_a_shift_is_warned_of(inside, immigrants):
    landscape = es.Lattice(inside.shape, habitat=inside)
    with pytest.warns(es.EcosimWarning, match="outside the habitat"):
        model_of(lambda self, n: np.roll(n, 1) + immigrants(n), {"n": 2.0}, landscape)


@pytest.mark.parametrize(
    "factor", [lambda n: np.linspace(1, 2, len(n)), lambda n: 2.0 * (n < 9).all()]
)
def test_a_gradient_or_a_truth_of_the_habitat_beside_a_shift_is_no_count(factor):
    inside = HABITAT.ravel()
    line = es.Lattice(inside.shape, habitat=inside)
    model = model_of(lambda self, n: np.roll(n, 1) * factor(n), {"n": 2.0}, line)
    assert_allclose(after(model), np.roll(2.0 * inside, 1) * factor(2.0 * inside) * inside)
