"""Notices adaptive steps that crawl."""

import math
from collections import Counter

from fem_eop.stepping.attempt import Attempt

# The pace is judged over so many steps, and is picking up if it has grown by this factor.
_STEPS, _PICKING_UP = 100, 1.2
# So many more steps are worth a warning.
_TOO_MANY = 1e4
_KINK = (
    "If the energy has a kink, as abs or a barely rounded |∇φ| has, round it more widely. "
    "Otherwise check that the tolerance is above rounding, and that no field is at the edge of the "
    "energy's domain."
)
# Other limits are the user's own, or end when a seed has grown.
_CAUSES = {
    "error": f"longer ones miss the tolerance. {_KINK}",
    "energy": f"longer ones raise the energy. {_KINK}",
    "solver": "the linear solve fails in longer ones. Try solver='lu', without petsc_options.",
    "domain": "longer ones leave the range in which the flow is defined. Refine the mesh, or keep "
    "the formulas finite a little beyond that range.",
}


class Pace:
    """Healthy steps move the fields by many times the tolerance, or else they grow."""

    def __init__(self) -> None:
        self._limits = Counter[str]()
        self._time = self._motion = 0.0
        self._earlier = (0.0, 0.0)

    def complaint(self, attempt: Attempt, end: float) -> str:
        """Take note of a step on the way to the time `end`, and say if the steps crawl."""
        self._limits[attempt.limited_by] += 1
        self._time, self._motion = self._time + attempt.dt, self._motion + attempt.motion
        if self._limits.total() < _STEPS:
            return ""
        limits, dt, motion = self._limits, self._time / _STEPS, self._motion / _STEPS
        is_picking_up = (
            dt > _PICKING_UP * self._earlier[0] or motion > _PICKING_UP * self._earlier[1]
        )
        self._limits, self._time, self._motion, self._earlier = Counter(), 0.0, 0.0, (dt, motion)
        limit = max(limits, key=lambda x: limits[x] * (x != "ramp"))
        left = (end - attempt.state.t) / dt
        if is_picking_up or motion > 1 or left < _TOO_MANY or limit not in _CAUSES:
            return ""
        outlook = f", so the run would need {left:.0e} more" * (left < math.inf)
        return (
            f"The steps have stalled at about {dt:.2g}, at t = {attempt.state.t:.3g}{outlook}. "
            f"Each moves the fields by less than the tolerance, but {_CAUSES[limit]}"
        )
