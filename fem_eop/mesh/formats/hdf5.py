"""HDF5 files, read so that a damaged one claims no more memory than it could fill."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

SIGNATURE = b"\x89HDF"
# The most that deflate can achieve.
_BEST_COMPRESSION = 1032


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file, by an h5py that is bound to its own HDF5 even if DOLFINx's has been made global."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        h5py = importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
    with h5py.File(path, "r", locking=False) as file:
        yield file


def array(dataset: Any) -> np.ndarray:
    # What was never written takes no room.
    if dataset.nbytes > _BEST_COMPRESSION * dataset.id.get_storage_size() + 2**20:
        raise ValueError(f"its dataset {dataset.name} claims more than it stores")
    return dataset[()]
