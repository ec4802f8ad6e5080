"""Host and parasitoid on a lattice with six refuges, composed from its parts.

ecosim run scenarios/refuge_lattice.py --set host_dispersal=0.1 --set bark.attack=0.05
"""

import numpy as np

import ecosim as es


def build(host_dispersal=0.6, parasitoid_dispersal=0.6):
    bark = [np.s_[row : row + 2, column : column + 2] for row in (11, 36) for column in (9, 25, 41)]
    return es.Ecosystem(
        landscape=es.Lattice((51, 51), neighborhood="von_neumann", boundary="reflecting"),
        populations=[
            es.Population("host", initial={(24, 24): 0.8}),
            es.Population("parasitoid", initial={(24, 24): 0.8}),
        ],
        rules=[
            es.Dispersal("host", fraction=host_dispersal),
            es.Dispersal("parasitoid", fraction=parasitoid_dispersal),
            es.Parasitism("host", "parasitoid", attack=0.5, conversion=2),
            es.Exponential("host", factor=2),
        ],
        refuges=[es.Refuge("bark", bark, parameters={"attack": 0.01})],
    )
