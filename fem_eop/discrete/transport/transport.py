"""The terms of the evolution equation: mobility, advection, sources, fluxes and noise."""

from itertools import product
from typing import Any

import numpy as np

from fem_eop._parallel import anywhere, together
from fem_eop.algebra.graph import ZERO, Node, add
from fem_eop.discrete.space.definite import Matrix, as_matrix, clipped, is_indefinite
from fem_eop.discrete.space.operators import Entry, Operator, Term
from fem_eop.discrete.space.pointwise import Pointwise, Watch
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.transport.feedback import Feedback
from fem_eop.discrete.transport.inlets import Inlet, normal
from fem_eop.discrete.transport.linearised import LinearTerms
from fem_eop.discrete.transport.noise import Noise
from fem_eop.discrete.transport.sources import Sources
from fem_eop.flow.derivative import SLOPES, VALUE
from fem_eop.flow.mobility import MobilityBlock
from fem_eop.flow.regions import Region

_NEGATIVE = (
    "The mobility is negative, or as a matrix has a negative eigenvalue, so the energy would "
    "rise. The signs are φ_t = −Mμ and φ_t = ∇·(M∇μ), with M ≥ 0."
)
# A conserved field with bounds keeps this share of its greatest mobility. With none, a pure phase
# would have no μ, and so no reaction.
_FLOOR = 1e-6


class _Mobility:
    """One block of G. If it depends on the fields it is clipped at 0, for they overshoot."""

    def __init__(self, space: Space, block: MobilityBlock) -> None:
        self._layout, self._comm, self.block = space.layout, space.layout.comm, block
        data = space.symbols.varying(block.formulas)
        is_conserved = block.slots[0][1] != VALUE
        region = space.region_for("The mobility", int(is_conserved), *data)
        points = space.points(region) if is_conserved else space.points_for(region, block.formulas)
        self.pointwise = Pointwise(space, points, block.formulas)
        bounds = (x for row, _ in block.slots for x in space.problem.bounds[row])
        self._has_floor = is_conserved and any(x is not None for x in bounds)

    def repaired(self, entries: list) -> Matrix:
        """The matrix of a mobility that depends on the fields, as a step takes it."""
        matrix = clipped(as_matrix(entries))
        if self._has_floor:
            diagonal = [row[i] for i, row in enumerate(matrix)]
            floors = _FLOOR * self._layout.max([np.max(each, initial=0) for each in diagonal])
            for i, floor in enumerate(floors):
                matrix[i][i] = np.maximum(matrix[i][i], floor)
        return matrix

    def check(self, u: np.ndarray) -> None:
        matrix = as_matrix(self.pointwise(self.pointwise.sample(u)))
        diagonal = [row[i] for i, row in enumerate(matrix)]
        with together(self._comm):
            if not all(np.all(np.isfinite(entry)) for row in matrix for entry in row):
                raise ValueError(
                    "The mobility is NaN or infinite: check its coefficients, and add a small "
                    "number to any denominator that vanishes, as |∇φ|² does in a pure phase."
                )
            for i, j in product(range(len(matrix)), repeat=2):
                scale = np.abs(diagonal[i]) + np.abs(diagonal[j])
                if np.any(np.abs(matrix[i][j] - matrix[j][i]) > 1e-12 * scale):
                    raise ValueError("The mobility is not symmetric: give a symmetric matrix.")
            if not self.pointwise.jets and is_indefinite(matrix):
                raise ValueError(_NEGATIVE)
        # A degenerate mobility dips just below zero where the field overshoots a pure phase.
        trace = sum(diagonal)
        if anywhere(self._comm, np.any(trace < 0)) and not anywhere(self._comm, np.any(trace > 0)):
            raise ValueError(_NEGATIVE)

    def entries(self, extrapolated: np.ndarray, latest: np.ndarray) -> list[Entry]:
        function, slots = self.pointwise, self.block.slots
        values = function.in_domain(function.sample(extrapolated), latest)
        matrix = self.repaired(values) if function.jets else as_matrix(values)
        return [
            Entry(row, column, Term(function.points, test, trial, matrix[i][j]))
            for (i, (row, test)), (j, (column, trial)) in product(enumerate(slots), repeat=2)
            if function.jets or self.block.matrix[i][j] is not ZERO
        ]


def _advection(space: Space, k: int, velocity: list[Node]) -> list[LinearTerms]:
    bulk = space.region_for("The velocity", 1, *space.symbols.varying(velocity))
    points, along = space.points(bulk), list(zip(SLOPES, velocity, strict=False))
    if not space.problem.conserved[k]:
        return [LinearTerms(space, k, points, {(k, VALUE, axis): u for axis, u in along})]
    # ∇·(uφ) by parts, so that mass changes only by what crosses the boundary.
    wall = space.points(Region(True, bulk.degree))
    outflow = add(u * n for u, n in zip(velocity, normal(space), strict=True))
    return [
        LinearTerms(space, k, points, {(k, axis, VALUE): -u for axis, u in along}),
        LinearTerms(space, k, wall, {(k, VALUE, VALUE): outflow}),
    ]


class Transport:
    """φ_t + Aφ = −Gμ + f in weak form. What depends on the fields takes the extrapolated ones.

    Attributes:
        carried: For each field that has a velocity, the points at which that is read.
    """

    def __init__(self, space: Space, held: np.ndarray, is_adaptive: bool) -> None:
        """`held` marks the dofs at which φ or μ has a Dirichlet value."""
        self._space, problem = space, space.problem
        self.mobilities = [_Mobility(space, block) for block in problem.mobility]
        self._advections: list[Any] = []
        self.carried: dict[int, Any] = {}
        self.inlets: dict[int, Inlet] = {}
        for field, velocity in enumerate(problem.velocities):
            if velocity is not None and any(component is not ZERO for component in velocity):
                self.inlets[field] = Inlet(space, field, velocity, held[field])
                parts = _advection(space, field, velocity)
                self.carried[field] = parts[0].points
                self._advections += [*parts, self.inlets[field]]
        self._parts: list[Any] = [*self.mobilities, *self._advections]
        self._steady: dict[Any, list[Entry]] = {}
        self.sources = Sources(space)
        self.feedback = Feedback(space, is_adaptive)
        self.noise = Noise(space, [(m.block, m.pointwise) for m in self.mobilities])
        self._pointwise = [part.pointwise for part in self._parts]
        self._pointwise += [*self.feedback.pointwise, *self.noise.pointwise]
        self.watch = Watch(datum for function in self._pointwise for datum in function.inputs())

    def read(self, u: np.ndarray) -> None:
        """Take the present values of the user's coefficients, and check them at `u`."""
        self.watch.forget()
        cache: dict = {}
        for function in self._pointwise:
            function.read(cache)
        for mobility in self.mobilities:
            mobility.check(u)
        self.feedback.check(u)
        self.noise.check(u)
        self._steady = {part: part.entries(u, u) for part in self._parts if not part.pointwise.jets}
        self.watch.remember()

    @property
    def is_forcing(self) -> bool:
        """Whether there is a source, a flux, a velocity or noise."""
        return bool(self.sources.parts or self.feedback or self._advections or self.noise)

    def operators(self, extrapolated: np.ndarray, latest: np.ndarray) -> tuple[Operator, Operator]:
        """G and A."""

        def operator(parts: list[Any]) -> Operator:
            lists = (
                self._steady[part] if part in self._steady else part.entries(extrapolated, latest)
                for part in parts
            )
            return Operator(entry for entries in lists for entry in entries)

        return operator(self.mobilities), operator(self._advections)

    def supply(self, extrapolated: np.ndarray, latest: np.ndarray) -> np.ndarray:
        """The dual f of sources and fluxes, while all rates are 0."""
        dual = self.sources(extrapolated)
        if self.feedback.fluxes:
            dual = dual.copy()
        for flux in self.feedback.fluxes:
            flux.add(extrapolated, latest, dual)
        return dual
