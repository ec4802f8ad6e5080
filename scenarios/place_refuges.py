"""Where on a land-cover map should a budget of cells become refuges?

A parasitoid keeps a pest down, but survives badly in sprayed fields. Flower strips are refuges in
which it does well. Only field cells can be sown.

python scenarios/place_refuges.py [cover.tif]     writes results/place_refuges.png
ecosim analyze scenarios/place_refuges.py

In a map of your own, class 2 is fields and 4 is woods. Reading one needs the extra "gis".
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import ecosim as es

FIELDS, WOODS, BUDGET = 2, 4, 30


def cover_at(path):
    """The classes, with 0 for water. Without a path they are made up."""
    if path:
        return es.read_raster(path).values.filled(0)
    height = gaussian_filter(np.random.default_rng(3).normal(size=(30, 45)), 2.5)
    return np.array([0, FIELDS, WOODS])[np.digitize(height, np.quantile(height, [0.08, 0.85]))]


def build(path=None):
    cover = cover_at(path)
    crowding = es.BevertonHolt(factor=1.6, capacity=np.where(cover == FIELDS, 50, 15))
    return es.Ecosystem(
        landscape=es.Lattice(cover.shape, habitat=cover > 0),
        populations=[es.Population("pest", 20), es.Population("wasp", 2)],
        rules=[
            es.Parasitism("pest", "wasp", attack=0.08, growth=crowding),
            es.Exponential("wasp", factor=np.where(cover == WOODS, 0.9, 0.22), name="survival"),
            es.Dispersal("pest", fraction=0.3),
            es.Dispersal("wasp", fraction=0.5),
        ],
    )


def place(path=None, budget=BUDGET):
    strips = es.Refuge("strips", cover_at(path) == FIELDS, {"survival.factor": 0.9})
    return es.optimize(build(path), "pest", strips, patches=budget, goal="minimize")


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else None
    # A search among this many sets uses all its runs. The printed result says so too.
    warnings.filterwarnings("ignore", "The search used all", es.EcosimWarning)
    print(best := place(path))
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    es.plot.sensitivity(es.analysis.sensitivity(build(path), "pest"), "survival.factor", ax=left)
    es.plot.density(es.analysis.steady_state(best.model).model, "pest", log=False, ax=right)
    right.set_title("pests with the chosen strips")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/place_refuges.png", dpi=100)
