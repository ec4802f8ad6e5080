"""Individual wasps with energy, births and deaths, beside the same system as densities.

ecosim run scenarios/individual_wasps.py --steps 300 --seed 1 --checkpoint-every 50
ecosim run scenarios/individual_wasps.py --steps 300 --set individuals=false

A wasp finds each host in its patch with the chance 1 - exp(-attack), and less often in a refuge.
Each host that it finds gives it energy, and each whole unit of energy becomes a young wasp. It
lives for one generation. Run this file with Python to draw both systems.
"""

import math
from pathlib import Path

import numpy as np
from mesa.discrete_space import CellAgent

import ecosim as es

SHAPE = (16, 24)
REFUGES = [np.s_[2:6, 3:7], np.s_[10:14, 15:21]]
WASPS_PER_PATCH = 2


class Wasp(CellAgent):
    def __init__(self, model, cell):
        super().__init__(model)
        self.cell = cell
        # What is left at its death is lost. Starting with a random part makes up for that.
        self.energy = self.random.random()

    def fly(self):
        if self.random.random() < self.model.flight:
            self.cell = self.cell.neighborhood.select_random_cell()

    def search(self):
        patch = self.model.patch(self.cell)
        found = patch["host"] * -math.expm1(-self.model.attack[patch.location])
        patch["host"] -= found
        self.energy += self.model.conversion * found

    def breed(self):
        for _ in range(int(self.energy)):
            Wasp(self.model, self.cell)
        self.remove()


def build(individuals=True, attack=0.15, sheltered=0.01, conversion=0.4, flight=0.5, rng=None):
    hosts = [
        es.BevertonHolt("host", factor=2, capacity=60),
        es.Dispersal("host", fraction=0.2),
    ]
    place = {"landscape": es.Lattice(SHAPE, boundary="periodic"), "rng": rng}
    if not individuals:
        return es.Ecosystem(
            populations=[es.Population("host", 30), es.Population("wasp", WASPS_PER_PATCH)],
            rules=[
                es.Dispersal("wasp", fraction=flight),
                es.Parasitism("host", "wasp", attack=attack, conversion=conversion),
                *hosts,
            ],
            refuges=[es.Refuge("refuge", REFUGES, {"attack": sheltered})],
            **place,
        )
    turns = [
        es.Activate(Wasp, method=method, shuffle=method == "search", name=method)
        for method in ("fly", "search", "breed")
    ]
    model = es.Ecosystem(
        populations=[es.Population("host", 30), es.Population("wasp", agents=Wasp)],
        rules=[*turns, *hosts],
        refuges=[es.Refuge("refuge", REFUGES)],
        **place,
    )
    model.attack = np.where(model.refuges[0].mask, sheltered, attack)
    model.conversion, model.flight = conversion, flight
    for cell in list(model.grid) * WASPS_PER_PATCH:
        Wasp(model, cell)
    return model


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    for individuals, (left, right) in zip((True, False), panels, strict=True):
        model = build(individuals, rng=1)
        model.run(80)
        es.plot.series(model, ax=left)
        left.set_title("individual wasps" if individuals else "densities", loc="right")
        es.plot.density(model, "host", log=False, ax=right)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/individual_wasps.png")
