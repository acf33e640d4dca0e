"""What a scheme hands to step 1."""

from dataclasses import dataclass

import numpy as np

from fem_eop.discrete.energy.constraints import Multipliers
from fem_eop.discrete.energy.energy import Auxiliaries, Level


@dataclass(frozen=True)
class Stage:
    """The known side of step 1. Each u holds the fields with their ω.

    Attributes:
        tau: τ'.
        u_star: φ*, with `q_star` the auxiliaries and `gradient_star` the dual e'(φ*) there.
        u_bar: The extrapolated field φ̄.
        latest: φⁿ. It stands in for φ̄ wherever that leaves the energy's domain.
        multipliers: Those of the last step, and `nodal_multipliers` those of its equations.
        is_stabilised: Whether the step takes the energy's whole Hessian.
        noise: The dual that noise adds to f, if there is any.
    """

    theta: float
    tau: float
    u_star: np.ndarray
    q_star: Auxiliaries
    gradient_star: np.ndarray
    u_bar: np.ndarray
    latest: Level
    multipliers: Multipliers
    nodal_multipliers: np.ndarray
    is_stabilised: bool
    noise: np.ndarray | None
