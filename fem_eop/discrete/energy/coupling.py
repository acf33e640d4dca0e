"""The terms of the energy with an unknown in equilibrium or a frozen part. They are not split."""

from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from dolfinx import fem

from fem_eop.algebra.calculus import gradient, hessian
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.discrete.energy.auxiliaries import bounded, symmetric, zero_at_kinks
from fem_eop.discrete.energy.quadratic import by_slots
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.discrete.space.dirichlet import Dirichlet
from fem_eop.discrete.space.operators import Entry, Operator, Slot, Term
from fem_eop.discrete.space.pointwise import Pointwise, Watch, check_finite
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import VALUE
from fem_eop.flow.equilibrium import is_linear
from fem_eop.flow.regions import Region
from fem_eop.flow.symbols import FROZEN, VARIED, Kind, Unknown, jets
from fem_eop.mesh.noise import add_noise

# As a share of the nodes' spacing.
_NUDGE = 1e-14

type _Entries = dict[tuple[Slot, Slot], Node]


class _Bends:
    """Some of the second derivatives of a density."""

    def __init__(self, space: Space, points: Any, entries: _Entries) -> None:
        self.keys = [(points, *slots) for slots in entries]
        self.function = Pointwise(space, points, list(entries.values()))

    def at(self, u: np.ndarray, fallback: np.ndarray, samples: dict) -> Operator:
        values = self.function.in_domain(self.function.sample(u, samples), fallback)
        return symmetric(dict(zip(self.keys, map(bounded, values), strict=True)))

    def one_way(self, u: np.ndarray, fallback: np.ndarray) -> Operator:
        """As `at`, but the entries have no mirror images."""
        values = self.function.in_domain(self.function.sample(u), fallback)
        return Operator(
            Entry(row, column, Term(points, test, trial, bounded(h)))
            for (points, (row, test), (column, trial)), h in zip(self.keys, values, strict=True)
        )


class _Part:
    """One region's share. Its second derivatives are sorted by what they depend on."""

    def __init__(self, space: Space, region: Region, density: Node) -> None:
        points, first = space.points_for(region, [density]), gradient(density)
        second = {(a, b): h for a, row in hessian(first).items() for b, h in row.items()}
        order, own = jets([density]), space.state.rows(EQUILIBRIUM)
        varied, frozen = ([x for x in order if x.value.kind is k] for k in (VARIED, FROZEN))
        upper, across = (
            {pair: second[pair] for pair in pairs if pair in second}
            for pairs in (combinations_with_replacement(varied, 2), product(varied, frozen))
        )
        self.response = _Bends(space, points, by_slots(space, across))
        steady: _Entries = {}
        stiffness: _Entries = {}
        others: _Entries = {}
        for slots, h in by_slots(space, upper).items():
            is_own = all(row in own for row, _ in slots)
            (steady if not h.variables else stiffness if is_own else others)[slots] = h
        self.steady, self.stiffness, self.others = (
            _Bends(space, points, each) for each in (steady, stiffness, others)
        )
        self.own_steady = [h for slots, h in steady.items() if all(r in own for r, _ in slots)]
        self.value = Pointwise(space, points, [density])
        self.slopes = Pointwise(space, points, [density, *(first.get(x, ZERO) for x in order)])


class Coupling:
    """P(φ, u), at the user's present coefficients.

    Attributes:
        is_quadratic: Whether it is so in φ and u together, with nothing frozen. It then counts as
            a part of e.
        is_linear: Whether it is quadratic in u, so that the equations of equilibrium are linear.
        nudge: What is added to u where P″ is taken. At a strain of exactly 0, an energy that is
            split into tension and compression might else have the stiffness of neither.
        values: The Dirichlet values of u. They are coefficients too, as u follows them at once.
        version: Counts the changes of the data in the second derivative by u.
        can_lose_its_hold: Whether φ decides if a constant added to u costs energy.
    """

    def __init__(self, space: Space) -> None:
        self._space, problem = space, space.problem
        self.rows = space.state[EQUILIBRIUM]
        self._parts = [_Part(space, *each) for each in problem.couplings.items()]
        bends = any(p.stiffness.keys or p.others.keys for p in self._parts)
        self.is_quadratic = not (bends or problem.has_frozen)
        self.pointwise = [
            function
            for p in self._parts
            for function in (
                p.value,
                p.slopes,
                p.steady.function,
                p.stiffness.function,
                p.others.function,
                p.response.function,
            )
        ]
        unknowns = problem.symbols.unknowns
        self.bcs = Dirichlet(space.layout, problem.equilibrium_bcs, [len(u.rows) for u in unknowns])
        self.values = np.zeros(self.bcs.fixed.shape)
        steady = [Pointwise(space, space.bulk, part.own_steady) for part in self._parts]
        moving = [part.stiffness.function for part in self._parts]
        self._watch = Watch(datum for function in steady + moving for datum in function.inputs())
        self.version = 0
        self.is_linear = all(
            is_linear(density, space.symbols) for density in problem.couplings.values()
        )
        self.densities = [part.value for part in self._parts]
        self.slopes = [part.slopes for part in self._parts]
        if not self.is_linear:
            noise = fem.Function(problem.space)
            add_noise(noise, amplitude=np.pi, seed=0)
            self.nudge = np.sin(np.outer(1 + np.arange(len(self.values)), noise.x.array))
            self.nudge *= _NUDGE / np.sqrt(space.largest_eigenvalue)
        nodal = {self.rows.start + row for u in unknowns if not u.is_global for row in u.rows}
        self.can_lose_its_hold = any(
            row in nodal and kind == VALUE
            for part in self._parts
            for _, *slots in part.stiffness.keys
            for row, kind in slots
        )

    def __bool__(self) -> bool:
        return bool(self._parts)

    def is_multiplier(self, unknown: Unknown) -> bool:
        """Whether it is a Function that enters only through products with the other unknowns."""
        own = {self.rows.start + row for row in unknown.rows}
        keys = (key for p in self._parts for key in (*p.steady.keys, *p.stiffness.keys))
        partners = [{a[0], b[0]} for _, a, b in keys if a[0] in own or b[0] in own]
        partners = [rows for rows in partners if min(rows) >= self.rows.start]
        return (
            not unknown.is_global and bool(partners) and not any(rows <= own for rows in partners)
        )

    def have_values_moved(self) -> bool:
        """Whether a Dirichlet value on this rank differs from `values`. Collective."""
        return bool(self.bcs) and not np.array_equal(self.bcs.values(), self.values)

    def update(self) -> None:
        """Build the terms from the data that `pointwise` has read."""
        layout, self.values = self._space.layout, self.bcs.values()
        steady = [(part.steady.keys, part.steady.function()) for part in self._parts]
        is_finite = all(np.isfinite(np.sum(h)) for _, values in steady for h in values)
        changed, in_energy, in_values = layout.max(
            [self._watch.has_changed(), not is_finite, not np.isfinite(self.values.sum())]
        )
        check_finite(np.nan if in_energy else 0.0)
        if in_values:
            raise ValueError("A value in equilibrium_bcs is NaN or infinite: check it.")
        self.steady = sum((symmetric(dict(zip(*each, strict=True))) for each in steady), Operator())
        if changed:
            self._steady_stiffness = self._own(self.steady)
            self.version += 1
            self._watch.remember()

    def integrals(self, u: np.ndarray, samples: dict) -> tuple[float, float]:
        """This rank's part of P, and of the size of its density."""
        densities = [(p.value, p.value(p.value.sample(u, samples))[0]) for p in self._parts]
        return (
            sum(function.integral(values) for function, values in densities),
            sum(function.integral(np.abs(values)) for function, values in densities),
        )

    def add_gradient(
        self,
        u: np.ndarray,
        fallback: np.ndarray,
        dual: np.ndarray,
        samples: dict,
        by: Kind = VARIED,
    ) -> None:
        """Add P'(u) to `dual`: the derivative by the variables of one kind."""
        for function, slopes in self._slopes(u, fallback, samples):
            function.add_tested(slopes, dual, by)

    def forces(self, u: np.ndarray) -> np.ndarray:
        """The rows of P'(u) that belong to the unknowns in equilibrium."""
        self.add_gradient(u, u, dual := np.zeros_like(u), {})
        return dual[self.rows]

    def load_sizes(self, u: np.ndarray) -> np.ndarray:
        """For each row of u, the integrals of the size of the force on it, and of the stress."""
        sizes = np.zeros((len(u), 2))
        for function, slopes in self._slopes(u, u, {}):
            for jet, (row, kind), slope in zip(function.jets, function.slots, slopes, strict=True):
                if jet.value.kind is VARIED:
                    sizes[row, int(kind != VALUE)] += function.integral(np.abs(slope))
        return self._space.layout.sum(sizes[self.rows]).T

    def hessian(self, u: np.ndarray, fallback: np.ndarray) -> Operator:
        """P″(u)."""
        samples: dict = {}
        u = self._nudged(u)
        moving = [bends for p in self._parts for bends in (p.stiffness, p.others) if bends.keys]
        return sum((bends.at(u, fallback, samples) for bends in moving), self.steady)

    def response(self, u: np.ndarray, fallback: np.ndarray) -> Operator:
        """The derivative of P'(u) by the frozen fields."""
        parts = [part.response for part in self._parts if part.response.keys]
        return sum((part.one_way(u, fallback) for part in parts), Operator())

    def frozen_work(self, old: np.ndarray, new: np.ndarray) -> float:
        """About by how much the frozen parts have raised P between two states."""
        if not self._space.problem.has_frozen:
            return 0.0
        dual = np.zeros_like(new)
        self.add_gradient((old + new) / 2, new, dual, {}, FROZEN)
        return self._space.product(dual, new - old)

    def stiffness(self, u: np.ndarray) -> Operator:
        """The second derivative by the unknowns in equilibrium, in their own rows.

        While nothing in it changes, it is the same object.
        """
        moving = [part.stiffness for part in self._parts if part.stiffness.keys]
        u = self._nudged(u)
        return sum((self._own(bends.at(u, u, {})) for bends in moving), self._steady_stiffness)

    def _nudged(self, u: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return u
        return self._space.joined(u[: self.rows.start], u[self.rows] + self.nudge)

    def _own(self, operator: Operator) -> Operator:
        rows = self._space.state.rows(EQUILIBRIUM)
        return operator.part(rows, rows)

    def _slopes(
        self, u: np.ndarray, fallback: np.ndarray, samples: dict
    ) -> list[tuple[Pointwise, list]]:
        result = []
        for part in self._parts:
            density, *slopes = part.slopes.in_domain(part.slopes.sample(u, samples), fallback)
            result.append((part.slopes, [zero_at_kinks(slope, density) for slope in slopes]))
        return result
