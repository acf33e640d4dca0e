"""Unknowns in equilibrium in frames, through restarts, and on several ranks."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
import relaxing
from problems import EXACT, double_well, largest, unwarned
from relaxing import hooke, swelling, values, vector
from ufl import dx

import fem_eop as eop

pytestmark = unwarned
TESTS = Path(__file__).parents[1]
RUNS = """
import json, os, signal, sys, warnings
sys.path.insert(0, sys.argv[1])
import fem_eop as eop
import relaxing, ufl
from problems import EXACT, integral

warnings.simplefilter("ignore")
results = []
for name in sys.argv[3:]:
    flow = getattr(relaxing, name)()
    def die(record):
        if sys.argv[2] == "die" and record.t > 0.15:
            os.kill(os.getpid(), signal.SIGKILL)
    stepper = eop.Stepper(flow, 0.01, tolerance=1e-3, petsc_options=EXACT)
    files = {} if sys.argv[2] == "plain" else {"output": name, "resume": True}
    history = stepper.run(0.3, times=[0.1], callback=die, **files)
    x = ufl.SpatialCoordinate(flow.phi.function_space.mesh)
    results += [*history.t, *history.energy, *(float(m.value) for m in flow.multipliers)]
    for u in (flow.phi, *relaxing.unknowns(flow)):
        results.append(integral(ufl.inner(u, u) * (1 + x[0]) * ufl.dx(degree=4)) ** 0.5)
if flow.phi.function_space.mesh.comm.rank == 0:
    print(json.dumps(results))
"""


@pytest.mark.long
def test_one_two_and_three_ranks_agree(run_on_ranks):
    names = [build.__name__ for build in relaxing.EVERY]
    one, *others = (json.loads(run_on_ranks(n, RUNS, TESTS, "plain", *names)) for n in (1, 2, 3))
    assert others == [pytest.approx(one, abs=1e-8)] * 2


@pytest.mark.parametrize(
    "name", ["free_cell", pytest.param("piezoelectric", marks=pytest.mark.long)]
)
@pytest.mark.long
def test_a_killed_run_resumes_on_other_ranks_to_the_unbroken_result(name, run_on_ranks, tmp_path):
    killed = subprocess.run([sys.executable, "-c", RUNS, TESTS, "die", name], cwd=tmp_path)
    assert killed.returncode == -signal.SIGKILL
    resumed, unbroken = (
        json.loads(run_on_ranks(ranks, RUNS, TESTS, mode, name))
        for ranks, mode in ((2, "resume"), (1, "plain"))
    )
    assert resumed == pytest.approx(unbroken, abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_a_checkpoint_brings_them_back(scheme, shared_path):
    flows = relaxing.inclusion(), relaxing.inclusion()
    first, second = (eop.Stepper(f, 0.05, scheme=scheme, petsc_options=EXACT) for f in flows)
    first.run(0.2)
    first.save(shared_path / "state")
    second.load(shared_path / "state")
    assert largest(values(flows[0]) - values(flows[1])) < 1e-10
    assert second.run(0.4).modified_energy == pytest.approx(first.run(0.4).modified_energy, 1e-10)


@pytest.mark.parallel
def test_frames_hold_a_displacement_under_any_name(shared_path):
    """A uniform misfit of 0.2 swells the square about its centre."""
    c = relaxing.square()
    u, other = vector(c, 'u <"&'), relaxing.scalar(c, "c")
    energy = double_well(c) + (hooke(swelling(u, 0.2)) + (other - 2 * c) ** 2) * dx
    eop.Stepper(eop.GradientFlow(energy, c, equilibrium=[u, other]), 0.1).run(
        0.1, output=shared_path
    )
    reader = pyvista.get_reader(shared_path / "fields.pvd")
    reader.set_active_time_value(0.1)
    frame = reader.read()[0]
    assert np.asarray(frame['u <"&']) == pytest.approx(
        0.2 * (frame.points - [0.5, 0.5, 0]), abs=1e-8
    )
    assert np.asarray(frame["c_"]) == pytest.approx(2 * frame["c"], abs=1e-8)
    eop.animate(shared_path, shared_path / "film.gif", name='u <"&')
    assert (shared_path / "film.gif").read_bytes().startswith(b"GIF")
