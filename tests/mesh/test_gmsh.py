"""Files that Gmsh itself writes."""

import meshio
import numpy as np
import pytest
from dolfinx.io import VTKFile, XDMFFile
from mesh import measures

from fem_eop.mesh import make_periodic, read_mesh

try:
    import gmsh
except (ImportError, OSError) as error:
    pytest.skip(f"Gmsh needs OpenGL's libraries: {error}", allow_module_level=True)

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The mesh is too coarse", "ignore:The groups .* with Mesh.SaveAll"
)

# A quarter of an annulus, with radii 1 and 2.
SECTOR = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {5, 4}; Circle(4) = {2, 1, 5};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Mesh.MeshSizeMax = 0.3;
"""
AREA = 3 * np.pi / 4
ROTATION = "Periodic Curve {3} = {1} Rotate {{0, 0, 1}, {0, 0, 0}, Pi / 2};"
# In format 2.2, Gmsh saves the periodicity only of curves that it saves.
GROUPS = 'Physical Surface("ring") = {1}; Physical Curve("rim") = {2}; Physical Curve(9) = {1, 3};'
STRUCTURED = "Transfinite Curve {1, 3} = 3; Transfinite Curve {2, 4} = 7; Transfinite Surface {1};"
QUADRILATERALS = STRUCTURED + "Recombine Surface {1};"
MIXED = "Recombine Surface {1}; Mesh.RecombinationAlgorithm = 0;"
TETRAHEDRA = "Extrude {0, 0, 1} {Surface{1};}"
HEXAHEDRA = QUADRILATERALS + "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}"


@pytest.fixture
def meshed(tmp_path):
    def generate(source, suffix=".msh", **options):
        (tmp_path / "model.geo").write_text(source + "\n")
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(tmp_path / "model.geo"))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(3)
            gmsh.write(str(tmp_path / f"model{suffix}"))
        finally:
            gmsh.finalize()
        return tmp_path / f"model{suffix}"

    return generate


def quarter_turn_waves(x):
    return np.sin(4 * np.arctan2(x[1], x[0]) + 1) * np.hypot(x[0], x[1])


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ("", {}),
        (GROUPS, {}),
        (GROUPS, dict(SaveAll=1)),
        (GROUPS, dict(ScalingFactor=1e-9)),
        (GROUPS, dict(FirstNodeTag=1000)),
    ],
)
def test_a_sector_that_is_periodic_by_rotation(meshed, groups, options, version, binary):
    settings = dict(ElementOrder=2, MshFileVersion=version, Binary=binary)
    data = read_mesh(meshed(SECTOR + ROTATION + groups, **settings, **options))
    unit = options.get("ScalingFactor", 1)
    assert measures.volume(data.mesh) / unit**2 == pytest.approx(AREA, rel=1e-4)
    assert measures.euler_characteristic(data.mesh) == 0
    assert measures.gluing_error(data.mesh, quarter_turn_waves) < 1e-8 * unit
    # Format 2.2 has no groups when all elements are saved.
    if groups and (version, "SaveAll" in options) != (2.2, True):
        radii = np.linalg.norm(measures.group_midpoints(data, "rim"), axis=1)
        assert len(radii) > 10 and np.allclose(radii / unit, 2, rtol=0.01)


@pytest.mark.parametrize(
    ("cells", "order", "serendipity", "suffix"),
    [
        *[("", order, 0, ".msh") for order in (3, 4, 5)],
        *[(cells, 3, 0, ".msh") for cells in (QUADRILATERALS, MIXED, TETRAHEDRA)],
        *[
            (cells, 2, serendipity, ".msh")
            for cells in (QUADRILATERALS, MIXED, HEXAHEDRA)
            for serendipity in (0, 1)
        ],
        *[(cells, 2, 1, ".inp") for cells in (MIXED, TETRAHEDRA, HEXAHEDRA)],
        (TETRAHEDRA, 2, 0, ".msh"),
        (TETRAHEDRA, 2, 0, ".vtk"),
        (HEXAHEDRA, 2, 0, ".vtk"),
    ],
)
def test_curved_cells_stay_curved(meshed, cells, order, serendipity, suffix):
    path = meshed(SECTOR + cells, suffix, ElementOrder=order, SecondOrderIncomplete=serendipity)
    mesh = read_mesh(path).mesh
    assert measures.volume(mesh) == pytest.approx(AREA, rel=2e-5)
    assert measures.euler_characteristic(mesh) == 1


@pytest.mark.parametrize("cells", [TETRAHEDRA, HEXAHEDRA], ids=["tetrahedra", "hexahedra"])
def test_curved_cells_as_dolfinx_and_meshio_pass_them_on(meshed, tmp_path, cells):
    path = meshed(SECTOR + cells, ElementOrder=2)
    mesh, mixed = read_mesh(path).mesh, meshio.read(path)
    meshio.write(tmp_path / "mixed.xdmf", meshio.Mesh(mixed.points, mixed.cells))
    for writer, name in [(XDMFFile, "a.xdmf"), (VTKFile, "a.pvd")]:
        with writer(mesh.comm, tmp_path / name, "w") as file:
            file.write_mesh(mesh)
    for name in ("mixed.xdmf", "a.xdmf", "a_p0_000000.vtu"):
        assert measures.volume(read_mesh(tmp_path / name).mesh) == pytest.approx(AREA, rel=2e-5)


def test_refinement_keeps_cells_curved(meshed):
    data = read_mesh(meshed(SECTOR + HEXAHEDRA, ElementOrder=2))
    with pytest.warns(UserWarning, match="24 cells were refined into 192"):
        glued = make_periodic(data, (False, False, True))
    assert measures.volume(glued.mesh) == pytest.approx(measures.volume(data.mesh), rel=1e-12)


@pytest.mark.parametrize("size", [0.3, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_periodic_cube(meshed, version, size):
    source = f"""
    SetFactory("OpenCASCADE"); Box(1) = {{0, 0, 0, 1, 1, 1}}; MeshSize {{:}} = {size};
    Periodic Surface {{2}} = {{1}} Translate {{1, 0, 0}};
    Periodic Surface {{4}} = {{3}} Translate {{0, 1, 0}};
    Periodic Surface {{6}} = {{5}} Translate {{0, 0, 1}};
    """
    mesh = read_mesh(meshed(source, MshFileVersion=version, ElementOrder=3)).mesh
    assert measures.euler_characteristic(mesh) == len(measures.boundary_midpoints(mesh)) == 0
    assert measures.gluing_error(mesh, measures.waves) < 1e-8


def test_sides_that_meet_at_the_axis(meshed):
    wedge = """
    Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
    Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {1, 3};
    Curve Loop(1) = {1, 2, -3}; Plane Surface(1) = {1};
    """
    with pytest.raises(ValueError, match="at least 3 cells meet"):
        read_mesh(meshed(wedge + ROTATION))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_holes_that_are_only_meshed_alike_stay_open(meshed, version):
    source = """
    SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.2;
    Rectangle(1) = {0, 0, 0, 2, 1}; Circle(5) = {0.5, 0.5, 0, 0.2}; Circle(6) = {1.5, 0.5, 0, 0.2};
    Curve Loop(2) = {5}; Curve Loop(3) = {6}; Delete {Surface{1};}
    Curve Loop(4) = {1:4}; Plane Surface(2) = {4, 2, 3};
    Periodic Curve {6} = {5} Translate {1, 0, 0}; Periodic Curve {2} = {4} Translate {2, 0, 0};
    """
    with pytest.warns(UserWarning, match="face the same way"):
        mesh = read_mesh(meshed(source, MshFileVersion=version)).mesh
    x = measures.boundary_midpoints(mesh)
    at_holes = np.abs(x[:, 1] - 0.5) < 0.45
    assert at_holes.any() and (np.abs(x[at_holes, 0] % 1 - 0.5) < 0.21).all()


def test_parametric_nodes(meshed):
    mesh = read_mesh(meshed(SECTOR, SaveParametric=1)).mesh
    assert measures.volume(mesh) == pytest.approx(AREA, rel=0.01)


def test_a_forgotten_physical_surface_is_reported(meshed):
    with pytest.warns(UserWarning, match="only 1D elements.*physical group"):
        read_mesh(meshed(SECTOR + "Physical Curve(1) = {1:4};"))


def test_prisms_are_refused(meshed):
    with pytest.raises(ValueError, match="cells of type wedge"):
        read_mesh(meshed(SECTOR + "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}"))


SOLID_GROUPS = 'Physical Volume("ring") = {1}; Physical Surface("floor", 7) = {1};'
INCOMPLETE = {"SecondOrderIncomplete": 1}


@pytest.mark.parametrize(
    ("suffix", "source", "options"),
    [
        *(
            (suffix, source, INCOMPLETE)
            for suffix in (".med", ".unv")
            for source in (MIXED, TETRAHEDRA, HEXAHEDRA)
        ),
        *((suffix, HEXAHEDRA, {}) for suffix in (".med", ".unv", ".bdf", ".inp")),
        (".vtk", HEXAHEDRA, {}),
        *(
            (".bdf", source, INCOMPLETE | {"BdfFieldFormat": k})
            for k, source in enumerate((MIXED, TETRAHEDRA, HEXAHEDRA))
        ),
    ],
)
def test_other_formats_hold_the_same_curved_cells_and_groups(meshed, suffix, source, options):
    is_solid = "Extrude" in source
    source = SECTOR + source + (SOLID_GROUPS if is_solid else GROUPS)
    options = options | {"ElementOrder": 2, "SaveGroupsOfElements": 1, "SaveElementTagType": 2}
    found, expected = (read_mesh(meshed(source, each, **options)) for each in (suffix, ".msh"))
    assert measures.volume(found.mesh) == pytest.approx(measures.volume(expected.mesh), rel=1e-5)
    for name, (dim, tag) in expected.physical_groups.items():
        tags = found[1 + found.mesh.topology.dim - dim]
        tag = found.physical_groups[name].tag if suffix in (".med", ".unv", ".inp") else tag
        places = measures.midpoints(found.mesh, dim, tags.find(tag))
        assert places.sum(axis=0) == pytest.approx(
            measures.group_midpoints(expected, name).sum(axis=0), rel=1e-5
        )
        assert tag > 0


def test_groups_that_save_all_has_emptied_are_named_with_the_remedy(meshed):
    with pytest.warns(UserWarning, match=r"\['rim', 'ring'\] are empty.*SaveAll.*4\.1"):
        read_mesh(meshed(SECTOR + GROUPS, MshFileVersion=2.2, SaveAll=1))
