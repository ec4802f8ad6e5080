"""An agent of one's own: birds that fly to the richest neighboring patch and eat moths there.

ecosim run scenarios/own_agent.py --steps 100 --set birds=40 --seed 1
"""

from mesa.discrete_space import CellAgent

import ecosim as es


class Bird(CellAgent):
    def __init__(self, model, appetite):
        super().__init__(model)
        self.appetite = appetite
        self.eaten = 0.0
        self.cell = model.grid.all_cells.select_random_cell()

    def step(self):
        nearby = list(self.cell.neighborhood)
        self.random.shuffle(nearby)
        self.cell = max(nearby, key=lambda cell: self.model.patch(cell)["moth"])
        patch = self.model.patch(self.cell)
        meal = min(self.appetite, patch["moth"])
        patch["moth"] -= meal
        self.eaten += meal


def eaten(model):
    return sum(bird.eaten for bird in model.agents_by_type.get(Bird, []))


def build(birds=20, appetite=90.0, rng=None):
    model = es.Ecosystem(
        landscape=es.Lattice((20, 30), neighborhood="moore"),
        populations=[es.Population("moth", initial=50)],
        rules=[
            es.Dispersal("moth", fraction=0.1),
            es.BevertonHolt("moth", factor=1.3, capacity=100),
            es.Activate(Bird, shuffle=True),
        ],
        reporters={"eaten": eaten},
        rng=rng,
    )
    for _ in range(birds):
        Bird(model, appetite)
    return model
