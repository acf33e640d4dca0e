"""Slips that users make get an error that names the cause, on every rank."""

from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import dofs_at, double_well, ends, field, sibling, slope, wavy
from ufl import dx, grad

import fem_eop as eop

pytestmark = pytest.mark.parallel


def flow(c, **keywords):
    return eop.GradientFlow(double_well(c), c, **keywords)


def pair(c, **keywords):
    d = sibling(c, wavy)
    return eop.GradientFlow(double_well(c) + double_well(d), [c, d], **keywords)


def start(gradient_flow, dt=0.01, **keywords):
    return eop.Stepper(gradient_flow, dt, **keywords)


def on(c, element):
    u = fem.Function(fem.functionspace(c.function_space.mesh, element))
    return eop.GradientFlow(ufl.inner(u, u) * dx, u)


def of_mixed_space(c):
    element = basix.ufl.mixed_element([c.function_space.ufl_element()] * 2)
    return fem.Function(fem.functionspace(c.function_space.mesh, element))


def part_of_mixed(c, take):
    part = take(of_mixed_space(c))
    return eop.GradientFlow(double_well(part), part)


def condition(c, *positions):
    return fem.dirichletbc(0.0, dofs_at(c, *positions), c.function_space)


def with_nan(c):
    c.x.array[dofs_at(c, 1)] = np.nan
    return c


def of_other_degree(c):
    return fem.Function(fem.functionspace(c.function_space.mesh, ("Lagrange", 1)))


def two_degrees(c):
    d = of_other_degree(c)
    return eop.GradientFlow(double_well(c) + double_well(d), [c, d])


def moved(c):
    stepper = start(flow(c))
    if c.function_space.mesh.comm.rank == 0:
        c.function_space.mesh.geometry.x[:] *= 2
    stepper.step()


def quadrature_coefficient(c):
    element = basix.ufl.quadrature_element("interval", degree=9)
    return fem.Function(fem.functionspace(c.function_space.mesh, element))


def x_of(c):
    return ufl.SpatialCoordinate(c.function_space.mesh)[0]


MISTAKES = [
    (lambda c: eop.GradientFlow(c**2, c), TypeError, "ufl.dx"),
    (
        lambda c: eop.GradientFlow(c * ufl.TestFunction(c.function_space) * dx, c),
        ValueError,
        "no functional",
    ),
    (lambda c: eop.GradientFlow(double_well(sibling(c, wavy)), c), ValueError, "does not depend"),
    (lambda c: eop.GradientFlow(double_well(c) + double_well(field()), c), ValueError, "mesh"),
    (lambda c: eop.GradientFlow(ufl.avg(c) ** 2 * ufl.dS, c), ValueError, "only dx and ds"),
    (lambda c: eop.GradientFlow(c**2 * dx(1), c), ValueError, "no tags"),
    (lambda c: eop.GradientFlow(c.dx(0).dx(0).dx(0) ** 2 * dx, c), ValueError, "Third"),
    (lambda c: eop.GradientFlow(ufl.bessel_J(0, c) * dx, c), ValueError, "BesselJ"),
    (lambda c: eop.GradientFlow(double_well(c), c.x.array), TypeError, "Function"),
    (lambda c: eop.GradientFlow(double_well(c), [c, c]), ValueError, "twice"),
    (lambda c: on(c, ("DG", 1)), ValueError, "continuous Lagrange"),
    (lambda c: eop.GradientFlow(c * dx, of_mixed_space(c)), ValueError, "mixed space"),
    (lambda c: part_of_mixed(c, lambda u: u.sub(0)), ValueError, "collapse"),
    (lambda c: part_of_mixed(c, lambda u: ufl.split(u)[0]), TypeError, "collapse"),
    (lambda c: flow(fem.Function(c.function_space, dtype=complex)), ValueError, "real"),
    (two_degrees, ValueError, "different degrees"),
    (lambda c: flow(c, conserved="no"), TypeError, "True or False"),
    (lambda c: flow(c, quadrature_degree=2.5), ValueError, "integer"),
    (lambda c: flow(c, velocity=(1.0,)), TypeError, "as_vector"),
    (lambda c: flow(c, source=lambda x: x[0]), TypeError, "SpatialCoordinate"),
    (lambda c: flow(c, source=ufl.div(grad(c))), ValueError, "Second derivatives"),
    (
        lambda c: start(flow(c), petsc_options={"pc_factor_mat_solver_type": "no"}).step(),
        ValueError,
        "petsc_options",
    ),
    (lambda c: flow(c, mu_bcs=[condition(c, 0)]), ValueError, "not conserved"),
    (lambda c: flow(c, bcs=[condition(of_other_degree(c), 0)]), ValueError, "another space"),
    (lambda c: flow(c, auxiliaries=[(c, c**2)]), ValueError, "weight"),
    (lambda c: flow(c, auxiliaries=[(1, c**2, ufl.ds)]), ValueError, "no such term"),
    (lambda c: pair(c, bcs=[condition(c, 0)]), TypeError, "one list for each"),
    (lambda c: pair(c, mobility=[1, 2, 3]), ValueError, "3 entries"),
    (lambda c: pair(c, mobility=[[2, 1], [1, 2]], conserved=[True, False]), ValueError, "couples"),
    (lambda c: start(pair(c, mobility=[[2, 1], [0, 2]])), ValueError, "not symmetric"),
    (lambda c: start(pair(c, mobility=[[1, 2], [2, 1]])), ValueError, "negative"),
    (lambda c: start(flow(c, mobility=-1)), ValueError, "mobility is negative"),
    (lambda c: start(flow(c, mobility=0.9 - x_of(c))), ValueError, "mobility is negative"),
    (lambda c: start(flow(c, mobility=c**2 - 1)), ValueError, "mobility is negative"),
    (lambda c: start(flow(c, bcs=[condition(c, 7)])), ValueError, "holds no dof"),
    (lambda c: start(flow(c, source=c * ends(c.function_space.mesh)(3))), ValueError, "empty"),
    (lambda c: start(eop.GradientFlow(double_well(c, -1), c)), ValueError, "gradient coefficient"),
    (
        lambda c: start(eop.GradientFlow(c**2 * quadrature_coefficient(c) * dx(degree=3), c)),
        ValueError,
        "not those of the degree 3",
    ),
    (lambda c: start(flow(with_nan(c))), ValueError, "NaN"),
    (
        lambda c: start(eop.allen_cahn(c, alpha0=1, epsilon=1, C0=0.1, stabilization=4)),
        ValueError,
        "C0, it is too small",
    ),
    (lambda c: start(eop.GradientFlow((c * ufl.ln(c) + slope(c)) * dx, c)), ValueError, "domain"),
    (lambda c: eop.allen_cahn(c, alpha0=1, epsilon=0), ValueError, "epsilon must be positive"),
    (lambda c: start(flow(c), 0), ValueError, "dt must be positive"),
    (lambda c: start(flow(c), np.nan), ValueError, "dt must be finite"),
    (lambda c: start(flow(c), "0.1"), TypeError, "dt must be a real"),
    (lambda c: start(flow(c), scheme="BDF2"), ValueError, "Did you mean 'bdf2'"),
    (lambda c: start(flow(c), correction=None), ValueError, "Did you mean 'none'"),
    (lambda c: start(flow(c), eta=2), ValueError, "eta"),
    (lambda c: start(flow(c), tolerance=-1), ValueError, "tolerance must be positive"),
    (lambda c: start(flow(c), dt_max=1), ValueError, "give a tolerance"),
    (lambda c: start(flow(c), time=0.0), TypeError, "Constant"),
    (lambda c: start(flow(c), petsc_options={"ksp_type": "gmers"}), ValueError, "petsc_options"),
    (lambda c: start(double_well(c)), TypeError, "GradientFlow"),
    (lambda c: start(flow(c)).run(-1), ValueError, "before the time reached"),
    (lambda c: start(flow(c)).step(until=0), ValueError, "later than"),
    (lambda c: start(flow(c)).run(1, resume=True), ValueError, "output"),
    (moved, ValueError, "mesh has moved"),
]


@pytest.mark.parametrize(("mistake", "kind", "message"), MISTAKES)
def test_the_cause_is_named(mistake, kind, message):
    with pytest.raises(kind, match=message):
        mistake(field())


def test_only_the_laplacian_of_second_derivatives():
    c = field(CellType.triangle, 3, 2)
    with pytest.raises(ValueError, match=r"div\(grad"):
        eop.GradientFlow(ufl.inner(grad(grad(c)), grad(grad(c))) * dx, c)


def test_a_complex_build_is_refused(monkeypatch):
    c = field()
    monkeypatch.setattr("fem_eop.flow.checks.default_scalar_type", np.complex128)
    with pytest.raises(ValueError, match="complex PETSc build"):
        flow(c)


def test_integers_numpy_scalars_and_paths_work(shared_path):
    c = field()
    model = eop.allen_cahn(
        c, alpha0=np.float32(0.25), epsilon=np.int64(1), mobility=np.array(0.01), C0=1
    )
    stepper = eop.Stepper(model, np.int32(1), eta=1)
    history = stepper.run(np.float32(3), times=np.arange(3), output=Path(shared_path) / "out")
    assert history.t.tolist() == [0, 1, 2, 3]
    assert all(type(record.t) is type(record.energy) is float for record in history)


def test_times_in_any_order_repeated_or_past_the_end():
    with pytest.warns(UserWarning, match="past the end"):
        history = start(flow(field()), 0.05).run(0.1, times=[0.07, 0.01, 0.07, 5, 0.01 * 7])
    assert history.t.tolist() == pytest.approx([0, 0.01, 0.04, 0.07, 0.1])


def test_a_misspelt_petsc_option():
    with pytest.warns(UserWarning, match=r"not used the options \['ksp_rtoll'\]"):
        start(flow(field()), petsc_options={"ksp_rtoll": 1e-3, "ksp_max_it": 99}).step()


def test_a_field_left_at_zero():
    with pytest.warns(UserWarning, match="zero everywhere"):
        start(flow(field(values=lambda x: 0 * x[0]))).run(0.03)


@pytest.mark.parallel(long=True)
def test_a_forgotten_gradient_term():
    c = field()
    with pytest.warns(eop.ResolutionWarning, match="no gradient term"):
        start(eop.GradientFlow((c**2 - 1) ** 2 * dx, c, conserved=True), tolerance=1e-3).run(0.1)


def test_a_tolerance_large_beside_a_field_that_grows_from_zero():
    with pytest.warns(UserWarning, match="large beside"):
        start(flow(field(values=lambda x: 0 * x[0]), source=1e-9), tolerance=1e-5).run(0.1)


def test_a_tolerance_large_beside_the_field():
    with pytest.warns(UserWarning, match="large beside") as caught:
        start(flow(field(values=lambda x: 1e-9 * wavy(x))), tolerance=1e-5).run(0.1)
    assert len(caught) == 1


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(("cells", "is_pinned"), [(12, True), (60, False)])
@pytest.mark.long
def test_a_coarse_mesh_is_reported(cells, is_pinned, recwarn):
    c = field(cells=cells, degree=1, values=lambda x: np.tanh((x[0] - 0.3) / 0.03))
    # A tilt that moves the interface at the speed 3εh/√2, unless the mesh holds it.
    history = start(eop.GradientFlow(double_well(c, 0.02**2) + 0.05 * c * dx, c), 0.1).run(100)
    travelled = (history.mass[len(history) // 2] - history.mass[-1]) / 2
    assert (travelled < 0.01) == is_pinned
    assert [w.category for w in recwarn] == [eop.ResolutionWarning] * is_pinned


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (eop.allen_cahn, {"alpha0": 1, "C0": 3}),
        (eop.cahn_hilliard, {"alpha0": 1, "stabilization": 2}),
        (eop.molecular_beam_epitaxy, {"C0": 1}),
    ],
)
def test_a_model_refuses_two_choices_of_q(model, keywords):
    with pytest.raises(ValueError, match="give only one"):
        model(field(), epsilon=0.1, auxiliaries=[], **keywords)
