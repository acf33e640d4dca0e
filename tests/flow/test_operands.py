"""Geometric quantities, other precisions and other versions' conditions work, or are named."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import dofs_at, double_well, field, integral, largest, owned, unwarned
from ufl import ds, dx

import fem_eop as eop

pytestmark = [pytest.mark.parallel, unwarned]

OF_STRAIGHT_CELLS = ["CellDiameter", "MinCellEdgeLength", "MaxCellEdgeLength"]
OF_SIMPLICES = ["CellVolume", "Circumradius", "FacetArea"]
OF_SOLIDS = ["MinFacetEdgeLength", "MaxFacetEdgeLength"]
KNOWN = {
    CellType.interval: OF_STRAIGHT_CELLS + OF_SIMPLICES,
    CellType.triangle: OF_STRAIGHT_CELLS + OF_SIMPLICES,
    CellType.quadrilateral: OF_STRAIGHT_CELLS,
    CellType.tetrahedron: OF_STRAIGHT_CELLS + OF_SIMPLICES + OF_SOLIDS,
    CellType.hexahedron: OF_STRAIGHT_CELLS + OF_SOLIDS,
}


def quantity(c, name):
    return getattr(ufl.classes, name)(c.function_space.mesh)


def start(c, term=0, **keywords):
    return eop.Stepper(eop.GradientFlow(double_well(c) + term, c, **keywords), 1e-3)


@pytest.mark.parametrize("cell", KNOWN)
@pytest.mark.sampled(2)
@pytest.mark.long
def test_sizes_are_those_of_dolfinx_or_refused(cell):
    c = field(cell, 3, 1)
    x = c.function_space.mesh.geometry.x
    x[:] = (x + x**2) * (1, 2, 3)
    size = sum(k * quantity(c, name) for k, name in enumerate(KNOWN[cell], 1))
    energy = size * c**2 * ds(degree=2) + quantity(c, "CellDiameter") * c**2 * dx(degree=2)
    expected = integral(energy)
    found = eop.Stepper(eop.GradientFlow(energy, c), 1e-9).run(1e-9)[0].energy
    assert found == pytest.approx(expected, rel=1e-12)
    for name in sorted({"CellNormal", *KNOWN[CellType.tetrahedron]} - set(KNOWN[cell])):
        with pytest.raises(
            ValueError, match=f"{name}, which DOLFINx cannot compute on {cell.name}"
        ):
            start(c, quantity(c, name) ** 2 * c * ds)


def constant(c, value):
    return fem.Constant(c.function_space.mesh, value)


ROLES = {
    "energy": lambda c, datum: start(c, datum * c * dx),
    "mobility": lambda c, datum: start(c, mobility=datum),
    "velocity": lambda c, datum: start(c, velocity=ufl.as_vector([datum, 0]), conserved=True),
    "source": lambda c, datum: start(c, source=datum),
    "auxiliary": lambda c, datum: start(c, auxiliaries=[(datum, c**2)]),
}


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("datum", "kind", "message"),
    [
        (lambda c: quantity(c, "FacetArea"), ValueError, "FacetArea inside the cells"),
        (lambda c: quantity(c, "FacetNormal")[0], ValueError, "FacetNormal inside the cells"),
        (lambda c: fem.Function(c.function_space, dtype=complex), ValueError, "holds complex128"),
        (lambda c: constant(c, 1j), ValueError, "complex Constant"),
        (lambda c: ufl.Constant(c.function_space.mesh), TypeError, "bare ufl.Constant"),
        (lambda c: ufl.Coefficient(c.function_space), TypeError, "bare ufl.Coefficient"),
        (lambda c: ufl.cell_avg(fem.Function(c.function_space)), ValueError, "CellAvg"),
    ],
)
def test_the_operand_is_named(role, datum, kind, message):
    c = field(CellType.triangle, 3, 1)
    with pytest.raises(kind, match=message):
        ROLES[role](c, datum(c))


@pytest.mark.parametrize("role", ["energy", "mobility", "velocity"])
def test_a_float32_constant_is_followed(role):
    results = []
    for number in (np.float32, np.float64):
        c = field(CellType.triangle, 3, 1)
        k = constant(c, number(0.5))
        stepper = ROLES[role](c, ufl.exp(k * quantity(c, "SpatialCoordinate")[0]))
        k.value = 2
        stepper.step()
        results.append(owned(c))
    assert largest(results[0] - results[1]) < 1e-14


def test_other_types_where_dolfinx_reads_them():
    c = field()
    with pytest.raises(ValueError, match=r"float32 Constant.*np.float64"):
        start(c, source=constant(c, np.float32(1)))
    with pytest.raises(ValueError, match="complex or float32 value"):
        start(c, bcs=[fem.dirichletbc(np.complex128(1), dofs_at(c, 0), c.function_space)])


class LaterCondition(fem.DirichletBC):
    """As after DOLFINx 0.11, where a condition knows its Python space."""

    def __init__(self, value, c):
        super().__init__(fem.dirichletbc(value, dofs_at(c, 0), c.function_space)._cpp_object)
        self._space = c.function_space

    @property
    def function_space(self):
        return self._space


def test_a_condition_that_gives_its_python_space():
    c = field()
    start(c, bcs=[LaterCondition(0.25, c)]).step()
    assert largest(c.x.array[dofs_at(c, 0)]) == pytest.approx(0.25)
    other_degree = fem.Function(fem.functionspace(c.function_space.mesh, ("Lagrange", 1)))
    for other in (other_degree, field()):
        with pytest.raises(ValueError, match="another space"):
            start(c, bcs=[LaterCondition(0.25, other)])
