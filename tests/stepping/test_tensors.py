"""Vector and tensor fields follow the flow of the Frobenius norm, with all that scalars have."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from features import held_component
from problems import EXACT, field, integral, largest, owned, sibling, slope, tensor, unwarned
from scipy.linalg import expm
from ufl import dx, inner

import fem_eop as eop

pytestmark = unwarned
SYMMETRIC = np.array([[1.0, 2.0, 3.0], [2.0, 4.0, 5.0], [3.0, 5.0, 6.0]])


def distance(a, b):
    return integral(inner(a - b, a - b) * dx) ** 0.5


def wave(like, amplitudes, **keywords):
    return tensor(like, lambda x: ufl.as_tensor(amplitudes) * ufl.cos(np.pi * x[0]), **keywords)


def well(m):
    return ((inner(m, m) - 1) ** 2 / 4 + slope(m) / 200) * dx


@pytest.mark.parallel
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize(
    ("amplitudes", "symmetry"),
    [
        (np.array([2.0]), None),
        (SYMMETRIC[:2], None),
        (SYMMETRIC[:2, :2], True),
        (SYMMETRIC, True),
    ],
)
@pytest.mark.long
def test_every_entry_decays_at_the_same_rate(amplitudes, symmetry, conserved):
    c = field(cells=8, degree=4)
    Q = wave(c, amplitudes, symmetry=symmetry)
    flow = eop.GradientFlow(slope(Q) / 2 * dx, Q, conserved=conserved)
    rate = np.pi ** (4 if conserved else 2)
    eop.Stepper(flow, 1e-5, scheme="auto", tolerance=1e-7).run(1 / rate)
    expected = wave(c, amplitudes / np.e)
    assert distance(Q, expected) < 1e-4
    assert distance(flow.mu, np.pi**2 * expected) < 1e-2
    assert distance(flow.predicted, Q) == distance(flow.predicted_mu, flow.mu) == 0


def test_a_matrix_mobility_couples_the_components():
    c, matrix, start = field(cells=8, degree=4), np.array([[2, 0.7], [0.7, 1]]), np.array([1.0, 0])
    m = wave(c, start)
    flow = eop.GradientFlow(slope(m) / 2 * dx, m, mobility=ufl.as_matrix(matrix))
    eop.Stepper(flow, 1e-5, scheme="auto", tolerance=1e-7).run(0.1)
    assert distance(m, wave(c, expm(-0.1 * np.pi**2 * matrix) @ start)) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.triangle])
def test_a_vector_gives_the_run_of_its_components(cell):
    a = field(cell, 4, 2, lambda x: x[0] - x[1])
    b, m = sibling(a, lambda x: x[0] * x[1]), tensor(a, lambda x: [x[0] - x[1], x[0] * x[1]])
    keywords = {"conserved": True, "mobility": 0.1, "temperature": 1e-4}
    pair = ufl.as_vector([a, b])
    flows = (
        eop.GradientFlow(well(m), m, **keywords),
        eop.GradientFlow(well(pair), [a, b], **keywords),
    )
    ours, theirs = (eop.Stepper(flow, 1e-3, petsc_options=EXACT).run(5e-3) for flow in flows)
    assert distance(m, pair) < 1e-11
    assert np.allclose(ours.energy, theirs.energy, rtol=1e-11)
    assert ours[-1].mass == pytest.approx((0, 0.25), abs=1e-13)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("conserved", [False, True])
def test_a_symmetric_tensor_gives_the_run_of_the_full_one(conserved):
    c, runs = field(cells=40, degree=3), []

    def start(x):
        drop = ufl.exp(-400 * (x[0] - 0.5) ** 2)
        return [[0.7 + drop / 9, drop], [drop, -0.7]]

    for symmetry in (True, None):
        Q = tensor(c, start, "Q", symmetry)
        wall = [bc for k in ([1] if symmetry else [1, 2]) for bc in held_component(Q, k, 0.01, 0)]
        keywords = {"mu_bcs" if conserved else "bcs": wall, "source": Q * Q / 9}
        flow = eop.GradientFlow(well(Q), Q, conserved=conserved, **keywords)
        history = eop.Stepper(flow, 1e-5, tolerance=1e-3, petsc_options=EXACT).run(0.05)
        runs.append((flow, history))
    (half, short), (full, long) = runs
    for column in ("t", "energy", "dissipation"):
        assert short[column] == pytest.approx(long[column], rel=1e-7)
    assert distance(half.phi, full.phi) < 1e-8
    assert distance(half.mu, full.mu) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("symmetry", [None, True])
@pytest.mark.long
def test_files_hold_a_field_whole(symmetry, shared_path):
    def build():
        c = field(CellType.triangle, 3, 2)
        Q = tensor(c, lambda x: [[x[0], x[1] / 3], [x[1] / 3, 1]], "Q", symmetry)
        m = tensor(c, lambda x: [x[1], 1 - x[0]])
        energy = well(Q) + well(m) + inner(Q * m, m) * dx
        return c, Q, eop.Stepper(eop.GradientFlow(energy, [Q, m]), 0.01, petsc_options=EXACT)

    _, unbroken, stepper = build()
    expected = stepper.run(0.05)
    build()[2].run(0.02, output=shared_path)
    c, Q, stepper = build()
    history = stepper.run(0.05, output=shared_path, resume=True)
    assert largest(owned(Q) - owned(unbroken)) < 1e-11
    assert history.mass == pytest.approx(expected.mass, abs=1e-11)
    header = (shared_path / "history.csv").read_text().splitlines()[0]
    assert "mass_Q[0][0],mass_Q[0][1]," in header and "mass_Q[1][1],mass_m[0],mass_m[1]" in header
    eop.load_field(shared_path, c, name="Q[0][1]")
    assert largest(owned(c) - owned(Q)[1 :: Q.function_space.dofmap.bs]) < 1e-12
    with pytest.raises(ValueError, match="one component at a time"):
        eop.load_field(shared_path, Q)

    import pyvista

    frame = pyvista.read(max((shared_path / "frames").iterdir()))
    assert {name: values.shape[1] for name, values in frame.point_data.items()} == {
        "Q": 9,
        "m": 3,
        "mu_Q": 9,
        "mu_m": 3,
    }
    values = eop.probe(Q, frame.points[:, :2])
    assert frame["Q"].reshape(-1, 3, 3)[:, :2, :2] == pytest.approx(values, abs=1e-12)
    eop.plot_field(shared_path, shared_path / "Q.png")


@pytest.mark.parallel(long=True)
@pytest.mark.long
def test_a_mesh_follows_a_tensor_and_not_its_smallest_component():
    """A flat interface in the entry off the diagonal, which a uniform force moves."""

    def profile(x, at):
        return ufl.tanh((x[0] - at) / 2**0.5)

    def build(mesh):
        def start(x):
            return [[1e-9 * ufl.sin(9 * x[0]), profile(x, 30)], [profile(x, 30), 0]]

        Q = tensor(fem.Function(fem.functionspace(mesh, ("Lagrange", 3))), start, "Q", True)
        s = (Q[0, 1] + Q[1, 0]) / 2
        bulk = (1 - s**2) ** 2 / 2 + 0.2 * (s - s**3 / 3) + Q[0, 0] ** 2 + Q[1, 1] ** 2
        return eop.GradientFlow((bulk + slope(Q) / 2) * dx, Q)

    flow = eop.AdaptiveFlow(build, eop.box((0,), (128,), (4,)), min_size=0.5, accuracy=1e-4)
    history = eop.Stepper(flow, 0.01, scheme="auto", tolerance=1e-6).run(100)
    exact = profile(ufl.SpatialCoordinate(flow.mesh), 30 + 10 * 2**0.5)
    assert distance(flow.phi[1, 0], exact) < 2e-3
    assert history.nodes.max() < 120
    flow.edit(lambda flow: flow.phi.x.array.__imul__(-1))
    exact = profile(ufl.SpatialCoordinate(flow.mesh), 30 + 10 * 2**0.5)
    assert distance(flow.phi[0, 1], -exact) < 2e-3


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_tolerance_is_judged_by_the_largest_component():
    m = tensor(field(cells=20), lambda x: [1, x[0] / 1e5])
    assert eop.Stepper(eop.GradientFlow(well(m), m), 0.01, tolerance=1e-3).run(0.02)[-1].t == 0.02


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda c, m: {"source": c}, r"source of 'm' has the shape \(\), but must have \(3,\)"),
        (lambda c, m: {"source": [c * dx, None]}, "is a form"),
        (lambda c, m: {"flux": [ufl.grad(c), None]}, r"must have \(3, 2\)"),
        (lambda c, m: {"mobility": [ufl.Identity(2), 1]}, r"\(\) or \(3, 3\)"),
        (lambda c, m: {"mobility": [[1, 0.1], [0.1, 1]]}, "another shape"),
        (lambda c, m: {"bcs": [[], held_component(m, 0, 1.0, 0)]}, "another space"),
        (lambda c, m: {"mu_bcs": [held_component(m, 2, 1.0, 0), []]}, "not conserved"),
    ],
)
def test_a_keyword_that_does_not_fit_the_shape_is_refused(keywords, message):
    c = field(CellType.triangle, 2, 1)
    m = tensor(c, lambda x: [x[0], 1, 0])
    with pytest.raises((TypeError, ValueError), match=message):
        eop.GradientFlow(well(m) + well(c), [m, c], **keywords(c, m))


def test_other_mistakes():
    c = field(CellType.triangle, 2, 1)
    m = tensor(c, lambda x: [x[0], 1])
    with pytest.raises(ValueError, match="ready models are for a scalar"):
        eop.allen_cahn(m, alpha0=1, epsilon=1)
    with pytest.raises(ValueError, match="symmetric"):
        eop.Stepper(eop.GradientFlow(well(m), m, mobility=ufl.as_matrix([[1, 1], [0, 1]])), 1)
    edges = fem.Function(fem.functionspace(c.function_space.mesh, ("N1curl", 1)))
    with pytest.raises(ValueError, match="continuous Lagrange"):
        eop.GradientFlow(well(edges), edges)
    m.x.array[1::2] = np.nan
    with pytest.raises(ValueError, match=r"'m\[1\]' holds NaN"):
        eop.Stepper(eop.GradientFlow(well(m), m), 1)
