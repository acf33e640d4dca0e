"""A structured grid shared out in blocks, of which each rank builds only its own."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap


@dataclass(frozen=True)
class Axis:
    """Layers of cells, or of points, along one axis."""

    owners: np.ndarray
    """The block that owns each layer of the whole grid."""
    order: np.ndarray
    """All layers, in the order in which ranks store them."""
    layers: np.ndarray
    """Those that this rank holds, ghosts included, in that order."""
    blocks: int

    def points(self, count: int) -> "Axis":
        """The points that bound these cells: `count` is one more than theirs, unless they wrap."""
        owners = np.append(self.owners, self.owners[-1])[:count]
        layers = np.union1d(self.layers, (self.layers + 1) % count)
        return Axis(owners, np.arange(count), layers, self.blocks)


class Numbering(NamedTuple):
    """Local numbers for the sites of a rank's block, the owned ones first."""

    index_map: IndexMap
    number: np.ndarray
    """The local number of each site, indexed by its place among each axis's `layers`."""
    places: tuple[np.ndarray, ...]
    """The inverse: for each axis, the place of each numbered site."""


def split_cells(comm: MPI.Comm, cells: Sequence[int], periodic: Sequence[bool]) -> list[Axis]:
    """This rank's block of cells, with a halo of ghosts."""
    blocks = _blocks_per_axis(comm.size, cells, periodic)
    mine = map(int, np.unravel_index(comm.rank, blocks))
    return [_split_axis(*axis) for axis in zip(cells, periodic, blocks, mine, strict=True)]


def _blocks_per_axis(ranks: int, cells: Sequence[int], periodic: Sequence[bool]) -> tuple[int, ...]:
    """The factorisation of `ranks` whose largest block, halo included, is the smallest."""

    def load(blocks: tuple[int, ...]) -> int:
        return math.prod(math.ceil(n / b) + 2 * (b > 1) for n, b in zip(cells, blocks, strict=True))

    def idle(blocks: tuple[int, ...]) -> bool:
        # The block at a seam takes two layers.
        return any(b > n // (1 + p) for n, b, p in zip(cells, blocks, periodic, strict=True))

    divisors = [d for d in range(ranks, 0, -1) if ranks % d == 0]
    choices = [b for b in itertools.product(divisors, repeat=len(cells)) if math.prod(b) == ranks]
    # In a tie the last axis is cut, as are the slabs of the box solver.
    return min(choices, key=lambda blocks: (idle(blocks), load(blocks), blocks))


def _split_axis(cells: int, periodic: bool, blocks: int, mine: int) -> Axis:
    # DOLFINx gives a shared dof its position in the last local cell that has it. So the two layers
    # at a seam always stay together, upper before lower: the lower side then counts on any rank.
    order = np.roll(np.arange(cells), int(periodic))
    owners = np.empty(cells, dtype=np.int32)
    owners[order] = np.arange(cells) * blocks // cells
    if periodic:
        owners[0] = owners[-1]
    padded = np.pad(owners == mine, 1, mode="wrap" if periodic else "constant")
    held = padded[:-2] | padded[1:-1] | padded[2:]
    if periodic:
        held[[0, -1]] = held[0] or held[-1]
    return Axis(owners, order, order[held[order]], blocks)


def number_sites(comm: MPI.Comm, axes: Sequence[Axis], per_site: int = 1) -> Numbering:
    """Number the sites of this rank's block; each stands for `per_site` consecutive indices."""
    owners = np.ix_(*(axis.owners[axis.layers] for axis in axes))
    blocks = [axis.blocks for axis in axes]
    owner = sum(block * math.prod(blocks[i + 1 :]) for i, block in enumerate(owners))
    is_ghost = np.asarray(owner != comm.rank)
    order = np.argsort(is_ghost, axis=None, kind="stable")
    number = np.empty(is_ghost.shape, dtype=np.int32)
    number.flat[order] = np.arange(order.size)
    owned = order.size - np.count_nonzero(is_ghost)
    places = np.unravel_index(order, is_ghost.shape)

    # A ghost's global index follows from where its owner stores it.
    ghost_owners = np.asarray(owner)[is_ghost].astype(np.int32)
    ghosts = np.zeros(ghost_owners.size, dtype=np.int64)
    for axis, place in zip(axes, places, strict=True):
        layer = axis.layers[place[owned:]]
        sizes = np.bincount(axis.owners, minlength=axis.blocks)
        # Each block stores its layers in the axis's order.
        by_block = axis.order[np.argsort(axis.owners[axis.order], kind="stable")]
        place_in_block = np.argsort(by_block) - (np.cumsum(sizes) - sizes)[axis.owners]
        ghosts = ghosts * sizes[axis.owners[layer]] + place_in_block[layer]
    ghosts += np.cumsum([0, *comm.allgather(owned)])[ghost_owners]
    ghosts = (ghosts[:, None] * per_site + np.arange(per_site)).ravel()
    index_map = IndexMap(comm, owned * per_site, ghosts, ghost_owners.repeat(per_site), tag=1)
    return Numbering(index_map, number, places)
