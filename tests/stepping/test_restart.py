import errno
import itertools
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from drops import builder, coarsest, drop
from problems import (
    EXACT,
    ORDERS,
    double_well,
    ends,
    field,
    largest,
    owned,
    sibling,
    slope,
    unwarned,
)
from ufl import dx

import fem_eop as eop
from fem_eop._parallel import on_root
from fem_eop.io.results import folder as results
from fem_eop.io.results import ownership, series
from fem_eop.run import journal

TESTS = Path(__file__).parents[1]


def driven(scheme="bdf2", correction="req", **keywords):
    """Two fields, with a well that changes in time, a wall, and an automatic C₀."""
    c = field(cells=6)
    d, t = sibling(c, lambda x: x[0]), fem.Constant(c.function_space.mesh, 0.0)
    energy = double_well(c, 0.1) + ((1 + t) * ufl.cos(2 * d) + c * d + slope(d) / 10) * dx
    energy += c**4 * ends(c.function_space.mesh)(1)
    flow = eop.GradientFlow(energy, [c, d], conserved=[True, False], mobility=[0.01, 1])
    options = {"scheme": scheme, "correction": correction, "petsc_options": EXACT, **keywords}
    return flow, eop.Stepper(flow, 0.01, time=t, **options)


def small(kappa=0.1, name="c"):
    c = field(cells=6, name=name)
    return eop.Stepper(eop.GradientFlow(double_well(c, kappa), c, mobility=0.1), 0.1)


@pytest.mark.parallel
@unwarned
@pytest.mark.filterwarnings("error:The field in")
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize(("correction", "tolerance"), [("none", None), ("eop", 1e-4)])
def test_a_loaded_stepper_goes_on_as_the_saved_one(scheme, correction, tolerance, shared_path):
    flow, unbroken = driven(scheme, correction, tolerance=tolerance)
    unbroken.run(0.1)
    unbroken.save(shared_path / "state")
    other, resumed = driven(scheme, correction, tolerance=tolerance)
    resumed.load(shared_path / "state")
    assert largest(owned(other.mu[1]) - owned(flow.mu[1])) == 0
    expected, found = unbroken.run(0.3), resumed.run(0.3)
    assert found.t.tolist() == expected.t.tolist()
    assert found.modified_energy == pytest.approx(expected.modified_energy, abs=1e-11)
    assert largest(owned(other.phi[1]) - owned(flow.phi[1])) < 1e-11


@pytest.mark.parallel
def test_a_folder_of_format_1_resumes(shared_path):
    """It holds `small().run(0.2, times=[0.1])`. It must resume in every later release."""
    folder = shared_path / "old"
    on_root(MPI.COMM_WORLD, lambda: shutil.copytree(TESTS / "stepping" / "format_1", folder))
    small().run(0.4, output=folder, resume=True)
    small().run(0.4, times=[0.1, 0.2], output=shared_path / "new")
    assert_same_results(folder, shared_path / "new", tolerance=1e-6)


@pytest.mark.parallel
def test_a_checkpoint_of_format_1_goes_on_as_it_did():
    """The file holds `driven("bdf2", "none")` at t = 0.1. It must open in every later release."""
    _, resumed = driven("bdf2", "none")
    resumed.load(TESTS / "stepping" / "format_1.eop")
    expected = driven("bdf2", "none")[1].run(0.3)[10:]
    assert resumed.run(0.3).modified_energy == pytest.approx(expected.modified_energy, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("change", ["split", "rule"])
def test_q_is_rebuilt_when_its_meaning_has_changed(change, shared_path):
    def stepper(**keywords):
        return eop.Stepper(eop.allen_cahn(field(), alpha0=0.01, epsilon=0.1, **keywords), 0.01)

    first = stepper()
    first.run(0.2, output=shared_path)
    second = stepper(C0=3) if change == "split" else stepper(quadrature_degree=8)
    with pytest.warns(UserWarning, match="q is rebuilt"):
        second.load(shared_path)
    assert second.run(0.5).energy == pytest.approx(first.run(0.5).energy, rel=1e-3)


@pytest.mark.parallel
def test_a_refused_checkpoint_leaves_the_stepper_as_it_was(shared_path):
    _, pair = driven()
    pair.save(shared_path / "pair")
    for cells, reason in ((6, "2 fields"), (7, "mesh")):
        c = field(cells=cells)
        stepper = eop.Stepper(eop.GradientFlow(double_well(c, 0.1), c), 0.1)
        stepper.step()
        with pytest.raises(ValueError, match=reason):
            stepper.load(shared_path / "pair")
        assert stepper.step().t == 0.2


@pytest.mark.parallel
def test_a_changed_energy_is_pointed_out(shared_path):
    small().run(0.2, output=shared_path)
    with pytest.warns(UserWarning, match="was saved with the energy"):
        small(kappa=0.101).run(0.2, output=shared_path, resume=True)


@pytest.mark.parallel
@pytest.mark.filterwarnings("error:.*saved with the energy")
def test_a_coefficient_changed_just_before_saving_is_no_changed_energy(shared_path):
    c = field(cells=6)
    kappa = fem.Constant(c.function_space.mesh, 0.1)
    stepper = eop.Stepper(eop.GradientFlow(double_well(c, kappa), c), 0.01)
    stepper.step()
    kappa.value = 0.2
    stepper.save(shared_path / "state")
    expected = stepper.step().energy
    stepper.load(shared_path / "state")
    assert stepper.step().energy == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel
def test_fields_in_another_order_are_refused(shared_path):
    c = field(cells=6)
    d = sibling(c, lambda x: x[0])
    energy = double_well(c, 0.1) + double_well(d, 0.1)
    eop.Stepper(eop.GradientFlow(energy, [c, d]), 0.1).save(shared_path / "state")
    with pytest.raises(ValueError, match="saved order"):
        eop.Stepper(eop.GradientFlow(energy, [d, c]), 0.1).load(shared_path / "state")


def test_no_potential_takes_the_name_of_a_field(tmp_path):
    a = field(cells=6, name="a")
    fields = [a, sibling(a, lambda x: x[0], "mu_a"), sibling(a, lambda x: x[0], "mu_a_")]
    flow = eop.GradientFlow(sum(double_well(f, 0.1) for f in fields), fields)
    eop.Stepper(flow, 0.1).run(0, output=tmp_path)
    grid = pyvista.read(tmp_path / "fields.pvd")[0]
    assert len(grid.point_data) == 6
    assert grid["mu_a_"] == pytest.approx(grid.points[:, 0])


@pytest.mark.parallel
def test_a_refused_folder_leaves_the_stepper_as_it_was(shared_path):
    first = small()
    for name in ("renamed", "damaged"):
        first.run(first.t + 0.1, output=shared_path / name)
    first.save(shared_path / "saved" / "checkpoint.eop")
    on_root(MPI.COMM_WORLD, (shared_path / "damaged" / "fields.pvd").unlink)
    for name, stepper, error, reason in [
        ("renamed", small(name="d"), ValueError, "holds the fields"),
        ("damaged", small(), ValueError, "missing"),
        ("saved", small(), FileExistsError, "Stepper.load"),
    ]:
        with pytest.raises(error, match=reason):
            stepper.run(1, output=shared_path / name, resume=True)
        assert stepper.t == 0


@pytest.mark.parallel
def test_save_spares_the_checkpoint_of_a_folder(shared_path):
    stepper = small()
    stepper.run(0.1, output=shared_path)
    with pytest.raises(FileExistsError, match="another name"):
        stepper.save(shared_path / "checkpoint.eop")
    assert len(small().run(0.2, output=shared_path, resume=True)) == 3


@pytest.mark.parallel
@pytest.mark.parametrize(("until", "times"), [(0.1, []), (0.4, []), (0.2, [0.1])])
def test_a_stepper_does_not_append_to_the_run_that_replaced_its_own(until, times, shared_path):
    first = small()
    first.run(0.2, output=shared_path)
    small().run(until, times=times, output=shared_path, overwrite=True)
    with pytest.raises(FileExistsError, match="earlier results"):
        first.run(0.5, output=shared_path)
    assert small().run(0.5, output=shared_path, resume=True)[-1].t == 0.5


RANKS = """
    import json, sys
    import fem_eop as eop
    import numpy as np
    from dolfinx import fem
    from dolfinx.mesh import CellType

    results = []
    for index, (cell, tolerance) in enumerate([("triangle", None), ("quadrilateral", 1e-3)]):
        mesh = eop.box((0, 0), (1, 1), (5, 4), periodic=True, cell_type=CellType[cell])
        c = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
        c.interpolate(lambda x: 0.4 * np.sin(2 * np.pi * x[0]))
        eop.add_noise(c, 0.01, seed=3)
        flow = eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.1, C0=1)
        stepper = eop.Stepper(
            flow, 5e-4, correction="req", tolerance=tolerance, petsc_options={"ksp_rtol": 1e-12}
        )
        folder, until = f"{sys.argv[1]}/{index}", float(sys.argv[2])
        times = [t for t in [0.004] if t < until]
        history = stepper.run(until, times=times, output=folder, resume=True)
        results += [*history.t, *history.energy, *history.modified_energy]
    if mesh.comm.rank == 0:
        print(json.dumps(results))
"""


@pytest.mark.long
def test_runs_and_restarts_do_not_depend_on_the_ranks(run_on_ranks, tmp_path):
    unbroken = json.loads(run_on_ranks(1, RANKS, "unbroken", 0.008))
    run_on_ranks(3, RANKS, "on1", 0.004)
    shutil.copytree(tmp_path / "on1", tmp_path / "on2")
    for ranks in (1, 2):
        resumed = json.loads(run_on_ranks(ranks, RANKS, f"on{ranks}", 0.008))
        assert resumed == pytest.approx(unbroken, rel=1e-9)


def long_run(folder, announce=None):
    c = field(CellType.quadrilateral, 4, 3, periodic=True)
    flow = eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.1)
    stepper = eop.Stepper(flow, 1e-4, tolerance=1e-6, petsc_options=EXACT)
    if announce:
        announce()
    stepper.run(0.1, times=np.arange(0, 0.1, 0.005), output=folder, resume=True)


def adapting_run(folder, announce=None):
    build = builder(drop([48], 15), name="c", velocity=ufl.as_vector([2.0]))
    flow = eop.AdaptiveFlow(build, coarsest(96, 1, periodic=True), min_size=1)
    stepper = eop.Stepper(flow, 0.1, scheme="auto", tolerance=1e-4, petsc_options=EXACT)
    if announce:
        announce()
    history = stepper.run(90, times=np.arange(0, 90, 5), output=folder, resume=True)
    assert np.count_nonzero(np.diff(history.nodes)) > 20


def assert_same_results(found, expected, tolerance=1e-9):
    tables = [np.loadtxt(f / "history.csv", delimiter=",", skiprows=1) for f in (found, expected)]
    names = (found / "history.csv").read_text().partition("\n")[0].split(",")
    tables = [np.delete(table, names.index("iterations"), axis=1) for table in tables]
    assert tables[0] == pytest.approx(tables[1], abs=tolerance, nan_ok=True)
    readers = [pyvista.get_reader(folder / "fields.pvd") for folder in (found, expected)]
    assert readers[0].time_values == readers[1].time_values
    for index in range(readers[0].number_time_points):
        for reader in readers:
            reader.set_active_time_point(index)
        first, second = (reader.read()[0]["c"] for reader in readers)
        assert first == pytest.approx(second, abs=tolerance)


# Forks after its imports, so that each kill costs no start-up.
VICTIM = """
import os, sys
sys.path[:0] = sys.argv[3:]
import scipy.fft, scipy.sparse.csgraph, sympy, pyvista, pytest, ufl
for _ in sys.stdin:
    if (child := os.fork()) == 0:
        from mpi4py import MPI
        import test_restart
        try:
            getattr(test_restart, sys.argv[2])(sys.argv[1], lambda: print(os.getpid(), flush=True))
        finally:
            os._exit(0)
    # A child that ends before its kill must keep its number until then.
    sys.stdin.readline()
    os.waitpid(child, 0)
    print("ended", flush=True)
"""


@pytest.mark.long
@pytest.mark.parametrize(("run", "longest"), [(long_run, 0.04), (adapting_run, 0.7)])
def test_a_run_survives_kills_at_random_moments(run, longest, tmp_path):
    run(tmp_path / "unbroken")
    command = [
        sys.executable,
        "-c",
        VICTIM,
        tmp_path / "killed",
        run.__name__,
        TESTS,
        TESTS / "stepping",
    ]
    moments, pipes = random.Random(1), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as parent:
        for kind in [signal.SIGKILL] * 20 + [signal.SIGINT] * 3:
            print(file=parent.stdin)
            child = int(parent.stdout.readline())
            time.sleep(moments.uniform(0, longest))
            os.kill(child, kind)
            print(file=parent.stdin)
            assert parent.stdout.readline() == "ended\n"
    run(tmp_path / "killed")
    assert_same_results(tmp_path / "killed", tmp_path / "unbroken")


@pytest.mark.parametrize("room", [500, 6_000, 16_000])
@pytest.mark.sampled(3)
def test_a_run_resumes_after_a_full_disk(room, tmp_path):
    """The limit on a file's size cuts off a frame, a checkpoint or the history."""
    long_run(tmp_path / "unbroken")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with pytest.raises(OSError, match="too large"):
            limit = (room, limits[1])
            long_run(tmp_path / "full", lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    long_run(tmp_path / "full")
    assert_same_results(tmp_path / "full", tmp_path / "unbroken")


@pytest.fixture
def unbroken(shared_path, monkeypatch):
    """A stepper, and a short run's folder. Loading "start" is quicker than building another."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    stepper = small()
    stepper.save(shared_path / "start")
    stepper.run(0.2, output=shared_path / "unbroken")
    return stepper, shared_path / "unbroken"


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("is_same_stepper", [False, True])
@pytest.mark.sampled(3)
def test_a_run_goes_on_after_any_write_has_failed(
    is_same_stepper, unbroken, shared_path, monkeypatch
):
    stepper, expected = unbroken
    for rank in range(MPI.COMM_WORLD.size):
        for moment in itertools.count():
            folder, calls = shared_path / f"{rank}-{moment}", itertools.count(-moment)

            def failing(function, calls=calls):
                def call(*arguments):
                    if next(calls) >= 0:
                        raise OSError(errno.ENOSPC, "No space left on device")
                    return function(*arguments)

                return call

            stepper.load(shared_path / "start")
            with monkeypatch.context() as patch:
                for name in ("pwrite", "fsync", "replace") if rank == MPI.COMM_WORLD.rank else ():
                    patch.setattr(os, name, failing(getattr(os, name)))
                try:
                    stepper.run(0.2, output=folder)
                    break
                except OSError as error:
                    assert "Cannot write" in str(error)
            if not is_same_stepper:
                stepper.load(shared_path / "start")
            stepper.run(0.2, output=folder, resume=True)
            assert_same_rows_and_no_frame_twice(folder, expected)
        assert moment > 10


def assert_same_rows_and_no_frame_twice(found, expected):
    """A run that goes on from memory has a frame at its own start as well."""
    tables = [np.loadtxt(f / "history.csv", delimiter=",", skiprows=1) for f in (found, expected)]
    assert tables[0][:, :-1] == pytest.approx(tables[1][:, :-1], abs=1e-7, nan_ok=True)
    assert series.read_times(found) in ([0, 0.2], [0, 0.1, 0.2])


@pytest.mark.long
def test_ctrl_c_at_any_line_doubles_nothing_when_the_stepper_runs_on(unbroken, shared_path):
    stepper, expected = unbroken
    for moment in itertools.count():
        folder, lines = shared_path / str(moment), itertools.count(-moment)

        def interrupt(frame, event, _, lines=lines):
            if frame.f_code.co_filename not in (
                journal.__file__,
                results.__file__,
                ownership.__file__,
            ):
                return None
            if event == "line" and next(lines) == 0:
                raise KeyboardInterrupt
            return interrupt

        stepper.load(shared_path / "start")
        stepper.run(0, output=folder)
        tracer = sys.gettrace()
        try:
            sys.settrace(interrupt)
            stepper.run(0.2, output=folder)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        stepper.run(0.2, output=folder)
        assert_same_rows_and_no_frame_twice(folder, expected)
    assert moment > 100


@pytest.mark.parallel
def test_a_script_in_stages_resumes(shared_path):
    def stages(folder, ends):
        stepper = driven()[1]
        return [stepper.run(end, output=shared_path / folder, resume=True) for end in ends]

    unbroken = stages("unbroken", (0.05, 0.1, 0.2))
    stages("broken", (0.05, 0.1, 0.15))
    with pytest.warns(UserWarning, match="already reach"):
        resumed = stages("broken", (0.05, 0.1, 0.2))
    for found, expected in zip(resumed, unbroken, strict=True):
        assert found.energy == pytest.approx(expected.energy, abs=1e-10)
