"""The checkpoints that a release wrote resume in every later one, with no warning."""

import json
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from released.v0_1_0.samples import ADAPTIVE, FIXED, FOLDER, HERE, STEPS, values

CHECKPOINTS = HERE / "checkpoints"
pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]


def reached(name):
    numbers = json.loads((CHECKPOINTS / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in numbers.items()}


def assert_goes_on_as_it_did(name, history, flow):
    expected = reached(name)
    assert history.t == pytest.approx(expected["t"], rel=1e-14)
    assert history.energy == pytest.approx(expected["energy"], rel=1e-9)
    assert history.modified_energy == pytest.approx(expected["modified_energy"], rel=1e-9)
    assert values(flow) == pytest.approx(expected["fields"], abs=1e-9)


@pytest.mark.parametrize("name", FIXED)
def test_a_fixed_step_goes_on_as_it_did_in_0_1_0(name):
    flow, stepper = FIXED[name].start()
    stepper.load(CHECKPOINTS / f"{name}.eop")
    assert_goes_on_as_it_did(name, stepper.run(2 * FIXED[name].saved_at), flow)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_an_adaptive_step_goes_on_to_about_where_it_did_in_0_1_0(name):
    flow, stepper = ADAPTIVE[name].start()
    stepper.load(CHECKPOINTS / f"{name}.eop")
    start, expected = values(flow), reached(name)
    history = stepper.run(2 * ADAPTIVE[name].saved_at)
    for column in ("t", "energy", "modified_energy"):
        assert history[column][0] == pytest.approx(expected[column][0], rel=1e-9)
    # The steps may be others, so these are shares of how far the run has come.
    fall, way = np.ptp(expected["energy"]), np.abs(expected["fields"] - start).max()
    assert history.energy[-1] == pytest.approx(expected["energy"][-1], abs=0.03 * fall)
    assert values(flow) == pytest.approx(expected["fields"], abs=0.03 * way)


def test_a_results_folder_of_0_1_0_resumes(shared_path):
    folder = shared_path / "folder"
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(CHECKPOINTS / "folder", folder)
    MPI.COMM_WORLD.barrier()
    flow, stepper = FOLDER.start()
    history = stepper.run(2 * FOLDER.saved_at, output=folder, resume=True)
    assert_goes_on_as_it_did("folder", history[STEPS:], flow)

    old, new = (path / "history.csv" for path in (CHECKPOINTS / "folder", folder))
    assert new.read_text().startswith(old.read_text())
    rows = np.genfromtxt(new, delimiter=",", names=True)
    assert rows["energy"].tolist() == history.energy.tolist()
    times = pyvista.get_reader(folder / "fields.pvd").time_values
    assert times == [0, FOLDER.saved_at, 2 * FOLDER.saved_at]
