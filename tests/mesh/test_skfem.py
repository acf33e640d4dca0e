"""Files that scikit-fem writes."""

import numpy as np
import pytest
import skfem
from mesh import measures

import fem_eop as eop

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [
        *((kind, "a.msh", {}) for kind in ("Tri", "Quad", "Tet", "Hex", "Tri2")),
        ("Tri", "a.msh", {"binary": False}),
        ("Line", "a.xdmf", {}),
        ("Hex", "a.xdmf", {}),
        ("Tet", "a.vtu", {}),
    ],
)
def test_subdomains_and_boundaries_are_where_scikit_fem_has_them(tmp_path, kind, name, options):
    mesh = getattr(skfem, f"Mesh{kind}")().refined()
    mesh = mesh.with_subdomains({"left: half": lambda x: x[0] < 0.5}).with_boundaries(
        {
            f"{axis} = {end}": lambda x, k=k, end=end: np.isclose(x[k], end)
            for k, axis in enumerate("xyz"[: mesh.dim()])
            for end in (0, 1)
        }
    )
    mesh.save(tmp_path / name, **options)
    data = eop.read_mesh(tmp_path / name)
    assert set(data.physical_groups) == {*mesh.subdomains, *mesh.boundaries}
    for groups, nodes in ((mesh.subdomains, mesh.t), (mesh.boundaries, mesh.facets)):
        for group, members in groups.items():
            middles = measures.sorted_rows(mesh.p[:, nodes[:, members]].mean(axis=1).T)
            found = measures.sorted_rows(measures.group_midpoints(data, group)[:, : mesh.dim()])
            np.testing.assert_allclose(found, middles, atol=1e-12)
