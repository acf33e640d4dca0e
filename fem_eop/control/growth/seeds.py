"""A growing perturbation: how fast it grows, how far it has come, and what step follows it."""

import math
from typing import NamedTuple

import numpy as np

from fem_eop.control.growth.modes import Mode
from fem_eop.discrete.energy.auxiliaries import Linearisation, linearise
from fem_eop.discrete.energy.energy import Level
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.schemes import Scheme
from fem_eop.stepping.state import State

# The relative error that a seed may gain in its life, which counts as from 2 to 14 e-foldings.
_ERROR, _LIFE = 0.021, (2, 14)
# A perturbation is a seed until its own amplitude changes its rate by this share.
_NONLINEAR = 0.01
# A motion that grows at this share of the fastest rate is part of the same instability.
_RIVAL = 0.125
# The longest step times the rate, for a perturbation of any size.
LONGEST = 0.2


class Growth(NamedTuple):
    """A perturbation that grows as exp(`rate`·t).

    Attributes:
        frequency: At which it passes a point, in a flow.
        explicit: The part of its rate that the scheme takes from an extrapolated field.
        nonlinearity: The share by which its present amplitude changes its rate.
    """

    rate: float
    frequency: float = 0.0
    explicit: float = 0.0
    nonlinearity: float = 0.0

    @property
    def is_seed(self) -> bool:
        return self.nonlinearity < _NONLINEAR

    @property
    def e_foldings_left(self) -> float:
        """For how long it stays a seed. The nonlinearity goes with the amplitude squared."""
        return math.log(_NONLINEAR / max(self.nonlinearity, 1e-30)) / 2

    def step(self, scheme: Scheme, drift: float = 0.0, grown: float = math.inf) -> float:
        """The step that follows a seed, from the leading term of the scheme's error in the rate.

        It has `grown` by so many e-foldings. Coefficients that change by the share `drift` in unit
        time bend its course too, which near a threshold matters more than its rate.
        """
        rate, speed = math.sqrt(self.rate**2 + drift * self.explicit), self.speed(drift)
        error = (scheme.error_constant * speed + scheme.theta * self.explicit) / rate
        life = float(np.clip(grown + self.e_foldings_left, *_LIFE))
        return (_ERROR / life / error) ** (1 / scheme.order) / speed

    def speed(self, drift: float = 0.0) -> float:
        """How fast it changes at a point, by growing or by passing."""
        return math.sqrt(self.rate**2 + drift * self.explicit + self.frequency**2)


def exact_hessian(integrator: Integrator, state: State, u: np.ndarray | None = None) -> Operator:
    """That of E − Σ λC, at the latest level or at the fields `u` near it."""
    level, multipliers = state.levels[0], state.multipliers.values
    at = level.u if u is None else u
    curvature = integrator.constraints.hessian(multipliers, at, level.u)
    if integrator.admissible:
        curvature += integrator.admissible.hessian(state.nodal_multipliers, at)
    curvature += integrator.energy.nonlinear_hessian(at, level.u)
    return integrator.energy.operator + _linearised(integrator, level, u).hessian + curvature


def growth_of_mode(integrator: Integrator, attempt: Attempt, mode: Mode) -> Growth | None:
    """That of an unstable mode of the energy, unless a source holds it down."""
    space, level = integrator.space, attempt.state.levels[0]
    reaction = frequency = explicit = 0.0
    if integrator.transport.is_forcing:
        slope = _source_slope(integrator, level.u, mode.shape)
        reaction = space.product(slope, mode.potential)
    if not (rate := mode.rate + reaction) > 0:
        return None
    change = level.u - attempt.before.levels[0].u
    curvature = space.product(exact_hessian(integrator, attempt.state).apply(change), change)
    if advection := attempt.system.terms.advection:
        # A slower mode that is under way may be shorter, and so pass faster.
        waves = [space.phi(mode.shape), *[space.phi(change)] * (curvature < 0)]
        frequency = max(
            _size(space, space.solve_mass(advection.apply(y))) / _size(space, y) for y in waves
        )
    if not integrator.is_stabilised:
        stabiliser = _linearised(integrator, level).stabiliser
        explicit = space.product(stabiliser.apply(mode.shape), mode.shape)

    moved = space.product(mode.weight, space.phi(change))
    perturbation = moved / min(math.hypot(rate, frequency) * attempt.dt, 1) * mode.shape
    growth = -curvature / attempt.dissipation if attempt.is_unforced and attempt.dissipation else 0
    if growth > _RIVAL * rate * attempt.dt:
        # A slower mode may be far ahead, and form the pattern first.
        perturbation = change / min(growth, 1)
    hessian = exact_hessian(integrator, attempt.state, level.u - perturbation)
    nonlinearity = abs(space.product(hessian.apply(mode.shape), mode.shape) / mode.rate + 1)
    if admissible := integrator.admissible:
        # A bound stops a mode that a quadratic energy would let grow for ever.
        phi, weights = space.phi(level.u), space.phi(mode.shape) ** 2 * space.mass_diagonal
        way = np.minimum(phi - admissible.low, admissible.high - phi)
        shares = np.fmin((space.phi(perturbation) / way) ** 2, 1)
        spent, whole = space.layout.sum([np.vdot(weights, shares), weights.sum()])
        nonlinearity += spent / whole
    return Growth(rate, frequency, abs(explicit) + abs(reaction), nonlinearity)


def growth_by_source(integrator: Integrator, attempt: Attempt) -> Growth | None:
    """That of the step's own change, if it gathers speed because a source feeds it."""
    space, before = integrator.space, attempt.before
    u, observed = attempt.state.levels[0].u, math.inf
    change = u - before.levels[0].u
    if before.spans:
        earlier = (before.levels[0].u - before.levels[1].u) * attempt.dt / before.spans[0]
        speeding = np.divide(_size(space, space.phi(change)), _size(space, space.phi(earlier)))
        observed = 2 * np.log(speeding) / (attempt.dt + before.spans[0])
    if not (observed > 0 and (reaction := source_rate(integrator, u, change)) > 0):
        return None
    rate = min(reaction, observed)
    ahead = source_rate(integrator, u + change / min(rate * attempt.dt, 1), change)
    return Growth(rate, explicit=reaction, nonlinearity=abs(ahead - reaction) / rate)


def source_rate(integrator: Integrator, u: np.ndarray, change: np.ndarray) -> float:
    """That at which the sources feed a change of the state `u`. It is negative if they damp it."""
    space = integrator.space
    if not (integrator.transport.sources.parts and (size := _size(space, space.phi(change))) > 0):
        return 0.0
    slope = _source_slope(integrator, u, change / size)
    return space.product(slope, space.phi(change) / size) / space.volume


def _linearised(integrator: Integrator, level: Level, u: np.ndarray | None = None) -> Linearisation:
    at = level.u if u is None else u
    return linearise(integrator.energy.squares, level.offsets, at, level.u, stabilise=True)


def _source_slope(integrator: Integrator, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The derivative of the dual f at the state `u`, along `direction`."""
    space = integrator.space
    size, length = space.layout.max([np.abs(space.phi(a)).max(initial=0) for a in (u, direction)])
    nudge, supply = 1e-6 * size / length, integrator.transport.sources
    return (supply(u + nudge * direction) - supply(u)) / nudge


def _size(space: Space, rows: np.ndarray) -> float:
    return math.sqrt(space.mean_squares(rows).sum())
