"""Which reader a file needs, or the way to a format that has one. Slow to import."""

import gzip
import re
import shutil
import tempfile
import zlib
from pathlib import Path

import meshio

from fem_eop.mesh.formats import abaqus, dolfin, exodus, gmsh, med, nastran, unv, vtk, xdmf
from fem_eop.mesh.formats.contents import EXPORT, Contents
from fem_eop.mesh.formats.through_meshio import read as read_by_meshio

_EXODUS = (".e", ".exo", ".ex2", ".exii", ".exoii", ".g", ".gen")
_MED = (".med", ".mmed", ".rmed")
_OURS = (*_EXODUS, *_MED, *vtk.SUFFIXES, ".msh2", ".msh4", ".unv")
# AVS uses Abaqus's extension too, and begins with five counts.
_AVS = re.compile(rb"(\s*#.*\n)*\s*(\d+[ \t]+){4}\d+\s")

# Formats that we know and do not read.
_MESH_IT = "a geometry. Mesh it first, with `gmsh -2` or `gmsh -3`"
_BY_SUFFIX = {
    "geo|geo_unrolled|step|stp|iges|igs|brep|xao": _MESH_IT,
    "mph|mphtxt|mphbin": "from COMSOL. Export the mesh there as a NASTRAN file (.nas)",
    "cdb|rst|db|mechdb": "from ANSYS. Export the mesh there as an Abaqus input file (.inp)",
    r"cas|(cas|msh)\.h5": "from Fluent. Export the mesh there for Abaqus (.inp)",
    "cae|odb": "an Abaqus database. Write its input file (.inp), with Job > Write Input",
    "cub|cub5|trelis|jou": "from Cubit. Export the mesh there for Exodus (.e)",
    r"(e|exo|g|gen|nem|par)\.\d+\.\d+": "one rank's part of an Exodus file. Join them with `epu`",
    "xda|xdr|cpa|cpr": "from libMesh. Write it for Exodus (.e), as with MOOSE's --mesh-only",
    "hdf": "a Salome study, or other HDF5 data. Export the mesh as MED, or name its .xdmf file",
    "h5|hdf5|bp": "only data. Name the .xdmf file that goes with it, or write one",
    "tess|tesr": "a tessellation. Mesh it first, with `neper -M`",
    "dream3d": "from DREAM.3D. Export it there for Abaqus (.inp), or as a VTK grid",
    "k|key|dyn": "from LS-DYNA. Export the mesh for Abaqus (.inp) or NASTRAN (.nas)",
    "neu": "from Gambit. Open it in Gmsh, and save it as .msh",
    "foam": "an OpenFOAM case. Convert it with `foamToVTK`",
    "frd": "a result of CalculiX. Name the input file (.inp)",
    "poly|smesh": "an outline. Mesh it first, with TetGen or Gmsh",
    "png|tif|tiff|jpg|jpeg|bmp|npy": "no mesh. Make a box, and give this file to load_field",
    "eop": "a checkpoint. Read one of the run's frames, or give this file to load_field",
}
# Other programs share these extensions with formats that we read.
_BY_OPENING = {
    ("mesh", rb"\s*MFEM"): "from MFEM. Write it with Mesh::PrintVTU, or name the file it came from",
    ("msh", rb"\s*\d+[ \t]+\d+[ \t]+\d+\s"): 'from FreeFEM. Save it as savemesh(Th, "a.mesh")',
    ("msh", rb"(?i)(\s*#.*\n)*\s*mesh\b.*dimension"): "from GiD. Export it for NASTRAN (.nas)",
    (".*", rb"version https://git-lfs"): "only a pointer of Git LFS. Fetch it with `git lfs pull`",
}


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
    # MOOSE numbers the meshes of a run that adapts, as in out.e-s002.
    suffix = re.sub(r"-s\d+$", "", path.suffix.lower())
    with path.open("rb") as file:
        opening = file.read(4096)
    _refuse_foreign(path.name, opening)
    if suffix not in (known := {*meshio.extension_to_filetypes, *_OURS}):
        listed = ", ".join(sorted(each for each in known if not each.endswith(".gz")))
        raise ValueError(f"its extension is not one of {listed}. {EXPORT}")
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
        return read_by_meshio(data, folder / f"{path.stem}.avs")
    if suffix == ".inp":
        return abaqus.read(data, folder)
    if suffix in (".bdf", ".nas", ".fem"):
        return nastran.read(data)
    if suffix == ".unv":
        return unv.read(data)
    if suffix == ".xml":
        return dolfin.read(data, folder / path.name)
    return read_by_meshio(data, folder / path.name)


def _refuse_foreign(name: str, opening: bytes) -> None:
    def has(suffixes: str) -> bool:
        return re.fullmatch(rf".*\.({suffixes})", name, re.IGNORECASE) is not None

    for suffixes, advice in _BY_SUFFIX.items():
        if has(suffixes):
            raise ValueError(f"it is {advice}")
    for (suffixes, start), advice in _BY_OPENING.items():
        if has(suffixes) and re.match(start, opening):
            raise ValueError(f"it is {advice}")
