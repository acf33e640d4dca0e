"""Frames, pictures and restarts of a run whose mesh adapts."""

import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from drops import builder, coarsest, drop, phase, shrinking
from problems import EXACT, largest, owned

import fem_eop as eop


def stepper_for(flow):
    fields = {"square": lambda flow: flow.phi**2}
    return eop.Stepper(flow, 0.1, scheme="auto", tolerance=1e-3, fields=fields, petsc_options=EXACT)


def test_each_frame_and_picture_has_its_own_mesh(tmp_path):
    import pyvista

    flow = shrinking(32, 8)
    history = stepper_for(flow).run(28, times=[14], output=tmp_path)
    frames = [pyvista.read(path) for path in sorted(tmp_path.glob("frames/*.vtu"))]
    counts = history.nodes[np.isin(history.t, [0, 14, 28])]
    assert [frame.n_points for frame in frames] == counts.tolist()
    assert counts[-1] < counts[0]
    assert frames[-1]["square"] == pytest.approx(frames[-1]["phi"] ** 2)
    assert (
        np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)["nodes"][-1]
        == counts[-1]
    )
    lines = eop.plot_field(flow.phi, cells=True).axes[0].collections[-1].get_segments()
    assert len(lines) == 3 * frames[-1].n_cells
    eop.animate(tmp_path, tmp_path / "run.gif", cells=True)


@pytest.mark.parallel
def test_a_resumed_run_goes_on_on_its_mesh(shared_path):
    whole, parted, resumed = (shrinking(32, 8) for _ in range(3))
    expected = stepper_for(whole).run(28, times=[18])
    stepper_for(parted).run(18, output=shared_path)
    history = stepper_for(resumed).run(28, times=[18], output=shared_path, resume=True)
    assert history.nodes.tolist() == expected.nodes.tolist()
    assert largest(owned(resumed.phi) - owned(whole.phi)) < 1e-9


@pytest.mark.parallel(long=True)
def test_a_checkpoint_of_another_mesh_is_refused_and_changes_nothing(shared_path):
    build = builder(drop([0, 0], 8))
    others = {
        "did not adapt": build(coarsest(32, cells=16)),
        "another coarsest mesh": eop.AdaptiveFlow(build, coarsest(32, cells=4), min_size=2),
        "another": eop.AdaptiveFlow(build, coarsest(33), min_size=2),
    }
    flow = shrinking(32, 8)
    stepper, mesh = stepper_for(flow), flow.mesh
    for words, other in others.items():
        stepper_for(other).save(shared_path / "other.eop")
        with pytest.raises(ValueError, match=words):
            stepper.load(shared_path / "other.eop")
    assert flow.mesh is mesh
    assert stepper.step().t > 0


def test_a_resumed_mesh_need_not_resolve_the_start(tmp_path):
    def build(mesh):
        c = phase(mesh, lambda x: 0.5 + 0.45 * drop([40], 1.5)(x))
        entropy = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c)
        return eop.GradientFlow((entropy + ufl.grad(c) ** 2) * ufl.dx, c)

    first, second = (eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1) for _ in range(2))
    history = eop.Stepper(first, 0.01, tolerance=1e-3).run(30, output=tmp_path)
    eop.Stepper(second, 0.01, tolerance=1e-3).load(tmp_path)
    assert history.nodes[-1] < history.nodes[0] / 2
    assert largest(owned(second.phi) - owned(first.phi)) == 0


RUN = f"""
    import json, os, sys
    sys.path.append({str(Path(__file__).parents[1])!r})
    import fem_eop as eop
    from drops import builder, coarsest, drop

    flow = eop.AdaptiveFlow(builder(drop([2, 1], 9, 48)), coarsest(48, periodic=True), min_size=2)
    stepper = eop.Stepper(flow, 0.1, tolerance=1e-3, petsc_options={{"ksp_rtol": 1e-12}})
    history = stepper.run(float(sys.argv[2]), times=[12, 24], output=sys.argv[1], resume=True)
    cells = flow.mesh.comm.gather(flow.mesh.topology.index_map(2).size_local)
    if cells:
        print(json.dumps([history.energy.tolist(), history.nodes.tolist(), cells]))
"""


@pytest.mark.long
def test_one_two_and_three_ranks_agree_and_resume_each_other(run_on_ranks):
    energies, nodes, _ = json.loads(run_on_ranks(1, RUN, "whole", 36))
    for ranks, until in ((3, 12), (1, 24), (2, 36)):
        *found, cells = json.loads(run_on_ranks(ranks, RUN, "parts", until))
        assert max(cells) <= 1.25 * min(cells)
    assert found[0] == pytest.approx(energies, rel=1e-9)
    assert found[1] == nodes


@pytest.mark.long
@pytest.mark.parametrize("periodic", [False, True])
def test_a_run_is_the_same_and_balanced_on_any_ranks(run_on_ranks, periodic):
    source = RUN.replace("periodic=True", f"periodic={periodic}").replace(
        "[2, 1], 9", "[20, 3], 10"
    )
    runs = [json.loads(run_on_ranks(ranks, source, ranks, 36)) for ranks in (1, 2, 3)]
    for energies, nodes, cells in runs[1:]:
        assert energies == pytest.approx(runs[0][0], rel=1e-9)
        assert nodes == runs[0][1]
        assert len(set(nodes)) > 1
        assert max(cells) <= 1.25 * min(cells)
