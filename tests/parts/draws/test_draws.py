"""Each kind of draw against its exact distribution."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import refused

import ecosim as es

COUNT = 40_000


def drawn(update, engine, n=0, count=COUNT, **fields):
    """One step of a user's rule in many patches."""
    body = {"update": update, "__annotations__": dict.fromkeys(fields, float), **fields}
    names = list(update.__code__.co_varnames[1 : update.__code__.co_argcount])
    model = es.Ecosystem(
        landscape=es.Lattice((count,)),
        populations=[es.Population(name, n) for name in names],
        rules=[type("Draw", (es.PatchRule,), body)(*names)],
        demographic_noise=True,
        engine=engine,
        rng=1,
    )
    model.step()
    return np.squeeze([model.density(name) for name in names])


def follows(sample, law):
    """A chi-squared test on cells that reach into both tails."""
    mean, sd = law.mean(), law.std()
    if sd > 1e5:  # SciPy's own functions fail, and the normal law is right to 1e-5.
        law = stats.norm(mean - 0.5, sd)
    edges = np.unique(np.floor(mean + sd * np.linspace(-3.5, 3.5, 29)))
    edges = edges[(law.cdf(edges) * len(sample) > 5) & (law.sf(edges) * len(sample) > 5)]
    assert (sample == np.floor(sample)).all()
    if not len(edges):
        return abs(sample.sum() - mean * len(sample)) < 5
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(sample)
    found = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    return stats.chisquare(found, expected).pvalue > 1e-4


@pytest.mark.parametrize("mean", [0, 1e-12, 1e-3, 0.4, 3, 39.9, 40, 55, 700, 1e6, 1e10, 1e15])
def test_poisson(engine, mean):
    sample = drawn(lambda self, n: es.chance.poisson(self.mean), engine, mean=mean)
    assert follows(sample, stats.poisson(mean))
    assert mean < 1 or not follows(sample, stats.poisson(mean + 0.1 * mean**0.5))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *((0, 0.3), (1, 0.5), (7, 0), (7, 1), (10, 0.95), (79, 0.5), (80, 0.5), (90, 0.55)),
        *((1000, 1e-5), (5000, 0.99), (1e6, 0.3), (1e15, 2e-15), (1e15, 1e-13), (1e15, 0.4)),
        (1e15, 1 - 2.0**-45),
    ],
)
def test_binomial(engine, n, p):
    sample = drawn(lambda self, n: es.chance.binomial(n, self.p), engine, n, p=p)
    assert 0 <= sample.min() <= sample.max() <= n
    sample, p = (n - sample, 1 - p) if p > 0.9 else (sample, p)
    assert follows(sample, stats.poisson(n * p) if p < 1e-12 else stats.binom(int(n), p))


@pytest.mark.parametrize("n", [3, 400, 1e15])
def test_multinomial(engine, n):
    shares = [0.2, 0.5, 0.1]
    sample = drawn(lambda self, a, b, c: es.chance.multinomial(a, shares), engine, n)
    for counts, share in zip([*sample, sample.sum(axis=0)], [*shares, 0.8], strict=True):
        assert follows(counts, stats.binom(int(n), share))
    assert np.corrcoef(sample[:2])[0, 1] == pytest.approx(-0.5, abs=0.02)


def test_draws_are_independent_of_each_other_and_of_the_next_patch(engine):
    first, second = drawn(
        lambda self, a, b: (es.chance.poisson(a), es.chance.poisson(b)), engine, 9
    )
    for other in (second, np.roll(first, 1), np.roll(second, 1)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / COUNT**0.5


def test_the_engines_and_an_untraced_rule_draw_the_same_numbers():
    def traced(self, n):
        return es.chance.poisson(1.5 * es.chance.binomial(n, 0.6))

    def branching(self, n):
        return es.chance.poisson(1.5 * es.chance.binomial(n, 0.6)) if n >= 0 else 0

    start = np.geomspace(0.01, 1e9, 300)
    samples = [
        drawn(update, engine, start, 300)
        for update in (traced, branching)
        for engine in ("numpy", "compiled")
    ]
    assert (samples[0] == samples).all()


def test_a_fractional_start_is_rounded_at_random_and_nobody_is_made_up(engine):
    def attack(self, moth, wasp):
        escaped = es.chance.binomial(moth, 0.5)
        return escaped, moth - escaped

    total = drawn(attack, engine, 2.3).sum(axis=0)
    assert follows(total - 2, stats.bernoulli(0.3))


def test_a_list_of_stages_and_a_selection_of_patches(engine):
    def stacked(self, a, b):
        return tuple(es.chance.binomial([a, b], [0.2, 0.7]))

    def selected(self, n):
        n[n > 5] = es.chance.binomial(n[n > 5], 0.5)
        return n

    for sample, p in zip(drawn(stacked, engine, 20), (0.2, 0.7), strict=True):
        assert follows(sample, stats.binom(20, p))
    sample = drawn(selected, engine, np.tile([3, 20], COUNT // 2))
    assert (sample[::2] == 3).all() and follows(sample[1::2], stats.binom(20, 0.5))


def test_without_the_switch_draws_are_their_means():
    assert es.chance.binomial(10, 0.25) == es.chance.poisson(2.5) == 2.5
    assert es.chance.multinomial(10, [0.5, 0.25]) == (5, 2.5)


@pytest.mark.parametrize(
    ("update", "words"),
    [
        (lambda self, n: es.chance.binomial(n, 1.2), "probabilities"),
        (lambda self, n: sum(es.chance.multinomial(n, [0.7, 0.6])), "add up to more than 1"),
        (lambda self, n: es.chance.poisson(-n), "negative mean"),
        (lambda self, n: es.chance.binomial(-n, 0.5) ** 2, "negative number"),
    ],
)
def test_an_impossible_draw_is_named(engine, update, words):
    with pytest.raises(es.SimulationError, match=f'rule "draw" has .*{words}'):
        drawn(update, engine, 4, 3)


def test_the_switch_is_a_truth_value():
    with refused("True or False"):
        es.catalog.ricker(demographic_noise="no")


HABITAT = np.random.default_rng(0).random((6, 7)) > 0.2
GRAPH = nx.gnp_random_graph(12, 0.4, seed=1, directed=True)
GRAPH.add_edges_from([(0, 0, {"weight": 3}), (1, 12)])
nx.set_node_attributes(GRAPH, {i: (i % 4, i // 4) for i in GRAPH}, "pos")
PLACES = [
    *(
        es.Lattice((6, 7), neighborhood, boundary, HABITAT)
        for neighborhood, boundary in (
            ("von_neumann", "reflecting"),
            ("moore", "absorbing"),
            ("von_neumann", "periodic"),
        )
    ),
    es.Lattice((2, 1), boundary="periodic"),
    es.Lattice((9,), boundary="absorbing"),
    es.Network(GRAPH),
]
KERNELS = [{}, {"kernel": "gaussian", "distance": 1}, {"kernel": "exponential", "distance": 2}]


def moving(landscape, kernel, taxis, start, engine="numpy", **options):
    rng = np.random.default_rng(1)
    settings = {"fraction": rng.uniform(0.5, 1, landscape.shape), **kernel}
    rule = es.Dispersal("n", **settings)
    if taxis:
        barriers = rng.uniform(0.2, 1, landscape.shape)
        rule = es.Taxis("n", "cue", strength=2, permeability=barriers, **settings)
    cue = es.Population("cue", rng.uniform(0, 3, landscape.shape))
    return es.Ecosystem(
        landscape=landscape,
        populations=[es.Population("n", start), cue],
        rules=[rule],
        engine=engine,
        rng=1,
        **options,
    )


@pytest.mark.filterwarnings("ignore:.*(kernel|strip)")
@pytest.mark.parametrize("taxis", [False, True])
@pytest.mark.parametrize("kernel", KERNELS, ids=["near", "narrow", "wide"])
@pytest.mark.parametrize("landscape", PLACES, ids=repr)
@pytest.mark.slow
def test_individuals_move_as_densities_do(landscape, kernel, taxis):
    """One by one in many repeats, and in crowds once."""
    for number, repeats in ((2, 300), (1e6, 1), (1e15, 1)):
        model = moving(landscape, kernel, taxis, number, demographic_noise=True)
        means, start, total = model.deterministic(), model.density("n"), 0
        means.step()
        for _ in range(repeats):
            model.set_density("n", start)
            model.step()
            total += (found := model.density("n"))
            assert (found == np.floor(found)).all()
            if getattr(landscape, "boundary", "") != "absorbing":
                assert sum(map(int, found.flat)) == sum(map(int, start.flat))
        expected = repeats * means.density("n")
        assert (abs(total - expected) <= 4.5 * np.sqrt(expected)).all()


@pytest.mark.filterwarnings("ignore:.*(kernel|strip)")
@given(st.sampled_from(PLACES), st.sampled_from(KERNELS[::2]), st.booleans(), st.integers(0, 500))
@pytest.mark.slow
def test_the_engines_move_the_same_individuals(landscape, kernel, taxis, number):
    models = [
        moving(landscape, kernel, taxis, number, engine, demographic_noise=True)
        for engine in ("numpy", "compiled")
    ]
    assert models[0].run(3).n.equals(models[1].run(3).n)
    assert (models[0].density("n") == models[1].density("n")).all()


@pytest.mark.parametrize("leavers", [5, 60])
def test_the_arrivals_from_one_patch_are_multinomial(leavers):
    start = np.zeros((3000, 9))
    start[::5, 4] = leavers
    rule = es.Dispersal("n", fraction=1, kernel=lambda d: 1 + 0 * d, radius=2)
    model = es.Ecosystem(
        landscape=es.Lattice(start.shape, boundary="periodic"),
        populations=[es.Population("n", start)],
        rules=[rule],
        demographic_noise=True,
        rng=1,
    )
    model.step()
    assert follows(model.density("n")[::5, 2], stats.binom(leavers, 1 / 12))
    assert follows(model.density("n")[::5].sum(axis=1), stats.binom(leavers, 4 / 12))
