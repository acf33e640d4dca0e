"""The discrete energy E = e(u) + Σ w‖Q(u)‖² + constant, and the time levels that it values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_eop._parallel import together, warn
from fem_eop.discrete.energy.auxiliaries import Square
from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.energy.offsets import first_offset, raised_offsets, shifted
from fem_eop.discrete.energy.original import WrittenPart
from fem_eop.discrete.energy.quadratic import QuadraticPart
from fem_eop.discrete.space.blocks import OMEGA
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.pointwise import Pointwise, Watch
from fem_eop.discrete.space.space import Space
from fem_eop.native.arrays import triple_product
from fem_eop.petsc.krylov import Action

type Auxiliaries = Sequence[np.ndarray]

_EPSILON = float(np.finfo(float).eps)
_VANISHED = 1e-6


@dataclass(frozen=True)
class Level:
    """The unknowns at one time, and what the schemes need of them. Never changed in place.

    Attributes:
        u: The fields, their ω, and the unknowns in equilibrium with them.
        q: The auxiliaries of the scheme.
        exact: Q(u).
        is_exact: Whether q = Q(u).
        is_thin: Whether both and `gradient` have been dropped, to save memory.
        offsets: The C₀ in each of them; 0 where it is not automatic.
        gradient: The dual e'(u). A coupling P is in it if that is quadratic.
        quadratic: e(u) + P(u), with the energy's constant.
        constant: −Σ ∫wC₀, for these offsets.
        energy: The original energy; NaN if u is outside its domain.
        rounding: A bound on the rounding error in the sums of the energies.
        own_rounding: That of the original energy alone, which a large C₀ does not enter.
        mass: The integral of each field.
        version: That of the coefficients with which all this was evaluated.
    """

    u: np.ndarray
    q: Auxiliaries
    exact: Auxiliaries
    offsets: tuple[float, ...]
    gradient: np.ndarray
    quadratic: float
    constant: float
    energy: float
    rounding: float
    own_rounding: float
    mass: tuple[float, ...]
    version: int
    is_exact: bool
    is_thin: bool = False

    def gaps(self) -> Auxiliaries:
        """q − Q."""
        return [q - exact for q, exact in zip(self.q, self.exact, strict=True)]

    def thinned(self) -> "Level":
        """This level without what `Energy.revalued` can compute again."""
        if not self.is_exact:
            return self
        return replace(self, q=(), exact=(), gradient=np.zeros(0), is_thin=True)

    def with_gaps(self, gaps: Auxiliaries) -> "Level":
        """This level with q = Q + `gaps`."""
        q = [exact + gap for exact, gap in zip(self.exact, gaps, strict=True)]
        return replace(self, q=q, is_exact=False)


class Energy:
    """The energy at the user's present coefficients.

    Attributes:
        version: Counts their changes.
    """

    def __init__(self, space: Space, coupling: Coupling, equilibrate: Action | None) -> None:
        """`equilibrate` solves for a state's unknowns in equilibrium, if the flow has any."""
        self.coupling, self._equilibrate = coupling, equilibrate
        self.space, self._layout, splits = space, space.layout, space.problem.splits
        self.parts = [QuadraticPart(space, region, split) for region, split in splits.items()]
        self.squares = [
            Square(space, r, a) for r, split in splits.items() for a in split.auxiliaries
        ]
        self._written = [WrittenPart(space, r, split.unsplit) for r, split in splits.items()]
        self._pointwise = [function for part in self.parts for function in part.pointwise]
        self._pointwise += [function for square in self.squares for function in square.pointwise]
        self._pointwise += [part.pointwise for part in self._written]
        self._coupled = [WrittenPart(space, *each) for each in space.problem.couplings.items()]
        self._pointwise += self.coupling.pointwise
        divisors = {d: value for split in splits.values() for d, value in split.divisors.items()}
        self._divisors = Pointwise(space, space.bulk, list(divisors))
        self._first_divisors = list(divisors.values())
        self.watch = Watch(datum for function in self._pointwise for datum in function.inputs())
        self.version = 0

    def read(self) -> None:
        """Take the present values of the user's coefficients."""
        self.watch.forget()
        self.version += 1
        cache: dict = {}
        for function in self._pointwise:
            function.read(cache)
        self._check_divisors(cache)
        with together(self._layout.comm):
            for part in self.parts:
                part.update()
            for square in self.squares:
                square.update()
        self.operator = sum((part.operator for part in self.parts), Operator())
        if self.coupling:
            self.coupling.update()
            self.operator += self.coupling.steady if self.coupling.is_quadratic else Operator()
        self._stiff = sum((part.stiff for part in self.parts), Operator())
        self._diagonal = np.zeros((len(self.space.state), self._layout.size))
        omegas = [e for e in self.operator if e.row in self.space.state.rows(OMEGA)]
        for row, column, term, _ in (*self._stiff, *omegas):
            if row == column:
                self._diagonal[row] += np.abs(term.main_diagonal())
        self._weights = self._layout.sum([square.weighted.sum() for square in self.squares])
        self.watch.remember()

    def _check_divisors(self, cache: dict) -> None:
        """Completing a square divides by the highest term's coefficient, which must not vanish."""
        self._divisors.read(cache)
        for now, then in zip(self._divisors(), self._first_divisors, strict=True):
            if abs(now) < _VANISHED * abs(then):
                message = (
                    f"A Constant in the energy's highest term has gone from {then:g} to {now:g}, "
                    "so the split that was chosen for it no longer fits. Build the flow again at "
                    "the new value, or give your own auxiliaries."
                )
                if now == 0:
                    raise ValueError(message)
                warn(self._layout.comm, message)

    def start(
        self,
        phi: np.ndarray,
        guess: np.ndarray | None = None,
        offsets: Sequence[float] | None = None,
    ) -> Level:
        """The level with q = Q(φ). Its unknowns in equilibrium are sought from `guess`, or 0."""
        u = self.space.with_omega(phi, guess)
        if offsets is None:
            offsets = [first_offset(self.space, square, u) for square in self.squares]
        return self.level(u, offsets)

    def level(self, u: np.ndarray, offsets: Sequence[float], q: Auxiliaries | None = None) -> Level:
        """The level of `u` with the auxiliaries `q`, or Q(u). The offsets are raised as needed."""
        space, samples, coupling = self.space, dict[Any, Any](), self.coupling
        u = self._equilibrate(u) if self._equilibrate else u
        with np.errstate(all="ignore"):
            inners = [square.inner_values(u, samples) for square in self.squares]
            raised = raised_offsets(self._layout, self.squares, offsets, inners, q)
            exact = list(map(Square.finish, self.squares, inners, raised))
            centred = self._centred(u)
            gradient = self._stiff.apply(centred)
            stiff = np.vdot(gradient, centred) / 2
            local = sum(part.add_local(u, gradient, samples) for part in self.parts)
            written = sum(part.integral(u, samples) for part in self._written)
            coupled, cancelled = coupling.integrals(u, samples)
            if coupling.is_quadratic:
                coupling.add_gradient(u, u, gradient, samples)
            norms = [s.product(v, v) for s, v in zip(self.squares, exact, strict=True)]
            quadratic, energy, own, others, *mass = self._layout.sum(
                [
                    stiff + local + coupled,
                    # A Q of the user's own may have a smaller domain than the energy.
                    stiff + written + coupled + 0 * sum(norms),
                    self._cancelled(centred) + cancelled + abs(written) + abs(stiff),
                    abs(local) + sum(map(abs, norms)),
                    *(space.phi(u) @ space.volumes),
                ]
            ).tolist()
        constant = -float(self._weights @ np.array(raised))
        return Level(
            u=u,
            q=exact if q is None else shifted(q, offsets, raised),
            exact=exact,
            offsets=raised,
            gradient=gradient,
            quadratic=quadratic,
            constant=constant,
            energy=energy,
            rounding=8 * _EPSILON * (own + others + abs(quadratic) + abs(constant)),
            own_rounding=8 * _EPSILON * (own + abs(energy)),
            mass=tuple(mass),
            version=self.version,
            is_exact=q is None,
        )

    def noise(self, level: Level) -> float:
        """The rounding error of the density itself, which a fitted polynomial can make large."""
        size = sum(part.cancellation(level.u) for part in self._written + self._coupled)
        return _EPSILON * float(self._layout.sum([size])[0])

    def _centred(self, u: np.ndarray) -> np.ndarray:
        """`u` less the fields' means, which have no gradient but would cost digits."""
        space, means = self.space, np.zeros((len(u), 1))
        space.phi(means)[:, 0] = self._layout.sum(space.phi(u) @ space.volumes)
        return u - means / space.volume

    def _cancelled(self, u: np.ndarray) -> float:
        """The size of the terms that cancel in e(u). Their rounding errors largely average out."""
        total = triple_product(self._diagonal, u, u)
        for field in self.space.state.fields(OMEGA):
            row, sizes = self.space.state.row(OMEGA, field), np.abs(u)
            amplified = self.space.largest_eigenvalue * self.space.phi(sizes)[field]
            total += self._diagonal[row] @ (amplified * (sizes[row] + 1e3 * _EPSILON * amplified))
        return float(total) / self._layout.total**0.25

    def with_offsets(self, level: Level, offsets: tuple[float, ...]) -> Level:
        """The same state for larger offsets."""
        if offsets == level.offsets:
            return level
        exact = shifted(level.exact, level.offsets, offsets)
        q = exact if level.is_exact else shifted(level.q, level.offsets, offsets)
        constant = level.constant - float(self._weights @ np.subtract(offsets, level.offsets))
        return replace(level, q=q, exact=exact, offsets=offsets, constant=constant)

    def revalued(self, level: Level) -> Level:
        """The level at the present coefficients. It keeps q − Q, or q would keep the old Q."""
        if level.version == self.version and not level.is_thin:
            return level
        fresh = self.level(level.u, level.offsets)
        if level.is_exact:
            return fresh
        return fresh.with_gaps(self.with_offsets(level, fresh.offsets).gaps())

    def value(self, level: Level) -> float:
        """The original energy of a level, at the present coefficients."""
        return (
            level if level.version == self.version else self.level(level.u, level.offsets)
        ).energy

    def comparable(self, levels: Sequence[Level]) -> list[Level]:
        """The levels at the present coefficients, and with common offsets."""
        levels = list(map(self.revalued, levels))
        offsets = tuple(
            max(each) for each in zip(*(level.offsets for level in levels), strict=True)
        )
        return [self.with_offsets(level, offsets) for level in levels]

    def products(self, *pairs: tuple[Auxiliaries, Auxiliaries]) -> list[float]:
        """Σ w(a, b) for each pair (a, b), in one reduction."""
        parts = [
            sum(s.product(x, y) for s, x, y in zip(self.squares, a, b, strict=True))
            for a, b in pairs
        ]
        return self._layout.sum(parts).tolist()

    def curvature(self, first: Level, second: Level) -> float:
        """(Lδ, δ) for the difference δ of two levels."""
        return self.space.product(first.gradient - second.gradient, first.u - second.u)

    def tangent(
        self, latest: Level, u_bar: np.ndarray, u: np.ndarray
    ) -> tuple[Auxiliaries, np.ndarray]:
        """Q's tangent at `u_bar`, and the dual e', both at `u`. No earlier q enters them."""
        pairs = zip(self.squares, latest.offsets, strict=True)
        samples: tuple[dict, dict] = ({}, {})
        q = [square.tangent(offset, u_bar, latest.u, u, samples) for square, offset in pairs]
        return q, self.operator.add_applied(u - latest.u, latest.gradient.copy())

    def nonlinear_hessian(self, u: np.ndarray, fallback: np.ndarray) -> Operator:
        """P″(u), unless `operator` has it."""
        return Operator() if self.coupling.is_quadratic else self.coupling.hessian(u, fallback)

    def potential(self, level: Level) -> np.ndarray:
        """μ at a level with q = Q."""
        gradient = self._stiff.apply(self._centred(level.u))
        for part in self._written + self._coupled:
            part.add_gradient(level.u, gradient)
        return self.space.potential(gradient)
