"""Measure the figures of docs/validation.md, and check them.

Each file of validation/parts/ is a part, and fills one block of that page.
"""

import argparse
import importlib
import pkgutil
import sys
import time
from pathlib import Path

from validation import parts
from validation.markdown import replace_block
from validation.runs import ROOT
from validation.study import Study

PAGE = ROOT / "docs" / "validation.md"
PARTS = [part.name for part in pkgutil.iter_modules(parts.__path__) if part.name[0] != "_"]


def command_line(arguments):
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new folder")
    listed = f"these parts, of: {', '.join(PARTS)}"
    parser.add_argument("--only", nargs="+", choices=PARTS, metavar="PART", help=listed)
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--quick", action="store_true", help="small runs, to try the parts out")
    modes.add_argument("--update-docs", action="store_true", help="also rewrite the page's blocks")
    options = parser.parse_args(arguments)
    options.only = list(dict.fromkeys(options.only or PARTS))
    if options.output.exists():
        parser.error(f"{options.output} exists already: name a new folder.")
    try:
        for name in options.only:  # Now, and not after minutes of running.
            replace_block(PAGE.read_text(encoding="utf-8"), name, "")
        options.output.mkdir(parents=True)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    return options


def main(arguments=None):
    """Return None, or a message if a check or a demo has failed."""
    options, failures = command_line(arguments), []
    for name in options.only:
        began, study = time.perf_counter(), Study(options.output, options.quick)
        try:
            text = study.report(importlib.import_module(f"{parts.__name__}.{name}").measure(study))
        except RuntimeError as error:  # One broken demo should not cost the other parts.
            failures.append(f"{name}: {error}")
            continue
        (options.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        if options.update_docs:
            page = replace_block(PAGE.read_text(encoding="utf-8"), name, text)
            PAGE.write_text(page, encoding="utf-8")
        failures += [f"{name}: this check failed: {claim}." for claim in study.failures]
        print(f"\n## {name} ({time.perf_counter() - began:.0f} s)\n\n{text}\n", flush=True)
    print(f"The tables and the runs are in {options.output}.")
    return "\n".join(failures) or None


if __name__ == "__main__":
    sys.exit(main())
