"""A stepper's arguments, checked. None of them depends on the mesh."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_eop._arguments import positive
from fem_eop.discrete.space.assembly import Compiler
from fem_eop.flow.problem import Problem
from fem_eop.petsc.options import Options
from fem_eop.stepping.corrections import Correction
from fem_eop.stepping.inputs import Clock
from fem_eop.stepping.schemes import Scheme


@dataclass(frozen=True)
class Settings:
    """`tolerances` has one entry for each component, and is None at a fixed step."""

    dt: float
    scheme: Scheme
    correction: Correction
    eta: float
    tolerances: np.ndarray | None
    limits: tuple[float, float]
    seed: int
    clock: Clock
    options: Options
    compiler: Compiler
    solver: str | None

    def __post_init__(self) -> None:
        if self.scheme.is_auto and self.tolerances is None:
            raise ValueError(
                'scheme="auto" chooses its order from an estimate of the error: give a tolerance, '
                'or take "bdf2" for a fixed step.'
            )
        if self.scheme.is_auto and not self.correction.follows_energy:
            raise ValueError(
                'scheme="auto" keeps q = Q(φ), and so needs correction="eop": leave out the '
                'correction, or take "bdf2".'
            )

    @property
    def guards_energy(self) -> bool:
        """Whether a step that raises the original energy is rejected.

        Only such a run can afford the energy's whole Hessian, which has no energy law.
        """
        return self.tolerances is not None and self.correction.follows_energy


def checked_tolerances(tolerance: Any, problem: Problem) -> np.ndarray | None:
    if tolerance is None:
        return None
    if problem.is_noisy:
        raise ValueError(
            "A flow with a temperature needs a fixed step, since an error estimate would take the "
            "noise for error, and rejected steps would bias it: leave out the tolerance."
        )
    each = problem.per_row("tolerance", tolerance)
    return np.array([positive("tolerance", value) for value in each])


def checked_limits(least: Any, greatest: Any, is_adaptive: bool) -> tuple[float, float]:
    if not is_adaptive and (least is not None or greatest is not None):
        raise ValueError("dt_min and dt_max bound an adaptive step: give a tolerance too.")
    least = 0.0 if least is None else positive("dt_min", least)
    greatest = math.inf if greatest is None else positive("dt_max", greatest)
    if least > greatest:
        raise ValueError(f"dt_min = {least:g} is greater than dt_max = {greatest:g}.")
    return least, greatest
