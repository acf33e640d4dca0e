"""The command line and the reporting that the demos share."""

import argparse
import json
import sys
from pathlib import Path

# Each demo imports this file before DOLFINx, whose wheel needs mpi4py to be loaded.
from mpi4py import MPI

MESHES = Path(__file__).resolve().parents[1] / "meshes"


def say(text):
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def save_measured(folder, **values):
    """Keep what a demo has measured, at full precision, for `make validate`."""
    if MPI.COMM_WORLD.rank == 0:
        (folder / "measured.json").write_text(json.dumps(values, indent=1, default=list))


def positive(kind, text):
    """Keywords for an option that takes a positive int or float."""

    def number(word):
        if not 0 < (value := kind(word)) < float("inf"):
            raise argparse.ArgumentTypeError(f"must be positive, not {word}")
        return value

    return {"type": number, "help": text}


def command_line(description, name, **arguments):
    """Parse the options, and stop at once if the run would replace earlier results.

    `arguments` are a demo's own, each with its keywords for argparse. They may occur in `name`,
    the default folder, as in "pfhub_{benchmark}".
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for key, keywords in arguments.items():
        parser.add_argument(f"--{key}", **keywords)
    parser.add_argument("--output", type=Path, metavar="DIR", help=f"default: results/{name}")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    options = parser.parse_args()
    options.output = options.output or Path("results", name.format_map(vars(options)))

    is_root = MPI.COMM_WORLD.rank == 0
    if objection := MPI.COMM_WORLD.bcast(_prepare(options) if is_root else None):
        sys.exit(objection if is_root else 1)
    return options


def _prepare(options):
    """Make the folder, or return why it will not do."""
    folder = options.output
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not options.overwrite:
            return f"{folder} is not empty: pass --overwrite, or another folder with --output."
    except OSError as error:
        return f"{folder} cannot be the output folder: {error.strerror}."
    return None
