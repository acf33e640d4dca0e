"""The checkpoints that a release wrote resume in every later one, with no warning."""

import json
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from released.v0_1_0 import samples as v0_1_0
from released.v0_2_0 import samples as v0_2_0

RELEASES = {"0.1.0": v0_1_0, "0.2.0": v0_2_0}
pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]


def cases(kind):
    return [
        pytest.param(x, name, id=f"{k} {name}")
        for k, x in RELEASES.items()
        for name in getattr(x, kind)
    ]


def reached(release, name):
    numbers = json.loads((release.HERE / "checkpoints" / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in numbers.items()}


def assert_goes_on_as_it_did(release, name, history, flow):
    expected = reached(release, name)
    assert history.t == pytest.approx(expected["t"], rel=1e-14)
    assert history.energy == pytest.approx(expected["energy"], rel=1e-9)
    assert history.modified_energy == pytest.approx(expected["modified_energy"], rel=1e-9)
    assert release.values(flow) == pytest.approx(expected["fields"], abs=1e-9)


@pytest.mark.parametrize(("release", "name"), cases("FIXED"))
def test_a_fixed_step_goes_on_as_it_did(release, name):
    flow, stepper = release.FIXED[name].start()
    stepper.load(release.HERE / "checkpoints" / f"{name}.eop")
    assert_goes_on_as_it_did(release, name, stepper.run(2 * release.FIXED[name].saved_at), flow)


@pytest.mark.parametrize(("release", "name"), cases("ADAPTIVE"))
def test_an_adaptive_step_goes_on_to_about_where_it_did(release, name):
    flow, stepper = release.ADAPTIVE[name].start()
    stepper.load(release.HERE / "checkpoints" / f"{name}.eop")
    start, expected = release.values(flow), reached(release, name)
    history = stepper.run(2 * release.ADAPTIVE[name].saved_at)
    for column in ("t", "energy", "modified_energy"):
        assert history[column][0] == pytest.approx(expected[column][0], rel=1e-9)
    # The steps may be others, so these are shares of how far the run has come.
    fall, way = np.ptp(expected["energy"]), np.abs(expected["fields"] - start).max()
    assert history.energy[-1] == pytest.approx(expected["energy"][-1], abs=0.03 * fall)
    assert release.values(flow) == pytest.approx(expected["fields"], abs=0.03 * way)


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_a_results_folder_resumes(release, shared_path):
    saved, folder, sample = (
        release.HERE / "checkpoints" / "folder",
        shared_path / "folder",
        release.FOLDER,
    )
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(saved, folder)
    MPI.COMM_WORLD.barrier()
    flow, stepper = sample.start()
    history = stepper.run(2 * sample.saved_at, output=folder, resume=True)
    assert_goes_on_as_it_did(release, "folder", history[release.STEPS :], flow)

    old, new = (path / "history.csv" for path in (saved, folder))
    assert new.read_text().startswith(old.read_text())
    rows = np.genfromtxt(new, delimiter=",", names=True)
    assert rows["energy"].tolist() == history.energy.tolist()
    times = pyvista.get_reader(folder / "fields.pvd").time_values
    assert times == [0, sample.saved_at, 2 * sample.saved_at]
