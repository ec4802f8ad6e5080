import pickle

import mesa
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import refused, single

import ecosim as es


def showing(*noises, **options):
    """Each population takes the value of its noise."""
    names = "abcd"[: len(noises)]
    return es.Ecosystem(
        populations=[es.Population(name, negative="allow") for name in names],
        rules=[
            es.Affine(n, factor=0, inflow=v, name=f"{n}_rule")
            for n, v in zip(names, noises, strict=True)
        ],
        **{"rng": 1} | options,
    )


def normal(*args, **options):
    return es.EnvironmentalNoise(0, 1, *args, distribution="normal", **options)


def values(model, steps, replicates=20_000):
    series = es.ensemble(model, steps, replicates=replicates).series
    return [series[name].unstack().to_numpy()[:, 1:] for name in series]


@pytest.mark.parametrize("rho", [0.8, -0.5])
def test_autocorrelated_noise_is_stationary_from_the_first_step(engine, rho):
    noises = (
        es.EnvironmentalNoise(2, 0.5, rho),
        es.EnvironmentalNoise(0.3, 0.1, rho, distribution="beta"),
    )
    lognormal, beta = values(showing(*noises, engine=engine), 5)
    variance = np.log1p(0.25**2)
    first = (np.log(lognormal / 2) + variance / 2) / variance**0.5
    for z in (first, stats.norm.ppf(stats.beta(6, 14).cdf(beta))):
        assert min(stats.kstest(z[:, step], "norm").pvalue for step in (0, 4)) > 1e-3
        assert np.corrcoef(z.T)[0] == approx(rho ** np.arange(5), abs=0.03)


def fields(landscape, noise, steps):
    model = showing(noise, landscape=landscape)
    model.run(steps, frames_every=1)
    return np.array(list(model.frames("a").values())[1:]).reshape(steps, -1)


@pytest.mark.parametrize(
    ("shape", "boundary", "scale"),
    [
        ((5, 6), "reflecting", 2),
        ((21, 24), "reflecting", 2),
        pytest.param((21, 24), "absorbing", 30, marks=pytest.mark.slow),
        ((21, 25), "periodic", 2),
        ((450,), "reflecting", 6),
    ],
)
def test_correlation_falls_with_distance_on_a_lattice(shape, boundary, scale):
    z = fields(es.Lattice(shape, boundary=boundary), normal(distance=scale), 3000)
    apart = np.indices(shape).reshape(len(shape), -1)
    if boundary == "periodic":
        apart = np.minimum(apart, np.array(shape)[:, None] - apart)
    expected = np.exp(-np.linalg.norm(apart, axis=0) / scale)
    assert (z[:, :1] * z).mean(axis=0) == approx(expected, abs=0.1)
    assert (z[:, :1] * z).mean() == approx(expected.mean(), abs=0.08 * expected.mean() + 0.01)
    assert np.mean(np.diff(z.reshape(-1, shape[-1])) ** 2) == approx(
        2 - 2 * np.exp(-1 / scale), 0.02
    )


@pytest.mark.slow
def test_correlation_on_a_network_in_space_and_time():
    graph = nx.path_graph(3)
    with refused("distance=", '"pos"'):
        showing(normal(distance=5), landscape=es.Network(graph))
    nx.set_node_attributes(graph, {0: (0, 0), 1: (3, 4), 2: (3, 4)}, "pos")
    z = fields(es.Network(graph), normal(0.5, 5), 6000)
    assert np.cov(z.T)[0] == approx([1, np.exp(-1), np.exp(-1)], abs=0.08)
    assert np.mean(z[1:, 0] * z[:-1, 1]) == approx(0.5 * np.exp(-1), abs=0.06)


def test_shared_noise_is_one_number_also_on_a_mask():
    habitat = np.arange(12).reshape(3, 4) > 1
    z = fields(es.Lattice((3, 4), habitat=habitat), normal(0.9), 50)
    assert (showing(normal(0.9), engine="numpy").run(50).a[1:].to_numpy() == z[:, 2:].T).all()


def test_only_a_source_ties_two_noises():
    same, tied = normal(), normal(source="rain")
    a, b, c, d = values(showing(same, same, tied, normal(source="rain", opposite=True)), 1)
    assert abs(np.corrcoef(a.T, b.T)[0, 1]) < 0.03 and (c == -d).all()
    rain, drought = values(showing(tied, es.OneOf([0.9, 0.2], [0.95, 0.05], source="rain")), 1)
    assert ((drought == 0.2) == (rain < stats.norm.ppf(0.05))).all()
    with refused('source "rain"', "autocorrelation"):
        showing(tied, normal(0.5, source="rain"))


def test_one_of_has_its_probabilities(engine):
    (found,) = values(showing(es.OneOf([5, 1, 7, 3], [0.2, 0.5, 0, 0.3]), engine=engine), 2)
    counts = [(found == each).sum() for each in (5, 1, 3)]
    assert stats.chisquare(counts, np.array([0.2, 0.5, 0.3]) * found.size).pvalue > 1e-3
    for given, words in (([0.5, 0.4], "add up to 1"), ([1], "needs 2 probabilities")):
        with refused(words):
            es.OneOf([1, 2], given)
    with refused("fraction", "1.2"):
        single(es.Dispersal("n", fraction=es.OneOf([0.1, 1.2])))


def staged(matrix, **options):
    populations = [es.Population("a", 1), es.Population("b", 1000)]
    return es.Ecosystem(
        populations=populations, rules=[es.Projection("a", "b", matrix=matrix)], **options
    )


def test_a_whole_matrix_is_drawn_and_its_zeros_stay():
    labeled = pd.DataFrame([[0.7, 0.1], [4, 0]], ["b", "a"], ["b", "a"])
    a, b = values(staged(es.OneOf([[[0, 2], [0.5, 0.2]], labeled]), rng=1), 1, 200)
    assert {*zip(a.flat, b.round(6).flat, strict=True)} == {(2000, 200.5), (4000, 700.1)}
    model = staged(es.EnvironmentalNoise([[0, 2], [0.5, 0]], [[1, 0.4], [0.1, 1]]), rng=1)
    a, b = values(model, 1)
    assert (a.mean(), a.std(), b.mean(), b.std()) == approx((2000, 400, 0.5, 0.1), 0.02)
    assert model.parameters["projection.matrix[0,0]"] == 0


def test_a_patch_with_a_mean_of_zero_stays_at_zero():
    z = fields(es.Lattice((3,)), es.EnvironmentalNoise([0, 2, 2], [1, 1, 0]), 5)
    assert (z[:, 0] == 0).all() and (z[:, 2] == 2).all() and len(set(z[:, 1])) == 5


def test_seasons_repeat():
    assert showing(es.Seasonal([1, 2, 3])).run(5).a.tolist() == [0, 1, 2, 3, 1, 2]
    with refused("capacity", "-1"):
        single(es.Ricker("n", rate=1, capacity=es.Seasonal([1, -1])))


def test_mean_and_sd_are_addresses():
    model = es.catalog.ricker(es.EnvironmentalNoise(0.5, 0.1, 0.3), rng=1)
    assert model.parameters["ricker.rate.sd"] == 0.1
    assert list(model.parameters) == ["ricker.rate", "ricker.capacity"]
    other = model.with_parameters({"rate.mean": 0.7, "ricker.rate.sd": 0.2})
    assert other.run(9).equals(
        es.catalog.ricker(es.EnvironmentalNoise(0.7, 0.2, 0.3), rng=1).run(9)
    )
    with refused("Only an EnvironmentalNoise"):
        model.with_parameters({"capacity.sd": 1})


@pytest.mark.parametrize("sds", [[0, 0.3], [0.1, 0.3], [0]])
@pytest.mark.parametrize("rho", [0, 0.5])
def test_a_sweep_of_mean_and_sd_can_be_replayed(sds, rho):
    model = es.catalog.ricker(es.EnvironmentalNoise(0.5, 0.1, rho), rng=1)
    table = es.sweep(model, {"rate.mean": [0.2, 0.6], "rate.sd": sds}, steps=4)
    for row in table.to_dict("records"):
        point = {key: row[key] for key in ("rate.mean", "rate.sd")}
        assert model.with_parameters(point, rng=row["seed"]).run(4).n[4] == approx(row["n"], 1e-12)


class Idler(mesa.Agent):
    def step(self):
        pass


@pytest.mark.parametrize("agents", [False, True])
def test_a_checkpoint_resumes_correlated_noise_exactly(tmp_path, engine, agents):
    def build(rng, agents=agents):
        capacity = es.EnvironmentalNoise(50, 10, 0.7)
        model = single(
            es.Ricker("n", rate=es.EnvironmentalNoise(0.5, 0.2, 0.8, 2), capacity=capacity),
            *[es.Activate(Idler)] * agents,
            initial=30,
            landscape=es.Lattice((4, 5)),
            engine=engine,
            extinction_threshold=0.1,
            rng=rng,
        )
        [Idler(model) for _ in range(agents)]
        return model

    first, later = build(1), build(2)
    first.run(6)
    first.save_state(tmp_path / "state")
    later.load_state(tmp_path / "state")
    whole = build(1).run(12)
    assert later.run(6).equals(whole)
    assert pickle.loads(pickle.dumps(first)).run(6).equals(whole)
    np.testing.assert_allclose(build(1, agents=False).run(12), whole, 1e-12)
    with refused("another model"):
        build(1).with_parameters({"rate.sd": 0.3}).load_state(tmp_path / "state")


def test_the_deterministic_copy_has_every_noise_at_its_mean():
    model = single(
        es.Ricker(
            "n",
            rate=es.EnvironmentalNoise(0.5, 0.2, 0.8),
            capacity=es.OneOf([10, 50], [0.25, 0.75]),
        ),
        es.DemographicNoise("n"),
        initial=20,
        rng=1,
    )
    now = model.run(3).n[3]
    with refused("model.deterministic()"):
        es.analysis.equilibria(model)
    assert es.analysis.equilibria(model.deterministic()).n.tolist() == approx([0, 40])
    assert model.deterministic().run(1).n[4] == approx(now * np.exp(0.5 * (1 - now / 40)))
