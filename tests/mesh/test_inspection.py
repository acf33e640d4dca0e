"""A stepper refuses an unsound mesh wherever it came from, and accepts every sound one."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import CellType, GhostMode
from problems import DIMENSIONS, double_well, field

import fem_eop as eop
from fem_eop.mesh import _cpp
from fem_eop.mesh.checks.inspection import inspect_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:The ranks disagree")]
WORLD = MPI.COMM_WORLD
SQUARE = [(0, 0), (1, 0), (0, 1), (1, 1)]


def unit_box(cell, cells=4, **keywords):
    ones = np.ones(DIMENSIONS[cell])
    return eop.box(0 * ones, ones, cells * ones, cell_type=cell, **keywords)


def built(cell, points, cells, degree=1, comm=WORLD):
    """These cells, dealt out in turn, so that neighbours are on different ranks."""
    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    element = basix.ufl.element("Lagrange", cell, degree, shape=points.shape[1:])
    if comm.rank:
        points, cells = points[:0], cells[:0]
    dealer = _cpp.fixed_partitioner(np.arange(len(cells)) % comm.size) if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, cells, element, points, dealer, 4)


def verdict(mesh):
    try:
        inspect_mesh(mesh)
    except ValueError as error:
        return str(error)
    return "sound"


def stepper_on(mesh, **keywords):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    u.x.array[:] = 1
    return eop.Stepper(eop.GradientFlow(double_well(u), u, **keywords), 0.01)


def refined(mesh, how):
    for dim in range(1, mesh.topology.dim):
        mesh.topology.create_entities(dim)
    return dolfinx.mesh.refine(mesh)[0] if how == "refine" else dolfinx.mesh.uniform_refine(mesh)


@pytest.mark.parametrize("all_axes", [True, False])
@pytest.mark.parametrize(
    ("cell", "how"),
    [(cell, "refine") for cell in (CellType.interval, CellType.triangle, CellType.tetrahedron)]
    + [(cell, "uniform") for cell in DIMENSIONS if cell != CellType.interval],
)
def test_refining_must_come_before_gluing(cell, how, all_axes):
    periodic = [all_axes or axis == 0 for axis in range(DIMENSIONS[cell])]
    with pytest.raises(ValueError, match="before gluing"):
        stepper_on(refined(unit_box(cell, periodic=periodic), how))
    assert verdict(eop.make_periodic(refined(unit_box(cell), how), periodic)) == "sound"


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_fold_is_found_at_the_same_place_on_any_ranks(cell):
    verdicts = set()
    for comm in (WORLD, MPI.COMM_SELF):
        # On two ranks, the crease is where they meet.
        mesh = eop.box(
            *np.array([(0, 0, 0), (8, 1, 1), (8, 2, 2)])[:, : DIMENSIONS[cell]],
            cell_type=cell,
            comm=comm,
        )
        mesh.geometry.x[:, 0] = abs(mesh.geometry.x[:, 0] - 4)
        verdicts.add(verdict(mesh))
    (message,) = verdicts
    assert "overlaps a neighbour" in message


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "NaN"), (np.inf, "NaN"), (0.25, "is flat"), (0.1, "overlaps")]
)
def test_a_node_moved_after_the_flow_was_built(value, message):
    c = field(cells=4)
    flow, x = eop.GradientFlow(double_well(c), c), c.function_space.mesh.geometry.x
    x[x[:, 0] == 0.5, 0] = value
    with pytest.raises(ValueError, match=message):
        eop.Stepper(flow, 0.01)


def bent_triangle(middle):
    return [(0, 0), (1, 0), (0, 1), middle, (0, 0.5), (0.5, 0)]


CUBE = [(x, y, z) for z in (0, 1) for x, y in SQUARE]
FAN = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, -1, 1), (0, -1, -1), (1, 2, 0), (0, 1, 0)]
CASES = {
    "dart": ("tangled", "quadrilateral", [*SQUARE[:3], (0.45, 0.45)], [range(4)]),
    "bow tie": ("tangled", "quadrilateral", SQUARE, [(0, 1, 3, 2)]),
    "dart in space": ("tangled", "quadrilateral", [*CUBE[:3], (0.4, 0.4, 0)], [range(4)]),
    "warped": ("sound", "quadrilateral", [*CUBE[:3], (1, 1, 2)], [range(4)]),
    "dented cube": ("tangled", "hexahedron", [*CUBE[:7], (0.6, 0.6, 0.6)], [range(8)]),
    "bent in": ("tangled", "triangle", bent_triangle((0.2, 0.2)), [range(6)], 2),
    "bent less": ("sound", "triangle", bent_triangle((0.3, 0.3)), [range(6)], 2),
    "doubles back": ("tangled", "interval", [[0], [1], [0.2]], [range(3)], 2),
    "quarter point": ("sound", "interval", [[0], [1], [0.25]], [range(3)], 2),
    "on a line": ("flat", "triangle", 1e6 + np.outer([0, 1, 3], [0.1, 0.7]), [range(3)]),
    "either way round": ("sound", "triangle", SQUARE, [(0, 1, 2), (1, 2, 3)]),
    "branches": ("sound", "triangle", FAN[:5], [(0, 1, 2), (0, 1, 3), (0, 1, 4)]),
    "folded sheet": ("overlaps", "triangle", [*FAN[:3], FAN[5]], [(0, 1, 2), (0, 1, 3)]),
    "slit": ("sound", "triangle", [*FAN[:3], FAN[6]], [(0, 1, 2), (0, 1, 3)]),
    "folded curve": ("overlaps", "interval", [(0, 0), (2, 2), (1, 1)], [(0, 1), (1, 2)]),
    "crack": ("sound", "interval", [[0], [1], [1], [2]], [(0, 1), (2, 3)]),
}


@pytest.mark.parametrize("name", CASES)
def test_single_cells_and_pairs(name):
    expected, *arguments = CASES[name]
    message = verdict(built(*arguments))
    assert expected in message
    assert message == verdict(built(*arguments, comm=MPI.COMM_SELF))


@pytest.mark.parametrize("axes", [2, 3])
def test_a_cell_twice(axes):
    # By hand, since create_mesh itself crashes on so small a mesh.
    cells = np.array([(0, 1, 2), (1, 0, 2)], dtype=np.int32)[WORLD.rank :: WORLD.size]
    ghosts = np.arange(3 if WORLD.rank and len(cells) else 0)
    nodes = IndexMap(WORLD, 0 if WORLD.rank else 3, ghosts, np.zeros(len(ghosts), np.int32), 7)
    x = np.eye(3, axes)[: nodes.size_local + len(ghosts)]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(axes,))
    cell_map, numbers = IndexMap(WORLD, len(cells)), np.arange(len(cells))
    topology = _cpp.create_topology(CellType.triangle, nodes, cell_map, cells, numbers)
    geometry = dolfinx.mesh.create_geometry(
        nodes, cells.copy(), fem.coordinate_element(element.basix_element), x, np.arange(len(x))
    )
    assert "has a cell twice" in verdict(_cpp.join(WORLD, topology, geometry, element))


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_boxes_are_sound_however_thin_mirrored_or_distant(cell):
    for scale, shift in [(1, 0), (1e-9, 0), (1e12, 0), ((1, 1e-8, 1e-8), 0), (-1, 0), (1, 1e9)]:
        mesh = unit_box(cell, 3, periodic=True)
        mesh.geometry.x[:] = mesh.geometry.x * scale + shift
        assert verdict(mesh) == "sound"


@pytest.mark.parametrize("cell", [CellType.tetrahedron, CellType.hexahedron])
@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
def test_submeshes_are_sound(cell, ghosts):
    mesh = dolfinx.mesh.create_unit_cube(WORLD, 4, 3, 3, cell, ghost_mode=ghosts)
    assert verdict(mesh) == "sound"
    for dim in (1, 2, 3):
        mesh.topology.create_entities(dim)
        part = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.3)
        assert verdict(dolfinx.mesh.create_submesh(mesh, dim, part)[0]) == "sound"


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "meshes").glob("*.msh")), ids=lambda p: p.name
)
def test_the_manuals_meshes_are_sound(path):
    assert verdict(eop.read_mesh(path).mesh) == "sound"


def test_a_straight_corner_needs_points_inside_the_cell():
    mesh = built("quadrilateral", [*SQUARE[:3], (0.5, 0.5)], [range(4)])
    with pytest.raises(ValueError, match=r"180°.*quadrature_degree"):
        stepper_on(mesh)
    assert stepper_on(mesh, quadrature_degree=5).step().mass == pytest.approx(0.5)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")
def test_ranks_that_move_their_nodes_apart():
    mesh = unit_box(CellType.triangle)
    mesh.geometry.x[:, 0] += 0.01 * WORLD.rank
    with pytest.warns(UserWarning, match="ranks disagree by up to 0.01"):
        inspect_mesh(mesh)
