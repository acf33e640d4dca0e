"""Each demo's quick form, run in this process so that its variables can be checked."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from PIL import Image
from problems import reference
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fem_eop as eop

ROOT = Path(__file__).parents[2]
DEMOS = ROOT / "demos"
SPECTRAL_1B = reference("pfhub_1b")["energy"]
NAMES = sorted(
    str(path.relative_to(DEMOS).with_suffix(""))
    for pattern in ("[a-z]*.py", "pfhub/[a-z]*.py")
    for path in DEMOS.glob(pattern)
)

# A demo that makes the library warn sets a bad example.
pytestmark = pytest.mark.filterwarnings(
    "error::fem_eop.ConsistencyWarning", "error::fem_eop.ResolutionWarning"
)


@pytest.fixture
def demo(shared_path, monkeypatch):
    """Run a demo from an empty folder, and return its variables."""
    monkeypatch.chdir(shared_path)

    def run(name, *arguments):
        script = DEMOS / f"{name}.py"
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), "--quick", *arguments])
        return runpy.run_path(str(script), run_name="__main__")

    return run


def integral(f, mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(f)))


def energy_at(history, t):
    return history.energy[history.t == t].item()


def uploads(benchmark, t):
    return [reference(benchmark, source)["energy"][t] for source in ("lowest", "highest")]


def assert_dissipates(history, mass=None):
    """The energy never rises beyond rounding, and `mass`, where given, is constant."""
    assert np.diff(history.energy).max() <= 1e-10 * abs(history.energy[0])
    if mass is not None:
        assert np.ptp(mass) <= 1e-10 * max(1, abs(mass[0]))


@pytest.mark.parametrize("name", NAMES)
def test_help_names_the_options_and_writes_nothing(demo, name, capsys):
    with pytest.raises(SystemExit, match="0"):
        demo(name, "--help")
    assert {"--output", "--overwrite", "--quick"} <= set(capsys.readouterr().out.split())
    assert not any(Path().iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_earlier_results_are_kept(demo, name):
    Path("field.png").write_text("precious")
    with pytest.raises(SystemExit, match=r"^\. is not empty: pass --overwrite.*\.$"):
        demo(name, "--output", ".")
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


def test_a_file_is_no_output_folder(demo):
    Path("taken").touch()
    with pytest.raises(SystemExit, match="taken cannot be the output folder"):
        demo("spinodal", "--output", "taken")


def test_the_gallery_shows_every_demo():
    page = (ROOT / "docs/gallery.md").read_text()
    page += "".join((ROOT / "docs" / p).read_text() for p in re.findall(r"examples/\w+\.md", page))
    assert [name for name in NAMES if f"python demos/{name}.py" not in page] == []
    for image in re.findall(r"(images/.*?)\)", page):
        assert (ROOT / "docs" / image).stat().st_size < 150_000


def test_spinodal_leaves_its_files_and_runs_again_from_the_shell(demo, capsys):
    history = demo("spinodal")["history"]
    assert_dissipates(history, history.mass)
    assert energy_at(history, 10) == pytest.approx(SPECTRAL_1B[10], rel=0.01)
    folder = Path("results/spinodal")
    assert capsys.readouterr().out.endswith(f"{folder}\n")
    assert pyvista.get_reader(folder / "fields.pvd").time_values == [0, 1, 5, 10]

    for name in ("energy.png", "field.png"):
        (folder / name).write_text("stale")
    command = [sys.executable, DEMOS / "spinodal.py", "--quick", "--overwrite"]
    subprocess.run(command, check=True, timeout=240)
    assert len((folder / "history.csv").read_text().splitlines()) == 1 + len(history)
    assert all((folder / name).read_bytes()[1:4] == b"PNG" for name in ("energy.png", "field.png"))


def spinodal_benchmark(demo, name):
    variables = demo("pfhub/spinodal_decomposition", "--benchmark", name)
    history = variables["history"]
    assert_dissipates(history, history.mass)
    table = np.genfromtxt(f"results/pfhub_{name}/free_energy.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time", "free_energy")
    assert table["time"] == pytest.approx(history.t)
    assert table["free_energy"] == pytest.approx(history.energy)
    assert Path(f"results/pfhub_{name}/free_energy.png").exists()
    return variables["mesh"], history


def test_the_micrograph_keeps_its_share_of_the_bright_phase(demo):
    history = demo("micrograph")["history"]
    assert_dissipates(history, history.mass)
    bright = np.mean(np.asarray(Image.open(ROOT / "meshes" / "micrograph.png")) > 127)
    assert (1 + history.mass[0] / (160 * 120)) / 2 == pytest.approx(bright, abs=0.02)


@pytest.mark.long
def test_each_grain_starts_with_the_area_of_its_tag(demo):
    variables = demo("polycrystal")
    dx = ufl.Measure("dx", variables["mesh"], subdomain_data=variables["tags"])
    areas = [integral(1 * dx(k), variables["mesh"]) for k in range(1, 10)]
    assert variables["sizes"] == pytest.approx(areas, rel=0.02)


def test_pfhub_1a_has_no_boundary(demo):
    mesh, _ = spinodal_benchmark(demo, "1a")
    assert integral(1 * ufl.ds(mesh), mesh) == 0


def test_pfhub_1b_meets_the_spectral_code(demo):
    _, history = spinodal_benchmark(demo, "1b")
    # The energy has hardly fallen yet, so only its fall is a test.
    fall = energy_at(history, 0) - energy_at(history, 5)
    assert fall == pytest.approx(SPECTRAL_1B[0] - SPECTRAL_1B[5], rel=0.05)


def test_pfhub_1c_lies_among_the_uploads(demo):
    _, history = spinodal_benchmark(demo, "1c")
    assert energy_at(history, 0) == pytest.approx(31.88, abs=0.005)
    lowest, highest = uploads("pfhub_1c", 5)
    assert lowest <= energy_at(history, 5) <= highest


@pytest.mark.long
def test_pfhub_1d_is_on_the_sphere(demo):
    mesh, _ = spinodal_benchmark(demo, "1d")
    assert integral(1 * ufl.dx(mesh), mesh) == pytest.approx(4e4 * np.pi, rel=1e-5)


@pytest.mark.long
def test_pfhub_2b_starts_as_the_uploads_do(demo):
    history = demo("pfhub/ostwald_ripening")["history"]
    assert_dissipates(history, history.mass[:, 0])
    assert energy_at(history, 0) == pytest.approx(9023.6, rel=1e-4)
    lowest, highest = uploads("pfhub_2b", 1)
    assert 0.97 * lowest <= energy_at(history, 1) <= 1.03 * highest


@pytest.mark.long
def test_pfhub_7a_has_its_orders(demo):
    variables = demo("pfhub/manufactured_solution")
    assert variables["space_orders"] == pytest.approx({1: 2, 2: 3}, abs=0.2)
    assert variables["time_order"] == pytest.approx(2, abs=0.15)
    assert np.loadtxt("results/pfhub_7a/errors.csv", delimiter=",", skiprows=1)[:, 3].max() < 1e-2


def test_a_drop_settles_at_youngs_angle(demo):
    variables = demo("drop_on_wall", "--angle", "135")
    assert_dissipates(variables["history"], variables["history"].mass)
    assert variables["measured"] == pytest.approx(135, abs=1)


@pytest.mark.parallel
@pytest.mark.long
def test_a_drop_has_the_laplace_jump_and_leans_with_the_shear(demo):
    variables = demo("drop_in_flow")
    assert variables["jump"] == pytest.approx(variables["laplace"], rel=0.03)
    assert np.ptp(variables["history"].mass) < 1e-10

    # A disc that the flow carries freely for one time unit has ⟨xy⟩/⟨y²⟩ = 0.5, the shear.
    # Surface tension holds it back, so this tests both ways of the coupling.
    mesh, inside = variables["mesh"], ufl.conditional(variables["phi"] > 0, 1, 0)
    x, y = ufl.SpatialCoordinate(mesh)
    xy, yy = (integral(inside * moment * ufl.dx(degree=8), mesh) for moment in (x * y, y * y))
    assert 0.2 < xy / yy < 0.45


def test_the_stokes_demo_starts_in_a_process_of_its_own():
    # Only there is dolfinx.fem.petsc imported before fem_eop, as in most users' scripts.
    command = [sys.executable, DEMOS / "drop_in_flow.py", "--help"]
    assert "Stokes" in subprocess.check_output(command, text=True, timeout=240)


def test_a_harmonic_decays_at_its_exact_rate(demo):
    k2 = 6 * 7 / 100**2
    assert demo("sphere_harmonic")["rate"] == pytest.approx(5 * k2 * (1.6 + 2 * k2), rel=0.01)


def test_the_hole_is_the_only_wall_and_attracts_one_phase(demo):
    variables = demo("periodic_hole")
    assert_dissipates(variables["history"], variables["history"].mass)
    mesh, rim = variables["cell"].mesh, 40 * np.pi
    assert integral(1 * ufl.ds(mesh), mesh) == pytest.approx(rim, rel=1e-4)
    assert integral(variables["phi"] * ufl.ds, mesh) / rim > 0.1


@pytest.mark.long
def test_a_phase_grows_from_the_brackets_holes(demo):
    variables = demo("bracket")
    history, phi = variables["history"], variables["phi"].x.array
    assert_dissipates(history)
    assert (np.diff(history.mass) > 0).all()
    assert phi[variables["held"].dof_indices()[0]] == pytest.approx(1)
    assert np.median(phi) == pytest.approx(-1, abs=0.01)


def test_a_cube_separates_into_its_two_phases(demo):
    variables = demo("spinodal_3d")
    assert_dissipates(variables["history"], variables["history"].mass)
    c = variables["c"].x.array
    assert [c.min(), c.max()] == pytest.approx([0.3, 0.7], abs=0.03)
    assert Path("results/spinodal_3d/isosurface.png").exists()


def power_on_the_axes(c, side):
    """The share of the waves' power that lies within 15° of the axes. Without order it is ⅓."""
    x, y, _ = c.function_space.tabulate_dof_coordinates().T
    k = 2 * np.pi / side * np.arange(-8, 9)
    waves = (
        np.exp(1j * np.outer(k, x)) * (c.x.array - c.x.array.mean()) @ np.exp(1j * np.outer(y, k))
    )
    is_near = np.abs(np.sin(2 * np.arctan2(*np.meshgrid(k, k)))) < 0.5
    return np.sum(np.abs(waves) ** 2 * is_near) / np.sum(np.abs(waves) ** 2)


@pytest.mark.long
def test_a_coherent_spinodal_aligns_with_the_axes(demo):
    variables = demo("coherent_spinodal")
    assert_dissipates(variables["history"], variables["history"].mass)
    assert power_on_the_axes(variables["c"], 64) > 0.8


def test_the_copolymer_meets_its_reference(demo):
    history = demo("copolymer", "--waves")["history"]
    assert energy_at(history, 10) == pytest.approx(reference("copolymer")["energy"][10], abs=0.02)


def test_martensite_stretches_its_cell_by_the_mean_misfit(demo):
    variables = demo("martensite")
    assert_dissipates(variables["history"])
    a, b, mesh = variables["a"], variables["b"], variables["mesh"]
    misfit = 0.04 * integral((a**2 - b**2) * ufl.dx(scheme="GLL", degree=7), mesh) / 32**2
    assert variables["mean_strain"].value == pytest.approx(np.diag([misfit, -misfit]), abs=1e-9)
    assert integral((a + b) * ufl.dx, mesh) / 32**2 > 0.9


@pytest.mark.long
def test_a_vesicle_keeps_its_area_and_volume(demo):
    variables = demo("vesicle")
    assert variables["after"] == pytest.approx(variables["before"], rel=1e-3)
    assert 8 * np.pi < variables["history"].energy[-1] < 0.95 * variables["history"].energy[0]


@pytest.mark.long
def test_a_battery_particle_has_the_stress_of_an_elastic_sphere(demo):
    variables = demo("battery_particle")
    assert variables["filling"] == pytest.approx(0.05 + 3 * 0.01 * 10)
    assert variables["hoop"][-1] == pytest.approx(variables["exact"], rel=1e-3)


@pytest.mark.long
def test_a_swelling_particle_is_squeezed_outside_and_ends_as_a_larger_copy(demo):
    """Small strains would give the area 1 + 2·0.36 for 1.36²."""
    found = demo("swelling_particle")
    _, solute, grid = found["states"][0.02]
    c, stress = solute["c"], grid["value"]
    assert stress[c.argmin()] > 0 > stress[c.argmax()]
    assert found["growth"] == pytest.approx(1 + 0.4 * 0.9, rel=1e-4)
    assert np.abs(found["states"][3][2]["value"]).max() < 1e-3 * np.abs(stress).max()
    u = found["u"]
    stretch = u.x.array.reshape(-1, 2) - 0.36 * u.function_space.tabulate_dof_coordinates()[:, :2]
    assert np.ptp(stretch, axis=0).max() < 1e-3  # It has not turned.


@pytest.mark.long
def test_a_pit_obeys_faradays_law(demo):
    found = demo("corrosion_pit")
    assert found["lost"][-1] == pytest.approx(found["charge"][-1], rel=1e-3)
    assert eop.probe(found["phi"], [[6, 0]]) < 0.1  # It has undercut the film.


@pytest.mark.long
def test_a_flat_front_corrodes_as_butler_volmer_and_ohm_demand(demo):
    """The depth L grows at the speed i = 2i₀ sinh((V − iL/σ)/2).

    To misplace the surface by a tenth of the interface's thickness would change that by 1%.
    """

    def speed(_, depth):
        return brentq(lambda i: 0.2 * np.sinh((6 - i * depth[0] / 4) / 2) - i, 0, 3)

    advance = solve_ivp(speed, (0, 3), [2], rtol=1e-8).y[0, -1] - 2
    assert demo("corrosion_pit", "--hole", "8")["lost"][-1] / 8 == pytest.approx(advance, rel=0.01)


@pytest.mark.long
def test_a_thread_deepens_its_waist_at_mullins_rate(demo):
    """For a sharp surface the rate is ¼. A wide one swallows some of the thread, and is faster."""
    variables = demo("thread")
    assert_dissipates(variables["history"], variables["history"].mass)
    radii = eop.to_pyvista(variables["phi"]).contour([0.0]).points[:, 0]
    assert 0.25 < np.log(np.ptp(radii) / 0.2) < 0.45


@pytest.mark.long
def test_pfhub_4_starts_with_eshelbys_energy(demo):
    """A sharp disc of radius 20 would hold 3.2, and its smooth edge holds a little less."""
    variables = demo("pfhub/elastic_precipitate")
    assert_dissipates(variables["history"], variables["history"].mass)
    assert variables["distances"] == pytest.approx([20] * 3, rel=0.01)
    assert variables["elastic_energy"] == pytest.approx(3.2, rel=0.06)


@pytest.mark.long
def test_pfhub_6a_meets_the_cosine_code_and_6b_has_its_domain(demo):
    expected = reference("pfhub_6a", "cosine")["energy"]
    rows = demo("pfhub/electrostatics")["rows"]
    assert dict(rows) == pytest.approx({t: expected[t] for t in (0, 5)}, rel=1e-3)
    variables = demo("pfhub/electrostatics", "--benchmark", "6b")
    assert_dissipates(variables["history"], variables["history"].mass)
    mesh = variables["mesh"]
    assert integral(1 * ufl.dx(mesh), mesh) == pytest.approx(5000 + 1250 * np.pi, rel=1e-6)


@pytest.mark.long
def test_the_porting_page_runs_as_it_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/porting.md").read_text(), re.S):
        exec(block, variables)
    c = variables["c"]
    assert [c.x.array.min(), c.x.array.max()] == pytest.approx([0, 1], abs=0.1)

    # The page says that the original's step is too long without a tolerance.
    c.x.array[:] = 0.63
    eop.add_noise(c, amplitude=0.01, seed=42)
    variables["lmbda"].value = 0.01
    with pytest.warns(eop.ConsistencyWarning):
        eop.Stepper(variables["flow"], dt=5e-6, scheme="cn").run(2.5e-4)


@pytest.mark.long
def test_a_dendrite_on_a_mesh_that_adapts_starts_as_on_a_box(demo):
    tips = demo("pfhub/adaptive_dendrite")["tips"]
    assert tips[5] == pytest.approx(demo("pfhub/dendrite")["history"]["tip"][-1], rel=0.005)


def test_a_dendrite_grows_along_the_axes_and_keeps_its_heat(demo):
    found = demo("pfhub/dendrite", "--case", "young")
    history, phi = found["history"], found["phi"]
    assert history["tip"][0] == pytest.approx(8, abs=0.02)
    assert eop.probe(phi, history["tip"][-1] / np.sqrt([[2, 2]])) < -0.05
    assert found["speed"] > 0.1 and np.ptp(found["heat"]) < 1e-5 * 24**2


def test_a_freezing_alloy_keeps_its_solute(demo):
    history = demo("directional")["history"]
    assert np.ptp(history["solute"]) < 1e-3 * history["solute"][0]
    assert (history["solid"][-1] - history["solid"][0]) / (16 * 10) == pytest.approx(0.25, abs=0.1)


def test_a_nucleus_near_the_critical_size_meets_the_radial_code(demo):
    ((t, fraction, count),) = demo("pfhub/nucleation", "--benchmark", "8a")["counts"]
    expected = reference("pfhub_8a", "radial")["radius_5_05"][t] / 1000
    assert (fraction * (16 / 50) ** 2, count) == (pytest.approx(expected, rel=0.005), 1)


def test_nuclei_come_during_a_run(demo):
    found = demo("pfhub/nucleation", "--benchmark", "8c")
    assert found["t"][0] == found["births"][0] and set(found["births"]) < set(found["t"])
    assert found["fraction"][-1] > 3 * found["fraction"][0] > 0


def test_noise_nucleates(demo):
    nuclei = demo("thermal_nucleation")["history"]["nuclei"]
    assert nuclei[0] == 0 < nuclei[-1]


@pytest.mark.long
def test_a_bubble_starts_to_rise_as_its_added_mass_allows(demo):
    """A cylinder in open water gets 0.98·900/1100. The walls add to its mass."""
    found = demo("rising_bubble")
    assert 0.4 < found["speed"][-1] / 0.2 < 0.8
    assert np.ptp(found["history"].mass) < 1e-10


def test_an_obstacle_has_pure_phases_and_the_tension_of_a_sine(demo):
    found = demo("obstacle")
    history, u = found["history"], found["u"]
    assert_dissipates(history, history.mass)
    assert (u.x.array.min(), u.x.array.max()) == (-1, 1)
    assert np.mean(np.abs(u.x.array) == 1) > 0.3
    length = eop.to_pyvista(u).contour([0.0]).compute_cell_sizes()["Length"].sum()
    assert history.energy[-1] / length == pytest.approx(np.pi / 2, rel=0.03)


@pytest.mark.long
def test_a_triple_junction_moves_as_its_angle_demands(demo):
    """Equal energies make angles of 120°, and with √2 phase 3 has a right angle."""
    found = demo("triple_junction", "--gamma", str(np.sqrt(2)))
    assert_dissipates(found["history"])
    assert found["speed"] == pytest.approx(np.pi / 2 / 20, rel=0.05)
    fractions = np.array([phase.x.array for phase in found["phases"]])
    assert fractions.min() == 0 and np.abs(fractions.sum(axis=0) - 1).max() < 1e-12


@pytest.mark.long
def test_two_half_defects_rest_in_a_disc_where_their_images_hold_them(demo):
    found = demo("nematic")
    assert_dissipates(found["history"])
    assert (len(found["plus"]), len(found["minus"])) == (2, 0)
    assert np.linalg.norm(found["plus"], axis=1) / 10 == pytest.approx([5**-0.25] * 2, rel=0.03)
    assert integral(ufl.tr(found["Q"]) ** 2 * ufl.dx, found["mesh"]) < 1e-20


def test_a_magnetic_wall_has_blochs_profile_and_energy(demo):
    found = demo("bloch_wall")
    assert_dissipates(found["history"])
    assert found["history"].energy[-1] == pytest.approx(2, rel=1e-4)
    m = found["m"].x.array.reshape(-1, 3)
    x = found["m"].function_space.tabulate_dof_coordinates()[:, 0]
    assert m == pytest.approx(np.c_[0 * x, 1 / np.cosh(x / 2), np.tanh(x / 2)], abs=1e-3)
    assert np.linalg.norm(m, axis=1) == pytest.approx(1, abs=1e-12)


@pytest.mark.long
def test_ferroelectric_domains_close_their_flux(demo):
    """One domain would have |P·n| = ½ on average over the surface, and a mean P of length 1."""
    found = demo("ferroelectric")
    assert_dissipates(found["history"])
    P, E, mesh = found["P"], found["E"], found["mesh"]
    assert np.median(np.abs(P.x.array.reshape(-1, 2)).max(axis=1)) == pytest.approx(1, abs=0.05)
    assert integral(abs(ufl.dot(P, ufl.FacetNormal(mesh))) * ufl.ds, mesh) / (4 * 24) < 0.1
    for axis in (0, 1):
        assert abs(integral(P[axis] * ufl.dx, mesh)) / 24**2 < 0.05
    # By Gauss's law, the displacement εE + P does no work on the field.
    work = integral(ufl.dot(P, E) * ufl.dx(scheme="GLL", degree=5), mesh)
    stored = integral(0.5 * ufl.dot(E, E) * ufl.dx(scheme="GLL", degree=5), mesh)
    assert work == pytest.approx(-stored, rel=1e-4)


@pytest.mark.long
def test_a_sheared_notch_cracks_downwards_where_it_is_in_tension(demo):
    found = demo("notched_square", "--load", "shear")
    below, above = eop.probe(found["flow"].phi, [[0.6, 0.3], [0.6, 0.7]])
    assert below > 0.5 > 0.2 > above
    assert found["force"][-1] < 0.9 * found["force"].max()
