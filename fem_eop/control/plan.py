"""What the step control remembers, and the step that follows from it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from fem_eop.control.growth.instability import Stability
from fem_eop.stepping.integrator import Advance
from fem_eop.stepping.schemes import LOWEST_ORDER
from fem_eop.stepping.state import State


@dataclass(frozen=True)
class Plan:
    """What the control remembers.

    Attributes:
        dt: The next step, unless it must land on a time.
        origin: The time of the last landing, and `count` the fixed steps since. A sum would drift.
        rtol: The tolerance of the next linear solve.
        setback: See `controller.setback`.
        is_new: Whether no step has been taken from the user's fields.
        stability: What is known of growing modes.
        limited_by: What has set `dt`. A checkpoint does not keep it.
        order: That of the next step under "auto", and `age` how many steps have had it.
    """

    dt: float
    origin: float
    count: int = 0
    rtol: float = 1e-8
    setback: float = 0.0
    is_new: bool = True
    stability: Stability = field(default_factory=Stability)
    order: int = LOWEST_ORDER
    age: int = 0
    limited_by: str = "start"


class Trial(NamedTuple):
    """A step to try: `advance` takes `state` over `dt` to the time `end`."""

    advance: Advance
    state: State
    dt: float
    end: float
    rtol: float


def landing(t: float, dt: float, until: float | None, stretch: float = 0.0) -> tuple[float, float]:
    """The length and the end of a step of about `dt`. Two share a rest that leaves a sliver."""
    if until is None:
        return dt, t + dt
    rest, slack = until - t, 1e-9 * dt + 4 * math.ulp(until)
    if rest <= dt * (1 + stretch) + slack:
        return (dt if abs(rest - dt) <= slack else rest), until
    return (rest / 2, t + rest / 2) if rest < 1.5 * dt - slack else (dt, t + dt)
