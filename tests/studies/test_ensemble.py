import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import mesa
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import command, refused, single

import ecosim as es

# Brault and Caswell (1993).
WHALES = np.array(
    [[0, 0.0043, 0.1132, 0], [0.9775, 0.9111, 0, 0], [0, 0.0736, 0.9534, 0], [0, 0, 0.0452, 0.9804]]
)
BREEDERS = ["stage_1", "stage_2", "stage_3"]


def near(share, expected, count):
    return abs(share - expected) < 4 * np.sqrt(expected * (1 - expected) / count)


@pytest.mark.parametrize(
    ("start", "risk", "count"),
    [((1, 4, 5, 0), 0.000326, 100_000), ((0, 1, 1, 0), 0.199961, 40_000)],
)
def test_killer_whales(start, risk, count):
    model = es.catalog.leslie(WHALES, initial=start, demographic_noise=True)
    found = es.ensemble(model, 50, replicates=count, rng=1).extinction(BREEDERS).loc[50]
    assert near(found.probability, risk, count) and found.low > 0


def test_the_matrix_is_that_of_the_file(data):
    assert (es.read_table(data / "killer_whale.csv").iloc[:, 1:] == WHALES).all(axis=None)


def test_the_old_recipe_gets_a_warning():
    model = es.catalog.leslie(WHALES)
    rules = [*model.rules, es.DemographicNoise(*BREEDERS)]
    with pytest.warns(UserWarning, match="overstates the risk"):
        es.Ecosystem(populations=model.populations, rules=rules)
    with pytest.warns(UserWarning, match="a second time"):
        es.Ecosystem(populations=model.populations, rules=rules, demographic_noise=True)


@pytest.mark.parametrize(
    "rule",
    [
        es.Exponential("n", factor=0.95),
        es.Projection("n", matrix=[[0.95]]),
        es.Affine("n", factor=0.95),
    ],
)
def test_ten_adults_never_become_more(rule):
    model = es.Ecosystem(populations=[es.Population("n", 10)], rules=[rule], demographic_noise=True)
    result = es.ensemble(model, 20, replicates=50_000, rng=1)
    assert result.series.n.max() == 10
    assert near(result.extinction().probability[20], (1 - 0.95**20) ** 10, 50_000)
    curve = es.analysis.quasi_extinction(model, steps=20, threshold=3, replicates=2000, rng=1)
    assert near(curve.probability[20], stats.binom(10, 0.95**20).cdf(3), 2000)


def test_grizzlies():
    mean, variance = 0.0213403, 0.0130509
    factor = np.exp(mean + variance / 2)
    model = es.catalog.malthus(
        es.EnvironmentalNoise(factor, factor * np.expm1(variance) ** 0.5), initial=99
    )
    result = es.ensemble(model, 50, replicates=300_000, rng=1)
    assert near(result.extinction(threshold=20).probability[50], 0.001360, 300_000)
    assert result.log_growth_rate()["estimate"] == approx(
        mean, abs=4 * (variance / 50 / 300_000) ** 0.5
    )
    law = stats.lognorm((50 * variance) ** 0.5, scale=99 * np.exp(50 * mean))
    assert result.quantiles(levels=[0.1, 0.5]).loc[50].tolist() == approx(law.ppf([0.1, 0.5]), 0.01)


def test_the_grizzlies_moments_are_those_of_the_file(data):
    changes = np.diff(np.log(es.read_table(data / "grizzly.csv").N))
    assert (changes.mean(), changes.var(ddof=1)) == approx((0.0213403, 0.0130509), abs=1e-7)


def test_hudsonia(data):
    table = es.read_table(data / "hudsonia.csv")
    matrices = [each.set_index("stage").iloc[:, 1:] for _, each in table.groupby("matrix")]
    stages = list(matrices[0])

    def heather(matrix):
        rule = es.Projection(*stages, matrix=matrix)
        return es.Ecosystem(populations=[es.Population(s, 100) for s in stages], rules=[rule])

    model = heather(es.OneOf(matrices))
    rate = es.ensemble(model, 2100, replicates=500, rng=1).log_growth_rate(stages, transient=100)
    assert (
        rate.estimate == approx(-0.03666, abs=rate.high - rate.low) and rate.high - rate.low < 5e-4
    )
    assert es.analysis.demography(model.deterministic()).growth_rate == approx(0.9659819)
    for order, factor in ((matrices, 0.8585595), (matrices[::-1], 0.8720177)):
        totals = heather(es.Seasonal(order)).run(400).sum(axis=1)
        assert totals[400] / totals[396] == approx(factor)


def noisy(factor=1.0, *more, **options):
    weather = es.EnvironmentalNoise(1, 0.3, options.pop("rho", 0))
    rules = [*more, es.Exponential("n", factor=weather), es.Affine("n", factor=factor)]
    return es.Ecosystem(populations=[es.Population("n", 100)], rules=rules, **options)


def test_scenarios_meet_the_same_weather():
    other = es.Exponential("n", factor=es.EnvironmentalNoise(1, 1e-9), name="other")
    scenarios = {"none": noisy(), "more": noisy(1.05**0.05, other), "built": lambda: noisy()}
    result = es.ensemble(scenarios, 20, replicates=200, rng=1)
    assert result.series.index.names == ["scenario", "replicate", "step"]
    final = result.series.n.xs(20, level="step")
    assert (final["more"] / final["none"]).tolist() == approx([1.05] * 200)
    assert final["built"].tolist() == approx(final["none"].tolist(), 1e-12)
    paired = stats.ttest_rel(final["more"], final["none"]).confidence_interval(0.9)
    assert result.difference(confidence=0.9).loc["more"].tolist() == approx(
        [0.05 * final["none"].mean(), *paired]
    )
    risks = result.extinction(threshold=30).probability.xs(20, level="step")
    change = result.difference(measure="extinction", threshold=30, baseline="built")
    assert change.estimate["more"] == approx(risks["more"] - risks["built"])
    assert change.low["none"] < 0 < change.high["none"]
    lowest = result.series.n.groupby(["scenario", "replicate"]).min()["more"]
    assert result.expected_minimum().estimate["more"] == approx(lowest.mean())


class Poacher(mesa.Agent):
    def step(self):
        self.model.patch(0, 1)["n"] *= self.random.randrange(2)


def mapped(side=5, agents=False, rng=None):
    rate = es.EnvironmentalNoise(0.3, 0.3, 0.5, 2)
    model = es.Ecosystem(
        landscape=es.Lattice((side, side), habitat=np.arange(side**2).reshape(side, side) > 0),
        populations=[es.Population("n", 1), es.Population("m", 1)],
        rules=[
            es.Ricker("n", rate=rate, capacity=3),
            es.Exponential("m", factor=0.9),
            es.Dispersal("n", fraction=0.3, kernel="gaussian", distance=1),
        ],
        demographic_noise=True,
        rng=rng,
    )
    [Poacher(model) for _ in range(agents)]
    return model


@pytest.mark.parametrize(
    "source", [mapped(), mapped(agents=True), mapped], ids=["model", "agents", "builder"]
)
def test_replays_give_the_series_and_the_maps(source):
    result = es.ensemble(source, 6, replicates=12, rng=1)
    models = [result.replay(each, frames_every=3) for each in range(12)]
    assert result.series.equals(pd.concat([m.series for m in models], keys=range(12)))
    for names, step, threshold in ((["n"], 6, 0), (["m", "n"], 6, 0), (["n"], 3, 1)):
        present = [sum(m.frames(name)[step] for name in names) > threshold for m in models]
        found = result.occupancy(names, step=step, threshold=threshold)
        assert np.isnan(found[0, 0]) and (found == np.mean(present, axis=0)).sum() == 24


def test_a_noisy_patch_is_replayed_exactly_also_in_chaos_and_from_a_later_step():
    for extra in ([], [es.DemographicNoise("n")]):
        model = single(
            es.Ricker("n", rate=es.EnvironmentalNoise(3, 0.1), capacity=1e6),
            *extra,
            initial=1e5,
            rng=1,
        )
        model.run(3)
        result = es.ensemble(model, 150, replicates=1500)
        assert result.replay(1400).series.loc[3:].equals(result.series.loc[1400])
        assert es.ensemble(model, 150, replicates=3).series.equals(result.series.loc[:2])


def test_results_do_not_depend_on_threads_or_workers(monkeypatch):
    distributed = pytest.importorskip("distributed")

    def found(**options):
        scenarios = {"map": mapped(50), "patch": noisy(rho=0.5, demographic_noise=True)}
        result = es.ensemble(scenarios, 4, replicates=12, rng=1, **options)
        large = mapped(260, rng=1).run(2)
        return (
            result.series.to_json(),
            result.occupancy("n", scenario="map").tobytes(),
            large.to_json(),
        )

    results = []
    for threads in "13":
        monkeypatch.setenv("ECOSIM_THREADS", threads)
        results.append(found())
    options = {"n_workers": 2, "processes": False, "dashboard_address": None}
    with ThreadPoolExecutor(2) as pool, distributed.Client(**options) as client:
        results += [found(executor=each) for each in (pool, client)]
    assert len(set(results)) == 1


def test_the_memory_for_maps_does_not_grow_with_the_replicates(monkeypatch):
    monkeypatch.setenv("ECOSIM_THREADS", "1")
    model, peaks = (
        single(es.Affine("n", inflow=es.OneOf([0, 1])), landscape=es.Lattice((300, 300))),
        [],
    )
    for count in (3, 300, 1500):
        tracemalloc.start()
        es.ensemble(model, 1, replicates=count, rng=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 100 * 300**2


@pytest.mark.parametrize("built", [False, True])
def test_failed_replicates_are_reported_everywhere(built):
    def build():
        return single(es.Affine("n", inflow=es.OneOf([-2, 1], [0.1, 0.9])), initial=1)

    with pytest.warns(UserWarning, match="of 60 replicates failed.*negative"):
        result = es.ensemble(build if built else build(), 5, replicates=60, rng=1)
    failures, series = result.failures, result.series.n.unstack()
    assert len(failures) and failures.index.tolist() == series.index[series[5].isna()].tolist()
    assert failures.step.tolist() == (series.count(axis=1)[failures.index] - 1).tolist()
    assert set(series.diff(axis=1).stack().dropna()) == {-2, 1}
    for summary in (result.extinction, result.quantiles, result.expected_minimum):
        with pytest.warns(UserWarning, match="leaves out"):
            summary()
    with pytest.raises(es.SimulationError):
        result.replay(failures.index[0])


def test_what_cannot_be_done_is_refused_at_once():
    with refused("10,000,000,000 replicates of 1,000 steps would need", "TB"):
        es.ensemble(noisy(), 1000, replicates=10**10)
    result = es.ensemble(mapped(), 1, replicates=2)
    with refused("Name a population"):
        result.extinction()
    with refused("two scenarios"):
        result.difference("n")


def test_weather_as_a_function_of_the_step_needs_a_builder():
    def build(rng):
        factors = np.random.default_rng(rng).choice([0.1, 1], 3)
        return es.catalog.malthus(lambda step: factors[step])

    options = {"steps": 3, "threshold": 5, "replicates": 300, "rng": 1}
    with pytest.warns(UserWarning, match="share the same weather"):
        es.analysis.quasi_extinction(build(1), **options)
    assert near(es.analysis.quasi_extinction(build, **options).probability[3], 7 / 8, 300)


def test_plots_show_the_tables():
    result = es.ensemble({"a $": mapped(), "b": mapped(agents=True)}, 3, replicates=5, rng=1)
    assert (
        es.plot.fan(result, "n").lines[1].get_ydata().tolist()
        == result.quantiles("n").loc["b", 0.5].tolist()
    )
    risk = result.extinction("m", threshold=20)
    assert (
        es.plot.quasi_extinction(risk).lines[0].get_ydata().tolist()
        == risk.probability["a $"].tolist()
    )
    image = es.plot.occupancy(result, "n", scenario="b").images[0].get_array()
    np.testing.assert_array_equal(image.filled(np.nan), result.occupancy("n")[1])
    ax = es.plot.differences(table := result.difference("n"))
    ax.figure.canvas.draw()
    assert ax.lines[1].get_xdata().tolist() == table.estimate.tolist()
    for plot in (es.plot.fan, es.plot.occupancy, es.plot.differences):
        with refused("This plot takes"):
            plot(mapped())


def test_the_command_writes_summaries_and_a_report(tmp_path):
    settings = "demographic_noise=true", "factor=0.8"
    options = [
        *itertools.chain(*(("--set", each) for each in settings)),
        "--out",
        tmp_path,
        "--steps",
        9,
    ]
    assert (
        command("run", "malthus", *options, "--replicates", 500, "--threshold", 1, "--seed", 4) == 0
    )
    model = es.catalog.malthus(0.8, demographic_noise=True)
    risk = es.ensemble(model, 9, replicates=500, rng=4).extinction(threshold=1).probability
    assert pd.read_csv(tmp_path / "extinction.csv").probability.tolist() == approx(risk.tolist())
    assert f"{risk[9]:.3g} (" in (tmp_path / "report.html").read_text("utf-8")
    assert command("run", "malthus", *options, "--overwrite") == 0
    assert not (tmp_path / "viability.csv").exists()
    assert command("run", "malthus", *options, "--overwrite", "--threshold", 1) == 2


@pytest.mark.filterwarnings("ignore:.*failed")
def test_failures_that_say_nothing_do_not_bias_the_risk():
    model = es.Ecosystem(
        populations=[es.Population("n", 1), es.Population("other", 1)],
        rules=[
            es.Exponential("n", factor=es.OneOf([1, 0], [0.9, 0.1])),
            es.Affine("other", inflow=es.OneOf([0, -2], [0.9, 0.1])),
        ],
    )
    found = es.ensemble(model, 8, replicates=20_000, rng=1).extinction("n").loc[8]
    assert near(found.probability, 1 - 0.9**8, 8000) and found.low < 0.45 < 0.7 < found.high


def test_a_reintroduction_counts_from_its_release():
    model = single(
        es.Release("n", number=5, at_steps=2),
        es.Exponential("n", factor=es.OneOf([1, 2])),
        initial=0,
    )
    result = es.ensemble(model, 4, replicates=20, rng=1)
    with pytest.warns(UserWarning, match="since="):
        assert result.extinction().probability[4] == 1
    assert result.extinction(since=2).probability.to_dict() == {2: 0, 3: 0, 4: 0}
    assert result.summary(since=2).expected_minimum.item() >= 5
