"""A state as the Functions and Constants that the user's forms are written in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.discrete.space.space import Space
from fem_eop.flow.components import rows_of, write_rows


def blank(space: Space, given: Any) -> Any:
    """A new Function or Constant like `given`."""
    if isinstance(given, fem.Constant):
        return fem.Constant(space.problem.space.mesh, np.zeros(given.ufl_shape))
    return fem.Function(given.function_space)


def read(space: Space) -> np.ndarray:
    """The state that the user's Functions and Constants hold. Collective."""
    owned, parts = space.layout.owned, []
    for given in space.problem.varied:
        is_global = isinstance(given, fem.Constant)
        rows = np.outer(given.value, np.ones(owned)) if is_global else rows_of([given])
        parts += [row[:owned] for row in rows]
    return space.with_omega(*np.split(space.layout.share(np.array(parts)), [space.fields]))


def write(space: Space, u: np.ndarray, targets: Sequence[Any]) -> None:
    """Put the state `u` into `targets`, which are like `Problem.varied`. Collective."""
    count = len(space.problem.fields)
    write_rows(targets[:count], space.phi(u))
    for target, unknown in zip(targets[count:], space.symbols.unknowns, strict=True):
        rows = u[space.state[EQUILIBRIUM]][unknown.rows]
        if unknown.is_global:
            target.value = uniform_values(space, rows).reshape(target.ufl_shape)
        else:
            write_rows([target], rows)


def uniform_values(space: Space, rows: np.ndarray) -> np.ndarray:
    """The value of each uniform row, also on a rank without cells."""
    return space.layout.max(rows.max(axis=1, initial=-np.inf))
