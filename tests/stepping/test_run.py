import csv
import io
import sys

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    PFHUB_1B,
    double_well,
    energies_at,
    field,
    owned,
    pfhub_1b,
    sibling,
    wavy,
)

import fem_eop as eop


def stepper(c=None, dt=0.1, **keywords):
    c = field() if c is None else c
    return eop.Stepper(eop.GradientFlow(double_well(c, 0.1), c, mobility=0.1), dt, **keywords)


def table(folder):
    with (folder / "history.csv").open() as rows:
        return list(csv.DictReader(rows))


def test_steps_stay_equal_and_land_exactly():
    history = stepper(dt=0.001).run(0.7, times=[0.3])
    assert set(history.dt[1:]) == {0.001}
    assert (len(history), history[300].t, history[-1].t) == (701, 0.3, 0.7)


def test_the_history_is_a_sequence_and_a_table():
    history = stepper().run(0.3)
    assert [record.energy for record in history] == history.energy.tolist()
    assert history["t"].tolist() == pytest.approx([0, 0.1, 0.2, 0.3])
    assert history[1:].dt.tolist() == [0.1] * 3
    with pytest.raises(AttributeError, match="modified_energy"):
        _ = history.energies


@pytest.mark.parallel
def test_only_true_from_the_callback_ends_the_run():
    assert len(stepper().run(1, callback=lambda record: record.t > 0.25)) == 4
    assert len(stepper().run(1, callback=lambda record: record.energy)) == 11


@pytest.mark.parallel
def test_the_output_folder(shared_path):
    c = field(CellType.quadrilateral, 4, 3, periodic=True)
    first, folder = stepper(c), shared_path / "out"
    history = first.run(0.3, times=[0.15], output=folder)
    later = first.run(0.5, output=str(folder))
    assert [float(row["energy"]) for row in table(folder)] == [*history.energy, *later.energy[1:]]
    reader = pyvista.get_reader(folder / "fields.pvd")
    assert reader.time_values == [0, 0.15, 0.3, 0.5]
    reader.set_active_time_value(0.5)
    grid = reader.read().combine()
    areas = grid.compute_cell_sizes()["Area"]
    assert (areas.sum(), np.ptp(areas)) == pytest.approx((1, 0), abs=1e-6)
    assert set(grid.point_data) >= {"c", "mu"}
    c.function_space.mesh.comm.barrier()

    with pytest.raises(FileExistsError, match="overwrite"):
        stepper(c).run(1, output=folder)
    stepper(c).run(0.1, output=folder, overwrite=True)
    assert len(table(folder)) == 2


def test_fields_with_the_same_name_are_all_written(tmp_path):
    c = field(name="f")
    other = fem.functionspace(c.function_space.mesh, ("Lagrange", 2))
    d = sibling(fem.Function(other), wavy, name="f")
    flow = eop.GradientFlow(double_well(c) + double_well(d), [c, d])
    eop.Stepper(flow, 0.1).run(0.1, output=tmp_path)
    grid = pyvista.read(tmp_path / "fields.pvd").combine()
    assert set(grid.point_data) >= {"f_0", "f_1", "mu_f_0", "mu_f_1"}
    assert {"mass_f_0", "mass_f_1"} < set(table(tmp_path)[0])


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_progress_bar_shows_on_a_terminal_only(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    stepper().run(0.3)
    text = stream.getvalue()
    assert ("100%" in text and "t = 0.3, dt = 0.1, energy = " in text) if is_terminal else not text
    assert ("limited by: fixed" in text) == is_terminal


def drop(**keywords):
    def circle(x):
        return np.tanh((0.35 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / (0.04 * np.sqrt(2)))

    c = field(CellType.quadrilateral, 10, 4, circle)
    return eop.allen_cahn(c, alpha0=1, epsilon=0.04, **keywords)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "dt", "scheme", "symptom"),
    [
        (lambda: drop(C0=1), 4e-3, "bdf2", "energy has risen"),
        (drop, 4e-3, "bdf1", "of the speed"),
        (lambda: drop(source=0.01), 4e-3, "bdf1", "of the speed"),
        (lambda: pfhub_1b(20), 2.5, "cn", "error of each step"),
    ],
)
def test_a_step_too_long_to_trust_warns_once(make, dt, scheme, symptom):
    with pytest.warns(eop.ConsistencyWarning, match=f"at t = .*{symptom}.*Shorten dt") as caught:
        eop.Stepper(make(), dt, scheme=scheme).run(20 * dt)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.long
def test_a_converged_run_is_quiet_to_equilibrium_and_follows_its_curvature(scheme):
    history = eop.Stepper(drop(), 3e-4, scheme=scheme).run(0.15, times=[0.03])
    # A circle's area falls by 2π in unit time, and its energy goes with its radius.
    ratio = energies_at(history, [0.03])[0] / history.energy[0]
    assert ratio == pytest.approx(np.sqrt(1 - 0.06 / 0.35**2), rel=0.02)
    assert abs(history.energy[-1]) < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=["fast", "general"])
def test_pfhub_1b_in_si_units(options):
    plain, scaled = pfhub_1b(20), pfhub_1b(20, unit=1e-9, density=1e9)
    first, second = (eop.Stepper(f, 0.25, petsc_options=options).run(20) for f in (plain, scaled))
    assert second.energy * 1e9 == pytest.approx(first.energy, rel=1e-6)
    assert owned(scaled.phi) == pytest.approx(owned(plain.phi), abs=1e-6)
    assert first.energy[-1] == pytest.approx(PFHUB_1B[20], rel=0.02)


@pytest.mark.parallel
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.triangle])
@pytest.mark.parametrize("slope_selection", [False, True])
def test_epitaxy_in_si_units(cell, slope_selection):
    def run(unit):
        mesh = eop.box((0, 0), (2 * np.pi * unit,) * 2, (6, 6), periodic=True, cell_type=cell)
        h = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
        h.interpolate(lambda x: 0.3 * unit * np.sin(x[0] / unit) * np.sin(2 * x[1] / unit))
        flow = eop.molecular_beam_epitaxy(
            h, epsilon=0.2 * unit, mobility=0.5 * unit**2, slope_selection=slope_selection
        )
        return eop.Stepper(flow, 0.01).run(0.5).energy / unit**2, owned(h) / unit

    for plain, scaled in zip(run(1.0), run(1e-9), strict=True):
        assert scaled == pytest.approx(plain, rel=1e-6, abs=1e-6)
