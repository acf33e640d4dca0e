"""The table of blocks. It alone knows which row of an array holds which unknown."""

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np


class Role(Enum):
    """A kind of unknown. Each block of a role is one scalar function on the flow's space."""

    PHI = "a field"
    OMEGA = "ω = −Δφ, for a field whose Laplacian occurs"
    MU = "a field's chemical potential"
    NU = "the multiplier of ω's equation"
    EQUILIBRIUM = "a component of an unknown in equilibrium; a Constant's is uniform"

    __hash__ = object.__hash__


PHI, OMEGA, MU, NU, EQUILIBRIUM = Role

# The rows of a step's system, which users see if they name a preconditioner.
SYSTEM = (PHI, OMEGA, MU, NU)
# The sub-spaces of `Stepper.weak_form`.
WEAK_FORM = (PHI, MU, OMEGA, NU)
# The roles on which the energy depends, each with the one that holds its derivative by them.
PARTNERS = {PHI: MU, OMEGA: NU}
# The roles that follow from φ by mass solves, each from those before it.
DEPENDENT = (OMEGA, NU, MU)


class Block(NamedTuple):
    role: Role
    field: int


class Blocks:
    """Rows by role and field. `blocks[role]` is the slice of a role's rows."""

    def __init__(self, fields: Mapping[Role, Sequence[int]], order: Sequence[Role] = ()) -> None:
        self._fields, self._order = fields, order or SYSTEM
        self._blocks: list[Block] = []
        self._slices: dict[Role, slice] = {}
        for role in (*self._order, EQUILIBRIUM):
            start = len(self._blocks)
            self._blocks += [Block(role, field) for field in fields.get(role, ())]
            self._slices[role] = slice(start, len(self._blocks))
        self._rows = {block: row for row, block in enumerate(self._blocks)}

    def __len__(self) -> int:
        return len(self._blocks)

    def __iter__(self) -> Iterator[Block]:
        return iter(self._blocks)

    def __contains__(self, block: tuple[Role, int]) -> bool:
        return block in self._rows

    def __getitem__(self, role: Role) -> slice:
        return self._slices[role]

    @property
    def roles(self) -> list[Role]:
        """Those that have a block."""
        return [role for role in self._slices if self.fields(role)]

    def fields(self, role: Role) -> Sequence[int]:
        """The fields that have a block of this role."""
        return self._fields.get(role, ())

    def row(self, role: Role, field: int) -> int:
        return self._rows[Block(role, field)]

    def rows(self, role: Role) -> range:
        return range(len(self))[self[role]]

    def block(self, row: int) -> Block:
        return self._blocks[row]

    def rows_of(self, other: "Blocks") -> list[int]:
        """Where the blocks of another table stand in this one."""
        return [self._rows[block] for block in other]

    def partners_of(self, state: "Blocks") -> list[int]:
        """Where the partners of another table's blocks stand in this one."""
        return [self.row(PARTNERS[role], field) for role, field in state]

    def state(self) -> "Blocks":
        """The table of the blocks on which the energy depends."""
        return Blocks({role: self.fields(role) for role in PARTNERS})

    def with_equilibrium(self, count: int) -> "Blocks":
        """This table with so many more rows. They come last, so the others keep their places."""
        return Blocks({**self._fields, EQUILIBRIUM: range(count)}, self._order)

    def reordered(self, order: Sequence[Role]) -> "Blocks":
        return Blocks(self._fields, order)

    def stack(self, parts: Mapping[Role, np.ndarray]) -> np.ndarray:
        """One array from the rows of some roles, with zeros for the others."""
        first = next(iter(parts.values()))
        if len(first) == len(self):
            return first
        result = np.zeros((len(self), *first.shape[1:]), first.dtype)
        for role, rows in parts.items():
            result[self[role]] = rows
        return result


def blocks_of(fields: int, with_laplacian: Sequence[int]) -> Blocks:
    """The unknowns of a flow's step."""
    every = range(fields)
    return Blocks({PHI: every, MU: every, OMEGA: with_laplacian, NU: with_laplacian})
