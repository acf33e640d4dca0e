"""The runner of `make validate`, and the small codes behind the reference tables."""

import math
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
import pytest

from validation import __main__ as runner
from validation.independent import nucleus
from validation.markdown import digits
from validation.parts import independent, spectral
from validation.pictures import PICTURES
from validation.runs import ROOT
from validation.spectral import problems
from validation.spectral.integrate import solve
from validation.study import Study


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A page of the test's own, and a part for it that takes no time."""
    path = tmp_path / "page.md"
    path.write_text("Before\n<!-- begin spectral -->\nstale\n<!-- end spectral -->\nAfter\n")
    monkeypatch.setattr(runner, "PAGE", path)
    monkeypatch.setattr(spectral, "CASES", {"crystal_seed": spectral.Case("Seed", 96, 1, 10)})
    monkeypatch.chdir(tmp_path)
    return path


def quick_without_fem_eop(part, folder, first="pass"):
    """The text of a part that must pass its checks, after the statement `first`."""
    source = (
        f"import runpy, sys; sys.modules['fem_eop'] = sys.modules['dolfinx'] = None; {first};"
        "runpy.run_module('validation', run_name='__main__')"
    )
    options = ["--quick", "--only", part, "--output", folder]
    subprocess.run([sys.executable, "-c", source, *options], cwd=ROOT, check=True, timeout=240)
    return (folder / f"{part}.md").read_text()


@pytest.mark.long
def test_each_independent_code_is_near_its_table_on_a_coarse_grid_without_fem_eop(tmp_path):
    # The young dendrite runs the same code as the benchmark, in a tenth of the time.
    skip = "from validation.parts.independent import CASES; del CASES['pfhub_3a.differences']"
    text = quick_without_fem_eop("independent", tmp_path / "out", skip)
    assert all(case.title in text for case in list(independent.CASES.values())[1:])


def test_an_independent_code_that_misses_its_table_fails(tmp_path, monkeypatch):
    coarse = independent.Case("Nucleus", nucleus.solve, (0.2,), ())
    monkeypatch.setattr(independent, "CASES", {"pfhub_8a.radial": coarse})
    study = Study(tmp_path)
    assert "This check failed:** Nucleus" in study.report(independent.measure(study))


def test_the_spectral_code_meets_the_start_of_each_table_without_fem_eop(tmp_path):
    text = quick_without_fem_eop("spectral", tmp_path / "out")
    differences = [float(share) for share in re.findall(r"difference is ([\d.]+)%", text)]
    assert len(differences) == len(spectral.CASES)
    assert max(differences) < 0.2


def test_the_spectral_code_has_order_four():
    flow = problems.crystal_seed(32)
    coarse, medium, fine = (solve(flow, [1], dt)["energy"][1] for dt in (0.05, 0.025, 0.0125))
    assert math.log2((coarse - medium) / (medium - fine)) == pytest.approx(4, abs=0.3)


def test_a_cosine_mode_grows_at_its_exact_rate():
    flow, k = problems.pfhub_1b(32), 20 * np.pi / 200
    flow = replace(flow, initial=0.5 + 1e-6 * np.cos(k * flow.basis.x))
    roughness = solve(flow, [0, 2], 0.1)["roughness"]
    rate = np.log(roughness[2] / roughness[0]) / 2
    assert rate == pytest.approx(5 * k**2 * (0.8 - 2 * k**2), rel=1e-4)


def test_the_page_is_rewritten_only_on_request_and_only_between_its_markers(page):
    runner.main(["--only", "spectral", "--quick", "--output", "first"])
    assert "stale" in page.read_text()
    runner.main(["--only", "spectral", "--update-docs", "--output", "second"])
    block = Path("second/spectral.md").read_text()
    assert "| $E$, stored | 323.330 |" in block
    expected = f"Before\n<!-- begin spectral -->\n\n{block}\n<!-- end spectral -->\nAfter\n"
    assert page.read_text() == expected


def test_a_result_that_misses_its_table_fails(page):
    spectral.CASES["crystal_seed"] = spectral.Case("Seed", 16, 1, 10)
    message = runner.main(["--only", "spectral", "--quick", "--output", "out"])
    assert "Seed is within 0.1% of its table" in message
    assert "This check failed" in Path("out/spectral.md").read_text()


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--only spectral --output .", "exists already"),
        ("--only spectral --output out --quick --update-docs", "not allowed with"),
        ("--only sphere --output out", "<!-- begin sphere -->"),
    ],
)
def test_bad_options_write_nothing(page, capsys, arguments, reason):
    with pytest.raises(SystemExit, match="2"):
        runner.main(arguments.split())
    assert reason in capsys.readouterr().err
    assert list(page.parent.iterdir()) == [page]


def test_the_page_has_a_filled_block_for_each_part():
    filled = re.findall(r"<!-- begin (\w+) -->\s*[^<\s]", runner.PAGE.read_text())
    assert sorted(filled) == sorted(runner.PARTS)


def test_each_picture_has_a_command():
    images = ROOT / "docs" / "images"
    names = {path.relative_to(images).with_suffix("").as_posix() for path in images.rglob("*.png")}
    assert names == {*PICTURES, "error_against_time"}  # That one is from make bench.


def test_digits_keep_their_zeros():
    assert [digits(x, 3) for x in (9.996, -0.0012, 3499.4)] == ["10.0", "−0.00120", "3499"]
