"""Which populations of a model are the stages of one species."""

from __future__ import annotations

import networkx as nx
import numpy as np

from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_map import RareMap

#: One population gives rise to another if the slope is above this. That of an interaction has a
#: tiny density as a factor, and this limit lies halfway between that and 1, in orders of magnitude.
LEAST_SLOPE = 1e-30


def stage_groups(snapshot: Snapshot) -> list[list[str]]:
    """Return the populations in groups whose members give rise to one another, even when rare.

    These are the strongly connected components of the graph of the Jacobian at zero, over all
    seasons. The groups and their members are in the model's order.
    """
    spec = snapshot.spec
    model_map = ModelMap(snapshot)
    nearly_empty = model_map.beside_zero(np.zeros(model_map.start.shape))
    graph = nx.empty_graph(spec.names, nx.DiGraph)
    for season in range(model_map.period):
        step = model_map.along(nearly_empty[None], season)
        for source in range(model_map.size):
            tangent = np.zeros(nearly_empty.shape)
            tangent[source] = model_map.habitat
            slopes = abs(step.jvp(tangent)).max(axis=1)
            for target in np.flatnonzero(slopes > LEAST_SLOPE).tolist():
                graph.add_edge(spec.owner(source).name, spec.owner(target).name)
    # A Jacobian does not see the sex that is in excess.
    everyone = np.ones(model_map.size, bool)
    for rows in RareMap(model_map, np.zeros(nearly_empty.shape), everyone).groups():
        nx.add_cycle(graph, [spec.owner(row).name for row in np.flatnonzero(rows).tolist()])
    components = nx.strongly_connected_components(graph)
    groups = [sorted(component, key=spec.names.index) for component in components]
    return sorted(groups, key=lambda group: spec.names.index(group[0]))
