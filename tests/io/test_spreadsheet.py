"""A history.csv as people and spreadsheets save it."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_eop.io import plot_history
from fem_eop.io.plot.columns import read_columns

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TEXT = "t,energy,modified_energy,'=é\n0.0,1234.5,-1e-05,nan\n0.5,1200.25,2.0,7\n"
NAMES, COLUMNS = (
    ["t", "energy", "modified_energy", "=é"],
    [[0, 0.5], [1234.5, 1200.25], [-1e-5, 2], [np.nan, 7]],
)
GERMAN = TEXT.replace(",", ";").replace(".", ",")
FORMS = {
    "no last newline": TEXT.rstrip(),
    "hint": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1234", "1.234").replace("1200", "1\u202f200"),
    "quoted commas": re.sub("([^;\n]+)", r'"\1"', GERMAN).replace(";", ","),
    "aligned": TEXT.replace(",", "    "),
    "title": "Run 3, t,\n\n" + TEXT.replace("t,energy", " T , Energy") + ",,,\nMy note\n",
    "more columns": "".join(
        f"{a},{line},{b}\n"
        for line, a, b in zip(TEXT.split(), ("", 0, 1), ("note", "ok", ""), strict=True)
    ),
    "sorted": "\n".join(TEXT.split()[k] for k in (0, 2, 1)),
    "spelt": TEXT.replace("nan", "#NUM!").replace("-1e-05", "−1.00E-05").replace("'", ""),
    "code page": GERMAN.encode("cp1252"),
    "no mark": TEXT.encode("utf-16-le"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_same_numbers(tmp_path, form):
    (path := tmp_path / "history.csv").write_bytes(
        x if isinstance(x := FORMS[form], bytes) else x.encode()
    )
    np.testing.assert_array_equal(read_columns(path, NAMES), COLUMNS)


@settings(max_examples=100)
@given(
    values=st.lists(st.floats(allow_nan=False), min_size=1, max_size=4),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    quote=st.sampled_from(["", '"']),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_come_back(tmp_path_factory, values, marks, quote, newline, encoding):
    rows = [("t", "energy"), *((repr(k / 2), repr(x)) for k, x in enumerate(values))]
    lines = (marks[0].join(quote + x.replace(".", marks[1]) + quote for x in row) for row in rows)
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(
        newline.join(lines).encode(encoding)
    )
    assert read_columns(path, ["t", "energy"])[1].tolist() == values


def test_a_plot_keeps_a_last_row_and_names_half_of_one(tmp_path):
    (tmp_path / "history.csv").write_text(GERMAN.rstrip(), encoding="utf-16")
    assert plot_history(tmp_path).axes[0].lines[0].get_ydata().tolist() == COLUMNS[1]
    (tmp_path / "history.csv").write_text(TEXT + "1.0,11", encoding="utf-8")
    with pytest.warns(UserWarning, match="last line .* is cut short"):
        assert plot_history(tmp_path).axes[0].lines[0].get_ydata().tolist() == COLUMNS[1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('t,energy\n0,"1,234"\n', "decimals or thousands"),
        ("t;energy\n0.5;1.234.567\n1.25;0.5\n", "Line 2 .* '1.234.567'"),
        (TEXT.replace(".", ","), "semicolons"),
        ("t,energy,energy\n0,1,2\n", "2 times"),
        ("t,mass\n0,1\n", r"no column 'energy', only \['t', 'mass'\]"),
        ("t;energy\n500;1.250\n1.000;950\n", "decimals or thousands"),
        ("t,energy\n", "no row"),
        ("PK\3\4", "workbook"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=words):
        read_columns(tmp_path / "a.csv", ["t", "energy"])
