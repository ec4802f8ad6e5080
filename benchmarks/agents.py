"""Agents in ecosim, and the same model in plain Mesa with a property layer."""

import mesa
import numpy as np
from mesa.discrete_space import CellAgent, OrthogonalVonNeumannGrid

import ecosim as es


class PlainGrazer(CellAgent):
    def step(self):
        self.cell = cell = self.cell.neighborhood.select_random_cell()
        cell.grass *= 0.9


class PlainMeadow(mesa.Model):
    def __init__(self, side, grazers):
        super().__init__(rng=0)
        self.grid = OrthogonalVonNeumannGrid((side, side), torus=True, random=self.random)
        self.grass = self.grid.create_property_layer("grass", 50.0).data
        self.datacollector = mesa.DataCollector({"grass": lambda model: model.grass.sum()})
        place(self, PlainGrazer, grazers)

    def step(self):
        self.grass *= np.exp(0.5 * (1 - self.grass / 100))
        self.agents.shuffle_do("step")
        self.datacollector.collect(self)

    def run(self, steps):
        for _ in range(steps):
            self.step()
        return self.datacollector.get_model_vars_dataframe()


class Grazer(CellAgent):
    def step(self):
        self.cell = cell = self.cell.neighborhood.select_random_cell()
        self.model.patch(cell)["grass"] *= 0.9


def place(model, kind, count):
    model.random.seed(0)
    for cell in model.random.choices(model.grid.all_cells.cells, k=count):
        kind(model).cell = cell


def meadow(side, grazers):
    model = es.Ecosystem(
        landscape=es.Lattice((side, side), boundary="periodic"),
        populations=[es.Population("grass", 50)],
        rules=[es.Ricker("grass", rate=0.5, capacity=100), es.Activate(Grazer, shuffle=True)],
    )
    place(model, Grazer, grazers)
    return model


def with_a_few(side, first):
    """The refuge lattice with ten agents, which act before its rules or after them."""

    class Picker(Grazer):
        def step(self):
            self.cell = cell = self.cell.neighborhood.select_random_cell()
            self.model.patch(cell)["host"] *= 0.9

    bare = es.catalog.refuge_lattice(size=side)
    model = es.Ecosystem(
        populations=bare.populations,
        rules=[*[es.Activate(Picker)] * first, *bare.rules],
        landscape=bare.landscape,
        refuges=bare.refuges,
        patch_agents=False,
    )
    place(model, Picker, 10)
    return model
