"""Solves with the stiffness of the unknowns in equilibrium, and lends its inverse to the steps."""

from collections.abc import Iterator

import numpy as np

from fem_eop._errors import NoEquilibrium
from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.energy.finite_strain import Turning
from fem_eop.discrete.energy.free_motions import FreeMotions
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.flow.symbols import Unknown
from fem_eop.petsc.krylov import Effort, Krylov, Solution, first_success
from fem_eop.petsc.options import Options
from fem_eop.solvers.equilibrium.inverses import Inverse, Stiffness, builders

# The energy is off by the square of this, and so by less than its rounding.
_RTOL = 1e-9
# The preconditioned residual measures the error while the stiffness stays within this factor.
_DRIFT = 1.5
# A random field comes back from its own load with this error at most, if it is determined.
_RECOVERED = 1e-5
_GMRES = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 500, "ksp_gmres_restart": 50}


class Tangent:
    """GMRES on the preconditioned equations. A Constant has rows too, uniform in space.

    Attributes:
        units: For each row, the size of the roughest error that holds a unit energy density.
        free: The motions that cost no energy.
        sense: 1 if the energy has a minimum in all of them, −1 for a maximum, and else 0.
    """

    free: FreeMotions

    def __init__(self, space: Space, coupling: Coupling, options: Options) -> None:
        self._space, self._layout, self._coupling = space, space.layout, coupling
        self._fixed, self._globals = coupling.bcs.fixed, space.global_rows
        self._nodal = [row for row in range(len(self._fixed)) if row not in self._globals]
        self.rtol = min(_RTOL, float(options.named.get("ksp_rtol", _RTOL)))
        self._builders = builders(space, options, len(self._nodal), coupling)
        self._inverse: Inverse | None = None
        size, inner = len(self._fixed) * space.layout.owned, options.inner("equilibrium_")
        self._krylov = Krylov(space.layout.comm, size, 1, inner, _GMRES)
        self.stiffness = Operator()
        self._built_for: np.ndarray | None = None
        self._version, self._signs = 0, np.zeros((len(self._fixed), 1))

    @property
    def is_known(self) -> bool:
        """Whether it has been given a stiffness."""
        return self._version > 0

    @property
    def names(self) -> str:
        return " and ".join(repr(unknown.label) for unknown in self._space.symbols.unknowns)

    def check_balance(self, u: np.ndarray, forces: np.ndarray) -> None:
        """The `forces` at the state `u` must not drive a free motion."""
        if (net := self.free.doubtful(forces, u[self._coupling.rows])).any():
            self.free.check_balance(net, *self._coupling.load_sizes(u))

    def correction(self, duals: np.ndarray) -> np.ndarray:
        """About the change that would cause these forces."""
        if self._built_for is None:
            self._renew()
        duals, result = self.free.balanced(duals), np.zeros_like(duals)
        nodal = self._inverse(duals[self._nodal]) if self._inverse else result[self._nodal]
        if self._globals:
            forces = duals[self._globals].sum(axis=1) - np.tensordot(self._columns, nodal, 2)
            values = self._compliance @ self._layout.sum(forces)
            nodal -= np.tensordot(values, self._responses, 1)
            result[self._globals] = values[:, None]
        result[self._nodal] = nodal
        return self.free.removed(result)

    def destroy(self) -> None:
        """Free the PETSc objects. They are built again if another solve follows."""
        for item in (self._inverse, self._krylov):
            if item is not None:
                item.destroy()
        self._inverse = self._built_for = None

    def solved(self, duals: np.ndarray, rtol: float, size: float) -> np.ndarray:
        """The change that would cause these forces, within `rtol` of itself or of `size`."""

        def tries() -> Iterator[Solution]:
            yield self._iterate(duals, rtol, size)
            builders = self._builders
            for skipped in range(len(builders)):
                self._builders = builders[skipped:]
                self._renew()
                yield self._iterate(duals, rtol, size)
            self._builders = builders

        if (solution := first_success(tries())).unknowns is not None:
            return solution.unknowns
        raise NoEquilibrium(
            f"The solve for {self.names} in equilibrium failed ({solution.failure}).",
            "Check that the energy has a minimum or a maximum in each, or try a direct solver, "
            "with petsc_options={'pc_type': 'lu'}.",
            "solver",
        )

    def _iterate(self, duals: np.ndarray, rtol: float, size: float) -> Solution:
        layout, units, stiffness = self._layout, self.units, self.stiffness

        def flat(forces: np.ndarray) -> np.ndarray:
            return (self.correction(forces)[:, : layout.owned] / units).ravel()

        def rows(values: np.ndarray) -> np.ndarray:
            return layout.share(values.reshape(len(units), -1) * units)

        residual = flat(duals)
        solution = self._krylov.solve(
            lambda values: flat(stiffness.apply(rows(values))), residual, Effort(rtol), size
        )
        if solution.unknowns is None:
            return solution
        # Below the tolerance GMRES does nothing, but one correction is there for free.
        return solution._replace(
            unknowns=rows(solution.unknowns if solution.iterations else residual)
        )

    def size(self, rows: np.ndarray) -> float:
        return self._layout.norms(rows[:, : self._layout.owned] / self.units)[0]

    def follow(self, stiffness: Operator, turning: Turning | None = None) -> None:
        """Take over a new stiffness, with what it leaves free."""
        if stiffness is self.stiffness:
            return
        space, layout, coupling = self._space, self._layout, self._coupling
        signed = layout.assemble(stiffness.main_diagonal(self._fixed.shape))
        diagonal = np.abs(signed)
        signs, units = np.ones((len(signed), 1)), np.zeros((len(signed), 1))
        # A multiplier has no stiffness of its own, and takes its unit from the others'.
        for unknown in sorted(space.symbols.unknowns, key=coupling.is_multiplier):
            rows = unknown.rows
            if coupling.is_multiplier(unknown):
                forces = layout.assemble(stiffness.apply(units * self._noise()))[rows]
                diagonal[rows] = forces**2 / space.mass_diagonal
                signs[rows] = -1
            elif not unknown.is_global:
                signs[rows] = self._sign(unknown, signed[rows], self._fixed[rows])
            total, mass = layout.sum(
                [diagonal[rows, : layout.owned].sum(), space.mass_diagonal[: layout.owned].sum()]
            )
            density = total / mass / len(rows) or 1.0
            units[rows] = density**-0.5
            is_idle = unknown.is_global | coupling.is_multiplier(unknown) | (diagonal[rows] == 0)
            diagonal[rows] = np.where(is_idle, density * space.mass_diagonal, diagonal[rows])
        has_turned = self.is_known and turning and len(self.free)
        if coupling.version != self._version or coupling.can_lose_its_hold or has_turned:
            self.free = FreeMotions(space, stiffness, diagonal, self._fixed, units, turning or {})
        senses = set(signs[self._nodal, 0])
        senses |= set(np.sign(layout.sum(signed[self._globals].sum(axis=1)))) - {0}
        self.sense = senses.pop() if len(senses) == 1 else 0
        self.stiffness, self._version = stiffness, coupling.version
        self._diagonal, self._signs, self.units = diagonal, signs, units
        if self._built_for is not None:
            ratios = signs * diagonal / self._built_for
            if layout.max([not np.all((ratios < _DRIFT) & (ratios > 1 / _DRIFT))])[0]:
                self._built_for = None

    def _sign(self, unknown: Unknown, diagonal: np.ndarray, fixed: np.ndarray) -> float:
        """1 if the energy has a minimum in a Function, and −1 for a maximum."""
        free, label = diagonal[~fixed], unknown.label
        rises, falls, is_flat = self._layout.max(
            [bool(np.any(test)) for test in (free > 0, free < 0, free == 0)]
        )
        if is_flat:
            raise NoEquilibrium(
                f"The energy does not determine {label!r}: at some nodes, no term is quadratic "
                "in it, or in one of its components.",
                "Give it a stiffness everywhere, if only a small one, or hold it there with "
                "equilibrium_bcs.",
            )
        if not self._coupling.is_linear:
            # On the way to a minimum, a nonlinear energy may well be concave in places.
            (total,) = self._layout.sum([np.sign(free).sum()])
            return float(self._signs[unknown.rows.start, 0] or np.sign(total) or 1)
        if rises and falls:
            raise NoEquilibrium(
                f"The energy has neither a minimum nor a maximum in {label!r}: its stiffness is "
                "positive at some nodes, and negative at others.",
                "Keep the coefficient of one sign, also where a field overshoots its wells: clip "
                "the field in it, or give bounds.",
            )
        return -1.0 if falls else 1.0

    def _renew(self) -> None:
        """Build the first inverse that serves, and eliminate the Constants with it."""
        stiffness, nodal = self.stiffness, self._nodal
        self._built_for = None
        if self._inverse is not None:
            self._inverse.destroy()
            self._inverse = None
        arrays = (self._diagonal, self._signs, self.units, self._fixed)
        given = Stiffness(stiffness.part(nodal, nodal), *(array[nodal] for array in arrays))
        for build in self._builders if nodal else ():
            if inverse := build(given):
                self._inverse = inverse
                break
        if self._globals:
            self._eliminate(stiffness)
        self._built_for = self._signs * self._diagonal

    def _eliminate(self, stiffness: Operator) -> None:
        ones = np.eye(len(self._fixed))[self._globals, :, None] * np.ones(self._layout.size)
        forces = np.array([stiffness.apply(each) for each in ones])
        self._columns = self._responses = forces[:, self._nodal]
        if self._inverse:
            self._responses = np.array([self._inverse(column) for column in self._columns])
        own = self._layout.sum(forces[:, self._globals].sum(axis=2))
        relaxed = self._layout.sum(np.tensordot(self._columns, self._responses, ((1, 2), (1, 2))))
        sizes = np.sqrt(np.abs(own).max(axis=1) + np.abs(relaxed.diagonal()))
        units = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
        # A broken inverse shows in the solve, which then tries the next.
        schur = np.nan_to_num((own - relaxed) / units, posinf=0, neginf=0)
        self._compliance = np.linalg.pinv(schur, rtol=1e-10) / units

    def _noise(self) -> np.ndarray:
        layout, random = self._layout, np.random.default_rng
        noise = layout.share(random(layout.comm.rank).normal(size=(len(self._fixed), layout.owned)))
        noise[self._globals] = random(0).normal(size=(len(self._globals), 1))
        return noise

    def check_determined(self) -> None:
        """A motion that costs no energy leaves no trace in the load, so no solve brings it back."""
        layout, stiffness = self._layout, self.stiffness
        known = self.free.removed(self._noise() * self.units * ~self._fixed)
        errors = self.solved(stiffness.apply(known), 1e-10, 0.0) - known
        for unknown in self._space.symbols.unknowns:
            mask = np.isin(np.arange(len(known)), unknown.rows)[:, None]
            size = self.size(known * mask)
            is_idle = size < 1e-8 * layout.total**0.5 and not self._fixed.all()
            if is_idle or not self.size(errors * mask) <= _RECOVERED * self.size(known):
                raise NoEquilibrium(
                    f"The energy does not determine {unknown.label!r}: it can change at no cost, "
                    "in a way that is neither a constant nor a rigid motion.",
                    "Check that its terms are complete, as with a shear modulus, and that each "
                    "separate body has equilibrium_bcs. A mean strain needs a periodic mesh, and "
                    "a multiplier belongs in constraints.",
                )
