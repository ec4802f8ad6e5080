"""Irregular patches, joined by weighted links."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array, Range, as_number, as_numbers, read_only
from ecosim.parts.arithmetic import scaled_to_unit
from ecosim.parts.draws.correlation import RandomField, field_among_places
from ecosim.parts.hints import Data, Kernel, Where
from ecosim.parts.landscapes import globe
from ecosim.parts.landscapes.base import Landscape, PatchLabel
from ecosim.parts.landscapes.sites import read_sites
from ecosim.parts.movement.kernels import DistanceKernel
from ecosim.parts.movement.routes import Links
from ecosim.parts.movement.transfers import Transfer

# A rough figure for the memory that a link takes while the pairs, their lengths and several sparse
# matrices exist at once.
_BYTES_PER_LINK = 60
# A radius on the globe is widened by this share, so that the rounding of its chord drops no patch
# that lies exactly on it.
_CHORD_TOLERANCE = 1e-12
# From this many nodes on, a spring layout is slow, and patches without coordinates go on a spiral.
_MANY_NODES = 500
# A few ids are enough to show users what form they have.
_IDS_SHOWN_IN_ERRORS = 5


class Network(Landscape):
    """A landscape of irregular patches, which are the nodes of a NetworkX graph.

    Individuals that leave a patch follow its links in proportion to their weights. They stay if the
    patch has no links. Arrays of densities and parameters are in the order of `ids`, and a pandas
    Series is matched by its index. For a table of coordinates, use `Network.from_table`.

    Parameters
    ----------
    graph : networkx.Graph
        In a directed graph, the links are one-way. The node attributes "pos", which is (x, y), and
        "area" are used for maps and for dispersal kernels.
    weight : str
        The edge attribute that holds the weights, which must be at least 0. A link without it has
        the weight 1.
    geographic : bool
        If True, "pos" is (longitude, latitude) in degrees, and distances are on the globe, in km.

    Attributes
    ----------
    ids : tuple
        The id of each patch.
    coordinates : numpy.ndarray or None
        A row (x, y) for each patch. It is None unless every node has a "pos".
    areas : numpy.ndarray
        The area of each patch, which is 1 where none is given.
    left_out : tuple
        The ids of the rows that `from_table` left out, because they lack a coordinate or an area.

    Examples
    --------
    >>> import networkx as nx
    >>> river = es.Network(nx.DiGraph([("spring", "pool", {"weight": 3}), ("spring", "sea")]))
    >>> model = es.Ecosystem(
    ...     landscape=river,
    ...     populations=[es.Population("n", {"spring": 80})],
    ...     rules=[es.Dispersal("n", fraction=0.5)],
    ... )
    >>> model.step()
    >>> pd.Series(model.density("n"), river.ids).to_dict()
    {'spring': 40.0, 'pool': 30.0, 'sea': 10.0}
    """

    ids: tuple[Any, ...]
    coordinates: Array | None
    areas: Array
    left_out: tuple[Any, ...] = ()
    #: `_weights[i, j]` is the weight of the link from patch i to patch j.
    _weights: sparse.csr_array
    _directed = False
    #: Whether the coordinates are (longitude, latitude) in degrees.
    _geographic = False

    def __init__(
        self, graph: nx.Graph, *, weight: str = "weight", geographic: bool = False
    ) -> None:
        if not isinstance(graph, nx.Graph) or not len(graph):
            raise ConfigurationError(
                f"Network takes a NetworkX graph with at least one node, not {graph!r:.60}. "
                "For a table of coordinates, use Network.from_table."
            )
        weights = _weights_of(graph, weight)
        areas = [
            as_number(f"Network: the area of {node!r}", area, Range(0))
            for node, area in graph.nodes(data="area", default=1)
        ]
        coordinates = _coordinates_of(graph)
        if geographic and coordinates is not None:
            if (abs(coordinates) > globe.DEGREE_LIMITS).any():
                raise ConfigurationError('Network: "pos" must be (longitude, latitude) in degrees.')
        self._set_patches(list(graph), coordinates, areas)
        self._set(_weights=weights, _directed=graph.is_directed(), _geographic=bool(geographic))

    @classmethod
    def from_table(
        cls,
        table: Data,
        *,
        distance: float | None = None,
        kernel: Kernel = "exponential",
        radius: float | None = None,
        id: str | None = None,
        x: str = "x",
        y: str = "y",
        area: str | None = None,
        geographic: bool | None = None,
    ) -> Self:
        """Make a network from a table of patches, with links that depend on distance and area.

        The weight of a link of length d is::

            kernel(d) × the area of its destination

        Lengths are in the unit of the coordinates, or in km for longitudes and latitudes. Rows that
        lack a coordinate or an area are left out with a warning, and listed in `left_out`.

        Parameters
        ----------
        table : pandas.DataFrame, str or Path
            A table, or its file, with one row for each patch.
        distance : float, optional
            The scale of the kernel, above 0. A named kernel needs it, and a function takes none.
        kernel : {"exponential", "gaussian"} or callable
            The kernel is exp(-d / distance), exp(-d² / (2 distance²)), or your own function of d.
        radius : float, optional
            The greatest length of a link. The default is 9.25 times `distance` for the exponential
            kernel, and 3.75 times for the Gaussian. A function needs a radius.
        id : str, optional
            The column of ids. The default is a column "id" or "patch", or else the index.
        x, y : str
            The columns of the coordinates.
        area : str, optional
            The column of areas. The default is a column "area". Without one, all areas are 1.
        geographic : bool, optional
            If True, `x` is the longitude and `y` the latitude in degrees, and lengths are on the
            globe. That is the default for a table that has such columns and no column "x".

        Returns
        -------
        Network
            Its patches are in the order of the rows.
        """
        link_kernel = DistanceKernel("Network.from_table", kernel, distance, radius)
        sites = read_sites(table, id, x, y, area, geographic)
        # A NetworkX graph would be slow and large with millions of links, so `__init__` is skipped.
        network = object.__new__(cls)
        network._set_patches(sites.ids, sites.coordinates, sites.areas)
        network._set(left_out=sites.left_out, _geographic=sites.geographic)
        network._set(_weights=network._weights_by_distance(link_kernel))
        return network

    def _set_patches(
        self, ids: list[Hashable], coordinates: Array | None, areas: ArrayLike
    ) -> None:
        """Store read-only copies of what is known of the patches."""
        if coordinates is not None:
            coordinates = read_only(np.array(coordinates))
        self._set(
            ids=tuple(ids),
            shape=(len(ids),),
            areas=read_only(np.array(areas, float)),
            coordinates=coordinates,
        )

    # Single patches.

    @cached_property
    def _position_by_id(self) -> dict[Hashable, int]:
        return {patch_id: position for position, patch_id in enumerate(self.ids)}

    def _locate(self, what: str, patch: PatchLabel) -> int:
        if not isinstance(patch, Hashable) or patch not in self._position_by_id:
            first_ids = ", ".join(map(repr, self.ids[:_IDS_SHOWN_IN_ERRORS]))
            raise ConfigurationError(
                f"{what}: the network has no patch {patch!r:.60}. Its ids begin with {first_ids}."
            )
        return self._position_by_id[patch]

    def _label(self, position: int) -> PatchLabel:
        return self.ids[position]

    def _neighbors(self, position: int) -> list[int]:
        first_link, end = self._weights.indptr[position : position + 2]
        linked = self._weights.indices[first_link:end].tolist()
        return [other for other in linked if other != position]

    # Maps and places.

    def _as_map(self, what: str, values: ArrayLike) -> Array:
        if isinstance(values, pd.Series):
            values = self._in_order_of_ids(what, values)
        return super()._as_map(what, values)

    def _in_order_of_ids(self, what: str, values: pd.Series) -> list[float]:
        """Return the value of each patch from a Series by id, which may have other ids too."""
        if values.index.has_duplicates:
            repeated = values.index[values.index.duplicated()][0]
            raise ConfigurationError(f"{what} has two values for patch {repeated!r}.")
        by_id = values.to_dict()
        missing = [patch_id for patch_id in self.ids if patch_id not in by_id]
        if missing:
            raise ConfigurationError(
                f"{what} has no value for patch {missing[0]!r}. A Series is matched by its index."
            )
        return [by_id[patch_id] for patch_id in self.ids]

    def _cell_mask(self, what: str, where: Where) -> Array:
        items = self._as_list(where)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            # A Series keeps its index, by which it is matched.
            truth_values = where if isinstance(where, pd.Series) else items
            return self._as_map(f"{what}: the mask", truth_values)
        mask = np.zeros(self.shape, bool)
        mask[[self._locate(what, patch_id) for patch_id in items]] = True
        return mask

    def _as_list(self, where: Where) -> list[Any]:
        """Return the items of `where`, or a list of it alone if it is a single id."""
        if isinstance(where, str) or not isinstance(where, Iterable):
            return [where]
        if isinstance(where, tuple) and where in self._position_by_id:
            return [where]
        return list(where)

    def _perimeter(self, mask: Array) -> int:
        in_either_direction = self._weights + self._weights.T
        return int(in_either_direction[mask][:, ~mask].nnz)

    def _fragments(self, mask: Array) -> int:
        from scipy.sparse.csgraph import connected_components

        count, _ = connected_components(self._weights[mask][:, mask], directed=False)
        return int(count)

    @cached_property
    def _drawing_coordinates(self) -> Array:
        """A row (x, y) at which to draw each patch. Without coordinates, they are made up."""
        if self.coordinates is not None:
            return self.coordinates
        graph = nx.from_scipy_sparse_array(self._weights)
        if self._size < _MANY_NODES:
            layout = nx.spring_layout(graph, seed=0)
        else:
            layout = nx.spiral_layout(graph)
        return np.array(list(layout.values()))

    # Distances.

    def _points(self, what: str) -> Array:
        """Return a row for each patch: (x, y) in a plane, or (x, y, z) for a place on the globe."""
        if self.coordinates is None:
            raise ConfigurationError(f'{what} needs the attribute "pos" on every node.')
        if self._geographic:
            return globe.points_in_space(self.coordinates)
        return self.coordinates

    def _surface_distances(self, straight: Array) -> Array:
        """Return the distances to travel between `_points` that are this far apart in a line."""
        return globe.arc_of_chord(straight) if self._geographic else straight

    def _weights_by_distance(self, kernel: DistanceKernel) -> sparse.csr_array:
        """Return the weights [from, to] that are the kernel times the area of the destination."""
        points = self._points(f"{kernel.what}: a kernel")
        pairs = self._pairs_within_radius(points, kernel)
        straight = np.hypot.reduce(points[pairs[0]] - points[pairs[1]], axis=1)
        kernel_values = kernel(self._surface_distances(straight))
        one_way = sparse.csr_array((kernel_values, pairs), shape=(self._size, self._size))
        weights = one_way + one_way.T
        weights.data *= self.areas[weights.indices]
        weights.eliminate_zeros()
        return weights

    def _pairs_within_radius(self, points: Array, kernel: DistanceKernel) -> Array:
        """Return the positions of the pairs that a kernel joins, each once, as (2, pairs)."""
        from scipy.spatial import KDTree

        straight_radius = kernel.radius
        if self._geographic:
            straight_radius = globe.chord_of_arc(kernel.radius) * (1 + _CHORD_TOLERANCE)
        tree = KDTree(points)
        # Counting takes no memory, so it comes first. The tree counts each patch with itself too.
        link_count = int(tree.count_neighbors(tree, straight_radius)) - self._size
        require_memory(
            _BYTES_PER_LINK * link_count,
            f"{kernel.what}: {link_count:,} links",
            "Use a smaller radius.",
        )
        if link_count == 0 and self._size > 1:
            unit = "km" if self._geographic else "the unit of the coordinates"
            raise ConfigurationError(
                f"{kernel.what}: no two patches lie within the radius of {kernel.radius:g}. "
                f"Distances are in {unit}."
            )
        return np.asarray(tree.query_pairs(straight_radius, output_type="ndarray"), np.int32).T

    # Movement and weather.

    def _neighbor_transfer(self) -> Transfer:
        return _transfer_along(self._weights)

    def _kernel_transfer(self, kernel: DistanceKernel) -> Transfer:
        if kernel.integrated:
            raise ConfigurationError(
                f"{kernel.what}: integrated=True needs the cells of a lattice, which the patches "
                "of a network do not have. Leave it out."
            )
        if self._directed:
            warn(
                f"{kernel.what}: a kernel uses only distances, so individuals also move against "
                "one-way links. To follow the links, leave out the kernel.",
                code="kernel_ignores_links",
            )
        return _transfer_along(self._weights_by_distance(kernel))

    def _random_field(self, what: str, scale: float) -> RandomField:
        from scipy.spatial.distance import cdist

        points = self._points(f"{what}: distance=")

        def distances() -> Array:
            return self._surface_distances(cdist(points, points))

        return field_among_places(what, self._size, distances, scale)

    def _description(self) -> dict[str, object]:
        weights = self._weights.sorted_indices()
        description: dict[str, object] = {
            "kind": "network",
            "list of patches": pd.Series(self.areas, list(map(repr, self.ids))),
            "coordinates": self.coordinates,
            # In single precision, a kernel's weights are the same on every processor.
            "list of links": [weights.indptr, weights.indices, weights.data.astype(np.float32)],
        }
        if self._geographic:
            description["surface"] = "the globe"
        return description

    def __repr__(self) -> str:
        return f"Network({self._size:,} patches, {self._weights.nnz:,} links)"


def _weights_of(graph: nx.Graph, attribute: str) -> sparse.csr_array:
    """Return the weights [from, to] in this attribute of the graph's edges, checked."""
    given = [value for _, _, value in graph.edges(data=attribute)]
    if attribute != "weight" and given and all(value is None for value in given):
        raise ConfigurationError(f'Network: no edge has the attribute "{attribute}".')
    for start, end, value in graph.edges(data=attribute, default=1):
        as_number(f"Network: the weight of the link from {start!r} to {end!r}", value, Range(0))
    weights = nx.to_scipy_sparse_array(graph, dtype=float, weight=attribute)
    weights.eliminate_zeros()
    return weights


def _coordinates_of(graph: nx.Graph) -> Array | None:
    """Return the "pos" of the nodes in the shape (nodes, 2), or None unless all have one."""
    pairs = [pair for _, pair in graph.nodes(data="pos")]
    if not all(np.shape(pair) == (2,) for pair in pairs):
        return None
    return np.asarray(as_numbers("Network: pos", pairs))


def _transfer_along(weights: sparse.csr_array) -> Transfer:
    """Return the transfer in which leavers follow links in proportion to `weights[from, to]`.

    They stay at home if their patch has no links, and by the share of its link to itself.
    """
    link_counts = np.diff(weights.indptr)
    shares = weights.copy()
    strongest = np.ravel(weights.max(axis=1).toarray())
    shares.data = scaled_to_unit(shares.data, np.repeat(strongest, link_counts))
    totals = shares.sum(axis=1)
    shares.data /= np.repeat(totals, link_counts)
    to_itself = shares.diagonal()
    if to_itself.any():
        shares = shares - sparse.diags_array(to_itself)
    route = Links(shares.T.tocsr())
    stay = np.where(totals == 0, 1.0, to_itself)
    return Transfer(route, stay=stay if stay.any() else None)
