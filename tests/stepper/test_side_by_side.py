"""Runs side by side, and many steps in one go, give what one run gives step by step."""

import signal
import threading

import mesa
import numpy as np
import pytest
import released
from numpy.testing import assert_array_equal
from pytest import approx
from support import custom, single

import ecosim as es
from ecosim.compiler.native import drawing
from ecosim.studies.seeds import generators, sweep_seeds


def test_generators_are_those_of_their_seeds():
    chosen = [0, 1, 2**32 - 1, 2**32, 2**48 - 1, *sweep_seeds(7, 40)]
    for generator, seed in zip(generators(chosen), chosen, strict=True):
        plain = np.random.default_rng(seed)
        assert generator.bit_generator.state == plain.bit_generator.state
        assert generator.spawn(1)[0].random() == plain.spawn(1)[0].random()


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_poisson_numbers_in_machine_code_are_numpys(bits):
    means = np.append(10 ** np.random.default_rng(0).uniform(-2, 5, 300_000), [0, 10, 2048])
    ours, theirs = np.random.Generator(bits(1)), np.random.Generator(bits(1))
    expected = theirs.poisson(means)
    drawing.draw("poisson", drawing.addresses([ours]), means, len(means))
    assert_array_equal(means, expected)
    assert ours.random() == theirs.random()


@pytest.mark.parametrize("name", released.RANDOM)
def test_each_replicate_can_be_replayed_alone_and_step_by_step(name):
    model = released.MODELS[name]()
    table = es.sweep(model, {"ricker.capacity": [30, 60]}, steps=7, replicates=20)
    for row in table.iloc[::13].itertuples():
        alone = model.with_parameters({"ricker.capacity": row[1]}, rng=row.seed)
        for _ in range(7):
            alone.step()
        assert alone.series.n[7] == row.n


@pytest.mark.filterwarnings("ignore:.*draws the survivors")
def test_runs_that_fail_leave_the_others_alone(engine):
    rules = [es.Affine("n", inflow=es.EnvironmentalNoise(0, 1, distribution="normal"))]
    for more in ([], [es.DemographicNoise("n")]):
        model = single(*rules, *more, initial=3, engine=engine, rng=1)
        table = es.sweep(model, {}, steps=30, replicates=60)
        assert 10 < (table.status == "negative").sum() < 58
        for row in table.itertuples():
            alone = model.with_parameters({}, rng=row.seed)
            try:
                assert (row.n, row.message) == (alone.run(30).n[30], "")
            except es.SimulationError as error:
                assert row.message == str(error)


def test_a_rule_that_raises_fails_only_its_run():
    def update(self, n):
        if n > 5:
            raise KeyError("too many")
        return n * self.r

    table = es.sweep(custom(update, {"n": 1}, r=1.0), {"r": [1, 3, 1.1]}, steps=4)
    assert table.status.tolist() == ["ok", "error", "ok"] and "too many" in table.message[1]
    assert table.n[2] == approx(1.1**4)


def test_a_failure_leaves_the_generator_at_the_last_good_step(engine):
    rule = es.Affine("n", inflow=es.EnvironmentalNoise(-0.2, 1, distribution="normal"))
    model, plain = single(rule, initial=9, engine=engine, rng=3), np.random.default_rng(3)
    with pytest.raises(es.SimulationError):
        model.run(1000)
    assert model.series.n.diff()[1:].tolist() == approx(plain.normal(-0.2, 1, model.steps))
    assert model.steps > 5 and model.rng.random() == plain.random()


def test_a_function_of_the_step_that_draws_is_not_shared():
    own = np.random.default_rng(0)
    model = single(es.Affine("n", inflow=lambda step: own.random()))
    assert es.sweep(model, {}, steps=2, replicates=40).n.nunique() == 40


def test_a_function_of_the_step_may_turn_into_an_array(engine):
    rule = es.Affine("n", inflow=lambda step: np.eye(2) if step % 2 else 1)
    model = single(rule, initial=0, landscape=es.Lattice((2, 2)), engine=engine)
    assert es.sweep(model, {"factor": [1, 0]}, steps=4).n.tolist() == [12, 2]
    assert model.run(4).n.tolist() == [0, 4, 6, 10, 12]


def test_a_population_that_fails_after_its_loss_counts_as_lost():
    model = single(es.Affine("n", inflow=-1), initial=5.5)
    assert es.analysis.persistence_time(model, threshold=2) == 4
    risk = es.analysis.quasi_extinction(model, threshold=2, steps=9, replicates=3)
    assert risk.probability.tolist() == [0] * 4 + [1] * 6
    with pytest.raises(es.SimulationError, match="before its fate was known"):
        es.analysis.quasi_extinction(model, threshold=0.1, steps=9, replicates=3)


def test_exponents_far_from_zero_stay_in_range(engine):
    model = single(es.Affine("n"), initial=0, engine=engine)
    factors = [1e-40, 1e-3, 1, 1e3, 1e40]
    table = es.analysis.orbit_diagram(
        model.with_parameters({"inflow": 0}), "factor", factors, 300, 7, keep=1
    )
    assert table.lyapunov.tolist() == approx(np.log(factors))


def test_ctrl_c_leaves_a_whole_step(engine, ctrl_c):
    model = single(
        es.Affine("n", inflow=1), initial=0, landscape=es.Lattice((60, 60)), engine=engine
    )
    model.run(2)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        model.run(10**9)
    assert_array_equal(model.density("n"), model.steps)
    assert_array_equal(model.run(3).n, 3600 * np.arange(model.steps + 1))


@pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="needs Mesa's events")
def test_events_and_observers_see_every_step():
    model, times = single(es.Exponential("n", factor=2)), []

    def cull():
        model.patch()["n"] = 1

    def note(signal):
        times.append(model.steps)

    model.schedule_event(cull, at=2.5)
    assert model.run(9).n.tolist() == [1, 2, 4, 2, 4, 8, 16, 32, 64, 128]
    model.observe("time", mesa.experimental.mesa_signals.ObservableSignals.CHANGED, note)
    model.run(3)
    assert len(set(times)) >= 3
