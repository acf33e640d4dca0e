"""How the equations of μ change where bounds and constraints hold the fields.

With N the projector across a `Face`, a reaction r = Nr joins the equation: Mμ = g + Ky − r. So its
part across the face says nothing, and κN(y − target) = 0 stands there instead. κ is about the
diagonal of the system for y alone. A preconditioner for another face then takes a Jacobi step.
"""

from collections.abc import Iterator

import numpy as np

from fem_eop.discrete.nodal.polytope import Face, Polytope
from fem_eop.discrete.space.blocks import MU, NU, OMEGA, PHI, Role
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space

# This share of the lost equation is kept. It picks a μ where many would do, as in a pure phase.
_KEPT = 1e-12


def blend(space: Space, room: Polytope) -> np.ndarray:
    """Weights for the blocks of K, which give its mean along the constraints of a tied group.

    Across the constraints K may be anything, and must not mislead a preconditioner.
    """
    owned = room.normals[..., : space.layout.owned]
    across = space.layout.sum(np.tensordot(owned, owned, ((0, 2), (0, 2)))) / space.layout.total
    weights = np.eye(space.fields) - across
    for group in space.problem.tied:
        block = np.ix_(group, group)
        weights[block] = weights[block] / trace if (trace := weights[block].trace()) > 1e-8 else 0
    return weights


def blended(space: Space, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A system's `means`, with that mean for each field of a tied group, and no concave well.

    Bounds keep a concave energy to narrow bands, where the gradient term outweighs it.
    """
    means, blocks = means.copy(), space.blocks
    for group in space.problem.tied:
        rows, columns = ([blocks.row(role, k) for k in group] for role in (MU, PHI))
        own = np.tensordot(weights[np.ix_(group, group)], means[np.ix_(rows, columns)])
        means[np.ix_(rows, columns)] = 0
        means[rows, columns] = own
    wells = blocks.rows(MU), blocks.rows(PHI), 0
    means[wells] = -np.abs(means[wells])
    return means


def resistances(
    space: Space, means: np.ndarray, mobility: Operator
) -> tuple[np.ndarray, np.ndarray]:
    """κ, and the part of it that the mobility brings, as assembled duals. `mobility` is sG."""
    blocks, waves = space.blocks, space.nodal_eigenvalues

    def size(row: Role, column: Role, field: int) -> np.ndarray:
        value, *slopes = np.abs(means[blocks.row(row, field), blocks.row(column, field)])
        return value + np.mean(slopes) * waves

    fields = range(space.fields)
    ease, stiffness = (np.array([size(*at, k) for k in fields]) for at in ((PHI, MU), (MU, PHI)))
    for field in blocks.fields(OMEGA):
        stiffness[field] += size(NU, OMEGA, field) * waves**2
    if not all(entry.term.is_uniform for entry in mobility):
        local = space.layout.assemble(mobility.main_diagonal(ease.shape)) / space.mass_diagonal
        ease = np.where(local > 0, local, ease)
    drag = 1 / np.where(ease > 0, ease, np.inf)
    whole = drag + stiffness
    for group in space.problem.tied:
        whole[group] = whole[group].mean(axis=0)
    return np.where(whole > 0, whole, 1) * space.mass_diagonal, drag * space.mass_diagonal


def replaced(face: Face, duals: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """The equations of μ, from those without a face and from κy."""
    return duals - face.across((1 - _KEPT) * duals + pushes)


def shares(face: Face, field: int) -> Iterator[tuple[int, np.ndarray]]:
    """The fields into whose `replaced` equations that of `field` enters, and by what factor."""
    for (row, column), across in face.matrix.items():
        if column == field:
            yield row, (row == column) - (1 - _KEPT) * across
