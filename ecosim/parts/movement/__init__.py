"""Movement between patches, as linear operators with a transpose.

Three classes divide the work:

- A `Route` (routes.py) is the operator alone: a matrix of shares, stored in whatever way is fast.
  It knows nothing of habitat or boundaries that send leavers back.
- A `Transfer` (transfers.py) accounts for every leaver of a patch. They follow its route, stay at
  home, or are lost. A landscape makes it, and a rule such as `Dispersal` writes its formula in it.
- A `TransferBackend` (transfers.py) carries out the operations of a transfer. The plain one
  computes on arrays. The compiler's records a node that holds the route, and differentiates it by
  the route's transpose. That is why every analysis takes every kind of movement.

A `DistanceKernel` (kernels.py) says how likely a move of each length is. On a lattice,
cell_shares.py turns it into weights by offset, and stencils.py those into a route. Whole
individuals draw their destinations in scattering.py.

To add a kind of movement, such as drift or a connectivity matrix, first see whether users have it
already. `Network(nx.DiGraph(...))` with `Dispersal` follows any matrix without losses: it scales
the weights out of each patch to add up to 1. Otherwise:

1. Express it as one of the existing routes, which both engines and the derivatives handle.
   - Weights that depend only on the offset, as with drift, are a `Stencil`, and need not be
     symmetric. `Lattice._stencil_transfer` makes the whole transfer from weights that add up to 1.
   - Any other matrix, as from least-cost distances, is `Links`. Its matrix is `[to, from]`, whereas
     `Network._weights` is `[from, to]`. Wrap it in a `Transfer`, whose `stay` and `lost` bring each
     patch's shares up to 1.
2. Return the transfer from the rule's `_transfer`. If it comes from the landscape's cache, as in
   `Dispersal._transfer`, the key must hold every setting that shapes it. Rules with equal keys
   share one transfer.
3. Let the rule's `_longest_move` say how many cells it can move an individual on a lattice.
4. List a new rule in `ecosim/__init__.pyi`.

Densities follow any such transfer. Whole individuals follow one from `_stencil_transfer`, and
`Links` with `stay` but without losses. For any other, `Transfer.scatter` raises an error.

Two analyses take movement on a lattice to be symmetric, and must learn of a stencil that is not:
`wavenumbers`, and `may_drift` in analysis/equilibrium/landscape_jacobian.py.

A new subclass of `Route` needs more: `apply` and `transpose`, a class of destinations in
destinations.py, and either a routine in the compiler's machine code or `needs_whole_map = True`.
"""
