"""A coefficient on a quadrature element is read at its own points, or refused by name."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, compute_midpoints, meshtags
from problems import EXACT, double_well, field, integral, largest, owned, slope, unwarned, wavy
from ufl import dx, grad, inner

import fem_eop as eop

pytestmark = [pytest.mark.parallel, unwarned]


def triangles(degree=2, **keywords):
    return field(CellType.triangle, 4, degree, **keywords)


def position(c):
    return ufl.SpatialCoordinate(c.function_space.mesh)


def sampled(c, expression, name="w", **rule):
    """`expression` on a quadrature element."""
    mesh = c.function_space.mesh
    element = basix.ufl.quadrature_element(mesh.basix_cell(), expression.ufl_shape, **rule)
    w = fem.Function(fem.functionspace(mesh, element), name=name)
    values = fem.Expression(expression, element.custom_quadrature()[0])
    dofmap = w.function_space.dofmap
    table = values.eval(mesh, np.arange(len(dofmap.list), dtype=np.int32))
    w.x.array.reshape(-1, dofmap.bs)[dofmap.list.ravel()] = table.reshape(-1, dofmap.bs)
    return w


def ramp(c, **rule):
    return sampled(c, 1 + position(c)[0], **rule)


def first_energy(energy, c, **keywords):
    return eop.Stepper(eop.GradientFlow(energy, c, **keywords), 1e-9).run(1e-9)[0].energy


def after_steps(c, energy, options=EXACT, **keywords):
    c.interpolate(wavy)
    eop.Stepper(eop.GradientFlow(energy, c, **keywords), 0.01, petsc_options=options).run(0.03)
    return owned(c)


MIDPOINTS = {"points": np.array([[0.5, 0], [0.5, 0.5], [0, 0.5]]), "weights": np.full(3, 1 / 6)}


@pytest.mark.parametrize(
    ("cell", "rule"),
    [
        (CellType.triangle, {"degree": 4}),
        (CellType.triangle, MIDPOINTS),
        (CellType.interval, {"degree": 5}),
        (CellType.quadrilateral, {"degree": 4}),
        (CellType.quadrilateral, {"degree": 3, "scheme": "GLL"}),
        (CellType.tetrahedron, {"degree": 3, "scheme": "Xiao-Gimbutas"}),
    ],
)
@pytest.mark.sampled(2)
def test_the_energy_is_that_of_dolfinx(cell, rule):
    c = field(cell, 3)
    energy = ramp(c, **rule) * ((c**2 - 1) ** 2 + slope(c) + c) * dx
    expected = integral(energy)
    assert first_energy(energy, c) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("measure", "keywords"),
    [
        (dx, {"quadrature_degree": 4}),
        (dx(degree=4), {"quadrature_degree": 2}),
        (dx(scheme="Gauss-Jacobi"), {}),
    ],
)
def test_the_elements_own_degree_or_scheme_may_be_named(measure, keywords):
    c = triangles(values=lambda x: x[0])
    w = ramp(c, degree=4, scheme=measure.metadata().get("quadrature_rule"))
    assert first_energy(w * c * measure, c, **keywords) == pytest.approx(5 / 6, rel=1e-12)


@pytest.mark.long
def test_tensors_mixed_elements_tags_and_two_rules():
    c = triangles()
    mesh, (x, y) = c.function_space.mesh, position(c)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    sides = 1 + (compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    part = dx(domain=mesh, subdomain_data=meshtags(mesh, 2, cells, sides))
    tensor = sampled(c, ufl.as_matrix([[1 + x, y / 4], [y / 4, 2]]), degree=4)
    vector = sampled(c, ufl.as_vector([y, x * x]), degree=3)
    scalar = basix.ufl.quadrature_element("triangle", degree=2)
    both = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([scalar, scalar])))
    both.x.array[:] = np.cos(np.arange(both.x.array.size))
    terms = [
        inner(tensor * grad(c), grad(c)) * part,
        inner(vector, grad(c)) * c**2 * part(1),
        (2 + both[1]) * (c**2 - 1) ** 2 * part(2),
    ]
    expected = sum(map(integral, terms))
    stepper = eop.Stepper(eop.GradientFlow(sum(terms), c), 1e-3, tolerance=1e-3)
    assert stepper.run(0.01)[0].energy == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("options", [EXACT, EXACT | {"cycle_pc_type": "gamg"}], ids=["lu", "amg"])
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("role", ["mobility", "velocity", "source"])
@pytest.mark.sampled(2)
def test_transport_equals_that_of_the_formula(role, conserved, options):
    # Both rules are exact for these terms.
    c = triangles(periodic=True)
    x, y = position(c)
    formula = ufl.as_vector([1 + y, x]) if role == "velocity" else 1 + x
    energy = (c**2 + 0.01 * slope(c)) * dx
    common = {"conserved": conserved, "options": options}
    expected = after_steps(c, energy, quadrature_degree=6, **common, **{role: formula})
    found = after_steps(c, energy, **common, **{role: sampled(c, formula, degree=5)})
    assert largest(found - expected) < 1e-9


@pytest.mark.parametrize("conserved", [False, True])
def test_gauss_points_beside_a_spectral_mass_matrix(conserved):
    def gap(cells):
        c = field(CellType.quadrilateral, cells, 4, periodic=True)
        formula = (2 + ufl.sin(2 * np.pi * position(c)[0])) / 100
        at_gauss_points, at_nodes = (
            after_steps(
                c, double_well(c) + m * c**4 * dx(degree=9), mobility=m, conserved=conserved
            )
            for m in (sampled(c, formula, degree=9), formula)
        )
        return largest(at_gauss_points - at_nodes)

    # They differ by the error of the nodes' rule, which is of high order.
    assert 0 < gap(16) < gap(4) / 50


def test_each_integral_of_a_source_keeps_its_rule():
    c = triangles(values=lambda x: 0 * x[0])
    square = position(c)[0] ** 2
    one_point, exact = (sampled(c, square, degree=degree) for degree in (1, 2))
    source = one_point * dx(degree=4) + exact * dx(degree=4) + square * dx(degree=4)
    flow = eop.GradientFlow(slope(c) * dx, c, source=source)
    expected = integral(one_point * dx) + 2 / 3
    assert eop.Stepper(flow, 1).step().mass == pytest.approx(expected, rel=1e-9)


def test_auxiliaries_q_and_checkpoints(shared_path):
    c = triangles()
    w = ramp(c, degree=5)
    energy = slope(c) / 100 * dx + w * (c**2 - 1) ** 2 * dx
    flow = eop.GradientFlow(energy, c, auxiliaries=[(w, c**2 - 1)])
    stepper = eop.Stepper(flow, 0.01, correction="none", petsc_options=EXACT)
    (q,) = stepper.q
    assert integral(w * (q - c**2 + 1) ** 2 * dx) < 1e-25
    stepper.run(0.03)
    stepper.save(shared_path / "saved")
    stepper.run(0.06)
    expected = owned(c)
    again = eop.Stepper(flow, 0.01, correction="none", petsc_options=EXACT)
    again.load(shared_path / "saved")
    again.run(0.06)
    assert largest(owned(c) - expected) < 1e-11


def test_a_coarse_mesh_is_still_reported():
    c = field(cells=12, degree=1, values=lambda x: np.tanh((x[0] - 0.3) / 0.03))
    energy = 2e-4 * slope(c) * dx + ramp(c, degree=5) * (c**2 - 1) ** 2 / 4 * dx
    with pytest.warns(eop.ResolutionWarning):
        eop.Stepper(eop.GradientFlow(energy, c), 0.1).run(10)


def test_a_change_of_the_values_is_followed():
    c = triangles(values=lambda x: x[0])
    w = ramp(c, degree=2)
    stepper = eop.Stepper(eop.GradientFlow(w * c * dx, c), 1e-9)
    w.x.array[:] *= 6
    assert stepper.step().energy == pytest.approx(5, rel=1e-6)


def test_one_point_does_not_make_the_mass_matrix_singular(recwarn):
    c = triangles()
    w = ramp(c, degree=1)
    flow = eop.GradientFlow(w * c**2 * dx + slope(c) / 100 * dx, c, conserved=True)
    history = eop.Stepper(flow, 1e-4).run(1e-3)
    assert np.ptp(history.mass) < 1e-13
    assert (np.diff(history.energy) < 0).all()
    assert not [warning for warning in recwarn if "ripples" in str(warning.message)]
    with pytest.warns(UserWarning, match="ripples of the field cost no energy"):
        eop.GradientFlow((w * c**2 + slope(c)) * dx, c)


def with_energy(term, **keywords):
    return lambda c: eop.GradientFlow(double_well(c) + term(c), c, **keywords)


def with_data(role, datum, **keywords):
    return lambda c: eop.GradientFlow(double_well(c), c, **{role: datum(c)}, **keywords)


def with_weights(*weights):
    rule = MIDPOINTS | {"weights": np.array(weights)}
    return with_energy(lambda c: ramp(c, **rule) * c * dx)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (with_energy(lambda c: ramp(c, degree=2) * c * dx, quadrature_degree=4), "degree 4 that"),
        (with_energy(lambda c: ramp(c, degree=2) * ramp(c, degree=4) * c * dx), "different rules"),
        # Three edges of two points each are as many as the element has.
        (with_energy(lambda c: ramp(c, degree=4) * c * ufl.ds(degree=3)), "'w' on the boundary"),
        (with_energy(lambda c: ramp(c, degree=4).dx(0) * c * dx), "derivative of 'w'"),
        (with_weights(0.4, 0.4, -0.3), "not positive"),
        (with_weights(1.0, 1.0, 1.0), "add up to 3"),
        (with_data("mobility", lambda c: ramp(c, degree=2)), "never move"),
        (with_data("mobility", lambda c: ramp(c, degree=1), conserved=True), "never move"),
        (with_data("source", lambda c: ramp(c, degree=2) * ufl.ds), "'w' on the boundary"),
        (with_data("source", lambda c: ramp(c, degree=2) * ramp(c, degree=4)), "different rules"),
        (with_data("auxiliaries", lambda c: [(ramp(c, degree=4), c**2)]), "points than its own"),
        (
            with_data("velocity", lambda c: sampled(c, position(c), degree=4), conserved=True),
            "'w' on the boundary",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(flow, message):
    with pytest.raises(ValueError, match=message):
        eop.Stepper(flow(triangles()), 0.01)
