"""What a run leaves in its results folder, and when."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fem_eop._parallel import anywhere, lasting_copy, on_root
from fem_eop.flow.problem import Problem
from fem_eop.io.checkpoint.checkpoint import SavedState
from fem_eop.io.results.folder import Results
from fem_eop.run.history import Record, column_names, from_row, to_row, with_observed
from fem_eop.run.observers import Observers, own_fields

# Between frames, checkpoints are at least this many seconds apart, and take this share of the time.
_LEAST_INTERVAL, _SHARE = 2.0, 0.03


class Journal:
    """Rows, frames and checkpoints, kept in step so that a run can resume after a kill."""

    def __init__(
        self, folder: Path, problem: Problem, observers: Observers, *, resume: bool, overwrite: bool
    ) -> None:
        self._comm, self._observers = lasting_copy(problem.space.mesh.comm), observers
        columns = [*column_names(problem.mass_names), *observers.names]
        functions = own_fields(problem)
        self._results = Results(folder, functions, columns, resume=resume, overwrite=overwrite)
        self.checkpoint_path = self._results.checkpoint_path
        self._due = 0.0
        if resume and self.has_checkpoint():
            self._check_resumable(problem.components.names)

    def _check_resumable(self, names: list[str]) -> None:
        """Refuse a folder now, since the stepper loses its own state when it loads."""
        saved = SavedState(self._comm, self.checkpoint_path)
        if saved.meta.get("results") is None:
            raise FileExistsError(
                f"{saved.path} is from Stepper.save, so it has no history and frames to resume. "
                "Read it with Stepper.load, and run into another folder."
            )
        if saved.field_names != names:
            raise ValueError(
                f"{self._results.folder} holds the fields {saved.field_names}, and this flow has "
                f"{names}. Name and order them as before, or choose another folder."
            )
        self._results.check(saved.meta["results"]["mark"])

    def has_files(self) -> bool:
        """Whether the folder still holds this journal's files, and not those of another run."""
        return self._results.is_as_left()

    def has_checkpoint(self) -> bool:
        """Whether the folder has a checkpoint."""
        return on_root(self._comm, self.checkpoint_path.exists)

    def position(self) -> dict[str, Any]:
        """How far the rows and frames have come, once they are all on the disk."""
        return {"mark": self._results.mark()}

    def rewind(self, position: dict[str, Any] | None) -> list[Record]:
        """Drop what came after a checkpoint's `position`, and give the records up to it."""
        rows = self._results.rewind(position and position["mark"])
        names, several = self._observers.names, bool(self._observers.problem.mass_names)
        records = []
        for row in rows:
            own = len(row) - len(names)
            observed = dict(zip(names, row[own:], strict=True))
            records.append(with_observed(from_row(row[:own], several), observed))
        return records

    def add(self, record: Record, *, with_frame: bool) -> None:
        """Write the row, and the frame if asked, unless they are there already."""
        self._results.add_row([*to_row(record), *record.observed.values()])
        if with_frame:
            self._due = 0.0
            self._results.show(own_fields(self._observers.problem))
            self._results.add_frame(record.t, partial(self._observers.fields, record.t))

    def checkpoint(self, save: Callable[[Path, dict[str, Any]], None], *, if_due: bool) -> None:
        """Have `save` write a checkpoint; with `if_due`, only after a frame or a while."""
        start = time.monotonic()
        if if_due and not anywhere(self._comm, start >= self._due):
            return
        save(self.checkpoint_path, self.position())
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, (now - start) / _SHARE)
