"""Times fem-eop and its peers, each case in a process of its own on one thread."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def case(name, *arguments, ranks=1, **environment):
    """Run case_<name>.py, print its figures, and return them with the time of the process."""
    command = [sys.executable, Path(__file__).with_name(f"case_{name}.py"), *map(str, arguments)]
    if ranks > 1:
        command = [MPIEXEC, "-n", str(ranks), *command]
    variables = os.environ | dict.fromkeys(THREADS, "1") | environment
    start = time.perf_counter()
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    figures = json.loads(done.stdout.splitlines()[-1]) | {"process": time.perf_counter() - start}
    label = " ".join(map(str, (name, *arguments))) + f" on {ranks} ranks" * (ranks > 1)
    print(f"{label}: " + ", ".join(f"{k} {v:.4g}" for k, v in figures.items()), flush=True)
    return {"case": label, **figures}


def draw(ours, peer, path):
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.add_subplot(
        xlabel="time of the whole process (s)", ylabel="largest error of the energy (%)"
    )
    for name, setting, runs in (("fem-eop", "tolerance", ours), ("py-pde", "step", peer)):
        points = [(run["process"], 100 * run["error"]) for run in runs]
        axes.loglog(*zip(*points, strict=True), "o", label=name)
        for point, run in zip(points, runs, strict=True):
            _, cells, value = run["case"].split()
            text = f"{cells}² cells, {setting} {np.format_float_positional(float(value))}"
            offset = (7, -8 * (run is peer[-1]))  # Clear of its neighbour's label.
            axes.annotate(text, point, offset, textcoords="offset points", va="center", fontsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.axhline(1, color="grey", linewidth=0.5, label="an error of 1%")
    axes.margins(0.1)
    axes.set_xlim(right=3.5 * axes.get_xlim()[1])  # Room for the labels.
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)


def steps(folder):
    return [case("spectral"), case("newton"), case("fipy", FIPY_SOLVERS="scipy")]


def whole(folder):
    with tempfile.TemporaryDirectory() as cache:
        print("With an empty cache of compiled forms:")
        cold = case("whole", 40, 1e-3, XDG_CACHE_HOME=cache)
        print("With the forms cached:")
        settings = [(24, 1e-3), (32, 1e-3), (40, 1e-3), (40, 1e-4), (40, 1e-5)]
        ours = [case("whole", *each, XDG_CACHE_HOME=cache) for each in settings]
    peer = [case("pypde", *each) for each in [(100, 0.02), (150, 0.005), (200, 0.0025)]]
    draw(ours, peer, folder / "error_against_time.png")
    return [cold | {"case": cold["case"] + " cold"}, *ours, *peer]


def scaling(folder):
    runs = [case("scaling", "mixture", n, dt, 6) for dt in (0.1, 10) for n in (36, 79)]
    # With more ranks than cores, MPICH's waiting ranks must let the others run.
    crowded = case("scaling", "mixture", 79, 0.1, 6, ranks=8, MPIR_CVAR_CH4_PROGRESS_THROTTLE="1")
    return [*runs, case("scaling", "mixture", 79, 0.1, 6, ranks=2), crowded]


def fourth_order(folder):
    settings = [("crystal", 0.1), ("crystal", 10), ("film", 0.001), ("film", 0.1)]
    return [case("scaling", model, n, dt, 3) for model, dt in settings for n in (224, 708)]


def set_up(folder):
    runs = [case("setup", kind, n) for kind in ("pairs", "compact", "stored") for n in (10, 30, 60)]
    return [*runs, case("setup", "pairs", 10, "form")]


def elasticity(folder):
    runs = [case("elastic_step", contrast) for contrast in (0, 0.5)]
    sizes = {"triangle": (99, 316), "tetrahedron": (21, 46), "quadrilateral": (25, 80)}
    runs += [case("elastic_scaling", cell, n) for cell in sizes for n in sizes[cell]]
    return [*runs, case("staggered")]


EVERY = (steps, whole, scaling, fourth_order, set_up, elasticity)
PARTS = {part.__name__.replace("_", "-"): part for part in EVERY}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="these parts")
    parser.add_argument("--output", type=Path, required=True, help="a new folder for the figures")
    arguments = parser.parse_args()
    if arguments.output.exists():
        parser.error(f"{arguments.output} exists already: name a new folder.")
    arguments.output.mkdir(parents=True)
    for name in arguments.only:
        results = PARTS[name](arguments.output)
        (arguments.output / f"{name}.json").write_text(json.dumps(results, indent=1))
