"""Refined meshes are conforming, nest, and keep their geometry, tags and seams."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from drops import coarsest, phase
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import integral, largest

import fem_eop as eop
from fem_eop.adapt.sizing import Sizing
from fem_eop.adapt.transfer import transfer
from fem_eop.mesh.refine.forest import Forest

pytestmark = pytest.mark.parallel
MESHES = Path(__file__).parents[2] / "meshes"


def at_random(forest, seed, rounds=3):
    leaves, random, sizing = forest.roots, np.random.default_rng(seed), Sizing(forest, 1e-2)
    for _ in range(rounds):
        more = 2 * (random.random(len(leaves.keys)) < 0.1) + (np.arange(len(leaves.keys)) == 0)
        leaves = sizing.at_least(leaves, leaves.depths + more)
    return leaves


@settings(max_examples=8)
@given(st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_no_node_hangs_and_the_seams_stay_glued(dimension, periodic, seed):
    forest = Forest(coarsest(2, dimension, periodic=periodic))
    mesh = forest.mesh(at_random(forest, seed, 2))
    assert integral(1 * ufl.dx(mesh)) == pytest.approx(2**dimension)
    # A hanging node would leave facets with one cell inside the box.
    assert integral(1 * ufl.ds(mesh)) == pytest.approx(0 if periodic else dimension * 2**dimension)


@settings(max_examples=8)
@given(st.integers(1, 3), st.integers(0, 99))
def test_a_transfer_keeps_polynomials_and_refining_loses_nothing(dimension, seed):
    forest = Forest(coarsest(1, dimension, cells=1))
    first, second = at_random(forest, seed), at_random(forest, seed + 1)
    finer = Sizing(forest, 1e-2).at_least(first, first.depths + 1)

    def cubic(x):
        return (1 + x[0] - 2 * x[1] + x[2]) ** 3

    a, b, c = (phase(forest.mesh(leaves), cubic) for leaves in (first, second, finer))
    spaces = [(u.function_space, x) for u, x in zip((a, b, c), (first, second, finer), strict=True)]
    assert largest(transfer(a.x.array[None], *spaces[0], *spaces[1]) - b.x.array) < 1e-12
    eop.add_noise(a, 1, seed=seed)
    back = transfer(transfer(a.x.array[None], *spaces[0], *spaces[2]), *spaces[2], *spaces[0])
    assert largest(back - a.x.array) < 1e-11


@pytest.mark.parametrize("name", ["periodic_hole", "pfhub_dome", "pfhub_sphere", "bracket"])
def test_a_file_keeps_the_measure_of_each_group(name):
    def measures(data):
        mesh, sizes = data.mesh, {}
        for kind, tags in (("dx", data.cell_tags), ("ds", data.facet_tags)):
            measure = ufl.Measure(
                kind, mesh, subdomain_data=tags, metadata={"quadrature_degree": 8}
            )
            sizes[kind] = integral(1 * measure)
            for group, (dim, tag) in data.physical_groups.items():
                if tags is not None and dim == tags.dim:
                    sizes[group] = integral(fem.Constant(mesh, 1.0) * measure(tag))
        return sizes

    data = eop.read_mesh(MESHES / f"{name}.msh")
    forest = Forest(data)
    assert measures(forest.mesh(at_random(forest, 0, 1))) == pytest.approx(measures(data), rel=1e-9)
