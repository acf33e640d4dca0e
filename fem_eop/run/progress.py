"""The progress bar of a run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fem_eop.run.history import Record

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextmanager
def progress_bar(
    comm: MPI.Comm, wanted: bool | None, start: float, end: float
) -> Iterator[Callable[[Record], None]]:
    """Gives the function that shows a record. Unasked, there is a bar only on a terminal."""
    if wanted is None:
        wanted = sys.stderr is not None and sys.stderr.isatty()
    if not wanted or comm.rank != 0 or end <= start:
        yield lambda record: None
        return
    from tqdm import tqdm

    with tqdm(total=1.0, bar_format=_FORMAT, miniters=0, dynamic_ncols=True) as bar:

        def show(record: Record) -> None:
            text = f"t = {record.t:.5g}, dt = {record.dt:.3g}, energy = {record.energy:.6g}"
            text += f", limited by: {record.limited_by}"
            bar.set_postfix_str(text, refresh=False)
            bar.n = (record.t - start) / (end - start)
            bar.update(0)

        yield show
