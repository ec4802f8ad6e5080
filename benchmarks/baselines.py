"""The same work without ecosim, written as a competent user would."""

import math

import mesa
import numpy as np
from mesa.discrete_space import FixedAgent, OrthogonalVonNeumannGrid


def lattice_inputs(size):
    """The start and the attack rates of the refuge lattice."""
    start, attack = np.zeros((size, size)), np.full((size, size), 0.5)
    start[size // 2 - 1, size // 2 - 1] = 0.8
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
