import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pattern_set import LATTICES, TORUS, noise
from pytest import approx
from support import REFERENCE, single

import ecosim as es
from ecosim import analysis, catalog

PUBLISHED = list(REFERENCE.dropna(subset="published_pattern").itertuples())


@pytest.mark.parametrize("start", [(0.8, 0.8), (0.81, 0.78)])
@pytest.mark.parametrize("row", PUBLISHED, ids=lambda row: "-".join(map(str, row[1:4])))
def test_published_patterns(row, start):
    initial = tuple({(24, 24): density} for density in start)
    model = catalog.refuge_lattice(
        row.host_dispersal, row.parasitoid_dispersal, row.layout, initial=initial
    )
    found = analysis.pattern(model)
    assert found.kind == row.published_pattern, found
    assert model.steps == 0 and 0 < found.margin <= 1


@pytest.mark.parametrize("fractions", [(0.6, 0.6), (0.02, 0.99), (0.2, 0.9)])
def test_patterns_do_not_depend_on_the_unit(fractions):
    unit = 2.0**40
    plain = analysis.pattern(catalog.refuge_lattice(*fractions, "none"), 400, 200)
    scaled = analysis.pattern(
        catalog.refuge_lattice(
            *fractions, "none", attack=0.5 / unit, initial={(24, 24): 0.8 * unit}
        ),
        400,
        200,
    )
    assert (scaled.kind, scaled.margin) == (plain.kind, approx(plain.margin))
    assert scaled.variability == approx(plain.variability)


@pytest.mark.parametrize(
    ("rule", "start", "kind"),
    [
        (es.Ricker("n", rate=1), 0, "extinct"),
        (es.Exponential("n", factor=0.9), 1, "extinct"),
        (es.Exponential("n", factor=1.1), 1, "divergent"),
        (es.Exponential("n", factor=9), 1, "divergent"),
        (es.Ricker("n", rate=1), {(1, 2): 0.1}, "uniform"),
    ],
)
def test_the_plain_patterns(rule, start, kind):
    rules = es.Dispersal("n", fraction=0.5), rule
    model = single(*rules, initial=start, landscape=es.Lattice((6, 9)), engine="numpy")
    assert analysis.pattern(model, 400, 200).kind == kind


def test_growth_that_sets_in_late_is_divergent():
    class Outbreak(es.PatchRule):
        def update(self, n, clock):
            return np.where(clock > 150, 2, 1) * n, clock + 1

    model = es.Ecosystem(
        populations=[es.Population("n", [[1, 5, 2]]), es.Population("clock")],
        rules=[Outbreak("n", "clock")],
        landscape=es.Lattice((1, 3)),
        engine="numpy",
    )
    assert es.analysis.pattern(model, 200, 60).kind == "divergent"


def test_an_infinite_slope_at_the_empty_start_does_not_matter():
    model = catalog.refuge_lattice(
        layout="none", size=9, escape=es.Interference(exponent=0.5), engine="numpy"
    )
    assert analysis.pattern(model, 100, 600).kind == "uniform"


def test_empty_patches_leave_no_nan():
    habitat = np.ones((51, 51), bool)
    habitat[:, 46] = False
    found = analysis.pattern(
        catalog.refuge_lattice(layout="none", landscape=es.Lattice((51, 51), habitat=habitat)),
        400,
        200,
    )
    assert np.isfinite([found.variability, found.morans_i, found.cores, found.lyapunov]).all()


@pytest.mark.parametrize("name", [name for name in LATTICES if "parasitoid" not in name])
@pytest.mark.slow
def test_lattices_of_known_kind(name):
    """`test_published_patterns` has the others."""
    build, known = LATTICES[name]
    found = analysis.pattern(build())
    assert (found.kind, found.period) == known(), found


def test_an_absent_species_that_could_invade_changes_nothing():
    model = es.catalog.refuge_lattice(0.6, 0.6, "none")
    more = es.Ecosystem(
        landscape=model.landscape,
        populations=[es.Population("weed", 0), *model.populations],
        rules=[*model.rules, es.Ricker("weed", rate=1)],
    )
    assert analysis.pattern(more, 600).kind == analysis.pattern(model, 600).kind == "spiral"


@settings(max_examples=4)
@given(
    rate=st.sampled_from([1.5, 2.2, 2.6, 3.3]),
    unit=st.sampled_from([1e-9, 1e7]),
    order=st.permutations(range(3)),
)
@pytest.mark.slow
def test_neither_unit_nor_order_nor_absent_populations_matter(rate, unit, order):
    def name(unit, rows):
        starts = {"n": noise(0.1, 2) * unit, "calm": noise(1, 2), "absent": 0}
        rules = [
            es.Ricker("n", rate=rate, capacity=unit, name="growth"),
            es.Dispersal("n", fraction=0.05),
        ]
        rules += [es.Ricker(each, rate=1, name=f"{each}_growth") for each in rows if each != "n"]
        populations = [es.Population(each, starts[each]) for each in rows]
        found = analysis.pattern(
            es.Ecosystem(landscape=TORUS, populations=populations, rules=rules)
        )
        return found.kind, found.period

    assert name(unit, [("n", "calm", "absent")[i] for i in order]) == name(1, ["n"])


def test_one_rich_block_is_a_still_mosaic():
    capacity = np.ones(TORUS.shape)
    capacity[:6, :6] = 2
    model = es.catalog.ricker(1, capacity, landscape=TORUS, dispersal=0.1)
    assert analysis.pattern(model, 100, 100).kind == "mosaic"


def test_the_troughs_between_outbreaks_are_no_front():
    assert analysis.pattern(es.catalog.refuge_lattice(0.8875, 0.0375, "six_2x2")).kind != "front"


def test_a_slow_wave_is_no_mosaic():
    class Turning(es.PatchRule):
        def update(self, a, b):
            cos, sin = np.cos(0.002), np.sin(0.002)
            return 2 + cos * (a - 2) - sin * (b - 2), 2 + sin * (a - 2) + cos * (b - 2)

    phase = np.tile(np.arange(64) * np.pi / 16, (4, 1))
    populations = [es.Population("a", 2 + np.cos(phase)), es.Population("b", 2 + np.sin(phase))]
    strip = es.Lattice((4, 64), boundary="periodic")
    model = es.Ecosystem(landscape=strip, populations=populations, rules=[Turning("a", "b")])
    found = analysis.pattern(model)
    assert found.kind == "undetermined" and "too slowly" in found.reason


@pytest.mark.parametrize(
    ("rule", "start", "kind"),
    [
        (es.Ricker("n", rate=0.2), 1e-8, "uniform"),
        (es.Affine("n", factor=0.8, inflow=1), 1e9, "uniform"),
        (es.Exponential("n", factor=0.99), 1, "undetermined"),
        (es.Exponential("n", factor=1.01), 1, "undetermined"),
    ],
)
def test_a_trend_alone_is_no_verdict(rule, start, kind):
    model = single(rule, initial=start, landscape=es.Lattice((2, 2)), engine="numpy")
    assert analysis.pattern(model, 40, 0).kind == kind


def test_presence_and_absence_are_a_pattern_beside_a_negative_trait():
    checkerboard = np.indices((4, 4)).sum(axis=0) % 2
    model = es.Ecosystem(
        populations=[
            es.Population("trait", -1, negative="allow"),
            es.Population("n", checkerboard),
        ],
        rules=[es.Ricker("n", rate=1)],
        landscape=es.Lattice((4, 4)),
    )
    assert analysis.pattern(model, 40, 0).kind == "crystal"


@pytest.mark.parametrize("strength", [0, 6])
def test_an_even_start_does_not_hide_an_instability(strength):
    rules = es.Taxis("n", "n", fraction=0.5, strength=strength), es.Ricker("n", rate=0.1)
    torus = es.Lattice((4, 4), boundary="periodic")
    model = single(*rules, initial=1, landscape=torus, engine="numpy")
    found = analysis.pattern(model, 40, 20)
    assert found.kind == "uniform" and ("unstable" in found.reason) == bool(strength)


def test_rounding_errors_of_a_map_at_rest_are_no_cycle():
    capacity = np.tile(np.linspace(1, 5, 16), (16, 1))
    model = es.Ecosystem(
        landscape=es.Lattice((16, 16)),
        populations=[es.Population("n", 1)],
        rules=[es.Ricker("n", rate=1, capacity=capacity), es.Dispersal("n", fraction=0.2)],
    )
    result = analysis.pattern(model)
    assert result.kind == "mosaic"
    assert np.isnan([result.travel, result.regularity, result.divergence]).all()
