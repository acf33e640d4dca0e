import csv
import errno
import itertools
import os
import shutil

from mpi4py import MPI

import numpy as np
import pytest

from fem_eop._parallel import on_root
from fem_eop.io.checkpoint.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fem_eop.io.results.folder import Results

parallel = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


@pytest.fixture
def u(cube, field):
    return field(cube(), 1)


def run(folder, u, steps=4, *, resume=False, overwrite=False, columns=("t", "n")):
    """A run as the stepper makes it, with a checkpoint at every third step."""
    results = Results(folder, {"c": u}, columns, resume=resume, overwrite=overwrite)
    rows = []
    if resume:
        saved = on_root(WORLD, results.checkpoint_path.exists)
        rows = results.rewind(read_checkpoint(folder, u.function_space).meta if saved else None)
    for n in range(len(rows), steps + 1):
        u.x.array[:] = n
        results.add_row([n / 7, n])
        if n % 2 == 0:
            results.add_frame(n / 7)
        if n % 3 == 0:
            state = Checkpoint(results.mark(), {"phi/0/0": u.x.array}, names=["c"])
            write_checkpoint(results.checkpoint_path, u.function_space, state)


def contents(folder):
    def read():
        return {
            str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()
        }

    return on_root(WORLD, read)


@parallel
def test_the_table_keeps_names_and_digits(shared_path, u):
    columns = ['a<b & "c", é', "=1+1", "@x", "n"]
    row = [np.float64(0.1) + 0.2, float("nan"), -5e-324, np.int32(7)]
    results = Results(str(shared_path), {"c": u}, columns, resume=False, overwrite=False)
    results.add_row(row)
    mark = results.mark()
    with (shared_path / "history.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file)) == [
            ['a<b & "c", é', "'=1+1", "'@x", "n"],
            ["0.30000000000000004", "nan", "-5e-324", "7"],
        ]
    again = Results(shared_path, {"c": u}, columns, resume=True, overwrite=False)
    np.testing.assert_array_equal(again.rewind(mark), [row])


@parallel
def test_resuming_drops_what_follows_the_checkpoint(shared_path, u):
    run(shared_path / "unbroken", u, 3)
    run(shared_path / "broken", u, 5)
    run(shared_path / "broken", u, 3, resume=True)
    assert contents(shared_path / "broken") == contents(shared_path / "unbroken")


@parallel
def test_overwriting_is_asked_for_and_spares_other_files(shared_path, u):
    folder = shared_path / "out"
    run(shared_path / "short", u, 1)
    run(folder, u)
    others = {"notes.txt": b"mine", "frames/frame_1.png": b"mine"}
    on_root(WORLD, lambda: [(folder / name).write_bytes(data) for name, data in others.items()])
    before = contents(folder)
    with pytest.raises(FileExistsError, match=r"resume=True.*overwrite=True"):
        run(folder, u)
    assert contents(folder) == before
    run(folder, u, 1, overwrite=True)
    assert contents(folder) == contents(shared_path / "short") | others


@parallel
@pytest.mark.parametrize(
    "name", ["history.csv", "fields.pvd", "checkpoint.eop", "frames", "frames/frame_000000.vtu"]
)
def test_a_foreign_file_with_one_of_our_names_is_kept(shared_path, u, name):
    (shared_path / name).parent.mkdir(exist_ok=True)
    on_root(WORLD, lambda: (shared_path / name).write_bytes(b"mine"))
    with pytest.raises(FileExistsError, match="did not write"):
        run(shared_path, u, overwrite=True)
    assert contents(shared_path) == {name: b"mine"}


@parallel
@pytest.mark.parametrize(
    ("name", "edit", "error", "reason"),
    [
        ("checkpoint.eop", None, FileExistsError, "no checkpoint"),
        ("history.csv", None, ValueError, "has 0 rows"),
        ("history.csv", lambda text: text[:20], ValueError, "has 1 rows"),
        ("history.csv", lambda text: text.replace("t,n", "t,m"), ValueError, "columns"),
        ("history.csv", lambda text: text.replace("0.14", "0.15"), ValueError, "changed"),
        ("history.csv", lambda text: text.replace("0.14", "x"), ValueError, "line 3"),
        ("fields.pvd", lambda text: text[:150], ValueError, "damaged"),
        ("fields.pvd", None, ValueError, "missing"),
        ("frames/frame_000001.vtu", None, ValueError, "frame_000001.vtu is missing"),
    ],
)
def test_a_folder_that_lacks_something_is_left_alone(shared_path, u, name, edit, error, reason):
    run(shared_path, u)
    path = shared_path / name
    on_root(WORLD, lambda: path.write_text(edit(path.read_text())) if edit else path.unlink())
    before = contents(shared_path)
    with pytest.raises(error, match=reason):
        run(shared_path, u, resume=True)
    assert contents(shared_path) == before


@parallel
@pytest.mark.parametrize("steps", [0, 4], ids=["shorter", "longer"])
def test_a_run_stops_once_another_has_taken_its_folder(shared_path, u, steps):
    first = Results(shared_path, {"c": u}, ["t", "n"], resume=False, overwrite=False)
    first.add_row([0.5, 1])
    first.add_frame(0.5)
    run(shared_path, u, steps, overwrite=True)
    before = contents(shared_path)
    for write in (lambda: first.add_row([1, 2]), lambda: first.add_frame(1), first.mark):
        with pytest.raises(OSError, match="another run"):
            write()
    assert contents(shared_path) == before


def before_each_change(monkeypatch, action):
    """Call `action` before whatever changes the disk, and halfway through every write."""

    def watched(function):
        def call(*arguments, **options):
            action()
            return function(*arguments, **options)

        return call

    write = os.pwrite
    monkeypatch.setattr(
        os, "pwrite", lambda f, data, at: write(f, data[: max(12, len(data) // 2)], at)
    )
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for name in ("pwrite", "fsync", "replace", "unlink", "truncate", "mkdir"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))


def test_a_kill_at_any_moment_leaves_a_folder_that_resumes(tmp_path, u, monkeypatch):
    """A kill runs no clean-up, so what it leaves is the folder as it was at that moment."""
    folder, moments = tmp_path / "out", []
    run(folder, u)
    unbroken = contents(folder)
    with monkeypatch.context() as patch:
        before_each_change(patch, lambda: moments.append(contents(folder)))
        run(folder, u, overwrite=True)
        run(folder, u, resume=True)
    distinct = [files for files, _ in itertools.groupby(moments)]
    assert len(distinct) > 100
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for files in distinct:
        shutil.rmtree(folder)
        (folder / "frames").mkdir(parents=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        run(folder, u, resume=True)
        assert contents(folder) == unbroken


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_ctrl_c_or_a_full_disk_leaves_a_folder_that_resumes(tmp_path, u, monkeypatch, failure):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    run(tmp_path / "unbroken", u)
    for moment in np.random.default_rng(3).choice(250, 40, replace=False):
        folder, calls = tmp_path / str(moment), itertools.count(-moment)

        def fail(calls=calls):
            if next(calls) == 0:
                raise failure

        with monkeypatch.context() as patch:
            before_each_change(patch, fail)
            try:
                run(folder, u)
            except type(failure):
                assert next(calls) > 0
        run(folder, u, resume=True)
        assert contents(folder) == contents(tmp_path / "unbroken")


@parallel
def test_bad_arguments(shared_path, u):
    def build(folder=shared_path, fields=None, resume=False, overwrite=False):
        return Results(folder, fields or {"c": u}, ["t"], resume=resume, overwrite=overwrite)

    with pytest.raises(ValueError, match="pass one"):
        build(resume=True, overwrite=True)
    with pytest.raises(ValueError, match="control characters"):
        build(fields={"a\nb": u})
    with pytest.raises(ValueError, match="2 values for 1 columns"):
        build().add_row([1, 2])
    with pytest.raises(NotADirectoryError, match="is a file"):
        build(shared_path / "history.csv")
