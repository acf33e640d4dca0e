"""A harmonic's decay on a curved mesh, against linear theory."""

from validation.markdown import percent, table


def measure(study):
    measured = study.demo("sphere_harmonic.py").measured
    rate, exact = measured["rate"], measured["exact_rate"]
    study.expect(abs(rate / exact - 1) < 0.01, "The rate is within 1% of linear theory's")
    row = [f"{rate:.6f}", f"{exact:.6f}", percent(rate / exact - 1)]
    yield table(["Measured rate", "Linear theory", "Difference"], row)
