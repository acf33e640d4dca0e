"""Small files in the formats for which no writer is at hand."""

import h5py
import numpy as np
from scipy.io import netcdf_file


def exodus(path, points, blocks, sides=(), nodes=(), title="", kind="classic"):
    """Blocks are (ID, name, type, rows), side sets (ID, name, pairs), and node sets likewise.

    All count from 1, as in the file.
    """
    arrays = {"coord": np.transpose(points).astype(float)}
    if kind != "old":
        arrays = {f"coord{axis}": x for axis, x in zip("xyz", arrays["coord"], strict=False)}
    types = {f"connect{k}": block[2] for k, block in enumerate(blocks, 1)}
    arrays |= {name: np.int32(block[3]) for name, block in zip(types, blocks, strict=True)}
    for k, (*_, pairs) in enumerate(sides, 1):
        arrays[f"elem_ss{k}"], arrays[f"side_ss{k}"] = np.int32(pairs).reshape(-1, 2).T
    arrays |= {f"node_ns{k}": np.int32(each[2]) for k, each in enumerate(nodes, 1)}
    for prefix, listed in (("eb", blocks), ("ss", sides), ("ns", nodes)):
        arrays[f"{prefix}_prop1"] = np.int32([each[0] for each in listed])
        names = np.array([each[1].encode() + b"\0rubbish" for each in listed], "S33")
        arrays[f"{prefix}_names"] = names.view("S1").reshape(-1, 33)
    arrays = {name: values for name, values in arrays.items() if values.size}
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
            for name in set(types) & set(arrays):
                file[name].attrs["elem_type"] = np.bytes_(types[name])
        return path
    with netcdf_file(path, "w", version=1 if kind == "old" else 2) as file:
        file.title = title or "a test"
        for name, values in arrays.items():
            for size in set(map(str, values.shape)) - set(file.dimensions):
                file.createDimension(size, int(size))
            variable = file.createVariable(name, values.dtype, tuple(map(str, values.shape)))
            variable[:] = values
            if name in types:
                variable.elem_type = types[name]
    return path


def gmsh_22(points, elements, names="", rest=""):
    """Elements are (type, group, nodes), with nodes from 1."""
    nodes = [f"{k} {' '.join(map(repr, x))}" for k, x in enumerate(np.float64(points).tolist(), 1)]
    rows = [
        f"{k} {kind} 3 {tag} {tag} 0 {' '.join(map(str, x))}"
        for k, (kind, tag, x) in enumerate(elements, 1)
    ]
    sections = {"Nodes": nodes, "Elements": rows, "PhysicalNames": names.splitlines()}
    text = "".join(
        f"${k}\n{len(x)}\n" + "".join(f"{y}\n" for y in x) + f"$End{k}\n"
        for k, x in sections.items()
    )
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + text + rest
