"""A species of three stages on a land-cover map, with correlated weather and catastrophes.

ecosim run scenarios/viability.py --steps 50 --replicates 200 --threshold 500 --set action=harvest
python scenarios/viability.py [cover.tif]      compares the actions in results/viability.png

Class 4 of the map is good habitat, and all other land is poor. The species has so far only lived in
the western half. Without a path the map is made up.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import ecosim as es

STAGES = ["juvenile", "subadult", "adult"]
ACTIONS = ["none", "harvest", "translocation"]


def land_and_woods(path):
    if path:
        cover = es.read_raster(path)
        return cover.lattice().habitat, cover.mask(4)
    height = gaussian_filter(np.random.default_rng(3).normal(size=(60, 60)), 3)
    return height > np.quantile(height, 0.1), height > np.quantile(height, 0.65)


def build(action="none", path=None, rng=None):
    land, woods = land_and_woods(path)
    west = np.arange(woods.shape[1]) < woods.shape[1] / 2
    # Births follow regional weather, whose good and bad years come in runs.
    births = es.EnvironmentalNoise(1.1, 0.4, autocorrelation=0.5, distance=8)
    life = es.Projection(
        *STAGES,
        matrix=[[0, 0, births], [0.5, 0.2, 0], [0, 0.55, 0.82]],
        crowding=es.Crowding(
            capacity=np.where(woods, 20, 0.2),
            weights=[0, 0.5, 1],
            form="beverton_holt",
            acts_on="births",
        ),
    )
    # In one year of 15 or so, a hard winter kills most of each stage.
    winter = es.OneOf([1, 0.4], [0.93, 0.07], source="winter")
    actions = {
        "none": [],
        "harvest": [es.Harvest("adult", fraction=0.08)],
        "translocation": [
            es.Translocation(
                "adult",
                total=200,
                survival=0.8,
                origin=woods & west,
                destination=woods & ~west,
                at_steps=[2, 4, 6],
            )
        ],
    }
    return es.Ecosystem(
        landscape=es.Lattice(woods.shape, habitat=land),
        populations=[
            es.Population(name, number * (woods & west))
            for name, number in zip(STAGES, (4, 2, 6), strict=True)
        ],
        rules=[
            life,
            *(es.Exponential(name, factor=winter, name=f"{name}_winter") for name in STAGES),
            *actions[action],
            es.Dispersal("subadult", fraction=0.4),
        ],
        demographic_noise=True,
        rng=rng,
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    path = sys.argv[1] if len(sys.argv) > 1 else None
    result = es.ensemble({name: build(name, path) for name in ACTIONS}, 50, replicates=200, rng=1)
    print(result.summary(STAGES, threshold=500).round(3).to_string())
    figure, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    es.plot.fan(result, STAGES, ax=a)
    es.plot.quasi_extinction(result.extinction(STAGES, threshold=500), ax=b)
    es.plot.differences(result.difference(STAGES), ax=c)
    es.plot.occupancy(result, STAGES, scenario="translocation", ax=d)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/viability.png", dpi=90)
