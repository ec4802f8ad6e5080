"""A run follows whatever a rule reads from outside, whenever that changes."""

import contextvars
import functools
import importlib
import math
import sys
import types

import mesa
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.interpolate import CubicSpline
from support import single

import ecosim as es

FACTORS = [2.0, 3.0, 3.0, 5.0, 7.0, 0.5, 1.5]
# Each defines factor(), which is 2 at first, and change(value).
HOLDERS = {
    "global": ("K = 2.0", "K", "global K; K = value"),
    "global named as a field": ("r = 2.0", "r", "global r; r = value"),
    "generator expression": ("K = 2.0", "sum(K for _ in [0])", "global K; K = value"),
    "class attribute": ("class C: K = 2.0", "C.K", "C.K = value"),
    "function attribute": ("def f(): pass\nf.K = 2.0", "f.K", "f.K = value"),
    "settings": ("s = types.SimpleNamespace(K=2.0)", "s.K", "s.K = value"),
    "array": ("a = np.array([2.0])", "a[0]", "a[0] = value"),
    "key": ("d = {2.0: 0}", "min(d)", "d.clear(); d[value] = 0"),
    "module": ("m = types.ModuleType('m'); m.K = 2.0", "getattr(m, 'K')", "m.K = value"),
    "hidden": ("v = contextvars.ContextVar('v'); v.set(2.0)", "v.get()", "v.set(value)"),
}


def scaling_rule(holder):
    """A rule that multiplies by an outside value, and the function that changes the value."""
    setup, read, write = HOLDERS[holder]
    scope = {"__name__": "script", "np": np, "types": types, "contextvars": contextvars}
    exec(f"{setup}\ndef factor(): return {read}\ndef change(value): {write}", scope)
    factor = scope["factor"]

    class Scale(es.PatchRule):
        r: float = 1.0

        def update(self, n):
            return self.r * factor() * n

    return Scale("n"), scope["change"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_change_between_runs(holder, engine):
    rule, change = scaling_rule(holder)
    model = single(rule, engine=engine)
    for factor in FACTORS:
        change(factor)
        model.run(3)
    assert model.series.n.iloc[-1] == approx(math.prod(FACTORS) ** 3)
    assert es.analysis.jacobian(model).iloc[0, 0] == approx(FACTORS[-1])


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_change_by_an_agent(holder):
    rule, change = scaling_rule(holder)
    factors = iter(FACTORS)

    class Manager(mesa.Agent):
        def step(self):
            change(next(factors))

    model = single(es.Activate(Manager), rule, engine="compiled")
    Manager(model)
    assert model.run(7).n.tolist()[1:] == approx(np.cumprod(FACTORS))


@pytest.mark.parametrize("holder", ["global", "hidden"])
def test_a_value_that_stays_leaves_the_rule_compiled(holder):
    model = single(scaling_rule(holder)[0], engine="compiled")
    for _ in range(6):
        model.step()
    assert model.series.n[6] == 64 and "It runs as machine code" in model.explain()


def test_a_switch_to_a_branch_that_cannot_be_traced(engine):
    settings = {"cap": None}

    class Capped(es.PatchRule):
        def update(self, n):
            return 2 * n if settings["cap"] is None else min(2 * n, settings["cap"])

    model = single(Capped("n"), engine=engine)
    model.run(2)
    settings["cap"] = 10
    assert model.run(3).n.tolist() == [1, 2, 4, 8, 10, 10]
    assert es.analysis.jacobian(model).iloc[0, 0] == 0


def test_a_switch_to_a_draw_is_not_taken_for_a_constant():
    settings = {"storms": False}

    class Storms(es.PatchRule):
        def update(self, n, *, rng):
            return 0 * rng.random() + (np.random.rand() if settings["storms"] else 1) + 0 * n

    with pytest.warns(es.EcosimWarning, match="seed does not control"):
        model = single(Storms("n"), engine="compiled")
    model.run(2)
    settings["storms"] = True
    np.random.seed(0)
    assert model.run(5).n.tolist()[3:] == np.random.RandomState(0).rand(5).tolist()


def test_a_rule_from_an_installed_package(tmp_path, monkeypatch, engine):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    (folder / "installed_rules.py").write_text(
        "import ecosim as es\n"
        "FACTOR = 2\n"
        "class Grow(es.PatchRule):\n"
        "    def update(self, n):\n"
        "        return FACTOR * n\n"
    )
    monkeypatch.syspath_prepend(folder)
    package = importlib.import_module("installed_rules")
    try:
        model = single(package.Grow("n"), engine=engine)
        model.step()
        package.FACTOR = 0.5
        assert model.run(1).n[2] == 1
    finally:
        del sys.modules["installed_rules"]


class Settings(dict):
    factor = None


def in_large_array():
    years = np.full(500_000, 2.0)
    return (lambda: years[7]), lambda value: years.__setitem__(7, value)


def in_long_list():
    years = [2.0] * 20_000
    return (lambda: years[-1]), lambda value: years.__setitem__(-1, value)


def behind_a_ufunc():
    settings = {"factor": 2.0}
    ufunc = np.frompyfunc(lambda key: settings[key], 1, 1)
    return (lambda: ufunc("factor")), lambda value: settings.update(factor=value)


def on_a_dict_subclass():
    settings = Settings()
    settings.factor = 2.0
    return (lambda: settings.factor), lambda value: setattr(settings, "factor", value)


def in_a_table_of_mixed_types():
    table = pd.DataFrame({"site": ["a", "b"], "factor": [2.0, 1.0]})
    return (lambda: table.at[0, "factor"]), lambda value: table.at.__setitem__((0, "factor"), value)


def in_a_spline():
    spline = CubicSpline([0, 1, 2], [2.0, 2.0, 2.0])
    return (lambda: float(spline(0))), lambda value: spline.c.__setitem__((-1, 0), value)


def behind_a_dispatcher():
    settings = {"factor": 2.0}
    read = functools.singledispatch(lambda key: 0)
    read.register(str, lambda key: settings[key])
    return (lambda: read("factor")), lambda value: settings.update(factor=value)


@pytest.mark.parametrize(
    "make",
    [
        *(in_large_array, in_long_list, behind_a_ufunc, on_a_dict_subclass),
        *(in_a_table_of_mixed_types, in_a_spline, behind_a_dispatcher),
    ],
)
def test_a_change_is_followed_wherever_the_value_lies(make):
    read, write = make()

    class Scaling(es.PatchRule):
        def update(self, n):
            return n * read()

    model = single(Scaling("n"), engine="compiled")
    model.run(2)
    write(10.0)
    assert model.run(1)["n"].tolist() == [1, 2, 4, 40]
