"""The loop of `Stepper.run`, with the results folders that it keeps."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from fem_eop._errors import StepError
from fem_eop._parallel import anywhere, lasting_copy, on_root, warn
from fem_eop.io.checkpoint.checkpoint import CHECKPOINT_NAME, write_checkpoint
from fem_eop.io.results.folder import is_kept_by_a_run
from fem_eop.run.evolution import Driver, Evolution
from fem_eop.run.history import History, Record
from fem_eop.run.journal import Journal
from fem_eop.run.landings import Stops
from fem_eop.run.observers import ObserverError, Observers
from fem_eop.run.progress import progress_bar


class Runs:
    """Steps a flow to given times, and writes and reads its files."""

    def __init__(self, driver: Driver, observers: Observers) -> None:
        self._driver, self._observers = driver, observers
        self._observed: tuple[Record | None, Record] = (None, self._evolution.record)
        self._comm = lasting_copy(self._evolution.problem.space.mesh.comm)
        self._journals: dict[Path, Journal] = {}

    @property
    def _evolution(self) -> Evolution:
        return self._driver.present

    def record(self) -> Record:
        """The present one, with what is observed. That is evaluated once for each."""
        if self._observed[0] is not (plain := self._evolution.record):
            self._observed = plain, self._observers.added_to(plain)
        return self._observed[1]

    def step(self, until: float | None) -> Record:
        """See `Stepper.step`."""
        self._driver.step(until)
        record = self.record()
        self._observers.raise_failure()
        return record

    def run(
        self,
        step: Callable[[float], Record],
        until: float,
        times: Any,
        output: Path | None,
        *,
        resume: bool,
        overwrite: bool,
        callback: Callable[[Record], object] | None,
        progress: bool | None,
    ) -> History:
        """See `Stepper.run`. `step` is the stepper's own, which a subclass may have replaced."""
        settings = self._evolution.settings
        asked = Stops(times, until, settings.clock.start, settings.dt)
        asked.warn_of_late_times(self._comm, self._evolution.record)
        if not resume and asked.end_before(self._evolution.record):
            raise ValueError(
                f"until = {until:g} is before the time reached, {self._evolution.t:g}: "
                "give a later one."
            )
        self._driver.follow_user()
        if not (resume and output and on_root(self._comm, (output / CHECKPOINT_NAME).exists)):
            # An item that cannot work is reported before a folder is touched.
            self._observers.fields(self.record().t)
            self._observers.raise_failure()
        journal, records = None, list[Record]()
        if output is not None:
            journal, records = self._open(output, resume, overwrite)
            self._observers.raise_failure()
        records = records or [self.record()]
        if asked.end_before(self._evolution.record):
            # A script in stages must get past its earlier ones.
            warn(
                self._comm,
                f"The results in {output} already reach t = {self._evolution.t:g}, so the run to "
                f"{until:g} is skipped. The fields are those of the later time.",
            )
            return History(takewhile(lambda r: not asked.end_before(r), records))
        stops = [t for t in asked.after(self._evolution.record) if t > self._evolution.t]
        if not stops and self._evolution.t < until:
            # Or `while stepper.t < until` would never end.
            self._evolution.round_time(until)
        settings.clock.end = until
        try:
            with progress_bar(self._comm, progress, records[0].t, until) as show:
                while stops:
                    records.append(record := step(stops[0]))
                    has_landed = record.t == stops[0]
                    del stops[:has_landed]
                    show(record)
                    if journal:
                        journal.add(record, with_frame=has_landed)
                        self._observers.raise_failure()
                    if callback and anywhere(self._comm, _is_true(callback(record))):
                        break
                    if journal and stops:
                        journal.checkpoint(self._write, if_due=True)
        except (StepError, ObserverError):
            self._finish(journal)
            with suppress(ObserverError):
                self._observers.raise_failure()
            raise
        finally:
            settings.clock.end = math.inf
        self._finish(journal)
        self._observers.raise_failure()
        self._evolution.check_result()
        return History(records)

    def save(self, path: Path) -> None:
        """See `Stepper.save`."""
        self._driver.follow_user()
        if on_root(self._comm, lambda: is_kept_by_a_run(path)):
            raise FileExistsError(
                f"{path} is the checkpoint from which its results folder resumes, and run keeps it "
                "up to date. Save under another name."
            )
        write_checkpoint(path, self._evolution.problem.space, self._driver.capture(None))

    def load(self, path: Path) -> dict[str, Any] | None:
        """Take a checkpoint's state, and give its position in its results folder."""
        position = self._driver.load(path)
        self._journals.clear()
        return position

    def _open(self, folder: Path, resume: bool, overwrite: bool) -> tuple[Journal, list[Record]]:
        """The folder's journal with the present state in it, and the history so far."""
        key = on_root(self._comm, folder.resolve)
        journal = None if overwrite else self._journals.get(key)
        if journal is None or not journal.has_files():
            problem = self._evolution.problem
            journal = Journal(key, problem, self._observers, resume=resume, overwrite=overwrite)
            if resume and journal.has_checkpoint():
                records = journal.rewind(self.load(journal.checkpoint_path))
                self._journals[key] = journal
                return journal, records
            if resume:
                journal.rewind(None)
            self._journals[key] = journal
        journal.add(self.record(), with_frame=True)
        journal.checkpoint(self._write, if_due=True)
        return journal, journal.rewind(journal.position()) if resume else []

    def _finish(self, journal: Journal | None) -> None:
        if journal:
            journal.add(self.record(), with_frame=True)
            journal.checkpoint(self._write, if_due=False)

    def _write(self, path: Path, position: dict[str, Any]) -> None:
        # A callback may have edited the fields.
        self._driver.follow_edits()
        write_checkpoint(path, self._evolution.problem.space, self._driver.capture(position))


def _is_true(value: object) -> bool:
    """Only True ends a run: a callback may return anything else by accident."""
    return isinstance(value, bool | np.bool_) and bool(value)
