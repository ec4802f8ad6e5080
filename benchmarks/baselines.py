"""The same work without ecosim, written as a competent user would."""

import ctypes
import math
import subprocess
import tempfile
from pathlib import Path

import mesa
import numpy as np
from mesa.discrete_space import FixedAgent, OrthogonalVonNeumannGrid
from scipy import fft


def lattice_inputs(size):
    """The start and the attack rates of the refuge lattice."""
    start, attack = np.zeros((size, size)), np.full((size, size), 0.5)
    start[size // 2 - 1, size // 2 - 1] = 0.8
    # A small lattice has only the refuges that fit on it.
    for row in (11, 36):
        for column in (9, 25, 41):
            attack[row : row + 2, column : column + 2] = 0.01
    return start, attack


def disperse(n, fraction):
    arrived = np.empty_like(n)
    arrived[1:], arrived[0] = n[:-1], n[0]
    arrived[:-1] += n[1:]
    arrived[-1] += n[-1]
    arrived[:, 1:] += n[:, :-1]
    arrived[:, 0] += n[:, 0]
    arrived[:, :-1] += n[:, 1:]
    arrived[:, -1] += n[:, -1]
    return (1 - fraction) * n + fraction / 4 * arrived


def numpy_lattice(start, attack, steps, host_dispersal=0.6, parasitoid_dispersal=0.6):
    host, parasitoid, totals = start, start, np.empty((steps, 2))
    for step in range(steps):
        host = disperse(host, host_dispersal)
        hazard = -attack * disperse(parasitoid, parasitoid_dispersal)
        host, parasitoid = 2 * host * np.exp(hazard), -2 * host * np.expm1(hazard)
        totals[step] = host.sum(), parasitoid.sum()
    return totals


def c_lattice(architecture):
    """A function like `numpy_lattice`, which returns the work to be timed."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("lattice.c"), f"{folder}/lattice.so"
        options = ["-O3", "-ffast-math", f"-march={architecture}", "-fPIC"]
        subprocess.run(["gcc", *options, "-c", source, "-o", f"{library}.o"], check=True)
        # Linked with -ffast-math, it would switch off subnormal numbers for the whole process.
        subprocess.run(
            ["gcc", "-shared", f"{library}.o", "-o", library, "-lmvec", "-lm"], check=True
        )
        function = ctypes.CDLL(library).run
    function.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float)] * 4

    def prepare(start, attack, steps):
        state, spare, totals = (
            np.array([start, start]),
            np.array([start, start]),
            np.empty((steps, 2)),
        )

        def work():
            function(len(start), steps, state, spare, attack, totals)
            return totals

        return work

    return prepare


def numpy_hassell(n, steps):
    totals = np.empty(steps)
    for step in range(steps):
        n = disperse(n, 0.3)
        n = 5 * n / (1 + 0.01 * n) ** 2.7
        totals[step] = n.sum()
    return totals


def fft_invasion(size, distance):
    """Beverton-Holt growth and an exponential kernel, on a map with absorbing edges."""
    reach = int(9.25 * distance)
    lengths = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    kernel = np.where((lengths > 0) & (lengths <= 9.25 * distance), np.exp(-lengths / distance), 0)
    grid = [fft.next_fast_len(size + reach, real=True)] * 2
    transform, inner = fft.rfft2(kernel / kernel.sum(), grid), slice(reach, reach + size)

    def run(n, steps):
        totals = np.empty(steps)
        for step in range(steps):
            n = 0.5 * n + 0.5 * fft.irfft2(fft.rfft2(n, grid) * transform, grid)[inner, inner]
            n = 2 * n / (1 + n / 100)
            totals[step] = n.sum()
        return totals

    return run


def noisy_rate(rng, size):
    """Lognormal, with mean 0.5 and standard deviation 0.4."""
    variance = math.log1p((0.4 / 0.5) ** 2)
    return 0.5 * np.exp(math.sqrt(variance) * rng.standard_normal(size) - variance / 2)


def numpy_risk(replicates, steps, threshold, individuals):
    rng, n = np.random.default_rng(1), np.full(replicates, 20.0)
    lost, risk = np.zeros(replicates, bool), np.zeros(steps + 1)
    for step in range(steps):
        n = n * np.exp(noisy_rate(rng, replicates) * (1 - n / 30))
        n = rng.poisson(n) if individuals else n
        lost |= n <= threshold
        risk[step + 1] = lost.mean()
    return risk


def numpy_noisy_lattice(size, steps):
    rng, n, totals = np.random.default_rng(1), np.full((size, size), 20.0), np.empty(steps)
    for step in range(steps):
        rate, n = noisy_rate(rng, n.shape), disperse(n, 0.3)
        n = rng.poisson(n * np.exp(rate * (1 - n / 30))).astype(float)
        totals[step] = n.sum()
    return totals


def jax_lattice(start, attack, steps):
    """A compiled function that does the run."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def spread(n):
        p = jnp.pad(n, 1, mode="edge")
        return 0.4 * n + 0.15 * (p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:])

    @jax.jit
    def run(start, attack):
        def step(state, _):
            host, hazard = spread(state[0]), -attack * spread(state[1])
            state = 2 * host * jnp.exp(hazard), -2 * host * jnp.expm1(hazard)
            return state, jnp.array([state[0].sum(), state[1].sum()])

        return jax.lax.scan(step, (start, start), length=steps)[1]

    arrays = jnp.asarray(start), jnp.asarray(attack)
    return lambda: np.asarray(run(*arrays))


class PatchAgent(FixedAgent):
    def __init__(self, model, cell, density, attack):
        super().__init__(model)
        self.cell, self.attack = cell, attack
        self.host = self.parasitoid = density

    def disperse(self):
        staying = 1 - 0.15 * len(self.neighbors)
        self.hosts = staying * self.host + 0.15 * sum(each.host for each in self.neighbors)
        self.parasitoids = staying * self.parasitoid + 0.15 * sum(
            each.parasitoid for each in self.neighbors
        )

    def interact(self):
        hazard = -self.attack * self.parasitoids
        self.host = 2 * self.hosts * math.exp(hazard)
        self.parasitoid = -2 * self.hosts * math.expm1(hazard)


class AgentLattice(mesa.Model):
    def __init__(self, start, attack):
        super().__init__(rng=0)
        self.grid = OrthogonalVonNeumannGrid(start.shape, random=self.random)
        for cell in self.grid:
            PatchAgent(self, cell, float(start[cell.coordinate]), float(attack[cell.coordinate]))
        for agent in self.agents:
            agent.neighbors = list(agent.cell.neighborhood.agents)
        self.datacollector = mesa.DataCollector(
            {
                name: lambda model, name=name: model.agents.agg(name, sum)
                for name in ("host", "parasitoid")
            }
        )

    def step(self):
        self.agents.do("disperse")
        self.agents.do("interact")
        self.datacollector.collect(self)

    def run(self, steps):
        for _ in range(steps):
            self.step()
        return self.datacollector.get_model_vars_dataframe().to_numpy()


def numpy_exponents(rates, steps):
    n, total = np.full(len(rates), 0.1), np.zeros(len(rates))
    for _ in range(steps):
        growth = np.exp(rates * (1 - n))
        total += np.log(np.abs(growth * (1 - rates * n)))
        n = n * growth
    return total / steps


def pynamicalsys_exponents(rates, steps):
    """A function that computes them, once Numba has compiled the map."""
    from numba import njit
    from pynamicalsys import DiscreteDynamicalSystem

    @njit
    def ricker(u, parameters):
        return np.array([u[0] * np.exp(parameters[0] * (1 - u[0]))])

    @njit
    def slope(u, parameters, *args):
        return np.array([[np.exp(parameters[0] * (1 - u[0])) * (1 - parameters[0] * u[0])]])

    system = DiscreteDynamicalSystem(
        mapping=ricker, jacobian=slope, system_dimension=1, number_of_parameters=1
    )
    return lambda: np.ravel([system.lyapunov([0.1], steps, parameters=[rate]) for rate in rates])
