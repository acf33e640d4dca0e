"""Where the figures were measured."""

import platform
import re
import subprocess
import sys
from pathlib import Path

_VERSIONS = "import fem_eop, dolfinx; print(fem_eop.__version__, dolfinx.__version__)"


def measure(study):
    # In a process of its own, as the demos must not start from one that has started MPI.
    ours, dolfinx = subprocess.check_output([sys.executable, "-c", _VERSIONS], text=True).split()
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.machine()
    yield f"Measured with fem-eop {ours} and DOLFINx {dolfinx}, on one core ({processor})."
