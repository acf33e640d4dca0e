"""Times fem-eop and its peers, each case in a process of its own on one thread."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
ROOT, LAST_RELEASE = Path(__file__).resolve().parents[1], "b261796"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def case(name, *arguments, ranks=1, **environment):
    """Run case_<name>.py, and print and return its figures."""
    command = [sys.executable, Path(__file__).with_name(f"case_{name}.py"), *map(str, arguments)]
    if ranks > 1:
        command = [MPIEXEC, "-n", str(ranks), *command]
    elif shutil.which("taskset"):
        # JAX takes every core that it may use.
        command = ["taskset", "-c", str(max(os.sched_getaffinity(0))), *command]
    variables = os.environ | dict.fromkeys(THREADS, "1") | environment
    variables["LAUNCHED_AT"] = repr(time.time())
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    figures = json.loads(done.stdout.splitlines()[-1])
    label = " ".join(map(str, (name, *arguments))) + f" on {ranks} ranks" * (ranks > 1)
    label += " in the last release" * ("PYTHONPATH" in environment)
    print(f"{label}: " + ", ".join(f"{k} {v:.4g}" for k, v in figures.items()), flush=True)
    return {"case": label, **figures}


def in_turns(*cases, rounds=3):
    """Each case's run with the median time. They take turns, to meet the same load."""
    runs = zip(*([run() for run in cases] for _ in range(rounds)), strict=True)
    return [sorted(each, key=lambda run: run["time"])[rounds // 2] for each in runs]


def mixture(*arguments, **keywords):
    return partial(case, "mixture", *arguments, **keywords)


def ratio(title, first, second, key="time"):
    print(f"-> {title}: {(value := first[key] / second[key]):.3g}", flush=True)
    return {"case": title, "ratio": value}


def draw(series, path):
    """`series` has, for each name, runs and their labels."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.add_subplot(
        xlabel="time, with imports (s)", ylabel="largest RMS error of the field"
    )
    for name, runs in series.items():
        points = [(run["with_imports"], run["error"]) for run, _ in runs]
        axes.loglog(*zip(*points, strict=True), "o-", linewidth=0.5, label=name)
        labelled = list(zip(points, runs, strict=True))
        if name != "py-pde" and np.ptp(np.log([error for _, error in points])) < 0.1:
            labelled = [(points[-1], (None, "any tolerance"))]
        for point, (_, text) in labelled:
            axes.annotate(text, point, (6, 4), textcoords="offset points", fontsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.margins(0.1)
    axes.set_xlim(right=1.5 * axes.get_xlim()[1])  # Room for the labels.
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)


def steps(folder):
    return [case("spectral"), case("newton"), case("fipy", FIPY_SOLVERS="scipy")]


def fourier(folder):
    ours, peer = mixture("periodic", 24, 8, "auto", 1.5e-5, 1000), partial(case, "exponax")
    runs = in_turns(ours, partial(peer, 144, 2, 0.2, 1000), rounds=7)
    runs += [mixture("periodic", 24, 8, "bdf2", tolerance, 1000)() for tolerance in (2e-6, 1e-6)]
    # Its next faster settings, which miss the error or blow up.
    runs += [peer(*each, 1000) for each in [(128, 2, 0.2), (144, 2, 0.25), (144, 3, 0.4)]]
    late = in_turns(
        mixture("periodic", 32, 8, "auto", 1e-5, 10_000), partial(peer, 144, 2, 0.2, 10_000)
    )
    return [
        *runs,
        *late,
        ratio("exponax over ours", runs[1], runs[0]),
        ratio("The same to t = 10,000", *late[::-1]),
    ]


def orders(folder):
    return [case("orders", model) for model in ("star", "ellipse", "crystal", "film")]


def whole(folder):
    tolerances, steps = (1e-2, 1e-3, 1e-4, 1e-5), {100: 0.02, 200: 0.0025}
    with tempfile.TemporaryDirectory() as cache:
        print("With an empty cache of compiled code:")
        cold = mixture("box", 40, 4, "auto", 1e-4, 1000, XDG_CACHE_HOME=cache)()
    series = {
        f"fem-eop, {cells}² cells of degree {degree}": [
            (mixture("box", cells, degree, scheme, x, 1000)(), f"{x:.0e}") for x in tolerances
        ]
        for scheme, cells, degree in (("auto", 28, 4), ("auto", 40, 4), ("auto", 32, 8))
    }
    series["py-pde"] = [(case("pypde", *each), f"{each[0]}²") for each in steps.items()]
    draw(series, folder / "error_against_time.png")
    runs, peer = [run for each in series.values() for run, _ in each], series["py-pde"][-1][0]
    rivals = [run for run in runs[: -len(steps)] if run["error"] <= peer["error"]]
    best = min(rivals, key=lambda run: run["with_imports"])
    return [
        *(mixture("box", 40, 4, "bdf2", x, 1000)() for x in (1e-4, 3e-5, 1e-5)),
        cold | {"case": cold["case"] + " cold"},
        *runs,
        ratio(f"py-pde over {best['case']}", peer, best, "with_imports"),
    ]


def cliffs(folder):
    given = (40, 4, "bdf2", 1e-4, 100)
    box, wall, two = in_turns(
        mixture("box", *given), mixture("wall", *given), mixture("box", *given, ranks=2)
    )
    runs = [box, wall, two, ratio("A wall", wall, box), ratio("Two ranks on 40²", two, box)]
    cubes = in_turns(*(partial(case, "cube", 24, 0.05, ranks=ranks) for ranks in (1, 2)))
    runs += [*cubes, ratio("The speed of two ranks on 24³", *cubes)]
    return [*runs, *in_turns(mixture("moved", *given), mixture("triangles", *given))]


def lu(folder):
    runs = []
    for degree, cells in ((1, 200), (4, 40)):
        kinds = ("ours", "petsc", "mumps")
        ours, *others = in_turns(*(partial(case, "lu", x, degree, cells) for x in kinds))
        runs += [ours, *others, *(ratio(f"{x['case']} over ours", x, ours) for x in others)]
    return runs


def release(folder):
    """The headline cases, against the last release."""
    runs = []
    with tempfile.TemporaryDirectory() as old:
        command = ["git", "archive", LAST_RELEASE, "fem_eop"]
        archive = subprocess.run(command, capture_output=True, cwd=ROOT)
        if archive.returncode:
            print("This is no clone with the last release in it, so that is not timed.")
            return runs
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        for arguments, rounds in (
            (("mixture", "periodic", 24, 8, "auto", 1.5e-5, 1000), 9),
            (("lu", "ours", 1, 200), 5),
            (("dendrite", 300), 5),
        ):
            now = partial(case, *arguments)
            pair = in_turns(now, partial(now, PYTHONPATH=old), rounds=rounds)
            runs += [*pair, ratio(f"{arguments[0]}, over the last release", *pair)]
    return runs


def cube(folder):
    small, large = case("cube", 32, 100, "output"), case("cube", 64, 0.002)
    return [
        small,
        large,
        ratio("Time a node, 256³ over 128³", large, small, "microseconds_per_node"),
    ]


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


def adaptive(folder):
    runs = []
    for side in (128, 256, 512, 1024):
        # The box has the fastest setting that we found with about the same error.
        ours, box = in_turns(
            partial(case, "drop", "adaptive", side, 4, 2.83, 1e-4),
            partial(case, "drop", "box", side, 8, 6.4, 1e-3),
            rounds=3 if side < 512 else 1,
        )
        runs += [ours, box, ratio(f"The box over the adaptive mesh at {side}", box, ours)]
    # On a side of 1024, triangles are stopped once they have taken 25 times as long.
    small = case("drop", "triangles", 128, 4, 2.83, 1e-4)
    return [*runs, small, case("drop", "triangles", 1024, 4, 2.83, 1e-4, 25 * ours["time"])]


def bounds(folder):
    runs = []
    for model in ("allen_cahn", "cahn_hilliard"):
        for cell in ("quadrilateral", "triangle"):
            pair = in_turns(
                *(partial(case, "obstacle", model, cell, x) for x in ("obstacle", "quartic"))
            )
            runs += [*pair, ratio(f"The obstacle over the quartic, {model} on a {cell}", *pair)]
    pair = in_turns(partial(case, "vector", "vector"), partial(case, "vector", "list"), rounds=5)
    return [*runs, *pair, ratio("A vector over a list", *pair)]


def crack(folder):
    pair = in_turns(*(partial(case, "crack", x) for x in ("staggered", "ours")), rounds=1)
    return [*pair, ratio("The staggered loop over ours", *pair)]


def reading(folder):
    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        for suffix in (".msh", ".e", ".vtu"):
            # 105,456 and 1,053,696 cells
            cases = [partial(case, "reading", f"{scratch}/{n}{suffix}", n) for n in (26, 56)]
            for write in cases:
                write()
            small, large = in_turns(*cases)
            runs += [
                small,
                large,
                *(ratio(f"{suffix}: {x}", large, small, x) for x in ("time", "gigabytes")),
            ]
    return runs


EVERY = (
    fourier,
    orders,
    steps,
    whole,
    cliffs,
    lu,
    release,
    adaptive,
    bounds,
    crack,
    reading,
    cube,
    scaling,
    fourth_order,
    set_up,
    elasticity,
)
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
