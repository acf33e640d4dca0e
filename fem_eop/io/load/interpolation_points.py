"""The points at which a space needs values, and the coefficients that those give."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from fem_eop._parallel import anywhere, lasting_copy
from fem_eop.io import elements
from fem_eop.io.exchange import whole_bounds
from fem_eop.io.grid import CellPoints
from fem_eop.mesh.cells import axis_count, owned_cells

_UNREADABLE = (EOFError, LookupError, MemoryError, OSError, SyntaxError, TypeError, ValueError)


class Targets:
    """Values are given with a row for each owned cell, and a column for each of its points."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._element = space, space.element.basix_element
        self.comm = lasting_copy(space.mesh.comm)
        self.axes, self.dimension = axis_count(space.mesh), space.mesh.topology.dim
        self._dofs = space.dofmap.list[: owned_cells(space.mesh)]
        self._is_nodal = self._element.interpolation_is_identity and not self._element.dof_ordering
        self._summed = partial(elements.summed, space)

    @cached_property
    def shared(self) -> CellPoints:
        """With each point once, as far as the element tells which cells share it."""
        if not self._is_nodal:
            return self.separate()
        return CellPoints(self._space.mesh, self._element.points, self._dofs)

    def separate(self) -> CellPoints:
        """With each cell's own points."""
        count = len(self._element.points)
        labels = np.arange(len(self._dofs) * count).reshape(-1, count)
        return CellPoints(self._space.mesh, self._element.points, labels)

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and the upper corner of the whole mesh."""
        own = np.vstack([self.shared.x, self._space.mesh.geometry.x])[:, : self.axes]
        return whole_bounds(self.comm, own)

    def periodic_axes(self) -> list[bool]:
        """Whether any vertex lies on both faces of the `box`."""
        dofs, x = self._vertices
        found = []
        for axis, ends in enumerate(self.box.T):
            faces = (np.abs(x[..., axis] - end) <= 1e-9 * np.ptp(ends) for end in ends)
            lower, upper = (self._summed(dofs, each) for each in faces)
            found.append(anywhere(self.comm, np.any(lower * upper)))
        return found

    def has_seams_within(self) -> bool:
        """Whether a vertex has another place too, along an axis on which it is within the `box`."""
        dofs, x = self._vertices
        reach = 1e-9 * np.ptp(self.box, axis=0).max()
        counts, found = self._summed(dofs, None)[dofs], False
        for axis, (lower, upper) in enumerate(self.box.T):
            own = x[..., axis] - lower
            is_glued = np.abs(self._summed(dofs, own)[dofs] / counts - own) > reach
            found |= bool(np.any(is_glued & (reach < own) & (own < upper - lower - reach)))
        return anywhere(self.comm, found)

    @cached_property
    def _vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of each cell: its dof, and its place in that cell."""
        geometry, local = self._space.mesh.geometry, np.ravel(self._element.entity_dofs[0])
        nodes = geometry.dofmaps[0][: len(self._dofs), : len(local)]
        return self._dofs[:, local], geometry.x[nodes]

    def coefficients(self, values: np.ndarray, source: object) -> np.ndarray:
        """The mean over the cells that share each dof. `source` is for the message."""
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise ValueError(
                f"{source} holds NaN or infinity where the mesh lies. Fill those gaps."
            )
        if not self._is_nodal:
            basis = elements.basis_at(self._element, self._element.points)
            values = values @ np.linalg.pinv(basis).T
        return self._summed(self._dofs, values) / self._summed(self._dofs, None)

    def refuse_outside(self, outside: np.ndarray, path: object) -> None:
        """Raise on all ranks if any has such points."""
        if count := self.comm.allreduce(len(outside)):
            example = max(self.comm.allgather(outside[:1, : self.axes].tolist()))[0]
            raise ValueError(
                f"The mesh reaches outside the domain saved in {path}: at {count} points, such "
                f"as ({', '.join(f'{x:.6g}' for x in example)}). Use a mesh that lies within the "
                "saved one, in the same units. What VTK marks as invalid or hidden is outside."
            )

    def refuse_dimension(self, dimension: int, path: object) -> None:
        if dimension != self.axes:
            raise ValueError(
                f"The field in {path} lies in {dimension}D, and the mesh in {self.axes}D. "
                "Load it on a mesh of the same dimension."
            )


@contextmanager
def loading(path: object) -> Iterator[None]:
    """Completes the errors of a reader."""
    try:
        yield
    except _UNREADABLE as error:
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise kind(f"Cannot load a field from {path}: {reason}.") from None
