"""Grain growth, against the law of von Neumann and Mullins."""

from validation.markdown import percent, table


def measure(study):
    run = study.demo("grain_growth.py")
    slope, exact = run.measured["slope"], run.measured["exact"]
    study.expect(abs(slope / exact - 1) < 0.1, "The slope is within 10% of the law's")
    row = [f"{slope:.3f}", f"{exact:.3f}", percent(slope / exact - 1), str(run.measured["rates"])]
    yield table(["Fitted slope", r"$\pi M\kappa/3$", "Difference", "Rates in the fit"], row)
