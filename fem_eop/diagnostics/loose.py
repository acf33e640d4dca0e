"""Tells a part that has broken off under a force from a broken body that its grips still hold."""

from fem_eop._errors import StepError
from fem_eop.discrete.space.operators import Entry, Operator
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

# A body has come apart once its modulus has fallen to this share.
_BROKEN = 1e-3


class LooseCheck:
    """A small stiffness in a crack would hold any force, at a displacement without meaning.

    Attributes:
        stiffest: The greatest modulus so far: the stored energy, over that at a unit stiffness.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._space, self._coupling = integrator.space, integrator.energy.coupling
        self.stiffest, space = 0.0, integrator.space
        self._unknowns = [
            unknown
            for unknown in space.symbols.unknowns
            if space.problem.is_bounded and not unknown.is_global
        ]
        rows = [row for unknown in self._unknowns for row in unknown.rows]
        self._unit = Operator(Entry(row, row, space.stiffness) for row in rows)

    def check(self, attempt: Attempt) -> None:
        """Raise if forces, and not grips, strain a body that has lost its stiffness."""
        if not self._unknowns:
            return
        space, coupling, u = self._space, self._coupling, attempt.state.levels[0].u
        rows, own = u[coupling.rows], range(len(u))[coupling.rows]
        stiffness = attempt.system.terms.hessian.part(own, own)
        stored, strained = (space.product(x.apply(rows), rows) / 2 for x in (stiffness, self._unit))
        if not (stored > 0 and strained > 0):
            return
        self.stiffest = max(self.stiffest, stored / strained)
        if stored / strained > _BROKEN * self.stiffest:
            return
        # In equilibrium, the work of forces is twice the energy that they store.
        if space.layout.sum([coupling.integrals(u, {})[0]])[0] < -stored / 2:
            names = " and ".join(repr(unknown.label) for unknown in self._unknowns)
            raise StepError(
                f"A part of the body has come loose at t = {attempt.state.t:g}, and a net force "
                f"acts on it, so {names} has no equilibrium. To follow a body beyond its "
                "strength, move a grip in equilibrium_bcs instead of applying a force."
            )
