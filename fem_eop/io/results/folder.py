"""The output folder of a run, kept fit to resume at every moment."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fem_eop._parallel import lasting_copy, on_root, together
from fem_eop.io.results import series
from fem_eop.io.checkpoint.checkpoint import CHECKPOINT_NAME
from fem_eop.io.elements import check_field
from fem_eop.io.files import PathLike
from fem_eop.io.grid import Grid
from fem_eop.io.items import Item
from fem_eop.io.results.ledger import Ledger


def is_kept_by_a_run(path: Path) -> bool:
    """Whether `path` is where a results folder has its checkpoint."""
    path = path.resolve()
    return path.name == CHECKPOINT_NAME and series.is_ours(path.with_name(series.INDEX_NAME))


class Results:
    """A folder with `history.csv`, `fields.pvd`, its frames and a checkpoint.

    All methods are collective, and no file stays open between them.

    Args:
        folder: Made if it is missing.
        fields: What a frame holds, by name. All have the nodes of the first, which is scalar.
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
        if not fields:
            raise ValueError("Results need at least one field.")
        space = next(iter(fields.values())).function_space
        for name, u in fields.items():
            series.check_name(name)
            if u.function_space == space:
                check_field(u)
            elif u.function_space.mesh is not space.mesh or not np.array_equal(
                u.function_space.dofmap.list, space.dofmap.list
            ):
                raise ValueError(f"All fields must be on one space; {name!r} is on another.")
        self._comm, self._fields = lasting_copy(space.mesh.comm), dict(fields)
        self.folder = on_root(self._comm, Path(folder).absolute)
        self.checkpoint_path = self.folder / CHECKPOINT_NAME
        self._ledger = Ledger(self.folder, list(columns))
        self._grid = Grid(space)
        on_root(self._comm, lambda: self._ledger.open(resume=resume, overwrite=overwrite))

    def show(self, fields: dict[str, fem.Function]) -> None:
        """Put these into later frames, in place of the same fields on an earlier mesh."""
        old, new = (next(iter(each.values())).function_space for each in (self._fields, fields))
        self._grid, self._fields = self._grid if new.mesh is old.mesh else Grid(new), dict(fields)

    def add_row(self, values: Sequence[float]) -> None:
        """Append rank 0's values to the history, unless its last row has their time."""
        with together(self._comm):
            if self._comm.rank == 0:
                self._ledger.add_row(values)

    def add_frame(self, t: float, extras: Callable[[Grid], dict] | None = None) -> None:
        """Write the fields, and `extras`, as the frame at time `t`, unless that is the last."""
        path = on_root(self._comm, lambda: self._ledger.next_frame(t))
        if path is None:
            return
        values = {name: self._grid.values(Item(name, u)) for name, u in self._fields.items()}
        values |= extras(self._grid) if extras else {}
        series.write_frame(path, self._grid, values, t)
        on_root(self._comm, lambda: self._ledger.list_frame(t))

    def mark(self) -> dict[str, Any]:
        """Put all rows and frames on the disk, and return JSON data for `rewind`."""
        return on_root(self._comm, self._ledger.mark)

    def is_as_left(self) -> bool:
        """Whether the history and the index are still those that this object wrote."""
        return on_root(self._comm, self._ledger.is_as_left)

    def check(self, mark: dict[str, Any]) -> None:
        """Raise what `rewind` would, and change nothing."""
        on_root(self._comm, lambda: self._ledger.check(mark))

    def rewind(self, mark: dict[str, Any] | None) -> list[list[float]]:
        """Drop the rows and frames after `mark`, and return the rows that are left.

        None drops all. It is for a run that stopped before its first checkpoint, and is refused
        if there is more than one row or frame to lose.
        """
        return on_root(self._comm, lambda: self._ledger.rewind(mark))
