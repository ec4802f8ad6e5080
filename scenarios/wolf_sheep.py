"""Wolves, sheep and grass, after Wilensky (1997) and Mesa's example. The grass is a rule.

ecosim explore scenarios/wolf_sheep.py
mesa.batch_run(WolfSheep, {"regrowth": [20, 30]}, max_steps=100)
"""

import numpy as np
from mesa.discrete_space import CellAgent

import ecosim as es


class Regrowth(es.PatchRule):
    """Grass that was eaten is fully grown, at 1, after `time` steps."""

    time: float = es.parameter(30.0, minimum=1)

    def update(self, grass):
        grown = grass + 1 / self.time
        return np.where(grown > 1 - 1e-9, 1.0, grown)


class Animal(CellAgent):
    def __init__(self, model, cell, energy, gain, fertility):
        super().__init__(model)
        self.cell, self.energy, self.gain, self.fertility = cell, energy, gain, fertility

    def step(self):
        if choices := self.destinations(list(self.cell.neighborhood)):
            self.cell = self.random.choice(choices)
        self.energy += self.gain * self.eat() - 1
        if self.energy < 0:
            self.remove()
        elif self.random.random() < self.fertility:
            self.energy /= 2
            type(self)(self.model, self.cell, self.energy, self.gain, self.fertility)


def those(kind, cell):
    return [agent for agent in cell.agents if isinstance(agent, kind)]


class Sheep(Animal):
    def destinations(self, cells):
        safe = [cell for cell in cells if not those(Wolf, cell)]
        return [cell for cell in safe if cell.grass == 1] or safe

    def eat(self):
        if found := self.cell.grass == 1:
            self.cell.grass = 0
        return found


class Wolf(Animal):
    def destinations(self, cells):
        return [cell for cell in cells if those(Sheep, cell)] or cells

    def eat(self):
        if prey := those(Sheep, self.cell):
            self.random.choice(prey).remove()
        return bool(prey)


class WolfSheep(es.Ecosystem):
    def __init__(self, size=20, sheep_at_start=100, wolves_at_start=10, regrowth=30, rng=None):
        super().__init__(
            landscape=es.Lattice((size, size), boundary="periodic"),
            populations=[
                es.Population("grass"),
                es.Population("sheep", agents=Sheep),
                es.Population("wolves", agents=Wolf),
            ],
            rules=[
                es.Activate(Sheep, shuffle=True),
                es.Activate(Wolf, shuffle=True),
                Regrowth("grass", time=regrowth),
            ],
            rng=rng,
        )
        self.set_density("grass", np.minimum(self.rng.uniform(0, 2, (size, size)), 1))
        for kind, number, gain, fertility in (
            (Sheep, sheep_at_start, 4, 0.04),
            (Wolf, wolves_at_start, 20, 0.05),
        ):
            for cell in self.random.choices(self.grid.all_cells.cells, k=number):
                kind(self, cell, self.random.uniform(0, 2 * gain), gain, fertility)


build = WolfSheep
