"""What a part is handed: a way to run demos, and to say what must be true of them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from validation.runs import run_demo


@dataclass
class Study:
    """One part's runs, and the checks that they failed."""

    results: Path
    quick: bool = False
    commands: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def demo(self, command):
        """Run a script of demos/ with its options, and give the `Run`."""
        if self.quick and "--quick" not in command:
            command += " --quick"
        self.commands.append(f"python demos/{command}")
        return run_demo(command, self.results)

    def expect(self, holds, claim):
        if not holds:
            self.failures.append(claim)

    def mass_drift(self, run, column="mass"):
        """Check that the energy never rose and the mass stayed. Give the mass's relative drift."""
        energy, mass = run.history["energy"], run.history[column]
        drift = np.abs(mass / mass[0] - 1).max()
        has_risen = np.diff(energy).max() > 1e-12 * abs(energy[0])
        self.expect(not has_risen, f"The energy never rises in {run.folder.name}")
        self.expect(drift < 1e-10, f"The mass is conserved in {run.folder.name}")
        return drift

    def report(self, paragraphs):
        """The part's Markdown: its commands, its `paragraphs`, and the checks that failed."""
        paragraphs = list(paragraphs)  # A generator, whose runs fill the two lists.
        commands = ["\n".join(["```sh", *self.commands, "```"])] if self.commands else []
        failures = [f"**This check failed:** {claim}." for claim in self.failures]
        return "\n\n".join([*commands, *paragraphs, *failures])
