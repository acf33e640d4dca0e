"""One reader for each family of mesh files. Their errors complete "Cannot read <file>: ..."."""

from pathlib import Path

from fem_eop.mesh.formats.contents import Contents

_GEOMETRY_SUFFIXES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")


def read_contents(path: Path) -> Contents:
    # Slow to import, and most runs read no file.
    import meshio

    from fem_eop.mesh.formats import abaqus, gmsh, through_meshio, xdmf

    if path.is_dir():
        raise IsADirectoryError("it is a folder. Name the mesh file in it")
    if not path.is_file():
        raise FileNotFoundError(f"there is no such file (the working folder is {Path.cwd()})")
    suffix = path.suffix.lower()
    if suffix in _GEOMETRY_SUFFIXES:
        raise ValueError("it is a geometry. Mesh it first, with `gmsh -2` or `gmsh -3`")
    known = (*meshio.extension_to_filetypes, ".msh2", ".msh4")
    if not path.name.lower().endswith(known):
        raise ValueError(f"its extension is not one of {', '.join(sorted(known))}")
    data = path.read_bytes()
    if not data:
        raise ValueError("it is empty")
    # ANSYS uses the extension .msh too, for lists in parentheses.
    if suffix.startswith(".msh") and not data[:100].lstrip().startswith(b"("):
        return gmsh.read(data)
    if suffix in (".xdmf", ".xmf"):
        return xdmf.read(data, path.parent)
    if suffix == ".inp":
        return abaqus.read(data, path.parent)
    return through_meshio.read(data, path.absolute())
