"""Biocontrol on a land-cover map, in which one class shelters the pest from its parasitoid.

ecosim run scenarios/land_cover.py --steps 200 --set path=cover.tif --set shelter=4
python scenarios/land_cover.py [cover.tif]      also writes results/land_cover.tif

Without a path it makes up a small map. It needs the extra "gis".
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import ecosim as es


def made_up_cover():
    """Lakes (no data), fields (2) and woods (4)."""
    height = gaussian_filter(np.random.default_rng(1).normal(size=(60, 90)), 3)
    classes = np.array([-9, 2, 4])[np.digitize(height, np.quantile(height, [0.06, 0.95]))]
    header = "ncols 90\nnrows 60\nxllcorner 0\nyllcorner 0\ncellsize 30\nnodata_value -9"
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "cover.asc"), classes, "%d", header=header, comments="")
        return es.read_raster(Path(folder, "cover.asc"))


def cover_at(path):
    return es.read_raster(path) if path else made_up_cover()


def build(path=None, shelter=4):
    cover = cover_at(path)
    release_sites = np.random.default_rng(0).random(cover.shape) < 0.01
    return es.Ecosystem(
        landscape=cover.lattice(),
        populations=[es.Population("pest", 10), es.Population("wasp", 5 * release_sites)],
        rules=[
            es.Dispersal("pest", fraction=0.3),
            es.Dispersal("wasp", fraction=0.6),
            es.Parasitism("pest", "wasp", attack=0.3, growth=es.Ricker(rate=0.7, capacity=50)),
        ],
        refuges=[es.Refuge("shelter", cover.mask(shelter), {"attack": 0.03})],
    )


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else None
    model = build(path)
    print(model.run(200).tail())
    Path("results").mkdir(exist_ok=True)
    es.write_raster("results/land_cover.tif", model, like=cover_at(path))
