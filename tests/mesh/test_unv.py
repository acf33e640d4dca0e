"""The units and coordinate systems of I-DEAS files."""

import pytest
from mesh import measures

import fem_eop as eop

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXES = "1 0 0\n0 1 0\n0 0 1\n"


def area(folder, per_metre="1.0D+0", system=1):
    nodes = ((1, "0 0 0"), (2, "2 0 0"), (3, "0 3 0"))
    datasets = {
        164: f"         9user's own units             2\n{per_metre} 1.0D+0 1.0D+0\n2.7315D+2\n",
        2420: f"1\n\n1 0 8\nGlobal\n{AXES}0 0 0\n2 1 8\n\n{AXES}0 0 0\n3 0 8\nMoved\n{AXES}5 0 0\n",
        2411: "".join(f"{label} {system} 2 11\n{x}\n" for label, x in nodes),
        2412: "1 91 2 1 7 3\n1 2 3\n",
    }
    text = "".join(f"    -1\n{number:6}\n{body}    -1\n" for number, body in datasets.items())
    (folder / "a.unv").write_text(text)
    return measures.volume(eop.read_mesh(folder / "a.unv").mesh)


def test_metres_and_systems_that_serve_only_displacements_need_no_remark(tmp_path):
    assert area(tmp_path) == pytest.approx(3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"per_metre": "1.0D+3"}, r"is 0.001 m.* by 1000\."),
        ({"per_metre": "3.93700787401574814D+01"}, "is 0.0254 m"),
        ({"system": 2}, r"local coordinate systems \[2\]"),
        ({"system": 3}, r"local coordinate systems \[3\]"),
    ],
)
def test_another_unit_or_a_local_system_is_named(tmp_path, keywords, words):
    with pytest.warns(UserWarning, match=words):
        assert area(tmp_path, **keywords) == pytest.approx(3)
