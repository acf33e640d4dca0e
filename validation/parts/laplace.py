"""The pressure in a drop at rest, against Laplace's law."""

from validation.markdown import percent, table

CHANNEL, DEGREE = 3, 4


def measure(study):
    # Pairs of ε and cells, the finest last.
    cases = [(0.05, 24)] if study.quick else [(0.04, 18), (0.04, 24), (0.04, 30), (0.025, 48)]
    rows = []
    for epsilon, cells in cases:
        measured = study.demo(f"drop_in_flow.py --epsilon {epsilon} --cells {cells}").measured
        jump, laplace = measured["jump"], measured["laplace"]
        spacing = rf"${CHANNEL / (DEGREE * cells * epsilon):.2f}\,\varepsilon$"
        error = abs(jump / laplace - 1)
        rows.append([epsilon, cells, spacing, f"{jump:.4f}", f"{laplace:.4f}", percent(error)])
    study.expect(error < 0.03, "On the finest mesh, the jump is within 3% of Laplace's")
    mesh = [r"$\varepsilon$", "Cells along $x$", "Mean spacing of the nodes"]
    yield table([*mesh, "Pressure jump", r"$\sigma/R$", "Difference"], *rows)
