"""The quick forms of the paper's experiments, judged by the files that they write."""

import importlib
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import fem_eop as eop

FOLDER = Path(__file__).parents[2] / "demos" / "paper"
SCRIPTS = sorted(path.stem for path in FOLDER.glob("*.py") if '"__main__"' in path.read_text())


@pytest.fixture
def call(monkeypatch, tmp_path):
    """Run a script as the shell would, but in this process: importing DOLFINx is slow."""
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)

    def call(script, *arguments):
        path = str(FOLDER / f"{script}.py")
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(path, run_name="__main__")

    return call


@pytest.fixture
def quick(call, tmp_path):
    """Run a script's quick form, check its pictures, and give its tables by name."""

    def quick(script, *pictures):
        call(script, "--quick")
        folder = tmp_path / "results" / "paper" / script
        for picture in pictures:
            assert imread(folder / f"{picture}.png")[..., :3].std() > 0.05
        return {
            path.stem: np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
            for path in folder.glob("*.csv")
        }

    return quick


def assert_meets_fourier(tables, run, times):
    """The scripts quote the values of a separate Fourier spectral code."""
    rows = tables["fourier"][tables["fourier"]["run"] == run]
    assert set(rows["t"]) == set(times)
    np.testing.assert_allclose(rows["ours"], rows["fourier"], rtol=0.005)


def assert_energy_law(tables, *runs):
    for run in runs:
        energy = tables[f"{run}_steps"]["modified_energy"]
        assert np.diff(energy).max() <= 1e-10 * abs(energy[0])
        assert energy[-1] < energy[0]


def assert_only_eop_is_consistent(tables, scheme="CN"):
    np.testing.assert_allclose(tables[f"EOP-{scheme}"]["ratio"], 1, rtol=0, atol=1e-12)
    assert abs(tables[f"IEQ-{scheme}"]["ratio"][-1] - 1) > 1e-10


def assert_mass_is_conserved(tables):
    for run in tables["summary"]["run"]:
        np.testing.assert_allclose(tables[run]["mass"], tables[run]["mass"][0], rtol=1e-12)


@pytest.mark.parametrize("script", SCRIPTS)
def test_help(call, script, capsys, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        call(script, "--help")
    text = capsys.readouterr().out
    assert all(flag in text for flag in ("--quick", "--full", "--output", "--overwrite"))
    assert not any(tmp_path.iterdir())


def test_results_are_replaced_only_on_request(call, tmp_path, capsys):
    arguments = ("crystal_seed", "--quick", "--cells", "6", "--dt", "5", "--output", "out")
    (tmp_path / "out").mkdir()
    (summary := tmp_path / "out" / "summary.csv").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        call(*arguments)
    assert "--overwrite" in capsys.readouterr().err
    assert summary.read_text() == "mine"

    call(*arguments, "--overwrite")
    written = summary.stat().st_mtime_ns
    (picture := tmp_path / "out" / "curves.png").unlink()
    call(*arguments, "--redraw")
    assert picture.exists()
    assert summary.stat().st_mtime_ns == written


@pytest.mark.parametrize("arguments", [("--dt", "0"), ("--cells", "2"), ("--redraw",)])
def test_bad_arguments_write_nothing(call, tmp_path, arguments):
    with pytest.raises(SystemExit, match="2"):
        call("epitaxy", *arguments)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("script", ["allen_cahn_orders", "cahn_hilliard_orders"])
@pytest.mark.sampled(2)
def test_orders(quick, script):
    table = quick(script, "orders")["summary"]
    last = table[table["steps"] == table["steps"].max()]
    expected = np.where(last["scheme"] == "bdf1", 1, 2)
    assert len(last) == 6
    np.testing.assert_allclose(last["phi_order"], expected, atol=0.15)
    np.testing.assert_allclose(last["q_order"], expected, atol=0.15)
    assert last["phi_error"].max() < 2e-3


@pytest.mark.long
def test_star(quick):
    tables = quick("allen_cahn_star", "fields_EOP-CN", "curves")
    assert_meets_fourier(tables, "reference", [0.1, 0.5, 1.5])
    assert_energy_law(tables, "IEQ-CN", "REQ-CN", "EOP-CN")
    ieq, req, eop = (
        abs(tables[f"{method}-CN"]["modified_energy_error"][-1]) for method in ("IEQ", "REQ", "EOP")
    )
    assert eop < req < ieq


@pytest.mark.long
def test_coarsening(quick):
    tables = quick("cahn_hilliard_coarsening", "fields_EOP-CN", "curves")
    assert_energy_law(tables, "IEQ-CN", "EOP-CN")
    assert_only_eop_is_consistent(tables)
    assert_mass_is_conserved(tables)
    assert tables["EOP-CN"]["mass"][0] == pytest.approx(0.25, abs=0.02)
    assert tables["finer"]["phi_error"][0] < 1e-12


@pytest.mark.long
def test_ellipse(quick):
    tables = quick("cahn_hilliard_ellipse", "fields_EOP-CN", "curves")
    assert_meets_fourier(tables, "EOP-CN", [0, 0.02])
    assert_only_eop_is_consistent(tables)
    assert_mass_is_conserved(tables)
    assert tables["EOP-CN"]["mass"][0] == pytest.approx(0.68377, rel=1e-4)


def test_crystal_seed(quick):
    tables = quick("crystal_seed", "fields_EOP-CN", "curves")
    assert_meets_fourier(tables, "EOP-CN", [0, 1, 10])
    assert_energy_law(tables, "IEQ-CN", "EOP-CN")


@pytest.mark.long
def test_crystallites(quick):
    tables = quick("crystallites", "fields_EOP-BDF2", "curves")
    assert_only_eop_is_consistent(tables, "BDF2")
    assert_mass_is_conserved(tables)
    assert np.all(np.diff(tables["EOP-BDF2_steps"]["energy"]) < 0)


@pytest.mark.long
def test_epitaxy(quick):
    tables = quick("epitaxy", "fields_EOP-CN", "fields_EOP-BDF2", "curves")
    assert_meets_fourier(tables, "reference", [0, 0.1, 0.5, 1])
    assert_energy_law(tables, "IEQ-CN", "EOP-CN")
    assert_only_eop_is_consistent(tables)
    assert not any(tables["summary"]["warnings"])


@pytest.mark.long
def test_the_papers_epitaxy_run_warns_of_its_instability(call):
    problem = importlib.import_module("epitaxy").PROBLEM
    _, flow, _ = problem.start(problem.mesh(32))
    with eop.Stepper(flow, dt=0.01, scheme="cn") as stepper, warnings.catch_warnings():
        warnings.simplefilter("error", eop.ConsistencyWarning)
        with pytest.raises(eop.ConsistencyWarning):
            stepper.run(10)
        assert stepper.t > 5
