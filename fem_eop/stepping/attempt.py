"""A step that may yet be rejected, and what can be learnt from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_eop.discrete.system.balance import Balance
from fem_eop.discrete.system.system import System
from fem_eop.stepping.state import State


@dataclass(frozen=True)
class Solve:
    """One solve of step 1, from the state `before` over the time `dt`.

    Attributes:
        u_bar: The extrapolated state, and `u_star` that from which the change is counted.
        boundary_works: Whether Dirichlet values or moving bounds have done work on the fields.
        is_driven: Whether they, or anything else but the energy, have.
    """

    before: State
    dt: float
    theta: float
    system: System
    unknowns: np.ndarray
    balance: Balance
    multipliers: np.ndarray
    iterations: int
    boundary_works: bool
    is_driven: bool
    u_bar: np.ndarray
    u_star: np.ndarray

    @cached_property
    def distance(self) -> np.ndarray:
        """How far the solved fields lie from the extrapolated ones."""
        phi = self.system.space.phi
        return phi(self.u_star) + self.balance.change - phi(self.u_bar)

    @property
    def work(self) -> float:
        balance = self.balance
        rate = balance.dissipation + balance.energy_rate if self.boundary_works else balance.power
        return self.dt * rate


@dataclass(frozen=True)
class Attempt:
    """A step of length `dt` to `state`. Its properties cost nothing until they are read.

    Attributes:
        solves: One, or several if the fields had to settle.
        factor: λ or ξ.
        is_unforced: Whether nothing has done work on the fields, a changed energy included.
        is_stabilised: Whether the solves took the energy's whole Hessian.
        limited_by: What set its length, once the control has accepted it.
        motion: The largest change of a field over its tolerance, likewise.
    """

    solves: tuple[Solve, ...]
    state: State
    dt: float
    factor: float
    is_unforced: bool
    is_stabilised: bool
    limited_by: str = ""
    motion: float = 0.0

    @property
    def before(self) -> State:
        """The state that it started from, with the levels that it used."""
        return self.solves[0].before

    @property
    def system(self) -> System:
        return self.solves[-1].system

    @property
    def iterations(self) -> int:
        return sum(solve.iterations for solve in self.solves)

    @property
    def dissipation(self) -> float:
        return sum(solve.dt * solve.balance.dissipation for solve in self.solves)

    @property
    def work(self) -> float:
        """That of sources, fluxes, velocities and Dirichlet values."""
        return sum(solve.work for solve in self.solves)

    @property
    def unaided_dissipation(self) -> float:
        """In a driven step, the least dissipation that the same motion would have without help."""
        last = self.solves[-1]
        return last.dt * last.balance.unaided_dissipation if last.is_driven else 0.0
