"""The warnings that a stepper gives, each at most once."""

import numpy as np

from fem_eop._errors import ConsistencyWarning, ResolutionWarning
from fem_eop._parallel import warn
from fem_eop.control.growth import motion, seeds
from fem_eop.control.growth.dispersion import DispersionRelation
from fem_eop.control.norm import Norm
from fem_eop.diagnostics.consistency import Evidence
from fem_eop.diagnostics.pace import Pace
from fem_eop.diagnostics.resolution import Resolution
from fem_eop.discrete.space.blocks import MU, OMEGA, PHI
from fem_eop.discrete.system.system import System
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.state import State

# Nodes further apart than this many interface widths hold an interface in place.
_COARSE = 2.5
# With this many lengths of a tail between nodes, its least value was up to 50% off.
_COARSE_FOR_TAILS = 10
# Open inlets on triangles were measured to be unstable from about 3.
_PECLET = 2
# The step times a rate of growth, from which an implicit step gets that growth far wrong.
_OUTGROWN = 0.5
_STEPS_BETWEEN_CHECKS = 200
_STEPS_TO_GROW = 100
_ROUNDING = 1e-14


class Advice:
    """Watches the accepted steps. `tolerances` is None at a fixed step."""

    def __init__(self, integrator: Integrator, norm: Norm, tolerances: np.ndarray | None) -> None:
        self._integrator, self._norm, self._tolerances = integrator, norm, tolerances
        self._components = integrator.space.problem.components
        self._names = self._components.names
        self._resolution = Resolution(integrator.space)
        self._given: set[str] = set()
        self._pace = Pace()
        self._largest = np.zeros(len(self._components))

    def restart(self, state: State) -> None:
        """Forget the evidence, as the fields are new."""
        self.evidence, self._steps = Evidence.at_start(self._integrator, self._norm, state), 0

    def follow(self, earlier: "Advice", with_evidence: bool) -> None:
        """Go on from the advice on another mesh."""
        self._given, self._largest, self._pace = earlier._given, earlier._largest, earlier._pace
        if with_evidence:
            self.evidence, self._steps = earlier.evidence, earlier._steps

    def observe(self, attempt: Attempt) -> None:
        """Warn of whatever the step shows."""
        self._steps += 1
        if self._steps == 1:
            self._check_start(attempt)
        is_due = self._steps.bit_count() == 1 or self._steps % _STEPS_BETWEEN_CHECKS == 0
        if is_due:
            self._check_resolution(attempt.state)
            self._check_inlets(attempt)
            self._check_fluxes(attempt)
        if self._steps == _STEPS_TO_GROW:
            self._check_tolerance(self._sizes(attempt.state))
        if complaint := self._pace.complaint(attempt, self._integrator.clock.end):
            self._warn("pace", complaint)
        if self._tolerances is None and "step" not in self._given:
            self._check_fixed_step(attempt, is_due)

    def _check_fixed_step(self, attempt: Attempt, is_due: bool) -> None:
        integrator, terms, symptom = self._integrator, attempt.system.terms, ""
        is_noisy = bool(integrator.transport.noise)
        if not is_noisy:
            self.evidence, symptom = self.evidence.after(integrator, self._norm, attempt)
        elif is_due and attempt.dt * (rate := self._fastest_rate(attempt)) > 1:
            symptom = f"the energy or a source acts on a ripple within {1 / rate:.3g}"
        if not symptom and (terms.response or terms.by_fields):
            growth = terms.step * motion.feeding_rates(attempt)[0]
            symptom = "a field grows faster than the step can follow" * (growth > _OUTGROWN)
        if symptom:
            adapt = ", or give a tolerance so that the step adapts"
            self._warn(
                "step",
                f"The step dt = {attempt.dt:g} is too long to trust: "
                f"at t = {attempt.state.t:g} {symptom}. Shorten dt{adapt * (not is_noisy)}.",
                ConsistencyWarning,
            )

    def _fastest_rate(self, attempt: Attempt) -> float:
        """That of what a step takes explicitly. It serves where noise drowns the usual evidence."""
        integrator = self._integrator
        hessian = seeds.exact_hessian(integrator, attempt.state)
        mobility = attempt.system.terms.mobility
        with np.errstate(all="ignore"):
            rates = DispersionRelation(integrator.space)(hessian, mobility).rates
        old, new = attempt.before.levels[0].u, attempt.state.levels[0].u
        return max(float(rates.max()), abs(seeds.source_rate(integrator, new, new - old)))

    def _check_fluxes(self, attempt: Attempt) -> None:
        for flux in self._integrator.transport.feedback.fluxes:
            if _diffuses_backwards(attempt.system, flux.field):
                self._warn(
                    "flux",
                    f"The flux of {self._names[flux.field]!r} runs up its gradient, so the "
                    "problem is ill-posed. Check its sign: diffusion is flux=-D * grad(U).",
                )

    def _check_start(self, attempt: Attempt) -> None:
        options = self._integrator.solver.options
        if unused := sorted(name.removeprefix(options.prefix) for name in options.unused):
            self._warn("options", f"PETSc has not used the options {unused}: check their spelling.")
        first, second = self._sizes(attempt.before), self._sizes(attempt.state)
        if not first.any() and not second.any() and attempt.is_unforced:
            self._warn(
                "zero",
                "The field is zero everywhere, and stays so. Set its initial values, with "
                "phi.interpolate or add_noise.",
            )
        self._check_tolerance(first)

    def check_result(self, state: State) -> None:
        """Judge the tolerance and the mesh by the fields that a run has reached."""
        self._check_tolerance(self._sizes(state))
        self._check_resolution(state)

    def _check_tolerance(self, sizes: np.ndarray) -> None:
        if self._tolerances is None:
            return
        # Fields with one tolerance have one unit. One that is 0 by symmetry holds their rounding.
        peers = np.max(sizes * (self._tolerances == self._tolerances[:, None]), axis=1)
        sizes = self._components.largest(sizes * (sizes > _ROUNDING * peers))
        for index in np.flatnonzero((self._largest == 0) & (sizes > 0)):
            if sizes[index] < 5 * self._tolerances[index]:
                label = self._components.labels[self._components.owners[index]]
                self._warn(
                    "tolerance",
                    f"The tolerance {self._tolerances[index]:g} is large beside the field "
                    f"{label!r}, whose RMS is {sizes[index]:.3g}. "
                    "It is an error in the field's units: lower it.",
                )
        self._largest = np.maximum(self._largest, sizes)

    def _sizes(self, state: State) -> np.ndarray:
        phi = self._integrator.space.phi(state.levels[0].u)
        return self._norm(phi, self._norm.filling(phi))

    def _check_resolution(self, state: State) -> None:
        level, space = state.levels[0], self._integrator.space
        phi, is_at_bound = space.phi(level.u), np.zeros(space.fields)
        if held := self._integrator.admissible:
            is_at_bound = space.layout.max(((phi == held.low) | (phi == held.high)).any(axis=1))
        for index, spacing, width, tail in self._resolution.coarseness(
            phi, level.mass, is_at_bound
        ):
            if width == 0:
                self._warn(
                    "gradient term",
                    f"{self._names[index]!r} separates, but the energy has no gradient term "
                    "for it, so the mesh alone sets the pattern. Add one, as in κ|∇φ|²/2.",
                    ResolutionWarning,
                )
            elif spacing > _COARSE * width:
                self._warn(
                    "interfaces",
                    f"The mesh is too coarse for the interfaces of {self._names[index]!r}, "
                    f"and may pin them: its nodes are {spacing:.3g} apart, and should be about "
                    f"{width:.3g}. Refine the mesh, raise the degree or widen the interface.",
                    ResolutionWarning,
                )
            elif spacing > _COARSE_FOR_TAILS * tail:
                self._warn(
                    "tails",
                    f"The mesh is too coarse for the tails of {self._names[index]!r}, where "
                    f"it nears the end of the energy's domain: its nodes are {spacing:.3g} apart, "
                    f"and should be at most {5 * tail:.3g}. Its least values may be wrong, and a "
                    "step may fail. Refine the mesh, or raise the degree.",
                    ResolutionWarning,
                )

    def _check_inlets(self, attempt: Attempt) -> None:
        terms, u = attempt.system.terms, attempt.state.levels[0].u
        for index, inlet in self._integrator.transport.inlets.items():
            if inlet.peclet(u, terms.mobility, terms.hessian) > _PECLET:
                self._warn(
                    "inlet",
                    f"The velocity flows in where {self._names[index]!r} has no boundary "
                    "value, and too fast for these cells: ripples may grow from there without "
                    "bound. Say what comes in, with a DirichletBC on the inlet in bcs.",
                )

    def _warn(self, topic: str, message: str, category: type[Warning] = UserWarning) -> None:
        if topic not in self._given:
            self._given.add(topic)
            warn(self._integrator.space.layout.comm, message, category)


def _diffuses_backwards(system: System, field: int) -> bool:
    """Whether, on average, a field's flux outweighs all that smooths its finest ripples."""
    blocks = system.space.blocks
    phi, mu = blocks.row(PHI, field), blocks.row(MU, field)
    (_, flux), (b, b_slope), (c, c_slope) = (
        (system.means[at][0], system.means[at][1:].mean())
        for at in ((phi, phi), (phi, mu), (mu, phi))
    )
    is_smoothed = (OMEGA, field) in blocks or b_slope * c_slope
    return bool(flux < 0 and not is_smoothed and flux - b * c_slope - b_slope * c < 0)
