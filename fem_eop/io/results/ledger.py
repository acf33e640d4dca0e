"""Rank 0's account of a results folder: what its files hold, and what may be removed."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fem_eop.io.results import series
from fem_eop.io.results import table
from fem_eop.io.checkpoint.checkpoint import CHECKPOINT_NAME
from fem_eop.io.checkpoint.container import is_checkpoint
from fem_eop.io.files import partial_path, replace_bytes, sync, write_pieces, writing

# While this file exists, the results beside it are condemned and perhaps partly removed.
_OVERWRITING_NAME = ".fem-eop-overwriting"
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
    frames: int
    index_lines: str
    frame_time: float | None
    draft: bytes = b""


def _checksum(row: Sequence[float], earlier: int) -> int:
    return zlib.crc32(table.row_line([float(value) for value in row]), earlier)


def _in_the_way(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} is in the way: fem-eop did not write it, or it is damaged. "
        "Move it, or choose another folder."
    )


class Ledger:
    """Rank 0's side of `Results`: the history, the index of frames, and what may be removed."""

    def __init__(self, folder: Path, columns: list[str]) -> None:
        self._folder, self._columns = folder, columns
        self._table, self._index = folder / table.TABLE_NAME, folder / series.INDEX_NAME
        self._checkpoint = folder / CHECKPOINT_NAME
        self._extent: _Extent | None = None

    def open(self, *, resume: bool, overwrite: bool) -> None:
        if self._folder.exists() and not self._folder.is_dir():
            raise NotADirectoryError(f"The output {self._folder} is a file. Name a folder.")
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        self._refuse_foreign_files()
        flag = self._folder / _OVERWRITING_NAME
        if flag.exists() or (overwrite and self._holds_results()):
            with writing(flag):
                flag.touch()
            sync(self._folder)
            self._remove_frames(first=0)
            # The index goes last, because it shows that the history is ours.
            for path in (self._checkpoint, self._table, self._index):
                path.unlink(missing_ok=True)
                partial_path(path).unlink(missing_ok=True)
            sync(self._folder)
            flag.unlink()
        if not self._holds_results():
            self.rewind(None)
        elif not resume:
            raise FileExistsError(
                f"{self._folder} holds earlier results. Pass resume=True to continue them or "
                "overwrite=True to replace them, or choose another folder."
            )

    def _lines(self) -> list[bytes]:
        return table.whole_lines(self._table) if self._table.is_file() else []

    def _frames(self) -> list[Path]:
        return [path for path in series.frame_files(self._folder) if path.suffix == ".vtu"]

    def _holds_results(self) -> bool:
        return self._checkpoint.exists() or len(self._lines()) > 1 or bool(self._frames())

    def _refuse_foreign_files(self) -> None:
        ours = {path: series.is_ours(path) for path in (self._index, *self._frames())}
        ours[self._checkpoint] = is_checkpoint(self._checkpoint)
        has_our_header = table.parse_header(self._lines()) == table.headings(self._columns)
        ours[self._table] = self._table.is_file() and (has_our_header or any(ours.values()))
        frames = self._folder / series.FRAMES_NAME
        if frames.exists() and not frames.is_dir():
            raise _in_the_way(frames)
        for path, is_ours in ours.items():
            is_empty = path.is_file() and path.stat().st_size == 0
            if path.exists() and not is_ours and not is_empty:
                raise _in_the_way(path)

    def _remove_frames(self, first: int) -> None:
        for path in series.frame_files(self._folder, first):
            path.unlink()

    def _ends_as(self, extent: _Extent) -> bool:
        """Whether the history ends with our last line, and at most our own draft."""
        if not self._table.is_file():
            return False
        expected = extent.last_line + extent.draft
        with self._table.open("rb") as file:
            file.seek(extent.table_bytes - len(extent.last_line))
            tail = file.read(len(expected) + 1)
        return tail.startswith(extent.last_line) and expected.startswith(tail)

    def is_as_left(self) -> bool:
        if self._extent is None or not self._ends_as(self._extent):
            return False
        lines = self._extent.index_lines.encode()
        return not self._index.exists() or lines in self._index.read_bytes().replace(b"\r", b"")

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

    def add_row(self, values: Sequence[float]) -> None:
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

    def next_frame(self, t: float) -> Path | None:
        extent = self._reached()
        if t == extent.frame_time:
            return None
        path = self._folder / series.frame_name(extent.frames)
        with writing(path):
            path.parent.mkdir(exist_ok=True)
        return path

    def list_frame(self, t: float) -> None:
        old = self._reached()
        lines = old.index_lines + series.index_line(old.frames, t)
        series.write_index(self._folder, lines)
        self._extent = replace(old, frames=old.frames + 1, index_lines=lines, frame_time=t)

    def mark(self) -> dict[str, Any]:
        extent = self._reached()
        with writing(self._table):
            sync(self._table)  # Frames and their index are synced as they are written.
        return {"rows": extent.rows, "frames": extent.frames, "checksum": extent.checksum}

    def check(self, mark: dict[str, Any]) -> None:
        self._rows_until(mark)
        self._times_until(mark)

    def rewind(self, mark: dict[str, Any] | None) -> list[list[float]]:
        rows: list[list[float]]
        times: list[float]
        if mark is None:
            if len(self._lines()) > 2 or len(self._frames()) > 1:
                raise FileExistsError(
                    f"{self._folder} holds results but no checkpoint to resume them from. "
                    + _START_AFRESH
                )
            kept, rows, times, checksum = [table.header_line(self._columns)], [], [], 0
        else:
            kept, rows = self._rows_until(mark)
            times, checksum = self._times_until(mark), mark["checksum"]
        # All is checked, so the folder may change now: the index first, lest it list a lost frame.
        lines = "".join(series.index_line(number, t) for number, t in enumerate(times))
        series.write_index(self._folder, lines)
        self._remove_frames(first=len(times))
        content = b"".join(kept)
        if mark is None:
            replace_bytes(self._table, content)
        else:
            os.truncate(self._table, len(content))
        self._extent = _Extent(
            rows=len(rows),
            table_bytes=len(content),
            checksum=checksum,
            last_line=kept[-1],
            row_time=rows[-1][0] if rows else None,
            frames=len(times),
            index_lines=lines,
            frame_time=times[-1] if times else None,
        )
        return rows

    def _rows_until(self, mark: dict[str, Any]) -> tuple[list[bytes], list[list[float]]]:
        lines = self._lines()[: mark["rows"] + 1]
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
        times = series.read_times(self._folder) if self._index.exists() else []
        for number in range(mark["frames"]):
            name = series.frame_name(number)
            if number >= len(times) or not (self._folder / name).is_file():
                raise ValueError(
                    f"{name} is missing from {self._folder} or from its {series.INDEX_NAME}, and "
                    f"the checkpoint was written after {mark['frames']} frames. {_START_AFRESH}"
                )
        return times[: mark["frames"]]
