"""The package's structure, and the code in its manual."""

import ast
import inspect
import re
import runpy
import subprocess
import sys
import venv
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem

import fem_eop as eop
from fem_eop.form.step_one import step_one

ROOT = Path(__file__).parents[1]
LAYERS = [
    "__init__",
    "models",
    "run",
    "diagnostics",
    "control",
    "stepping",
    "adapt",
    "io",
    "form",
    "solvers",
    "discrete",
    "petsc",
    "flow",
    "algebra",
    "mesh",
    "native",
]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {page: "\n".join(BLOCK.findall(page.read_text())) for page in PAGES}
RELEASED = {path.read_text() for path in ROOT.glob("tests/released/*/programs/*.py")}
# A released program runs among the released tests, and the porting page among the demos.
WITH_CODE = [p for p in PAGES if PROGRAMS[p] not in {"", *RELEASED} and p.name != "porting.md"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_one_way():
    for path in (ROOT / "fem_eop").rglob("*.py"):
        own = path.relative_to(ROOT / "fem_eop").with_suffix("").parts[0]
        for module in imports(path):
            if module.startswith("fem_eop."):
                assert layer(module.split(".")[1]) >= layer(own), f"{path} imports {module}"


def test_every_folder_is_a_package():
    folders = {path.parent for path in (ROOT / "fem_eop").rglob("*.py")}
    assert [each for each in folders if not (each / "__init__.py").exists()] == []


def test_one_module_uses_the_compiled_layer():
    pattern = re.compile(r"_cpp_object|dolfinx\.cpp|dolfinx import cpp")
    users = [p.name for p in (ROOT / "fem_eop").rglob("*.py") if pattern.search(p.read_text())]
    assert users == ["_cpp.py"]


def test_the_methods_page_prints_the_weak_form():
    assert inspect.getsource(step_one) in (ROOT / "docs" / "method.md").read_text()


def test_the_reference_lists_the_public_names():
    listed = re.findall(r"::: fem_eop\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted(eop.__all__)


def test_the_import_loads_no_reader_and_nothing_that_draws():
    source = "import sys, fem_eop; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", source], text=True).split()
    assert not {"meshio", "h5py", "matplotlib", "pyvista", "vtkmodules", "PIL"} & set(loaded)


def test_without_dolfinx_the_import_says_how_to_get_it():
    source = "import sys; sys.modules['dolfinx'] = None; import fem_eop"
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert 'pip install ".[dolfinx]"' in done.stderr


@pytest.mark.parametrize(
    ("module", "too_old", "least"),
    [("dolfinx", "0.10.0.post5", "0.11"), ("petsc4py", "3.21.0", "3.21.1")],
)
def test_a_library_that_is_too_old_is_refused_by_name(module, too_old, least, monkeypatch):
    check = ROOT / "fem_eop" / "_environment.py"
    for version in (least, f"{least}.dev0", "10.0.0rc1"):
        monkeypatch.setattr(f"{module}.__version__", version)
        runpy.run_path(check)
    monkeypatch.setattr(f"{module}.__version__", too_old)
    with pytest.raises(ImportError, match=f"(?i)needs {module} {least}.*found {too_old}: upgrade"):
        runpy.run_path(check)


def test_a_new_environment_can_borrow_an_installed_dolfinx(tmp_path):
    venv.create(tmp_path, symlinks=True)
    (packages,) = tmp_path.glob("lib/python*/site-packages")
    lent = subprocess.check_output([sys.executable, ROOT / "tools" / "lend_packages.py"])
    (packages / "outer.pth").write_bytes(lent)
    source = "import fem_eop; print(fem_eop.box([0], [1], [3]).topology.index_map(1).size_global)"
    assert subprocess.check_output([tmp_path / "bin" / "python", "-c", source]) == b"3\n"


def test_hdf5_meshes_are_read_after_dolfinx_has_loaded_its_own_hdf5(run_on_ranks):
    source = """
        from mpi4py import MPI
        import dolfinx.fem.petsc
        import dolfinx.io
        import fem_eop as eop

        with dolfinx.io.XDMFFile(MPI.COMM_WORLD, "square.xdmf", "w") as file:
            file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 3))
        print(eop.read_mesh("square.xdmf").mesh.topology.index_map(2).size_global)
    """
    assert run_on_ranks(1, source) == "12\n"


@pytest.mark.filterwarnings("error::fem_eop.ConsistencyWarning", "error::fem_eop.ResolutionWarning")
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
@pytest.mark.sampled(5)
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(PROGRAMS[page], page.name, "exec"), names)
    fields = [value for value in names.values() if isinstance(value, fem.Function)]
    fields += [x.phi for x in names.values() if isinstance(x, eop.AdaptiveFlow)]
    assert fields
    assert all(np.isfinite(field.x.array).all() for field in fields)
