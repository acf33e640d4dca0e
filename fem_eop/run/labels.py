"""The names under which a flow's own Functions stand in the frames."""

from dolfinx import fem

from fem_eop.flow.problem import Problem


def own_fields(problem: Problem) -> dict[str, fem.Function]:
    """The fields, their μ, and the Functions in equilibrium."""
    labels = problem.symbols.labels()
    others = [each.given for each in problem.symbols.unknowns if not each.is_global]
    potentials = [f"mu_{name}" for name in labels] if problem.several else ["mu"]
    for label in (*potentials, *(function.name for function in others)):
        while label in labels:
            label += "_"
        labels.append(label)
    return dict(zip(labels, [*problem.fields, *problem.potentials, *others], strict=True))
