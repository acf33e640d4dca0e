"""Runs the demos as a user would, each in a process of its own, and reads what they wrote."""

import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Run:
    """A finished demo: its results and its CPU time."""

    folder: Path
    seconds: float

    @property
    def measured(self):
        return json.loads((self.folder / "measured.json").read_text())

    @property
    def history(self):
        return np.genfromtxt(self.folder / "history.csv", delimiter=",", names=True)

    @property
    def steps(self):
        return len(self.history) - 1

    def energies(self, times):
        """{t: energy} for those of `times` that the run reached."""
        reached = dict(self.history[["t", "energy"]].tolist())
        return {t: reached[t] for t in times if t <= max(reached)}


def run_demo(command, results):
    """Run `command`, a script of demos/ with its options, unless `results` has that run."""
    script, *options = shlex.split(command)
    folder = results / re.sub(r"[^\w.]+", "-", command.replace(".py", ""))
    log, cost = (folder.with_name(folder.name + suffix) for suffix in (".log", ".json"))
    if not cost.exists():
        print(f"python demos/{command}", flush=True)
        words = [sys.executable, ROOT / "demos" / script, *options, "--output", folder]
        with (
            log.open("w") as file,
            subprocess.Popen(words, stdout=file, stderr=file, env=os.environ | _ONE_THREAD) as demo,
        ):
            _, status, usage = os.wait4(demo.pid, 0)
        if status:
            raise RuntimeError(f"demos/{command} failed. Its output is in {log}.")
        cost.write_text(json.dumps({"seconds": usage.ru_utime + usage.ru_stime}))
    return Run(folder, json.loads(cost.read_text())["seconds"])
