"""Formats that we know and do not read, each with a way to one that we do."""

import re

EXPORT = "Export it for Gmsh, Exodus, Abaqus or VTK"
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


def refuse(name: str, opening: bytes) -> None:
    """Raise if the file's name or its first bytes show one of them."""

    def has(suffixes: str) -> bool:
        return re.fullmatch(rf".*\.({suffixes})", name, re.IGNORECASE) is not None

    found = [text for suffixes, text in _BY_SUFFIX.items() if has(suffixes)]
    found += [
        text for (x, start), text in _BY_OPENING.items() if has(x) and re.match(start, opening)
    ]
    if found:
        raise ValueError(f"it is {found[0]}")
