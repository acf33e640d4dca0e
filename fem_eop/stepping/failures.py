"""Why a step fails, each cause with the remedy that fits it."""

from fem_eop._errors import StepError

DOMAIN = "a logarithm or root of a negative number, 0/0 or an overflow"


class Failure(StepError):
    """An attempt that gave no result. `remedy` is for when a shorter step does not help.

    `limit` is the word for `Record.limited_by`.
    """

    def __init__(self, cause: str, remedy: str, limit: str = "domain") -> None:
        super().__init__(cause)
        self.cause, self.remedy, self.limit = cause, remedy, limit


def coefficients_outside_domain() -> Failure:
    return Failure(
        f"With its new coefficients, the energy meets {DOMAIN}.",
        "Check the values that the coefficients take at that time.",
    )


def system_not_finite() -> Failure:
    return Failure(
        "The linear system holds NaN or infinity: a source, a coefficient, a boundary "
        f"value or the energy's derivative meets {DOMAIN}.",
        "Check that these are finite at that time, and that the energy is bounded below.",
    )


def solve_failed(reason: str, has_options: bool) -> Failure:
    return Failure(
        f"The linear solve failed ({reason}).",
        "Check petsc_options: raise ksp_max_it, loosen ksp_rtol, or leave them out."
        if has_options
        else "Try a direct solver, with petsc_options={'pc_type': 'lu'}, and check that the "
        "energy's gradient terms are positive.",
        "solver",
    )


def field_outside_domain(ranges: str) -> Failure:
    return Failure(
        f"The new field is outside the energy's domain, with {ranges}: it meets {DOMAIN}.",
        "A field overshoots where the mesh is too coarse for its tails: refine the mesh or raise "
        "the degree, or give a logarithm a floor, as in ln(phi + 1e-6). Otherwise a C0 of your "
        "own is too small, a source or bcs drive the field out, or the energy has no lower bound.",
    )
