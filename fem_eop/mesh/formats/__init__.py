"""One reader for each family of mesh files. Their errors complete "Cannot read <file>: ..."."""

import gzip
import re
import shutil
import tempfile
import zlib
from pathlib import Path

from fem_eop.mesh.formats import foreign, vtk
from fem_eop.mesh.formats.contents import Contents

_EXODUS = (".e", ".exo", ".ex2", ".exii", ".exoii", ".g", ".gen")
_MED = (".med", ".mmed", ".rmed")
_OURS = (*_EXODUS, *_MED, *vtk.SUFFIXES, ".msh2", ".msh4", ".unv")
# AVS uses Abaqus's extension too, and begins with five counts.
_AVS = re.compile(rb"(\s*#.*\n)*\s*(\d+[ \t]+){4}\d+\s")


def read_contents(path: Path) -> Contents:
    if path.is_dir():
        raise IsADirectoryError("it is a folder. Name the mesh file in it")
    if not path.is_file():
        raise FileNotFoundError(f"there is no such file (the working folder is {Path.cwd()})")
    if path.suffix.lower() != ".gz":
        return _read(path, path.parent)
    with tempfile.TemporaryDirectory() as scratch:
        unpacked = Path(scratch, path.stem)
        try:
            with gzip.open(path) as source, unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"it is cut short, or is no gzip file ({error})") from None
        return _read(unpacked, path.parent)


def _read(path: Path, folder: Path) -> Contents:
    """`folder` has the files to which this one refers."""
    # Slow to import, and most runs read no file.
    import meshio

    from fem_eop.mesh.formats import (
        abaqus,
        dolfin,
        exodus,
        gmsh,
        med,
        nastran,
        through_meshio,
        unv,
        xdmf,
    )

    # MOOSE numbers the meshes of a run that adapts, as in out.e-s002.
    suffix = re.sub(r"-s\d+$", "", path.suffix.lower())
    with path.open("rb") as file:
        opening = file.read(4096)
    foreign.refuse(path.name, opening)
    if suffix not in (known := {*meshio.extension_to_filetypes, *_OURS}):
        listed = ", ".join(sorted(each for each in known if not each.endswith(".gz")))
        raise ValueError(f"its extension is not one of {listed}. {foreign.EXPORT}")
    if not opening:
        raise ValueError("it is empty")
    if suffix in _EXODUS:
        return exodus.read(path)
    if suffix in _MED:
        return med.read(path)
    if suffix in vtk.SUFFIXES:
        return vtk.read(path)
    data = path.read_bytes()
    # ANSYS uses the extension .msh too, for lists in parentheses.
    if suffix.startswith(".msh") and not opening.lstrip().startswith(b"("):
        return gmsh.read(data)
    if suffix in (".xdmf", ".xmf"):
        return xdmf.read(data, folder)
    if suffix == ".inp" and _AVS.match(opening):
        return through_meshio.read(data, folder / f"{path.stem}.avs")
    if suffix == ".inp":
        return abaqus.read(data, folder)
    if suffix in (".bdf", ".nas", ".fem"):
        return nastran.read(data)
    if suffix == ".unv":
        return unv.read(data)
    if suffix == ".xml":
        return dolfin.read(data, folder / path.name)
    return through_meshio.read(data, folder / path.name)
