"""The coherent spinodal and the copolymer, against their Fourier references."""

from validation.markdown import percent
from validation.parts._energies import beside
from validation.references import reference

CASES = {"coherent": "coherent_spinodal", "copolymer": "copolymer"}


def measure(study):
    for name, script in CASES.items():
        run, expected = study.demo(f"{script}.py --waves"), reference(name)["energy"]
        energies = run.energies(expected)
        worst = max(abs(energy - expected[t]) for t, energy in energies.items())
        worst /= expected[0] - expected[100]
        study.expect(worst < 0.005, f"The {name} run is within 0.5% of the energy's fall")
        study.expect(run.steps <= 300, f"The {name} run takes at most 300 steps")
        study.mass_drift(run)
        title = script.replace("_", " ")
        yield f"The {title} takes {run.steps} steps, and is within {percent(worst)} of the fall."
        yield beside(energies, name, {"spectral": "Spectral reference"})
