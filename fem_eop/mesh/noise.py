"""Random perturbations that do not depend on how a mesh is shared out."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy import special

from fem_eop import _sizes
from fem_eop._arguments import checked_seed, real
from fem_eop._parallel import lasting_copy
from fem_eop.mesh.cells import basis_at, scramble

_BINS = 2**26
# An irrational shift keeps the points of regular grids away from the edges of the bins.
_BIN_SHIFT = 1 / math.pi


def add_noise(u: fem.Function, amplitude: float, seed: int) -> None:
    """Add independent noise, uniform in ±`amplitude`, to each nodal value of `u`.

    The noise depends on `seed` and on where each dof lies within the mesh. It is the same on any
    number of ranks and in any unit of length. Give different fields different seeds.
    """
    _check(u, amplitude, seed)
    dofmap = u.function_space.dofmap
    salt = np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)

    # A dof's key is a sum over its cells, which neither their order nor a periodic seam affects.
    # The terms have 40 bits, so that the sum is exact.
    keys = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype=np.float64)
    space = u.function_space
    for cells, labels in point_labels(space.mesh, space.element.interpolation_points):
        for component in range(dofmap.bs):
            terms = 1.0 + (scramble(labels + np.uint64(component)) >> 24)
            np.add.at(keys.array, dofmap.list[cells] * dofmap.bs + component, terms)
    keys.scatter_reverse(la.InsertMode.add)

    # The array of a sub-function also holds the dofs of its siblings.
    mine = np.flatnonzero(keys.array)
    uniform = scramble(scramble(keys.array[mine].astype(np.uint64)) ^ salt) / 2.0**64
    u.x.array[mine] += float(amplitude) * (2 * uniform - 1)
    u.x.scatter_forward()


def normal_draws(labels: np.ndarray, *key: int) -> np.ndarray:
    """A standard normal number for each of `labels`. Other keys give independent ones."""
    salt = np.random.SeedSequence(key).generate_state(1, np.uint64)
    return special.ndtri(((scramble(labels ^ salt) >> 12) + 0.5) / 2.0**52)


def point_labels(mesh: Mesh, reference: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of the owned cells, with a hash of each point's position and its cell's."""
    x = mesh.geometry.x.astype(np.float64)
    lowest = np.min(lasting_copy(mesh.comm).allgather(x.min(axis=0, initial=np.inf)), axis=0)
    x -= lowest
    x *= _BINS / lasting_copy(mesh.comm).allreduce(x.max(initial=0), op=MPI.MAX)

    coordinate_element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    basis = basis_at(coordinate_element, reference)
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    batch = max(1, _sizes.BATCH // len(basis))
    for start in range(0, owned, batch):
        cells = slice(start, min(start + batch, owned))
        labels = np.zeros((cells.stop - start, len(basis)), dtype=np.uint64)
        for axis in range(mesh.geometry.dim):
            nodes = x[mesh.geometry.dofmaps[0][cells], axis]
            for position in (nodes @ basis.T, nodes.mean(axis=1, keepdims=True)):
                bins = np.floor(position + _BIN_SHIFT).astype(np.int64).view(np.uint64)
                labels = scramble(labels ^ bins)
        yield cells, labels


def _check(u: fem.Function, amplitude: object, seed: object) -> None:
    if not isinstance(u, fem.Function):
        raise TypeError(f"`u` must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if u.function_space.ufl_element().is_mixed:
        raise ValueError("`u` lies in a mixed space. Add noise to each part, `u.sub(i)`.")
    if not u.function_space.element.interpolation_ident:
        raise ValueError("The dofs of `u` are not values at points. Use a Lagrange space.")
    if real("`amplitude`", amplitude) < 0:
        raise ValueError(f"`amplitude` must not be negative, but is {amplitude}.")
    checked_seed(seed)
