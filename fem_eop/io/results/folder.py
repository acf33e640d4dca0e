"""The output folder of a run, kept fit to resume at every moment."""

import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Any

from dolfinx import fem

from fem_eop._parallel import lasting_copy, on_root
from fem_eop.io.checkpoint.checkpoint import CHECKPOINT_NAME
from fem_eop.io.files import PathLike, replace_bytes, sync, write_pieces, writing
from fem_eop.io.grid import Grid
from fem_eop.io.items import Item
from fem_eop.io.results import ownership, series, table

_START_AFRESH = "Choose another folder, or pass overwrite=True to start afresh."


@dataclass(frozen=True)
class _Extent:
    """How far the files count. It is replaced whole, so Ctrl-C cannot leave it half updated.

    Attributes:
        last_line: The history's line that ends at `table_bytes`.
        draft: A row that was begun behind it, and does not count yet.
    """

    rows: int
    table_bytes: int
    checksum: int
    last_line: bytes
    row_time: float | None
    frame_times: list[float]
    draft: bytes = b""


def _checksum(row: Sequence[float], earlier: int) -> int:
    return zlib.crc32(table.row_line([float(value) for value in row]), earlier)


def _on_root[T](method: Callable[..., T]) -> Callable[..., T]:
    """Rank 0 keeps the books, and all ranks get the method's result or its error."""
    return wraps(method)(lambda self, *given: on_root(self._comm, lambda: method(self, *given)))


def _nodes_of(fields: dict[str, fem.Function]) -> fem.FunctionSpace:
    return Item(*next(iter(fields.items()))).space()


def is_kept_by_a_run(path: Path) -> bool:
    """Whether `path` is where a results folder has its checkpoint."""
    path = path.resolve()
    return path.name == CHECKPOINT_NAME and series.is_ours(path.with_name(series.INDEX_NAME))


class Results:
    """A folder with `history.csv`, `fields.pvd`, its frames and a checkpoint.

    All methods are collective, and no file stays open between them.

    Args:
        folder: Made if it is missing.
        fields: What a frame holds, by name. It has the nodes of the first.
        columns: The header of `history.csv`. The first is the time.
        resume: Keep earlier results; call `rewind` next.
        overwrite: Remove earlier results, and no file that fem-eop did not write.
    """

    def __init__(
        self,
        folder: PathLike,
        fields: dict[str, fem.Function],
        columns: Sequence[str],
        *,
        resume: bool,
        overwrite: bool,
    ) -> None:
        if resume and overwrite:
            raise ValueError("resume keeps earlier results and overwrite removes them: pass one.")
        for name in fields:
            series.check_name(name)
        space = _nodes_of(fields)
        self._comm = lasting_copy(space.mesh.comm)
        self._fields, self._columns = dict(fields), list(columns)
        self.folder = on_root(self._comm, Path(folder).absolute)
        self.checkpoint_path = self.folder / CHECKPOINT_NAME
        self._table, self._index = self.folder / table.TABLE_NAME, self.folder / series.INDEX_NAME
        self._extent: _Extent | None = None
        self._grid = Grid(space)
        holds_results = on_root(
            self._comm, lambda: ownership.claim(self.folder, self._columns, overwrite=overwrite)
        )
        if not holds_results:
            self.rewind(None)
        elif not resume:
            raise FileExistsError(
                f"{self.folder} holds earlier results. Pass resume=True to continue them or "
                "overwrite=True to replace them, or choose another folder."
            )

    def show(self, fields: dict[str, fem.Function]) -> None:
        """Put these into later frames, in place of the same fields on an earlier mesh."""
        old, new = (next(iter(each.values())).function_space for each in (self._fields, fields))
        grid = self._grid if new.mesh is old.mesh else Grid(_nodes_of(fields))
        self._grid, self._fields = grid, dict(fields)

    @_on_root
    def add_row(self, values: Sequence[float]) -> None:
        """Append rank 0's values to the history, unless its last row has their time."""
        if len(values) != len(self._columns):
            raise ValueError(f"A row has {len(values)} values for {len(self._columns)} columns.")
        old, line = self._reached(), table.row_line(values)
        if values[0] == old.row_time:
            return
        with writing(self._table):
            if old.draft:  # A row that Ctrl-C kept from counting.
                os.truncate(self._table, old.table_bytes)
            self._extent = replace(old, draft=line)
            try:
                write_pieces(self._table, [(old.table_bytes, line)], durable=False)
            except OSError:
                os.truncate(self._table, old.table_bytes)
                raise
        self._extent = replace(
            old,
            rows=old.rows + 1,
            table_bytes=old.table_bytes + len(line),
            checksum=_checksum(values, old.checksum),
            last_line=line,
            row_time=values[0],
            draft=b"",
        )

    def add_frame(self, t: float, extras: Callable[[Grid], dict] | None = None) -> None:
        """Write the fields, and `extras`, as the frame at time `t`, unless that is the last."""
        path = self._next_frame(t)
        if path is None:
            return
        values = {name: self._grid.values(Item(name, u)) for name, u in self._fields.items()}
        values |= extras(self._grid) if extras else {}
        series.write_frame(path, self._grid, values, t)
        self._list_frame(t)

    @_on_root
    def mark(self) -> dict[str, Any]:
        """Put all rows and frames on the disk, and return JSON data for `rewind`."""
        extent = self._reached()
        with writing(self._table):
            sync(self._table)  # Frames and their index are synced as they are written.
        return {"rows": extent.rows, "frames": len(extent.frame_times), "checksum": extent.checksum}

    @_on_root
    def is_as_left(self) -> bool:
        """Whether the history and the index are still those that this object wrote."""
        if self._extent is None or not self._ends_as(self._extent):
            return False
        lines = series.index_lines(self._extent.frame_times).encode()
        return not self._index.exists() or lines in self._index.read_bytes().replace(b"\r", b"")

    @_on_root
    def check(self, mark: dict[str, Any]) -> None:
        """Raise what `rewind` would, and change nothing."""
        self._rows_until(mark)
        self._times_until(mark)

    @_on_root
    def rewind(self, mark: dict[str, Any] | None) -> list[list[float]]:
        """Drop the rows and frames after `mark`, and return the rows that are left.

        None drops all. It is for a run that stopped before its first checkpoint, and is refused
        if there is more than one row or frame to lose.
        """
        if mark is not None:
            kept, rows = self._rows_until(mark)
            times, checksum = self._times_until(mark), mark["checksum"]
        elif len(table.whole_lines(self.folder)) > 2 or len(series.frames(self.folder)) > 1:
            raise FileExistsError(
                f"{self.folder} holds results but no checkpoint to resume them from. "
                + _START_AFRESH
            )
        else:
            kept, rows, times, checksum = [table.header_line(self._columns)], [], [], 0
        # All is checked, so the folder may change now: the index first, lest it list a lost frame.
        series.write_index(self.folder, times)
        series.remove_frames(self.folder, first=len(times))
        content = b"".join(kept)
        if mark is None:
            replace_bytes(self._table, content)
        else:
            os.truncate(self._table, len(content))
        row_time = rows[-1][0] if rows else None
        self._extent = _Extent(len(rows), len(content), checksum, kept[-1], row_time, times)
        return rows

    @_on_root
    def _next_frame(self, t: float) -> Path | None:
        times = self._reached().frame_times
        if times and t == times[-1]:
            return None
        path = self.folder / series.frame_name(len(times))
        with writing(path):
            path.parent.mkdir(exist_ok=True)
        return path

    @_on_root
    def _list_frame(self, t: float) -> None:
        old = self._reached()
        times = [*old.frame_times, t]
        series.write_index(self.folder, times)
        self._extent = replace(old, frame_times=times)

    def _reached(self) -> _Extent:
        """The extent, before a write that would spoil the files if they were another run's."""
        if self._extent is None:
            raise RuntimeError("Call rewind before adding to resumed results.")
        if not self._ends_as(self._extent):
            raise OSError(
                f"{self._table} was changed or removed during the run, perhaps by another run. "
                "Give each run a folder of its own."
            )
        return self._extent

    def _ends_as(self, extent: _Extent) -> bool:
        """Whether the history ends with our last line, and at most our own draft."""
        if not self._table.is_file():
            return False
        expected = extent.last_line + extent.draft
        with self._table.open("rb") as file:
            file.seek(extent.table_bytes - len(extent.last_line))
            tail = file.read(len(expected) + 1)
        return tail.startswith(extent.last_line) and expected.startswith(tail)

    def _rows_until(self, mark: dict[str, Any]) -> tuple[list[bytes], list[list[float]]]:
        lines = table.whole_lines(self.folder)[: mark["rows"] + 1]
        found, expected = table.parse_header(lines), table.headings(self._columns)
        if lines and found != expected:
            raise ValueError(
                f"{self._table} has the columns {found}, and this run has {expected}. To "
                "resume it, observe what that run did. To observe other things, read its "
                "checkpoint with Stepper.load, and run into another folder."
            )
        if len(lines) <= mark["rows"]:
            raise ValueError(
                f"{self._table} has {len(lines[1:])} rows, and the checkpoint was written after "
                f"{mark['rows']}. {_START_AFRESH}"
            )
        rows, checksum = table.parse_rows(self._table, lines), 0
        for row in rows:
            checksum = _checksum(row, checksum)
        if checksum != mark["checksum"]:
            raise ValueError(
                f"{self._table} was changed, or is of another run than the checkpoint. "
                + _START_AFRESH
            )
        return lines, rows

    def _times_until(self, mark: dict[str, Any]) -> list[float]:
        times = series.read_times(self.folder) if self._index.exists() else []
        for number in range(mark["frames"]):
            name = series.frame_name(number)
            if number >= len(times) or not (self.folder / name).is_file():
                raise ValueError(
                    f"{name} is missing from {self.folder} or from its {series.INDEX_NAME}, and "
                    f"the checkpoint was written after {mark['frames']} frames. {_START_AFRESH}"
                )
        return times[: mark["frames"]]
