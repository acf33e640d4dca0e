"""The command line of the paper's experiments, which come in three sizes."""

import argparse
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI


@dataclass(frozen=True)
class Size:
    """How much of an experiment to run.

    Attributes:
        cells: Along each side. At degree 4, n cells have as many unknowns as 4n Fourier modes.
        dt: The fixed step of the schemes that are compared.
        times: When to keep a picture of the field. The run ends at the last.
        tolerance: That of the adaptive reference solution; None for no reference.
        finer: Whether to repeat the reference at a higher degree, to show the error in space.
        samples: The tables have this many evenly spaced times, and as many on a log scale.
    """

    cells: int
    dt: float
    times: tuple[float, ...]
    tolerance: float | None = 1e-6
    finer: bool = True
    samples: int = 50


def main(description, compute, draw, *, quick, default, full):
    """Read the command line, then call `compute(folder, size)` and `draw(folder)`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sizes = parser.add_mutually_exclusive_group()
    for flag, size, text in [
        ("--quick", quick, "a few seconds' worth, for tests"),
        ("--full", full, "the whole experiment" + ", which is the default" * (full == default)),
    ]:
        sizes.add_argument(flag, dest="size", action="store_const", const=size, help=text)
    parser.add_argument("--cells", type=int, help="cells of degree 4 along each side")
    parser.add_argument("--dt", type=float, help="the fixed time step")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results", "paper", Path(sys.argv[0]).stem),
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    modes.add_argument("--redraw", action="store_true", help="only draw DIR's pictures again")
    options = parser.parse_args()

    given = {name: vars(options)[name] for name in ("cells", "dt")}
    size = replace(options.size or default, **{k: v for k, v in given.items() if v is not None})
    folder = options.output
    if MPI.COMM_WORLD.size > 1:
        parser.error("run this on one rank")
    if size.cells < 3 or not 0 < size.dt <= size.times[-1]:
        parser.error(f"--cells must be 3 or more, and --dt in (0, {size.times[-1]:g}]")
    if folder.exists() and not folder.is_dir():
        parser.error(f"{folder} is not a folder")
    if options.redraw:
        if not (folder / "summary.csv").exists():
            parser.error(f"{folder} holds no finished run to draw")
    else:
        if not options.overwrite and any(folder.glob("*")):
            parser.error(f"{folder} is not empty: pass --overwrite, or another --output")
        folder.mkdir(parents=True, exist_ok=True)
        compute(folder, size)
    draw(folder)
    print(f"The tables and pictures are in {folder}.")
