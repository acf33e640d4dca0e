import errno
import json
import os
import struct
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, create_submesh, create_unit_square, locate_entities

from fem_eop import _sizes
from fem_eop._parallel import on_root
from fem_eop.io import load_field
from fem_eop.io.checkpoint.checkpoint import Checkpoint, read_checkpoint, write_checkpoint

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


def wave(x):
    return np.sin(2 * np.pi * (x[0] + 0.1)) + np.cos(2 * np.pi * (x[1] - 2 * x[2] + 0.2))


def midpoints(mesh):
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return compute_midpoints(mesh, mesh.topology.dim, cells).reshape(-1, 3)


def save(path, u, **meta):
    space = u.function_space
    state = Checkpoint(meta, {"phi/0/0": u.x.array}, {"q": midpoints(space.mesh)}, [u.name])
    write_checkpoint(path, space, state)


def assert_holds(path, u):
    state = read_checkpoint(path, u.function_space)
    np.testing.assert_allclose(state.nodal["phi/0/0"], u.x.array, atol=1e-13)
    np.testing.assert_allclose(state.cellwise["q"], midpoints(u.function_space.mesh), atol=1e-14)


def test_values_and_meta_return_exactly(shared_path, cube, field):
    u, path = field(cube(), 2, wave), str(shared_path / "new folder" / "état")
    numbers = [0.1 + 0.2, 5e-324, -0.0, float("nan"), float("-inf"), 2**70]
    save(path, u, numbers=numbers, text="é", step=np.int64(3))
    state = read_checkpoint(path, u.function_space)
    assert repr(state.meta) == repr({"numbers": numbers, "text": "é", "step": 3})
    assert np.array_equal(state.nodal["phi/0/0"], u.x.array)


@pytest.mark.parametrize("degree", [1, 4])
def test_one_rank_and_all_ranks_read_each_other(
    shared_path, cube, field, cell, degree, monkeypatch
):
    monkeypatch.setattr(_sizes, "CHUNK_BYTES", 200)
    shared, alone = (
        field(cube(cell, periodic=True, comm=comm), degree, wave) for comm in (WORLD, MPI.COMM_SELF)
    )
    save(shared_path / "all", shared)
    assert_holds(shared_path / "all", alone)
    on_root(WORLD, lambda: save(shared_path / "one", alone))
    assert_holds(shared_path / "one", shared)


@pytest.mark.parametrize("n", [1, 4], ids=["empty rank", "ghost cells"])
def test_curved_surface(shared_path, patch, field, n):
    def saddle(s, t):
        return s, t, s * s - t * t

    shared = field(patch(saddle, n), 3, wave)
    save(shared_path / "c", shared)
    assert_holds(shared_path / "c", shared)
    assert_holds(shared_path / "c", field(patch(saddle, n, comm=MPI.COMM_SELF), 3, wave))


def test_a_spectral_degree_is_read_back(shared_path, cube, field):
    u = field(cube("interval"), 16, wave)
    save(shared_path / "c", u)
    assert_holds(shared_path / "c", u)


def test_submesh(shared_path, field):
    mesh = create_unit_square(WORLD, 4, 4)
    u = field(create_submesh(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 0.6))[0], 2, wave)
    save(shared_path / "c", u)
    assert_holds(shared_path / "c", u)


def test_a_file_of_format_1_stays_readable(cube, field):
    """The file was written on three ranks."""
    u = field(cube("triangle", periodic=True), 3)
    path = Path(__file__).with_name("format_1.eop")
    load_field(path, u)
    np.testing.assert_allclose(u.x.array, field(u.function_space.mesh, 3, wave).x.array, atol=1e-12)
    assert read_checkpoint(path, u.function_space).meta == {"t": 0.25}


@pytest.mark.parametrize(
    ("changes", "degree", "variant", "reason"),
    [
        ({"n": 4}, 3, "gll_warped", "another mesh: it has 9 quadrilateral"),
        ({"cell": "triangle"}, 3, "gll_warped", "another mesh.*18 triangle"),
        ({"side": 1.00001e-9}, 3, "gll_warped", "nodes lie elsewhere"),
        ({"periodic": False}, 3, "gll_warped", "periodicity"),
        ({"periodic": (False, True)}, 3, "gll_warped", "periodicity"),
        ({}, 2, "gll_warped", "another degree"),
        ({}, 3, "equispaced", "variant"),
    ],
)
def test_another_problem_is_refused(shared_path, cube, field, changes, degree, variant, reason):
    options = {"side": 1e-9, "periodic": (True, False)}
    save(shared_path / "c", field(cube(**options), 3))
    other = field(cube(**options | changes), degree, variant=variant)
    with pytest.raises(ValueError, match=reason):
        read_checkpoint(shared_path / "c", other.function_space)


def test_damage_is_always_refused(shared_path, cube, field):
    u, path = field(cube(), 2, wave), shared_path / "c"
    save(path, u, t=1.0)
    good, random = on_root(WORLD, path.read_bytes), np.random.default_rng(5)
    variants = [good + b"\0", good.replace(b"\r\n", b"\n")]
    for place in [*range(40), *random.integers(len(good), size=100)]:
        flipped = bytes([good[place] ^ 1 << random.integers(8)])
        variants += [good[:place], good[:place] + flipped + good[place + 1 :]]
    for content in variants:
        on_root(WORLD, lambda content=content: path.write_bytes(content))
        with pytest.raises(ValueError, match=r"damaged|later version"):
            read_checkpoint(path, u.function_space)


@pytest.mark.parametrize(
    ("version", "edit", "reason"),
    [
        (2, lambda header: None, "format 2.*Upgrade"),
        (1, lambda header: header["arrays"][0].update(chunks=[[2**50, 0]]), "truncated"),
        (1, lambda header: header["arrays"][0].update(type="O"), "malformed"),
        (1, lambda header: header["element"].update(degree=10**4), "does not fit"),
        (1, lambda header: header.update(dofs=2**50), "does not fit"),
        (1, lambda header: header.pop("geometry"), "does not fit"),
    ],
)
def test_a_header_is_not_trusted_for_its_checksum(shared_path, cube, field, version, edit, reason):
    def rewrite():
        content = path.read_bytes()  # Laid out as docs/formats.md says.
        end = 36 + struct.unpack_from("<Q", content, 24)[0]
        edit(header := json.loads(content[36:end]))
        text = json.dumps(header).encode()
        numbers = struct.pack("<IQI", version, len(text), zlib.crc32(text))
        path.write_bytes(content[:20] + numbers + text + content[end:])

    u, path = field(cube(), 1), shared_path / "c"
    save(path, u)
    on_root(WORLD, rewrite)
    with pytest.raises(ValueError, match=reason):
        read_checkpoint(path, u.function_space)


def test_a_full_disk_on_one_rank_leaves_the_old_file(shared_path, cube, field, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    u, path = field(cube(), 1, wave), shared_path / "c"
    save(path, u, t=1)
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(OSError, match=r"Cannot write .*c: No space"):
        save(path, u, t=2)
    assert read_checkpoint(path, u.function_space).meta == {"t": 1}
    assert list(shared_path.iterdir()) == [path]


def test_other_files_are_neither_read_nor_replaced(shared_path, cube, field):
    u, path = field(cube(), 1), shared_path / "thesis.tex"
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        read_checkpoint(path, u.function_space)
    on_root(WORLD, lambda: path.write_text("precious"))
    for target, remedy in ((path, "another name"), (shared_path, "Name a file")):
        with pytest.raises(FileExistsError, match=f"not a fem-eop checkpoint.*{remedy}"):
            save(target, u)
    with pytest.raises(ValueError, match="not a fem-eop checkpoint"):
        read_checkpoint(path, u.function_space)
    assert path.read_text() == "precious"


def test_bad_entries_raise_on_all_ranks(shared_path, cube):
    space = fem.functionspace(cube(), ("Lagrange", 1))
    with pytest.raises(ValueError, match="shape"):
        write_checkpoint(shared_path / "c", space, Checkpoint(nodal={"a": np.zeros(1)}))
    with pytest.raises(TypeError, match="JSON"):
        write_checkpoint(shared_path / "c", space, Checkpoint({"a": object()}))
