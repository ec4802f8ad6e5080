"""The long run against plain steps, and what becomes of populations that die out."""

import math

import numpy as np
import pytest
from pytest import approx
from support import single

import ecosim as es
from ecosim import analysis, catalog
from ecosim.analysis.attractors import convergence, humps
from ecosim.analysis.attractors.clouds import AttractorCloud
from ecosim.compiler.derivatives import Derivatives


def model_of(formula, start, landscape=None, engine="numpy", **options):
    class Formula(es.PatchRule):
        def update(self, *densities):
            return formula(*densities)

    populations = [es.Population(name, value, **options) for name, value in start.items()]
    return es.Ecosystem(
        populations=populations, rules=[Formula(*start)], landscape=landscape, engine=engine
    )


def monogamy(female, male):
    born = 0.6 * np.minimum(female, male) / (1 + female / 100)
    return 0.7 * female + born, 0.2 * male + born


def test_a_parasitoid_that_dies_out_is_named():
    fate = analysis.attractor(catalog.beddington(4, 659.85, attack=0.01, initial=(1.1, 1.4)))
    assert fate.kind == "chaos" and fate.reason.endswith('"parasitoid" dies out.')
    assert "Two nearby runs bear them out" in fate.verification


@pytest.mark.parametrize("start, remark", [(1, ' "b" dies out.'), (0, "")])
def test_a_slow_loss_is_named_and_an_absence_is_not(start, remark):
    model = model_of(
        lambda a, b: (2 * a / (1 + a + b), 0.999 * b), {"a": 0.5, "b": start}, engine="auto"
    )
    fate = analysis.attractor(model)
    assert fate.kind == "equilibrium" and fate.reason.split(".", 1)[1] == remark


@pytest.mark.parametrize(
    "model",
    [
        catalog.logistic(4.2),
        model_of(lambda n: 4.2 * n * (1 - n), {"n": 0.1}, negative="clip"),
        model_of(lambda n: np.maximum(4.2 * n * (1 - n / 1e9), 0), {"n": 2e9}),
        model_of(lambda n: np.where(n > 10, 0, 2 * n), {"n": 1}),
        single(es.Ricker("n", rate=1), es.Harvest("n", quota=0.5), initial=1),
        model_of(monogamy, {"female": 5, "male": 3}),
    ],
)
def test_a_collapse_is_an_extinction(model):
    assert analysis.attractor(model).kind == "extinct"


def test_a_negative_density_beside_a_survivor_is_no_extinction():
    model = model_of(lambda a, b: (4.2 * a * (1 - a), 2 * b / (1 + b)), {"a": 0.1, "b": 1})
    fate = analysis.attractor(model)
    assert fate.kind == "divergent" and "negative" in fate.reason


def test_a_delay_equation_has_a_cycle_in_time():
    class Hutchinson(es.RateRule):
        def rates(self, n, earlier):
            return 1.8 * n * (1 - earlier)

    rule = Hutchinson("n", es.Lag("n", 20), step_size=0.05)
    model = es.Ecosystem(populations=[es.Population("n", 0.5, past=0.5)], rules=[rule])
    fate = analysis.attractor(model)
    density = model.run(4000)["n"].to_numpy()[2000:]
    rises = np.flatnonzero((density[:-1] < 1) & (density[1:] >= 1))
    assert fate.kind == "cycle" and "numerical steps" in fate.verification
    assert fate.period == approx(0.05 * np.diff(rises).mean(), rel=1e-3)


def test_a_false_equilibrium_is_not_returned_by_a_step(monkeypatch):
    def misplaced(self, start, max_iterations):
        return np.full_like(start, 1.0001)

    monkeypatch.setattr(convergence.CycleEquations, "solve", misplaced)
    monkeypatch.setattr(convergence.CycleEquations, "is_root", lambda self, point: [True])
    model = single(es.Ricker("n", rate=0.002), initial=0.5, engine="numpy")
    fate = analysis.attractor(model)
    assert fate.kind == "equilibrium" and fate.verification.startswith("Reached by a run")


@pytest.mark.parametrize("landscape", [None, es.Lattice((2,))])
@pytest.mark.parametrize(
    "formula, start, factor",
    [
        (monogamy, {"female": 0, "male": 0}, 0.8),
        (monogamy, {"female": 5, "male": 3}, 0.8),
        # At its kink, the slopes -0.25 and -1 take turns.
        (lambda n: 1 + np.maximum(0.25 * (1 - n), 1 - n), {"n": 1.3}, 0.5),
        (
            lambda s, i: (s - 0.001 * s * i + 0.2 * i, 0.8 * i + 0.001 * s * i),
            {"s": 500, "i": 1},
            1,
        ),
        (lambda a, b: (2 * a / (1 + a + b), 3 * b / (1 + a)), {"a": 0.3, "b": 0}, 1.5),
        # The first step is on the ceiling, where all runs merge.
        (lambda n: np.minimum(n, 10) * 0.5 + 1, {"n": 50}, 0.5),
    ],
)
def test_the_leading_exponent_is_that_of_nearby_runs(formula, start, factor, landscape):
    exponents = analysis.lyapunov(model_of(formula, start, landscape), 100, 150, count=1)
    assert exponents == approx([math.log(factor)], abs=1e-3)


@pytest.fixture
def doubled_slopes(monkeypatch):
    jvp = Derivatives.jvp

    def doubled(self, seeds):
        return [self._graph.apply("add", node, node) for node in jvp(self, seeds)]

    monkeypatch.setattr(Derivatives, "jvp", doubled)


@pytest.mark.parametrize("landscape", [None, es.Lattice((2,))])
def test_wrong_derivatives_do_not_reach_an_exponent(doubled_slopes, landscape):
    model = model_of(lambda n: 2 * n / (1 + n), {"n": 0.3}, landscape)
    assert analysis.lyapunov(model, 50, 50) == approx([math.log(0.5)], abs=1e-5)


def test_the_lower_exponents_are_then_in_doubt(doubled_slopes):
    model = model_of(lambda a, b: (2 * a / (1 + a), 0.1 * b + 1), {"a": 0.3, "b": 1})
    with pytest.warns(es.EcosimWarning, match="-0.6931.*derivatives give") as caught:
        analysis.lyapunov(model, 50, 50)
    assert caught[0].message.code == "check_failed"


def test_wrong_derivatives_do_not_make_a_torus_chaos(doubled_slopes):
    fate = analysis.attractor(catalog.delayed_ricker(1.02), 2000)
    assert fate.kind != "chaos"


def test_starts_that_only_pass_by_an_attractor_are_found_out(monkeypatch):
    monkeypatch.setattr(
        AttractorCloud, "contains", lambda self, looks: np.ones(looks.shape[2], bool)
    )
    with pytest.warns(es.EcosimWarning, match="undetermined"):
        analysis.basins(catalog.allee(), {"n": [0.1, 0.3, 0.5, 0.7]}, steps=100)


def test_basins_say_how_they_were_checked():
    result = analysis.basins(catalog.allee(), {"n": [0.1, 0.3, 0.5, 0.7]})
    assert repr(result).endswith("4 of them ran on, and stayed on their attractors.")


def test_a_misplaced_peak_is_caught(monkeypatch):
    monkeypatch.setattr(humps, "_peak", lambda patch: 0.45)
    with pytest.warns(es.EcosimWarning, match="steps of the model reach 0.3496.* and 0.9"):
        analysis.hump_bounds(catalog.logistic(3.6))


def test_a_hump_may_end_in_a_cliff():
    model = model_of(lambda n: np.where(n < 3, 2 * n, 12 / n), {"n": 1})
    bounds = analysis.hump_bounds(model)
    assert (bounds.lower, bounds.upper) == approx((2, 6))
    assert "stay between" in bounds.verification


@pytest.mark.parametrize("landscape", [None, es.Lattice((2,))])
@pytest.mark.parametrize(
    "formula",
    [lambda n: 2 * n * (1 - n), lambda n: n**1.5, lambda n: np.minimum(2 * n, 10)],
)
def test_a_slope_of_zero_keeps_its_exponent_of_minus_infinity(formula, landscape):
    model = model_of(formula, {"n": 0.5}, landscape)
    assert analysis.lyapunov(model, 20, 40).tolist() == [-math.inf]


@pytest.mark.parametrize(("rate", "escapement"), [(3.3, 2.5), (3.1, 2.2), (3.7, 3.1)])
def test_a_cycle_through_an_escapement_is_superstable(rate, escapement):
    rules = es.Ricker("n", rate=rate), es.Harvest("n", escapement=escapement)
    model = single(*rules, initial=0.3, engine="numpy")
    assert analysis.lyapunov(model, 100, 100).tolist() == [-math.inf]


def test_a_tiny_slope_that_is_true_keeps_its_exponent():
    model = model_of(lambda n: 40 * -np.expm1(-n), {"n": 1})
    assert analysis.lyapunov(model, 20, 40) == approx([math.log(40) - 40])


def test_a_rule_that_bends_at_every_density_keeps_its_exponent_when_it_dies_out():
    growth = es.ThetaLogistic("n", rate=0.5, capacity=10, theta=0.05)
    model = single(growth, es.Harvest("n", fraction=0.6), initial=1, engine="numpy")
    assert analysis.lyapunov(model, 2000) == approx([0.5 + math.log(0.4)])


@pytest.mark.slow
def test_basins_name_an_overshoot_as_attractor_does():
    model = model_of(lambda a, b: (2.7 * a * (1 - a), 2 * b / (1 + b)), {"a": 0.3, "b": 1})
    result = analysis.basins(model, {"a": [2], "b": [0, 1]}, steps=50)
    kinds = result.attractors["kind"][result.starts["attractor"]]
    assert kinds.tolist() == ["extinct", "divergent"]


@pytest.mark.slow
@pytest.mark.parametrize("starts", [[0.5, 2, 20, 1e9], [1e9, 2, 0.5, 0.2, 20]])
def test_a_huge_start_does_not_merge_the_low_attractors(starts):
    def allee(n):
        return n * np.exp(0.3 * np.tanh((n - 1) * (10 - n) / (1 + n) ** 2))

    result = analysis.basins(model_of(allee, {"n": 50}, engine="auto"), {"n": starts})
    means = result.attractors["n"][result.starts["attractor"]]
    assert means.tolist() == approx([10 * (start > 1) for start in starts])


@pytest.mark.parametrize(
    "formula, upper",
    [
        (lambda n: n * np.exp(3 * (1 - n / 100)) + 2, 100 / 3 * math.exp(2) + 2),
        (lambda n: np.minimum(n * np.exp(3 * (1 - n / 100)), 150), 150),
    ],
)
def test_a_flat_part_of_a_hump_is_no_turn(formula, upper):
    bounds = analysis.hump_bounds(model_of(formula, {"n": 30}))
    assert (bounds.lower, bounds.upper) == approx((formula(upper), upper))


def test_a_hump_keeps_the_low_equilibrium_of_a_predator_pit():
    def pit(n):
        return 2 + 4.5 * n**3 / (400 + n * n) * np.exp(-n / 60)

    model = model_of(pit, {"n": 3})
    assert analysis.hump_bounds(model).lower == approx(model.run(50)["n"].iloc[-1])


@pytest.mark.parametrize("start", [0.3, 0.31])
def test_a_long_chaotic_transient_ends_in_extinction(start):
    def leaking(n):
        return np.maximum(4.00000001 * n * (1 - n), 0)

    assert analysis.attractor(model_of(leaking, {"n": start}, engine="auto")).kind == "extinct"
    density = start
    for _ in range(4096):
        density = leaking(density)
    assert density > 0


def test_chaos_says_how_long_it_lasted():
    assert "lasted for 30,000 steps" in analysis.attractor(catalog.ricker(3), 30_000).reason


def test_a_distant_equilibrium_is_no_verdict_while_steps_are_left():
    # The orbit heads for 1, but a harvest above 0.9 turns it back for ever.
    def harvested(n):
        return np.where((n > 0.9) & (n < 0.95), 0.1, n + 2e-4 * (1 - n))

    model = model_of(harvested, {"n": 0.1}, engine="auto")
    steps_to_harvest = math.ceil(math.log(0.1 / 0.9) / math.log(1 - 2e-4))
    assert analysis.attractor(model).period == steps_to_harvest + 1
    assert "could end elsewhere" in analysis.attractor(model, 8000).reason


def test_a_trait_at_zero_is_not_extinct():
    trait = model_of(lambda z: 0.5 * z, {"z": 2}, negative="allow")
    assert analysis.attractor(trait, 400).kind == "equilibrium"


def test_a_stage_that_is_missing_in_one_season_does_not_die_out():
    class Annual(es.PatchRule):
        germination: float = 1.0

        def update(self, seeds, adults):
            shed = 3 * adults / (1 + adults)
            return (1 - self.germination) * seeds + shed, self.germination * seeds

    model = es.Ecosystem(
        populations=[es.Population("seeds", 1), es.Population("adults", 1)],
        rules=[Annual("seeds", "adults", germination=es.Seasonal([1, 0]))],
    )
    fate = analysis.attractor(model, 200)
    assert fate.kind == "equilibrium" and "out" not in fate.reason


def test_an_exponent_of_a_transient_is_pointed_out():
    def invaded(a, b):
        return a * np.exp(3 * (1 - a - 3 * b)), b * np.exp(0.01 * (1 - b))

    model = model_of(invaded, {"a": 0.7, "b": 1e-9}, engine="auto")
    with pytest.warns(es.EcosimWarning, match="has not settled"):
        analysis.lyapunov(model, 2000)
    assert analysis.lyapunov(model, 500, 5000)[0] == approx(math.log(0.99), rel=1e-3)


def test_a_very_low_exponent_of_a_landscape_is_not_lost_to_rounding():
    ring = es.Lattice((4,), boundary="periodic")
    model = catalog.ricker(1.5, landscape=ring, dispersal=0.499, engine="numpy")
    mixing = np.array([1, 0.501, 0.501, 0.002])
    assert analysis.lyapunov(model, 20, 40, count=4) == approx(np.log(0.5 * mixing))


@pytest.mark.parametrize("landscape", [None, es.Lattice((2,))])
def test_an_exponent_of_a_rule_that_rounds_is_pointed_out(landscape):
    model = model_of(lambda n: np.floor(n * np.exp(3 * (1 - n / 1000))), {"n": 300}, landscape)
    with pytest.warns(es.EcosimWarning, match="rounds"):
        analysis.lyapunov(model, 20, 20)


def test_a_rule_that_turns_at_every_density_has_no_false_extinction():
    model = model_of(lambda n: n + 0.5 * np.sin(n), {"n": 1}, engine="auto")
    found = analysis.basins(model, {"n": [1, 2, 8]}, steps=100)
    assert found.attractors["n"].tolist() == approx([math.pi, 3 * math.pi])


@pytest.mark.parametrize("landscape", [None, es.Lattice((3,))])
@pytest.mark.parametrize("as_given", [lambda n: n, lambda n: np.array(n, float)])
def test_the_exponent_where_both_sexes_are_absent(landscape, as_given):
    """Females alone fall by 0.7. With males, who limit the births, they fall by 0.8."""
    model = model_of(
        lambda female, male: monogamy(as_given(female), as_given(male)),
        {"female": 0, "male": 0},
        landscape,
    )
    assert analysis.lyapunov(model, 50, 200, count=1)[0] == approx(math.log(0.8), abs=1e-4)


def test_hump_bounds_warn_of_a_lower_season():
    model = single(
        es.Ricker("n", rate=es.Seasonal([0, 2.5]), capacity=1),
        es.Exponential("n", factor=es.Seasonal([0.01, 100])),
        initial=50,
    )
    assert not analysis.hump_bounds(model, critical=0.2).risk_of_extinction
    with pytest.warns(UserWarning, match="can fall to 0.247"):
        analysis.hump_bounds(model)
    assert 0.247 < model.run(100).n.min() < 1


def test_a_landscape_on_an_unstable_equilibrium_is_no_chaos():
    model = catalog.ricker(2.3, 1, initial=1, landscape=es.Lattice((4,)), dispersal=0.2)
    with pytest.warns(UserWarning, match="unstable equilibrium"):
        assert analysis.lyapunov(model)[0] == approx(math.log(1.3), abs=0.01)
