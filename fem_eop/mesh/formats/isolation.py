"""Runs another library's reader in a process of its own.

On damaged files those exit, crash, loop for ever, or allocate whatever a header claims.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import Names

type Arrays = dict[str, np.ndarray]


def arrays_from(
    library: str, source: Path, fault: str, seconds: int, memory: int, *options: str
) -> Arrays:
    """What `_child.py` finds in the file, with "meshio" or "VTK".

    If the library fails, the error is `fault`, with the library's own words in place of `{}`.
    """
    script = [sys.executable, "-P", "-W", "ignore", str(Path(__file__).with_name("_child.py"))]
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch, "arrays.npz")
        child = subprocess.run(
            [*script, library, source.absolute(), target, str(seconds), str(memory), *options],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NO_COLOR": "1", "COLUMNS": "1000"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        remarks = " ".join((child.stdout + child.stderr).split())[:500]
        if child.returncode == -signal.SIGXCPU:
            raise ValueError(f"{library} found no end to it. It may be cut short")
        if missing := re.search(r"No module named '(\w+)", remarks if child.returncode else ""):
            raise ValueError(
                f"{library} needs the package {missing[1]} for this format. Install it"
            )
        if child.returncode:
            raise ValueError(fault.format(f"{library}: {remarks or 'it crashed'}"))
        if remarks:
            warn_here(f"{library}, reading {source.name}: {remarks}")
        with np.load(target) as arrays:
            return dict(arrays)


def labelled(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays whose keys begin so, by the rest of those."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def group_names(arrays: Arrays) -> Names:
    """As meshio keeps them."""
    return {name: (int(dim), int(tag)) for name, (tag, dim) in labelled(arrays, "group ").items()}
