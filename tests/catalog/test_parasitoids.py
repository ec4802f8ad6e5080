import numpy as np
import pytest
from pytest import approx
from support import interior

import ecosim as es
from ecosim import analysis, catalog


@pytest.mark.parametrize("factor", [1.01, 2, 50])
def test_nicholson_bailey_is_never_stable(factor):
    point = interior(catalog.nicholson_bailey(factor))
    parasitoid = np.log(factor) / 0.068
    assert (point.host, point.parasitoid) == approx(
        (parasitoid * factor / (factor - 1), parasitoid)
    )
    assert not point.stable


def test_nicholson_bailey():
    point = interior(catalog.nicholson_bailey(2, 0.068, 1))
    assert (point.host, point.parasitoid) == approx((20.38668, 10.19334), abs=5e-6)
    assert analysis.attractor(catalog.nicholson_bailey()).kind == "divergent"
    origin = analysis.equilibria(catalog.nicholson_bailey(0.9))
    assert origin[["host", "parasitoid", "stable"]].to_numpy().tolist() == [[0, 0, True]]


@pytest.mark.parametrize(
    ("rate", "capacity", "stable"), [(1.9, 4.9, True), (2.1, 4.9, False), (1.9, 5.1, False)]
)
def test_beddington_without_the_parasitoid(rate, capacity, stable):
    table = analysis.equilibria(catalog.beddington(rate, capacity))
    alone = table.query("host > 0 and parasitoid == 0")
    assert (alone.host.item(), alone.stable.item()) == (approx(capacity), stable)


@pytest.mark.parametrize(
    ("model", "expected", "stable"),
    [
        (catalog.beddington(1.2, 6.41), (5.458522, 0.890619), True),
        (catalog.beddington(0.5, 14.47), (5.787492, 1.500088), True),
        (catalog.beddington(2.2, 22.51), (9.005304, 6.599363), False),
        (catalog.interference(3.5, 0.2, 1, 0.35), (13.326727, 9.519090), True),
        (catalog.proportional_refuge(1.3, 0.068, 1, 0.35), (68.624215, 15.836357), True),
    ],
)
def test_coexistence(model, expected, stable):
    point = interior(model)
    assert (point.host, point.parasitoid) == approx(expected, abs=5e-7)
    assert point.stable == stable


@pytest.mark.parametrize(
    ("model", "kind", "period"),
    [
        (catalog.beddington(1.2, 17.55), "quasiperiodic", None),
        (catalog.beddington(2, 21.47), "quasiperiodic", None),
        (catalog.beddington(2.2, 22.51, initial=(12, 2)), "cycle", 5),
        (catalog.beddington(2.65, 24.97), "chaos", None),
        (catalog.beddington(3, 26.95), "chaos", None),
        (catalog.proportional_refuge(exposed=0.65), "quasiperiodic", None),
        (catalog.proportional_refuge(2, exposed=0.25), "divergent", None),
    ],
)
def test_attractors(model, kind, period):
    fate = analysis.attractor(model)
    assert (fate.kind, fate.period) == (kind, period)


@pytest.mark.parametrize(
    ("rate", "capacity", "exponent"), [(2.65, 24.97, 0.127), (3, 26.95, 0.218)]
)
@pytest.mark.slow
def test_the_chaos_of_beddington(rate, capacity, exponent):
    largest = analysis.lyapunov(catalog.beddington(rate, capacity), steps=200_000, count=1)
    assert largest[0] == approx(exponent, abs=0.003)


@pytest.mark.parametrize(
    ("build", "inside", "outside"),
    [
        (lambda s: catalog.interference(exponent=s), 0.570167, 0.570169),
        (lambda share: catalog.proportional_refuge(exposed=share), 0.583235, 0.583237),
        (lambda k: catalog.negative_binomial(1.1, clumping=k), 0.999, 1.001),
        (lambda k: catalog.negative_binomial(20, clumping=k), 0.999, 1.001),
    ],
)
def test_the_border_of_stability(build, inside, outside):
    assert interior(build(inside)).stable
    assert not interior(build(outside)).stable


def test_too_large_a_refuge_leaves_no_equilibrium():
    assert interior(catalog.proportional_refuge(exposed=0.2308)).stable
    assert len(analysis.equilibria(catalog.proportional_refuge(exposed=0.2307))) == 1


def test_a_singular_derivative_leaks_no_nan():
    rule = es.Parasitism(
        "host",
        "parasitoid",
        attack=0.2,
        escape=es.Interference(exponent=0.35),
        growth=es.Ricker(rate=1, capacity=9),
    )
    limited = es.Ecosystem(populations=catalog.interference().populations, rules=[rule])
    for model in (catalog.interference(), limited):
        table = analysis.equilibria(model)
        assert not table.isna().any(axis=None)
        assert not np.isnan(np.concatenate(list(table.eigenvalues))).any()
    assert table.query("host > 0 and parasitoid == 0").spectral_radius.item() == np.inf


def test_a_constant_refuge():
    empty = catalog.constant_refuge(protected=0).run(30)
    assert empty.to_numpy() == approx(catalog.nicholson_bailey().run(30).to_numpy())
    share = catalog.proportional_refuge(2, exposed=1 - 10 / 25).run(1)
    assert catalog.constant_refuge(protected=10).run(1).to_numpy() == approx(share.to_numpy())


def test_the_order_of_crowding_and_parasitism():
    survivors = 12 * np.exp(-0.4)
    for crowding, crowd in (("before", 12), ("after", survivors)):
        host = catalog.beddington(1, 10, crowding=crowding).run(1).host[1]
        assert host == approx(survivors * np.exp(1 - crowd / 10))
