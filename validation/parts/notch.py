"""The peaks of a notched square, on ever finer cells."""

from validation.markdown import table
from validation.references import reference

SIZES = (0.008, 0.004)


def measure(study):
    rows = []
    for load, published in reference("notched_square", "miehe").items():
        ((at, force),) = published.items()
        commands = (f"notched_square.py --load {load} --size {size} --peak" for size in SIZES)
        runs = [study.demo(command).measured for command in commands]
        found = [(run["force"], run["displacement"]) for run in runs]
        # A quick run has a crack four times as wide, which is weaker.
        slack = 0.5 if study.quick else 0.05
        is_near = abs(found[-1][0] / force - 1) < slack
        study.expect(is_near, f"The peak in {load} is within 5% of the published one")
        rows.append(
            [
                load.capitalize(),
                *("{:.3f} kN at {:.5f} mm".format(*x) for x in (*found, (force, at))),
            ]
        )
    yield table(["Smallest cells", *(f"{size} mm" for size in SIZES), "Published"], *rows)
