"""Control of the sugarcane borer by releasing wasps, after Vilhena (2014). A step is one day.

ecosim run scenarios/borer_control.py --steps 400 --set release=3000 --set every=30

One release only changes the size of the cycle, and leaves the mean number of borers as it was.
Repeated releases lower it.
"""

import math

import mesa

import ecosim as es

# From the field: without wasps, borers multiply by 5 in a life cycle of 58 days; without borers,
# 5% of the wasps are left after 2.5 days. With 5,000 wasps and 2,000 borers, in 15 days the borers
# halve and the wasps multiply by 15.
GROWTH = math.log(5) / 58
DEATH = -math.log(0.05) / 2.5
ATTACK = (GROWTH + math.log(2) / 15) / 5000
CONVERSION = (DEATH + math.log(15) / 15) / 2000


class Grower(mesa.Agent):
    """Inspects the field at fixed intervals, and releases wasps if there are too many borers."""

    def __init__(self, model, release, every, tolerated):
        super().__init__(model)
        self.release, self.every, self.tolerated = release, every, tolerated

    def step(self):
        field = self.model.patch()
        if self.model.steps % self.every == 0 and field["borer"] > self.tolerated:
            field["wasp"] += self.release


def build(release=5000, every=7, tolerated=1000):
    predation = es.LotkaVolterra(
        "borer",
        "wasp",
        growth=GROWTH,
        attack=ATTACK,
        death=DEATH,
        conversion=CONVERSION,
        substeps=8,
    )
    model = es.Ecosystem(
        populations=[es.Population("borer", 2000), es.Population("wasp", 5000)],
        rules=[predation, es.Activate(Grower)],
    )
    Grower(model, release, every, tolerated)
    return model
