from functools import partial

import numpy as np
import pytest
from filters import LogLinearGrowth, ricker_by_quadrature, scaled_ricker
from pytest import approx
from support import single

import ecosim as es


@pytest.mark.filterwarnings("ignore:A trajectory cannot follow")
def test_burnett(data):
    model = es.Ecosystem(
        populations=[es.Population("whitefly"), es.Population("wasp")],
        rules=[
            es.Exponential("whitefly", factor=1.5),
            es.Parasitism("whitefly", "wasp", attack=0.2),
        ],
    )
    columns = {"whitefly": "NumberofHostsUnparasitized", "wasp": "NumberofHostsParasitized"}
    fit = es.fit(model, data / "burnett.csv", ["factor", "attack"], columns=columns)
    assert fit.estimates.estimate.tolist() == approx([2.167727, 0.0681263], rel=1e-6)
    assert fit.converged and fit.sum_of_squares == approx(201.442, abs=5e-4)


class LogLinear(es.PatchRule):
    rate: list = es.parameter([0, 0], axes=1)
    effect: list = es.parameter([[0, 0], [0, 0]], axes=2)

    def update(self, prey, predator):
        return tuple(
            n * np.exp(r + b * prey + c * predator)
            for n, r, (b, c) in zip((prey, predator), self.rate, self.effect, strict=True)
        )


def test_gause(data):
    names = ["prey", "predator"]
    model = es.Ecosystem(populations=map(es.Population, names), rules=[LogLinear(*names)])
    fit = es.fit(
        model,
        data / "gause_1934_book_f32.csv",
        ["rate", "effect"],
        columns={name: f"individuals {name}" for name in names},
        method="one_step",
        scale="log",
    )
    published = [0.99795, -0.06931, -0.02061, -0.06758, 0.03895, -0.02602]
    assert fit.estimates.estimate.tolist() == approx(published, abs=5e-6)
    assert fit.residuals.count().tolist() == [13, 10]


def test_lynx_and_hare(data):
    published = {"growth": 0.55, "attack": 0.028, "death": 0.80, "conversion": 0.024}
    fit = es.fit(
        es.catalog.lotka_volterra(),
        data / "hudson-bay-lynx-hare.csv",
        list(published),
        columns={"prey": "hare", "predator": "lynx"},
        scale="log",
        estimate_initial=True,
    )
    assert fit.converged and fit.estimates.estimate[:4].to_dict() == approx(published, rel=0.1)


def test_huffaker_in_long_format(data):
    fit = es.fit(
        es.catalog.ricker(0.5, 300),
        data / "huffaker_1963.csv",
        ["rate", "capacity"],
        columns={"n": "Prey"},
        by="Figure",
        method="one_step",
        scale="log",
    )
    assert fit.observations == 82
    assert fit.estimates.estimate.tolist() == approx([0.214630, 450.540], rel=3e-6)


def test_lake_washington_by_year_and_month(data):
    fit = es.fit(
        es.catalog.ricker(0.5, 10),
        data / "lakeWAplankton.csv",
        ["rate", "capacity"],
        columns={"n": "Diaptomus"},
        method="one_step",
        scale="log",
    )
    assert (len(fit.observed), fit.observations) == (396, 380)
    assert fit.estimates.estimate.tolist() == approx([0.231535, 14.5393], rel=4e-6)


@pytest.mark.filterwarnings("ignore:The linear interval .* disagrees with its profile")
@pytest.mark.slow
def test_the_trajectory_of_parus_says_little_about_the_rate(data):
    with pytest.warns(UserWarning, match='"[a-z_.]*rate" .* disagrees with its profile'):
        fit = es.fit(
            es.catalog.ricker(2, 200),
            data / "parus.csv",
            ["rate", "capacity"],
            scale="log",
            estimate_initial=True,
        )
    rate = fit.estimates.iloc[0]
    assert rate.low < 0.05 and rate.high > 2.1


LOGNORMAL = [es.Observation("n", "lognormal", sd=0.1)]
NOISES = ["shock.sd", "n_observation.sd"]


def test_gompertz_of_king_and_others(data):
    """Their r is -log(1 - rate)."""
    model = es.catalog.gompertz(1 - np.exp(-0.1), 1, initial=1, shock=0.1)
    path, options = data / "pomp_jss_gompertz.csv", {"observations": LOGNORMAL, "start_time": 0}
    found = es.likelihood(model, path, particles=50_000, rng=1, **options)
    assert found.log_likelihood == approx(36.008548, abs=4 * found.standard_error)
    assert found.standard_error < 0.1
    fit = es.fit(model, path, ["rate", *NOISES], method="state_space", **options)
    rate, *noises = fit.estimates.estimate
    assert [-np.log1p(-rate), *noises] == approx([0.032173, 0.069433, 0.116849], abs=2e-5)
    assert fit.log_likelihood == approx(37.877971, abs=1e-4)
    assert fit.profile("shock.sd").curve.log_likelihood.max() == approx(37.877971, abs=1e-4)


POISSON = partial(es.Observation, "n", "poisson", column="y")


@pytest.mark.parametrize(
    ("factor", "sd", "scale", "expected"),
    [(np.exp(3.8), 0.3, 10, -139.050275), (40, 0.5, 12, -156.678840)],
)
def test_ricker_of_king_and_others(data, factor, sd, scale, expected):
    model, path = scaled_ricker(factor, sd), data / "pomp_ricker.csv"
    found = es.likelihood(model, path, observations=[POISSON(scale=scale)], rng=1)
    assert found.log_likelihood == approx(expected, abs=4 * found.standard_error)
    assert found.standard_error < 0.2
    counts = es.read_table(path).y
    assert ricker_by_quadrature(counts, factor, sd, scale) == approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_maximum_for_ricker_beats_the_published_one(data):
    path, unknowns = data / "pomp_ricker.csv", ["factor", "shock.sd", "n_observation.scale"]
    seen = [POISSON(scale=10)]
    fit = es.fit(scaled_ricker(30, 0.3), path, unknowns, method="state_space", observations=seen)
    reached = ricker_by_quadrature(es.read_table(path).y, *fit.estimates.estimate)
    assert reached > -137.178740 - 0.1 > -137.459
    assert fit.log_likelihood == approx(reached, abs=4 * fit.filter_standard_error)


def stationary_fit(path):
    model = single(LogLinearGrowth("n"), es.Shock("n", sd=0.2), initial=10)
    return es.fit(
        model,
        path,
        ["a", "c", *NOISES],
        method="state_space",
        observations=LOGNORMAL,
        initial="stationary",
    )


def as_variances(row):
    return [*row[:2], *np.square(row[2:4])]


@pytest.mark.slow
def test_redstart_has_two_maxima(data):
    with pytest.warns(UserWarning, match="second maximum .* 0.06[23]"):
        fit = stationary_fit(data / "redstart.csv")
    first, second = fit.maxima.to_numpy()
    assert as_variances(first) == approx([0.392900, 0.793435, 0.097255, 0.231503], abs=1e-4)
    assert as_variances(second) == approx([1.011690, 0.453681, 0.389986, 0], abs=2e-3)
    assert fit.log_likelihood == approx(-83.238230, abs=1e-4)


@pytest.mark.filterwarnings("ignore:There is a second maximum")
@pytest.mark.filterwarnings("ignore:The linear interval .* disagrees with its profile")
@pytest.mark.slow
def test_parus_has_a_degenerate_maximum(data):
    with pytest.warns(UserWarning, match="degenerate maximum .* higher than the interior"):
        fit = stationary_fit(data / "parus.csv")
    found = as_variances(fit.estimates.estimate.to_numpy())
    assert found == approx([1.903997, 0.637131, 0.006944, 0.052684], abs=5e-4)
    assert fit.log_likelihood == approx(-142.673367, abs=1e-4)
    assert fit.maxima.query("degenerate").log_likelihood.max() == approx(-142.5648, abs=0.01)
