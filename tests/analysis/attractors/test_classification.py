"""Each verdict needs evidence, and none depends on how a model happens to be written."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import custom, henon, single

import ecosim as es
from ecosim import analysis, catalog


def hastings_powell(self, x, y, z):
    eaten, preyed = 5 * x * y / (1 + self.b * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - eaten, eaten - preyed - 0.4 * y, preyed - 0.01 * z


def rosenzweig(self, n, p):
    return n * (1 - n / self.k) - n * p / (1 + n), 0.5 * n * p / (1 + n) - 0.2 * p


def two_clocks(self, a, b, c, d):
    first, second = 1 - a * a - b * b, 1 - c * c - d * d
    return a * first - b, b * first + a, c * second - 2**0.5 * d, d * second + 2**0.5 * c


def may_leonard(self, x, y, z):
    rotations = (x, y, z), (y, z, x), (z, x, y)
    return tuple(u * np.exp(0.5 * (1 - u - 0.8 * v - 1.3 * w)) for u, v, w in rotations)


def flow(rates, start, step, negative="raise", **fields):
    return custom(rates, start, es.RateRule, negative, **fields).with_parameters(
        {"step_size": step}
    )


@pytest.mark.parametrize("step", [0.1, 0.01])
def test_hastings_powell_is_chaotic_at_any_step(step):
    fate = analysis.attractor(flow(hastings_powell, {"x": 0.8, "y": 0.2, "z": 8}, step, b=3.0))
    assert fate.kind == "chaos" and 0.004 < fate.lyapunov / step < 0.015


def test_a_limit_cycle_has_its_period_in_time():
    fate = analysis.attractor(flow(rosenzweig, {"n": 1, "p": 1}, 0.01, k=8.0))
    assert (fate.kind, fate.period) == ("cycle", approx(52.375, abs=1e-3))


def test_a_torus_of_a_flow():
    assert (
        analysis.attractor(flow(two_clocks, dict.fromkeys("abcd", 0.5), 1, "allow")).kind
        == "quasiperiodic"
    )


def test_a_heteroclinic_cycle_ends_in_underflow():
    model = custom(may_leonard, {"x": 0.5, "y": 0.3, "z": 0.1})
    fate = analysis.attractor(model)
    assert fate.kind == "undetermined" and "underflow" in fate.reason
    with pytest.raises(es.SimulationError, match="underflow"):
        analysis.lyapunov(model, 30_000)


@pytest.mark.parametrize("rate", [2e-3, 1e-6])
def test_chaos_is_no_verdict_while_a_rare_population_grows(rate):
    def update(self, x, y):
        return x * np.exp(3 * (1 - x - y)), y * np.exp(self.r * (1 - y / 0.6))

    fate = analysis.attractor(custom(update, {"x": 0.5, "y": 1e-12}, r=rate))
    assert fate.kind == ("equilibrium" if rate > 1e-3 else "undetermined")
    assert rate > 1e-3 or '"y" still rises' in fate.reason
    assert analysis.attractor(custom(update, {"x": 0.5, "y": 1e-12}, r=-0.002)).kind == "chaos"


def test_slow_growth_toward_a_capacity_is_not_divergence():
    assert (
        analysis.attractor(single(es.Ricker("n", rate=2e-4), initial=1e-200)).kind == "undetermined"
    )


def test_a_cycle_of_any_length_is_not_quasiperiodic():
    counter = custom(lambda self, n: np.where(n >= 1500, 1, n + 1), {"n": 1})
    fate = analysis.attractor(counter)
    assert (fate.kind, fate.period) == ("cycle", 1500)


MAPS = {
    "chaos": lambda a, b: (a * np.exp(3 * (1 - a) - 0.1 * b), b * np.exp(0.3 - b + 0.1 * a)),
    "cycle": lambda a, b: (a * np.exp(2.3 * (1 - a) - 0.1 * b), b * np.exp(0.3 - b + 0.1 * a)),
    "equilibrium": lambda a, b: (a * np.exp(1 - a - 0.5 * b), b * np.exp(0.002 * (0.4 - b))),
    "quasiperiodic": lambda a, b: (a * np.exp(1.2 * (1 - a / 3.51) - b), -a * np.expm1(-b)),
    "extinct": lambda a, b: (0.9 * a / (1 + b), 0.5 * b + 0.1 * a),
}


FLOWS = {
    "cycle": lambda a, b: rosenzweig(type("K", (), {"k": 3}), a, b),
    "equilibrium": lambda a, b: rosenzweig(type("K", (), {"k": 2.2}), a, b),
    "divergent": lambda a, b: (a * (1 + 0.01 * b), -b),
}


@settings(max_examples=40)
@given(
    case=st.sampled_from([*((kind, False) for kind in MAPS), *((kind, True) for kind in FLOWS)]),
    unit=st.sampled_from([1e-9, 1, 7e5]),
    step=st.sampled_from([1e-3, 0.3, 5]),
    order=st.permutations("abc"),
    absent=st.booleans(),
)
@pytest.mark.slow
def test_verdicts_do_not_depend_on_how_a_model_is_written(case, unit, step, order, absent):
    kind, continuous = case
    formula, names = (FLOWS if continuous else MAPS)[kind], [n for n in order if absent or n != "c"]

    def update(self, *densities):
        given = dict(zip(names, densities, strict=True))
        a, b = formula(given["a"] / self.unit, given["b"] / self.unit)
        # The absent population could invade.
        new = {"a": a * self.unit, "b": b * self.unit, "c": 1.5 * given.get("c", 0)}
        return tuple(new[name] for name in names)

    start = {name: {"a": 0.7 * unit, "b": 0.9 * unit, "c": 0}[name] for name in names}
    model = flow(update, start, step, unit=unit) if continuous else custom(update, start, unit=unit)
    fate = analysis.attractor(model)
    assert fate.kind == kind, fate
    if kind == "cycle":
        plain = flow(rosenzweig, {"n": 0.7, "p": 0.9}, 1, k=3.0)
        assert fate.period == (
            approx(analysis.attractor(plain).period, rel=1e-5) if continuous else 2
        )


def test_the_map_of_a_coarse_step_can_be_asked_for():
    model = catalog.verhulst(rate=2.2, method="euler")
    fate = analysis.attractor(model)
    assert fate.kind == "equilibrium" and "coarse step" in fate.reason
    assert analysis.attractor(model, discretized=True).period == 2


@pytest.mark.parametrize(
    ("model", "kind", "period"),
    [
        (catalog.ricker(1.999), "equilibrium", 1),
        (catalog.ricker(2), "equilibrium", 1),
        (catalog.ricker(2.001), "cycle", 2),
        (catalog.ricker(2.2, 1e12), "cycle", 2),
        (catalog.logistic(3.5696), "cycle", 32),
        (catalog.logistic(3.83), "cycle", 3),
        (catalog.logistic(3.58), "chaos", None),
        (catalog.logistic(4.5), "extinct", None),
        (catalog.logistic(0.9999), "extinct", None),
        (catalog.logistic(initial=0), "extinct", None),
        (catalog.affine(1, 1), "divergent", None),
        (catalog.affine(-1, 1), "cycle", 2),
        (catalog.malthus(1), "equilibrium", 1),
        (catalog.delayed_ricker(0.9999), "equilibrium", 1),
        (catalog.delayed_ricker(1.02), "quasiperiodic", None),
        (catalog.epidemic(), "equilibrium", 1),
        (henon(), "chaos", None),
    ],
)
def test_attractors(model, kind, period):
    fate = analysis.attractor(model)
    assert (fate.kind, fate.period) == (kind, period)


def test_too_short_a_look_gives_no_verdict():
    assert analysis.attractor(catalog.malthus(1.000001), steps=1000).kind == "undetermined"


@pytest.mark.parametrize(("substeps", "artifact"), [(1, True), (4, False)])
def test_an_equilibrium_that_only_the_step_makes_is_called_so(substeps, artifact):
    model = single(es.Verhulst("n", rate=3, capacity=100, substeps=substeps), initial=10)
    assert ("coarse step" in analysis.attractor(model).reason) == artifact
