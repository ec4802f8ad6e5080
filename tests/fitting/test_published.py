import numpy as np
from pytest import approx

import ecosim as es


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
