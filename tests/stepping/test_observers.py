"""The user's own columns and fields."""

import csv
import dataclasses
import pickle

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import double_well, ends, field, integral, sibling
from ufl import ds, dx, grad

import fem_eop as eop

pytestmark = pytest.mark.parallel


def flow_of(c=None, **keywords):
    c = field() if c is None else c
    return eop.GradientFlow(double_well(c), c, **keywords)


def header(folder):
    return next(csv.reader((folder / "history.csv").read_text().splitlines()))


def last_frame(folder):
    return pyvista.read(max((folder / "frames").iterdir()))


def test_forms_and_numbers_reach_records_histories_files_and_pictures(shared_path):
    c = field()
    flow = flow_of(c, weight=2 + ufl.SpatialCoordinate(c.function_space.mesh)[0])
    observe = {
        "amount": c * dx,
        "at walls": lambda flow: flow.phi * ds,
        "left": lambda flow: eop.probe(flow.phi, [0]),
        "right": lambda flow: eop.probe(flow.phi, [1])[0],
        "twice t": lambda flow: 2 * stepper.t,
    }
    stepper = eop.Stepper(flow, 0.1, observe=observe)
    history = stepper.run(0.3, output=shared_path)
    assert history["amount"] == pytest.approx(history.mass, rel=1e-12)
    assert history["at walls"] == pytest.approx(2 * history.left + 3 * history.right)
    assert stepper.step().observed["twice t"] == pytest.approx(0.8)
    assert header(shared_path)[-6:] == ["iterations", *observe]
    assert pickle.loads(pickle.dumps(history))[-1] == history[-1]
    for source in (history, list(history), shared_path):
        if figure := eop.plot_history(source, name="twice t"):
            assert figure.axes[0].lines[0].get_ydata() == pytest.approx(2 * history.t)
        with pytest.raises(ValueError, match="thrice"):
            eop.plot_history(source, name=["left", "thrice"])


def test_without_them_a_record_is_as_released():
    record = eop.Stepper(flow_of(), 0.1).step()
    assert (len(dataclasses.astuple(record)), record.observed) == (8, {})


def test_a_resumed_history_has_them_all(shared_path):
    def run(until, names=("square",)):
        flow = flow_of()
        stepper = eop.Stepper(flow, 0.1, observe=dict.fromkeys(names, flow.phi**2 * dx))
        return stepper.run(until, output=shared_path, resume=True), integral(flow.phi**2 * dx)

    first, _ = run(0.2)
    with pytest.raises(ValueError, match="observe what that run did"):
        run(0.4, ())
    second, last = run(0.4)
    assert list(second["square"][:3]) == list(first["square"])
    assert (len(second), second["square"][-1]) == (5, pytest.approx(last))


def test_names_stay_text(shared_path):
    names = ["=1+1", " -x", "@a", "1e5", "3/4", "TRUE", 'a,"b" <&> $φ']
    flow = flow_of()
    keywords = {
        "observe": dict.fromkeys(names, lambda _: 1),
        "fields": dict.fromkeys(names, flow.phi),
    }
    eop.Stepper(flow, 0.1, **keywords).run(0.1, output=shared_path)
    assert header(shared_path)[-7:] == [*(f"'{name}" for name in names[:-1]), names[-1]]
    assert last_frame(shared_path).point_data.keys() == ["c", "mu", *names]
    eop.plot_history(shared_path, shared_path / "all.png", name=names)


def test_frames_hold_scalars_vectors_tensors_and_the_limit_on_an_axis(shared_path):
    c = field(CellType.triangle, 3, 2)
    mesh = c.function_space.mesh
    x, u = ufl.SpatialCoordinate(mesh), fem.Function(fem.functionspace(mesh, ("P", 2, (2,))))
    u.interpolate(lambda x: [x[0] * (2 + x[1]), x[1] ** 2])
    grains = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    grains.interpolate(lambda x: 1.0 * (x[0] > 1 / 3))
    fields = {"hoop": u[0] / x[0], "u": u, "strain": grad(u), "grains": grains}
    fields |= {"cube": lambda flow: flow.mu**3, "pole": 1 / x[0]}
    eop.Stepper(flow_of(c), 0.1, fields=fields).run(0.1, output=shared_path)
    frame = last_frame(shared_path)
    (r, z, zero), values = np.asarray(frame.points).T, {k: np.asarray(frame[k]) for k in fields}
    assert values["hoop"] == pytest.approx(2 + z, abs=1e-9)
    assert pytest.approx(np.array([r * (2 + z), z**2, zero])) == values["u"].T
    assert (
        pytest.approx(np.array([2 + z, r, zero, zero, 2 * z, *[zero] * 4]), abs=1e-12)
        == values["strain"].T
    )
    assert values["cube"] == pytest.approx(np.asarray(frame["mu"]) ** 3)
    assert np.isinf(values["pole"][r == 0]).all()
    is_inside = ~np.isclose(r, 1 / 3)
    assert values["grains"][is_inside] == pytest.approx(1.0 * (r > 1 / 3)[is_inside])
    assert np.all(np.abs(values["grains"][~is_inside] - 0.5) < 0.2)


@pytest.mark.parametrize("argument", ["observe", "fields"])
def test_an_item_that_fails_on_one_rank_loses_no_step(argument, shared_path):
    def start(last):
        def item(flow):
            if stepper.t > last and flow.phi.function_space.mesh.comm.rank == 0:
                raise ZeroDivisionError("mine")
            return 1.0 if argument == "observe" else flow.phi

        stepper = eop.Stepper(flow_of(), 0.1, **{argument: {"tip": item}})
        return stepper

    broken = start(0.25)
    with pytest.raises(RuntimeError, match=rf"{argument}\['tip'\] failed at t = 0.3.*mine"):
        broken.run(0.5, times=[0.3], output=shared_path)
    assert broken.t == 0.3
    resumed = start(9).run(0.5, output=shared_path, resume=True)
    assert resumed.energy == pytest.approx(start(9).run(0.5).energy)
    assert argument == "fields" or list(np.isnan(resumed["tip"])) == [0, 0, 0, 1, 0, 0]


def test_mistakes_are_named_before_any_step(shared_path):
    c = field()
    flow, stranger = (
        eop.GradientFlow(double_well(c) + (d := sibling(c, lambda x: x[0])) * dx, [c, d]),
        field(),
    )
    cases = [
        ("uses itself", {"observe": {"energy": c * dx}}),
        ("uses itself", {"observe": {"mass_d": c * dx}}),
        ("uses itself", {"fields": {"mu_c": c}}),
        ("control characters", {"observe": {"a\nb": c * dx}}),
        ("apostrophe", {"observe": {"=a": c * dx, "'=a": c * dx}}),
        ("must be a dict", {"observe": [c * dx]}),
        ("Multiply it by ufl.dx", {"observe": {"a": c**2}}),
        ("Leave out the measure", {"fields": {"a": c * dx}}),
        ("its measure lacks", {"observe": {"a": c * ds(1)}}),
        ("its measure lacks", {"observe": {"a": c * ends(c.function_space.mesh)(3)}}),
        ("another mesh", {"observe": {"a": stranger * dx}}),
        ("another mesh", {"fields": {"a": stranger}}),
        ("rate belongs", {"observe": {"a": eop.rate(c) * dx}}),
        ("rate belongs", {"fields": {"a": eop.rate(c)}}),
    ]
    for message, keywords in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            eop.Stepper(flow, 0.1, **keywords)
    comm = c.function_space.mesh.comm
    late = {"one real number": lambda _: "text", "different values": lambda _: comm.rank}
    for message, item in list(late.items())[: comm.size]:
        with pytest.raises(RuntimeError, match=message):
            eop.Stepper(flow, 0.1, observe={"a": item}).run(1, output=shared_path / "out")
    with pytest.raises(RuntimeError, match="nope"):
        stepper = eop.Stepper(flow, 0.1, fields={"a": lambda flow: flow.nope})
        stepper.run(1, output=shared_path / "out", resume=True)
    assert not (shared_path / "out").exists()
