"""A velocity that enters the domain where no condition says what it brings."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import dofs_at, ends, field, largest, owned, sibling, slope
from ufl import dx

import fem_eop as eop

pytestmark = [pytest.mark.filterwarnings("error:.*bcs")]


def bump(x, centre=0.4):
    return 0.3 + np.exp(-(((x[0] - centre) / 0.1) ** 2))


def carried(c, velocity, diffusivity=1e-8, **keywords):
    energy = diffusivity * (c**2 + slope(c)) / 2 * dx
    return eop.GradientFlow(energy, c, velocity=ufl.as_vector(velocity), **keywords)


@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.parametrize("degree", [2, 5])
@pytest.mark.sampled(2)
@pytest.mark.long
def test_what_stands_at_the_inlet_comes_in(conserved, scheme, degree):
    c = field(cells=120 // degree, degree=degree, values=bump)
    flow = carried(c, [1.0], conserved=conserved, mobility=1e-3)
    stepper = eop.Stepper(flow, 1e-3, scheme=scheme, tolerance=1e-5)
    stepper.run(0.2)
    assert largest(owned(c) - owned(sibling(c, lambda x: bump(x, 0.6)))) < 5e-3
    stepper.run(4)
    assert largest(owned(c) - 0.3) < 5e-3


@pytest.mark.parallel
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("direction", ["along", "oblique", "turning"])
@pytest.mark.parametrize("shape", ["turned", "sheared"])
@pytest.mark.sampled(2)
@pytest.mark.long
def test_noise_does_not_grow_and_skew_cells_ask_for_a_value(conserved, direction, shape, recwarn):
    c = field(CellType.quadrilateral, 5, 3, values=lambda x: 0 * x[0])
    mesh = c.function_space.mesh
    nodes = mesh.geometry.x[:, :2]
    nodes[:] = nodes @ ([[0.8, 0.6], [-0.6, 0.8]] if shape == "turned" else [[1, 0], [0.5, 1]])
    eop.add_noise(c, 1, seed=3)
    x = ufl.SpatialCoordinate(mesh)
    velocity = {"along": [1.0, 0.0], "oblique": [1.0, 0.6], "turning": [0.5 - x[1], x[0] - 0.5]}[
        direction
    ]
    flow = carried(c, velocity, conserved=conserved)
    eop.Stepper(flow, 0.2).run(20)
    assert largest(owned(c)) < 10
    assert any("bcs" in str(warning.message) for warning in recwarn) == (shape == "sheared")


@pytest.mark.parallel
def test_the_inlet_follows_a_reaction_that_is_alike_everywhere():
    c = field(values=lambda x: 1 + 0 * x[0])
    eop.Stepper(carried(c, [3.0], source=-c), 1e-3, tolerance=1e-7).run(1)
    assert largest(owned(c) - np.exp(-1)) < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("conserved", [False, True])
def test_simplices_ask_for_a_value_only_where_they_need_one(conserved):
    def run(diffusivity=1e-8, velocity=(1.0, 0.0), periodic=False, **keywords):
        c = field(CellType.triangle, 6, 2, values=lambda x: 1 + 0 * x[0], periodic=periodic)
        keywords = {name: make(c) for name, make in keywords.items()}
        flow = carried(c, velocity, diffusivity, conserved=conserved, **keywords)
        eop.Stepper(flow, 0.01).run(0.03)

    with pytest.warns(UserWarning, match="flows in.*bcs"):
        run()
    run(diffusivity=0.1)
    run(periodic=(True, False))
    run(bcs=lambda c: [fem.dirichletbc(1.0, dofs_at(c, 0), c.function_space)])


def test_a_flux_condition_at_the_inlet_is_left_as_it_is():
    """Danckwerts's condition, for the steady state of φ' = Dφ″ − φ."""
    c = field(cells=8, degree=4, values=lambda x: 0 * x[0])
    source = (1 - c) * ends(c.function_space.mesh)(1)
    flow = eop.GradientFlow((c**2 + 0.1 * slope(c)) / 2 * dx, c, velocity=1.0, source=source)
    eop.Stepper(flow, 1e-3, tolerance=1e-7).run(8)
    rates = np.roots([0.1, -1, -1])
    weights = np.linalg.solve([1 - 0.1 * rates, rates * np.exp(rates)], [1, 0])
    exact = sibling(c, lambda x: weights @ np.exp(np.outer(rates, x[0])))
    assert largest(owned(c) - owned(exact)) < 1e-5
