"""Meshes from files, as people have them."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from fem_eop._parallel import together
from fem_eop.mesh.boxes import checked_communicator
from fem_eop.mesh.cells import Cells
from fem_eop.mesh.checks.soundness import require_sound, warn_if_cut_short
from fem_eop.mesh.distribute import distribute
from fem_eop.mesh.formats.contents import EXPORT
from fem_eop.mesh.periodic.sides import glue_links, glue_shifts
from fem_eop.mesh.read.tidy import tidy


def read_mesh(
    path: str | os.PathLike[str], *, periodic: bool = True, comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshData:
    """Read a mesh and its tags from Gmsh, Exodus, Neper, MED, Abaqus, XDMF, VTK and others.

    A mesh with a constant z becomes two-dimensional, curved cells stay curved, and quadrilaterals
    among triangles are split. Rank 0 reads the file, and holds all of it for a moment.

    Args:
        path: The file; its extension tells the format.
        periodic: Whether to glue the sides that a file of Gmsh's or Neper's declares periodic. To
            glue others, see `make_periodic`.
        comm: The ranks that share the mesh.

    Returns:
        DOLFINx's `MeshData`: `.mesh`; `.cell_tags`, `.facet_tags`, `.ridge_tags` and `.peak_tags`,
        each None if the file has none; and `.physical_groups`, with each name's `.dim` and `.tag`.

    Raises:
        OSError: The file, or one to which it refers, cannot be opened.
        ValueError: It is damaged, or holds no mesh that DOLFINx can use.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a Path, not {type(path).__name__}.")
    if not isinstance(periodic, bool | np.bool_):
        raise TypeError(
            f"`periodic` must be True or False, not {periodic!r}. To choose the axes, call "
            "make_periodic(read_mesh(path, periodic=False), axes)."
        )
    comm = checked_communicator(comm)
    with together(comm):
        whole = _read_whole(Path(path).expanduser(), periodic) if comm.rank == 0 else None
    return distribute(comm, whole)


def _read_whole(path: Path, periodic: bool) -> Cells:
    # Slow to import, and most runs read no file.
    from fem_eop.mesh.formats.choice import read_contents

    try:
        # Damaged coordinates overflow on the way to being refused.
        with np.errstate(all="ignore"):
            contents = read_contents(path)
            cells = tidy(contents)
            require_sound(cells)
            if contents.is_open_ended:
                warn_if_cut_short(cells, len(contents.points))
            glued = glue_links(cells, contents.links) if periodic and contents.links else None
            if periodic and not glued and contents.lattice is not None:
                glued = glue_shifts(cells, contents.lattice)
    except OSError as error:
        raise type(error)(f"Cannot read the mesh {path}: {error.strerror or error}.") from None
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh {path}: {error}.") from error
    except (ArithmeticError, LookupError, RuntimeError, SyntaxError, TypeError) as error:
        raise ValueError(
            f"Cannot read the mesh {path}: it is not laid out as expected ({error!r}). "
            f"If it opens where it was made: {EXPORT}."
        ) from error
    return glued or cells
