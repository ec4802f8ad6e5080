"""A butterfly and its parasitoid on a network of meadows, with good and bad years.

ecosim run scenarios/metapopulation.py --steps 200 --seed 1 --set path=meadows.csv

The table needs the columns x and y (km) and area (m²). Without a path it makes up 150 meadows.
"""

import numpy as np
import pandas as pd

import ecosim as es


def made_up_meadows():
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 12, (2, 150))
    return pd.DataFrame({"x": x, "y": y, "area": rng.lognormal(7, 1, 150)})


def occupied(model):
    return (model.density("butterfly") > 0).mean()


def build(path=None, distance=1.0, rng=None):
    meadows = es.Network.from_table(path or made_up_meadows(), distance=distance)
    areas = np.maximum(meadows.areas, 1)  # Surveys do record areas of 0.
    weather = es.EnvironmentalNoise(2.0, 0.5)
    growth = es.BevertonHolt(factor=2.0, capacity=areas / 50)
    return es.Ecosystem(
        landscape=meadows,
        populations=[es.Population("butterfly", 5), es.Population("wasp", 2)],
        rules=[
            es.Dispersal("butterfly", fraction=0.1),
            es.Dispersal("wasp", fraction=0.3),
            es.Parasitism(
                "butterfly", "wasp", attack=60 / areas, conversion=weather, growth=growth
            ),
            es.DemographicNoise("butterfly", "wasp"),
        ],
        reporters={"occupied": occupied},
        rng=rng,
    )
