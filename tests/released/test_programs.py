"""The programs in the README and the manual of a release run in every later one."""

import runpy
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem

HERE = Path(__file__).parent
PROGRAMS = sorted(HERE.glob("v*/programs/*.py"))


def integral(form):
    return fem.assemble_scalar(fem.form(form))


@pytest.mark.filterwarnings("error::fem_eop.ConsistencyWarning", "error::fem_eop.ResolutionWarning")
@pytest.mark.parametrize(
    "program", PROGRAMS, ids=lambda program: f"{program.parts[-3]} {program.stem}"
)
@pytest.mark.sampled(5)
def test_a_released_program_reaches_what_it_did(program, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(HERE.parents[1] / "meshes")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(program.read_text(), program, "exec"), names)
    fields = [value for value in names.values() if isinstance(value, fem.Function)]
    assert all(np.isfinite(field.x.array).all() for field in fields)
    reached = runpy.run_path(program.parents[1] / "reached.py")["REACHED"]
    for expression, value, share in reached[program.stem]:
        found = float(eval(expression, {"integral": integral} | names))
        assert found == pytest.approx(value, rel=share, abs=0), expression
