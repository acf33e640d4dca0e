"""What a large run in three dimensions costs."""

from validation.markdown import power_of_ten, table


def measure(study):
    run = study.demo("spinodal_3d.py")
    drift = power_of_ten(study.mass_drift(run))
    row = [run.steps, f"{run.seconds:.0f} s", f"{run.gigabytes:.1f} GB", drift]
    yield table(["Steps", "Time", "Peak memory", "Drift of mass"], row)
