"""The points at which a space needs values, and the coefficients that those give."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from dolfinx import fem, la

from fem_eop._parallel import anywhere, lasting_copy
from fem_eop.io import elements
from fem_eop.io.grid import CellPoints
from fem_eop.mesh.cells import axis_count


class Targets:
    """Values are given with a row for each owned cell, and a column for each of its points."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, mesh, self._element = space, space.mesh, space.element.basix_element
        self.comm, self.axes, self.dimension = (
            lasting_copy(mesh.comm),
            axis_count(mesh),
            mesh.topology.dim,
        )
        self._dofs = space.dofmap.list[: elements.owned_cells(mesh)]
        self._is_nodal = self._element.interpolation_is_identity and not self._element.dof_ordering

    @cached_property
    def shared(self) -> CellPoints:
        """With each point once, as far as the element tells which cells share it."""
        return (
            CellPoints(self._space.mesh, self._element.points, self._dofs)
            if self._is_nodal
            else self.separate
        )

    @cached_property
    def separate(self) -> CellPoints:
        """With each cell's own points."""
        labels = np.arange(len(self._dofs) * (count := len(self._element.points))).reshape(
            -1, count
        )
        return CellPoints(self._space.mesh, self._element.points, labels)

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and the upper corner of the whole mesh."""
        own = np.vstack([self.shared.x, self._space.mesh.geometry.x])[:, : self.axes]
        lower, upper = np.array(self.comm.allgather(bounds(own))).transpose(1, 0, 2)
        return np.array([lower.min(axis=0), upper.max(axis=0)])

    def periodic_axes(self) -> list[bool]:
        """Whether any vertex lies on both faces of the `box`."""
        (dofs, x), found = self._vertices, []
        for axis, ends in enumerate(self.box.T):
            faces = (np.abs(x[..., axis] - end) <= 1e-9 * np.ptp(ends) for end in ends)
            lower, upper = (self._summed(each, dofs) for each in faces)
            found.append(anywhere(self.comm, np.any(lower * upper)))
        return found

    def has_seams_within(self) -> bool:
        """Whether a vertex has another place too, along an axis on which it is within the `box`."""
        (dofs, x), reach = self._vertices, 1e-9 * np.ptp(self.box, axis=0).max()
        counts, found = self._summed(np.ones(dofs.shape), dofs)[dofs], False
        for axis, (lower, upper) in enumerate(self.box.T):
            own = x[..., axis] - lower
            is_glued = np.abs(self._summed(own, dofs)[dofs] / counts - own) > reach
            found |= bool(np.any(is_glued & (reach < own) & (own < upper - lower - reach)))
        return anywhere(self.comm, found)

    @cached_property
    def _vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of each cell: its dof, and its place in that cell."""
        geometry, (local,) = self._space.mesh.geometry, np.transpose(self._element.entity_dofs[0])
        return self._dofs[:, local], geometry.x[
            geometry.dofmaps[0][: len(self._dofs), : len(local)]
        ]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The mean over the cells that share each dof."""
        if not self._is_nodal:
            values = (
                values @ np.linalg.pinv(elements.basis_at(self._element, self._element.points)).T
            )
        return self._summed(values, self._dofs) / self._summed(np.ones(values.shape), self._dofs)

    def _summed(self, values: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        total = la.vector(self._space.dofmap.index_map, dtype=np.float64)
        total.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(total.array))
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return total.array.copy()


def bounds(points: np.ndarray) -> np.ndarray:
    """The lower and the upper corner around them."""
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


@contextmanager
def loading(path: object) -> Iterator[None]:
    """Completes the errors of a reader."""
    try:
        yield
    except (
        EOFError,
        LookupError,
        MemoryError,
        OSError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise kind(f"Cannot load a field from {path}: {reason}.") from None


def refuse_outside(targets: Targets, outside: np.ndarray, path: object) -> None:
    """Raise on all ranks if any has such points."""
    if count := targets.comm.allreduce(len(outside)):
        example = max(targets.comm.allgather(outside[:1, : targets.axes].tolist()))[0]
        raise ValueError(
            f"The mesh reaches outside the domain saved in {path}: at {count} points, such "
            f"as ({', '.join(f'{x:.6g}' for x in example)}). Use a mesh that lies within the "
            "saved one, in the same units. What VTK marks as invalid or hidden is outside."
        )


def refuse_dimension(targets: Targets, dimension: int, path: object) -> None:
    if dimension != targets.axes:
        raise ValueError(
            f"The field in {path} lies in {dimension}D, and the mesh in {targets.axes}D. "
            "Load it on a mesh of the same dimension."
        )
