"""Measure ecosim against its baselines, in one run. `--help` lists the options.

Contenders take turns, so that a busy moment of the machine hits them alike, and each is credited
with its best time. Before any timing, their results are checked against each other.
"""

import argparse
import importlib.util
import itertools
import multiprocessing
import os
import platform
import resource
import runpy
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import metadata
from pathlib import Path

import agents as with_agents
import baselines
import chance
import derivatives
import filters
import numpy as np
import pandas as pd
import psutil

import ecosim as es

SCENARIOS = Path(__file__).parents[1] / "scenarios"
AVX2 = {
    "ECOSIM_VECTORS": "avx2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}


class OwnParasitism(es.PatchRule):
    attack: float = 0.5

    def update(self, host, parasitoid):
        hazard = -self.attack * parasitoid
        return 2 * host * np.exp(hazard), -2 * host * np.expm1(hazard)


class Hassell(es.PatchRule):
    growth: float = 5.0
    crowding: float = 0.01
    shape: float = 2.7

    def update(self, n):
        return self.growth * n / (1 + self.crowding * n) ** self.shape


def single(*rules, initial, **options):
    return es.Ecosystem(populations=[es.Population("n", initial)], rules=rules, **options)


def best_times(rounds, *preparations):
    """Each preparation returns the function to time."""
    times = np.empty((rounds, len(preparations)))
    for turn, index in np.ndindex(times.shape):
        work = preparations[index]()
        start = time.perf_counter()
        work()
        times[turn, index] = time.perf_counter() - start
    return times.min(axis=0)


def running(build, steps):
    """A model that has taken one step, which loads its machine code and touches its memory."""

    def prepare():
        model = build()
        model.step()
        return lambda: model.run(steps)

    return prepare


def agree(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def report(work, against, ours, theirs, target):
    verdict = "met" if theirs / ours >= target else "**missed**"
    print(
        f"| {work} | {against} | {ours * 1e3:,.1f} ms against {theirs * 1e3:,.1f} ms "
        f"| {theirs / ours:.3g}× | {target}×, {verdict} |"
    )


def small_lattice():
    inputs, model = baselines.lattice_inputs(51), es.catalog.refuge_lattice()
    parts = {
        "populations": model.populations,
        "landscape": model.landscape,
        "refuges": model.refuges,
    }

    def own():
        return es.Ecosystem(rules=[*model.rules[:2], OwnParasitism("host", "parasitoid")], **parts)

    def agents():
        lattice = baselines.AgentLattice(*inputs)
        return lambda: lattice.run(500)

    expected = model.run(30).to_numpy()[1:, :2]
    agree(baselines.numpy_lattice(*inputs, 30), expected)
    agree(baselines.AgentLattice(*inputs).run(30), expected)
    agree(own().run(30).to_numpy()[1:, :2], expected)
    built_in, work = running(es.catalog.refuge_lattice, 500), "51×51, 500 steps"
    ours, users, plain = best_times(
        25, built_in, running(own, 500), lambda: lambda: baselines.numpy_lattice(*inputs, 500)
    )
    report(work, "NumPy loop", ours, plain, 4)
    report(f"{work}, a user's rule", "NumPy loop", users, plain, 4)
    report(work, "Mesa, one agent per patch", *best_times(3, built_in, agents), 200)


def large_lattice():
    inputs, work = baselines.lattice_inputs(1024), "1024×1024, 50 steps"
    expected = es.catalog.refuge_lattice(size=1024).run(50).to_numpy()[1:, :2]
    ours = running(lambda: es.catalog.refuge_lattice(size=1024), 50)
    report(
        work,
        "NumPy loop",
        *best_times(3, ours, lambda: lambda: baselines.numpy_lattice(*inputs, 50)),
        6,
    )
    if installed("jax"):
        jitted = baselines.jax_lattice(*inputs, 50)
        agree(jitted(), expected)
        report(work, "JAX `jit` and `scan`", *best_times(5, ours, lambda: jitted), 4)


def against_c():
    if not shutil.which("gcc"):
        print("| | C | gcc is not installed, so not measured | | |")
        return
    avx2 = os.environ.get("ECOSIM_VECTORS") == "avx2"
    in_c = baselines.c_lattice("x86-64-v3" if avx2 else "native")
    for size, steps, rounds, target in ((51, 500, 25, 1), (1024, 50, 7, 1.5)):
        inputs, build = (
            baselines.lattice_inputs(size),
            partial(es.catalog.refuge_lattice, size=size),
        )
        agree(in_c(*inputs, 30)(), build().run(30).to_numpy()[1:, :2])
        times = best_times(rounds, running(build, steps), partial(in_c, *inputs, steps))
        report(f"{size}×{size}, {steps} steps", "C, one thread", *times, target)


def tiny_lattice():
    refuge = es.Refuge("refuge", np.s_[11:13, 9:11], {"attack": 0.01})
    inputs, build = (
        baselines.lattice_inputs(15),
        partial(es.catalog.refuge_lattice, size=15, refuges=[refuge]),
    )
    plain = partial(baselines.numpy_lattice, *inputs, 100)
    agree(plain()[:30], build().run(30).to_numpy()[1:, :2])
    report("15×15, 100 steps", "NumPy loop", *best_times(50, running(build, 100), lambda: plain), 1)


def power():
    start = np.random.default_rng(0).uniform(1, 100, (512, 512))
    rules = es.Dispersal("n", fraction=0.3), Hassell("n")
    build = partial(single, *rules, initial=start, landscape=es.Lattice(start.shape))
    plain = partial(baselines.numpy_hassell, start, 50)
    agree(plain(), build().run(50).n[1:])
    times = best_times(7, running(build, 50), lambda: plain)
    report("Hassell's map, 512×512, 50 steps", "NumPy loop", *times, 4)


def wide_kernel():
    filled, lone = np.random.default_rng(0).uniform(1, 100, (512, 512)), np.zeros((512, 512))
    lone[256, 256] = 1
    rules = [
        es.Dispersal("n", fraction=0.5, kernel="exponential", distance=10),
        es.BevertonHolt("n", factor=2, capacity=100),
    ]
    lattice, plain = es.Lattice(lone.shape, boundary="absorbing"), baselines.fft_invasion(512, 10)
    for start, steps, name, target in (
        (filled, 20, "filled", 0.5),
        (lone, 60, "from one cell", 0.1),
    ):
        build = partial(single, *rules, initial=start, landscape=lattice)
        agree(plain(start, 5), build().run(5).n[1:])
        times = best_times(
            5, lambda b=build, s=steps: partial(b().run, s), partial(partial, plain, start, steps)
        )
        report(f"Exponential kernel, 512×512, {name}, {steps} steps", "`scipy.fft`", *times, target)


def risk():
    growth = es.Ricker("n", rate=es.EnvironmentalNoise(0.5, 0.4), capacity=30)
    for rules, name in (
        ([growth], "noisy Ricker"),
        ([growth, es.DemographicNoise("n")], "both kinds of noise"),
    ):
        model = single(*rules, initial=20)
        threshold = 10 if rules[1:] else 19.9
        ours = partial(
            es.analysis.quasi_extinction, model, threshold=threshold, replicates=1000, rng=1
        )
        plain = partial(baselines.numpy_risk, 1000, 100, threshold, bool(rules[1:]))
        np.testing.assert_allclose(ours().probability, plain(), atol=0.09)
        times = best_times(25, lambda ours=ours: ours, lambda plain=plain: plain)
        report(
            f"`quasi_extinction`, {name}, 1,000 × 100", "NumPy over all replicates", *times, 0.25
        )


def replicates():
    model = single(es.Ricker("n", rate=es.EnvironmentalNoise(0.5, 0.4), capacity=30), initial=20)
    ours = partial(es.ensemble, model, 100, replicates=10_000, rng=1)
    plain = partial(chance.ricker, 10_000, 100)
    chance.alike(ours().series.n.xs(3, level="step"), plain()[3])
    times = best_times(25, lambda: ours, lambda: lambda: ours().series, lambda: plain)
    work, against = "`ensemble`, noisy Ricker, 10,000 × 100", "NumPy over all replicates"
    report(work, against, times[0], times[2], 2)
    report(f"{work}, with its table `.series`", against, times[1], times[2], 1)
    scenario = runpy.run_path(SCENARIOS / "viability.py")
    ours = partial(es.ensemble, scenario["build"](), 50, replicates=200, rng=1, progress=False)
    plain = partial(chance.viability, *scenario["land_and_woods"](None), 200, 50)
    chance.alike(ours().series.sum(axis=1).xs(50, level="step"), plain()[-1])
    times = best_times(2, lambda: ours, lambda: plain)
    report("`scenarios/viability.py`, 60×60, 200 × 50", against, *times, 2)


def particle_filter(path=None):
    """On pomp_ricker.csv, or on counts that are simulated from the same model."""
    table, model = es.read_table(path) if path else filters.simulated(), filters.model()
    seen, counts = [es.Observation("n", "poisson", column="y", scale=10)], table.y.to_numpy()
    ours = partial(es.likelihood, model, table, observations=seen)
    peers = {"A NumPy filter": (partial(filters.in_numpy, counts, 10_000), 2)}
    if installed("pypomp"):
        peers["pypomp"] = filters.in_pypomp(counts, 10_000), 1
    for name, (peer, target) in peers.items():
        np.testing.assert_allclose(peer(), ours().log_likelihood, atol=1)
        times = best_times(25, lambda: ours, lambda peer=peer: peer)
        report("`likelihood`, Ricker, 51 counts, 10,000 particles", name, *times, target)
    unknowns = ["factor", "shock.sd", "n_observation.scale"]
    whole = partial(es.fit, model, table, unknowns, method="state_space", observations=seen)
    print(f"| Its whole fit | | {best_times(2, lambda: whole)[0]:.1f} s | | seconds |")


def sensitivity_map():
    def ours(size, steps=100):
        model = es.catalog.refuge_lattice(size=size)
        return lambda: es.analysis.sensitivity(model, "host", steps=steps).map("attack")

    with warnings.catch_warnings(action="ignore"):
        for size in (256, 810):
            work, build = f"Sensitivity map, {size}×{size}, 100 steps", es.catalog.refuge_lattice
            one, run = best_times(9, partial(ours, size), running(partial(build, size=size), 100))
            report(work, "Six runs", one, 6 * run, 1)
        if installed("jax"):
            np.testing.assert_allclose(derivatives.jax_map(256, 30)(), ours(256, 30)(), 1e-6, 1e-6)
            (peer := derivatives.jax_map(256, 100))()
            times = best_times(7, partial(ours, 256), lambda: peer)
            report("Sensitivity map, 256×256, 100 steps", "`jax.grad`", *times, 2)


def steady_run(path, rows):
    """Seconds for the steady state of the land-cover scenario on so many rows, and peak memory."""
    cover = es.read_raster(path)
    with tempfile.TemporaryDirectory() as folder:
        header = f"ncols {cover.shape[1]}\nnrows {rows}\nxllcorner 0\nyllcorner 0\ncellsize 1"
        part = Path(folder, "part.asc")
        np.savetxt(
            part, cover.values[:rows].astype(int).filled(-9999), "%d", header=header, comments=""
        )
        model = runpy.run_path(SCENARIOS / "land_cover.py")["build"](part)
    start = time.perf_counter()
    found = es.analysis.steady_state(model)
    return time.perf_counter() - start, peak_memory(), found.spectral_radius, found.error


def steady_state(path):
    for rows in (136, 1359):
        seconds, peak, radius, error = alone(steady_run, path, rows)
        verdict = "met" if seconds < 60 and peak < 2e9 else "**missed**"
        print(
            f"| `steady_state`, {rows} rows of `nlcd.tif` | | {seconds:.1f} s, {peak / 1e6:.0f} MB "
            f"| radius {radius:.4f} ± {error:.0e} | under a minute and 2 GB, {verdict} |"
        )


def noisy_lattice():
    rules = [
        es.Dispersal("n", fraction=0.3),
        es.Ricker("n", rate=es.EnvironmentalNoise(0.5, 0.4, shared=False), capacity=30),
        es.DemographicNoise("n"),
    ]
    build = partial(single, *rules, initial=20, landscape=es.Lattice((256, 256)), rng=1)
    plain = partial(baselines.numpy_noisy_lattice, 256, 20)
    agree(plain(), build().run(20).n[1:])
    times = best_times(9, running(build, 20), lambda: plain)
    report("Ricker with both kinds of noise, 256×256, 20 steps", "NumPy loop", *times, 1.2)


def sweep():
    inputs, fractions = baselines.lattice_inputs(51), np.linspace(0.3, 0.9, 20)
    grid = {"host_dispersal.fraction": fractions, "parasitoid_dispersal.fraction": fractions}

    def ours(steps=500):
        model = es.catalog.refuge_lattice()
        return es.sweep(model, grid, steps=steps, measure="mean", progress=False).host

    def plain(steps=500):
        runs = (baselines.numpy_lattice(*inputs, steps, a, b) for a in fractions for b in fractions)
        return [totals[:, 0].mean() for totals in runs]

    agree(ours(10), plain(10))
    report(
        "Sweep of 400 runs, 51×51", "NumPy loop", *best_times(2, lambda: ours, lambda: plain), 25
    )


def exponents():
    rates, work = np.linspace(1.5, 4, 2000), "Ricker exponents, 2,000 × 2,000"

    def ours():
        return es.analysis.orbit_diagram(
            es.catalog.ricker(), "rate", rates, 2000, 0, keep=1
        ).lyapunov

    def plain():
        return baselines.numpy_exponents(rates, 2000)

    regular = rates < 2.6  # In chaos, orbits part by rounding.
    agree(ours()[regular], plain()[regular])
    report(work, "NumPy over all values", *best_times(15, lambda: ours, lambda: plain), 3)
    if installed("pynamicalsys"):
        peer = baselines.pynamicalsys_exponents(rates, 2000)
        np.testing.assert_allclose(peer()[regular], ours()[regular], atol=0.01)
        report(work, "pynamicalsys", *best_times(3, lambda: ours, lambda: peer), 20)


def long_table():
    rng, rows = np.random.default_rng(1), 1_000_000
    counts = {"host": rng.uniform(0, 999, rows).round(2), "wasp": rng.poisson(40, rows)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "counts.csv")
        pd.DataFrame({"day": range(rows)} | counts).to_csv(path, index=False)
        agree(es.read_table(path), pd.read_csv(path))
        times = best_times(
            5, lambda: lambda: es.read_table(path), lambda: lambda: pd.read_csv(path)
        )
    report("A table of a million rows", "pandas.read_csv", *times, 0.1)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def alone(function, *arguments):
    """Call it in a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def memory_of_a_huge_lattice():
    es.catalog.refuge_lattice().run(1)
    interpreter = psutil.Process().memory_info().rss
    es.catalog.refuge_lattice(size=4096).run(10)
    return peak_memory() - interpreter


def scaling():
    large, huge = best_times(
        3, *(running(lambda n=n: es.catalog.refuge_lattice(size=n), 50) for n in (1024, 4096))
    )
    ratios = {
        "time per patch | 1024×1024": (
            huge / 16 / large,
            f"{huge / 50 / 4096**2 * 1e9:.2f} ns",
            1.5,
        ),
    }
    peak = alone(memory_of_a_huge_lattice)
    ratios["peak memory | state and parameters"] = (
        peak / (3 * 8 * 4096**2),
        f"{peak / 1e6:.0f} MB",
        3,
    )
    for what, (ratio, measured, limit) in ratios.items():
        verdict = "met" if ratio <= limit else "**missed**"
        print(f"| 4096×4096, {what} | {measured} | {ratio:.2f}× | at most {limit}×, {verdict} |")
    built, allocated = best_times(
        9,
        lambda: lambda: es.catalog.refuge_lattice(size=1024),
        lambda: lambda: np.ones((3, 1024, 1024)),
    )
    print(
        f"| Building 1024×1024 | filling its arrays | {built * 1e3:.1f} ms against "
        f"{allocated * 1e3:.1f} ms | {built / allocated:.1f}× the time | about the same |"
    )


def field_run(scenario, path):
    """Seconds to read, build and run a scenario with a warm cache, and the peak memory."""
    build = runpy.run_path(SCENARIOS / scenario)["build"]
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        build(path).run(200)
    return time.perf_counter() - start, peak_memory()


def field_data(folder):
    for scenario, name in (("land_cover.py", "nlcd.tif"), ("metapopulation.py", "patch_data.csv")):
        seconds, peak = min(alone(field_run, scenario, folder / name) for _ in range(2))
        verdict = "met" if seconds < 20 and peak < 1e9 else "**missed**"
        print(
            f"| `{scenario}` on `{name}`, 200 steps | | {seconds:.1f} s, {peak / 1e6:.0f} MB | "
            f"| seconds and under 1 GB, {verdict} |"
        )


def installed(package):
    if not importlib.util.find_spec(package):
        print(f"| | {package} | not installed, so not measured | | |")
    return importlib.util.find_spec(package)


def agents():
    ours, plain = partial(with_agents.meadow, 50, 3000), partial(with_agents.PlainMeadow, 50, 3000)
    agree(ours().run(5)["grass"][1:], plain().run(5)["grass"])
    times = best_times(9, running(ours, 30), running(plain, 30))
    report("3,000 agents on 50×50, 30 steps", "Mesa with a property layer", *times, 0.9)
    for side, first in itertools.product((256, 768), (True, False)):
        with warnings.catch_warnings(action="ignore"):
            model, bare = with_agents.with_a_few(side, first), es.catalog.refuge_lattice(size=side)
        times = best_times(9, *(running(lambda each=each: each, 30) for each in (model, bare)))
        work = f"10 agents {'before' if first else 'after'} the rules, {side}×{side}, 30 steps"
        report(work, "The same without agents", *times, 0.7)


BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(tiny_lattice, small_lattice, large_lattice, against_c, power, wide_kernel),
        *(sweep, exponents, risk, replicates, noisy_lattice, long_table, scaling, agents),
        *(particle_filter, sensitivity_map, steady_state),
    )
}
FILES = {"particle_filter": "pomp_ricker.csv", "steady_state": "nlcd.tif"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the files of field data")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--avx2", action="store_true", help="without AVX-512, in the baselines too")
    arguments = parser.parse_args()
    if arguments.avx2 and os.environ.get("ECOSIM_VECTORS") != "avx2":
        # NumPy reads its setting when it is imported.
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | AVX2)
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("mesa", "numpy", "llvmlite")
    )
    print(f"Python {platform.python_version()}, {versions}; {psutil.cpu_count()} logical cores\n")
    print("| Work | Against | Measured | Ratio | Target |\n|---|---|---|---|---|")
    for name in arguments.names or BENCHMARKS:
        if name in FILES and arguments.data:
            BENCHMARKS[name](arguments.data / FILES[name])
        elif name != "steady_state":
            BENCHMARKS[name]()
    if arguments.data and not arguments.names:
        field_data(arguments.data)


if __name__ == "__main__":
    main()
