"""The four models of Meng, Cheng and Liu, in their notation."""

from numbers import Real
from typing import Any

from dolfinx import fem
from ufl import div, dx, grad, inner, ln, sqrt

from fem_eop._arguments import positive
from fem_eop.flow.checks import checked_expression, checked_fields
from fem_eop.flow.gradient_flow import GradientFlow


def allen_cahn(
    phi: fem.Function,
    *,
    alpha0: Any,
    epsilon: Any,
    mobility: Any = 1,
    C0: Any = None,
    stabilization: Any = 0,
    **keywords: Any,
) -> GradientFlow:
    """φ_t = −Mμ, with E = ∫ ½α₀|∇φ|² + (α₀/ε²)F and F = ¼(φ² − 1)².

    Args:
        phi: The field.
        alpha0: The gradient coefficient α₀.
        epsilon: The interface width ε.
        mobility: M.
        C0: Selects the paper's Q = √(F − ½κφ² + C₀). Without it, Q = φ² − 1 − κ.
        stabilization: κ: (α₀/ε²)·½κφ² is moved from the auxiliary to the implicit part.
        **keywords: Passed on to `GradientFlow`.
    """
    energy, auxiliaries = _double_well(phi, alpha0, epsilon, C0, stabilization, keywords)
    return GradientFlow(energy, phi, mobility=mobility, **(auxiliaries | keywords))


def cahn_hilliard(
    phi: fem.Function,
    *,
    alpha0: Any,
    epsilon: Any,
    mobility: Any = 1,
    C0: Any = None,
    stabilization: Any = 0,
    **keywords: Any,
) -> GradientFlow:
    """φ_t = ∇·(M∇μ), with the energy and the arguments of `allen_cahn`.

    The two differ only in the default of `conserved`.
    """
    energy, auxiliaries = _double_well(phi, alpha0, epsilon, C0, stabilization, keywords)
    defaults: dict[str, Any] = auxiliaries | {"conserved": True}
    return GradientFlow(energy, phi, mobility=mobility, **(defaults | keywords))


def phase_field_crystal(
    phi: fem.Function, *, epsilon: Any, beta: Any = 1, mobility: Any = 1, **keywords: Any
) -> GradientFlow:
    """φ_t = ∇·(M∇μ), with E = ∫ ¼φ⁴ + ½(β − ε)φ² − β|∇φ|² + ½(Δφ)².

    Args:
        phi: The density.
        epsilon: The undercooling ε.
        beta: β, the square of the lattice's wave number.
        mobility: M.
        **keywords: Passed on to `GradientFlow`.
    """
    epsilon, beta = _parameters(phi, epsilon=epsilon, beta=beta)
    bulk = phi**4 / 4 + (beta - epsilon) * phi**2 / 2
    energy = (bulk - beta * inner(grad(phi), grad(phi)) + div(grad(phi)) ** 2 / 2) * dx
    defaults: dict[str, Any] = {"conserved": True}
    return GradientFlow(energy, phi, mobility=mobility, **(defaults | keywords))


def molecular_beam_epitaxy(
    phi: fem.Function,
    *,
    epsilon: Any,
    mobility: Any = 1,
    slope_selection: bool = False,
    C0: Any = None,
    **keywords: Any,
) -> GradientFlow:
    """φ_t = −Mμ, with E = ∫ ½ε²(Δφ)² + F, and F = −½ ln(1 + |∇φ|²) or ¼(|∇φ|² − 1)².

    Args:
        phi: The height of the film.
        epsilon: ε, whose square is the strength of surface diffusion.
        mobility: M.
        slope_selection: Selects the second F.
        C0: Selects Q = √(ln(1 + |∇φ|²) + C₀), or √(F + C₀) with slope selection.
        **keywords: Passed on to `GradientFlow`.
    """
    (epsilon,) = _parameters(phi, epsilon=_width(epsilon))
    slope = inner(grad(phi), grad(phi))
    weight, well = (1, (slope - 1) ** 2 / 4) if slope_selection else (-0.5, ln(1 + slope))
    energy = (epsilon**2 * div(grad(phi)) ** 2 / 2 + weight * well) * dx
    if C0 is not None:
        _refuse_auxiliaries("C0", keywords)
        keywords["auxiliaries"] = [(weight, sqrt(well + _parameters(phi, C0=C0)[0]))]
    return GradientFlow(energy, phi, mobility=mobility, **keywords)


def _double_well(
    phi: fem.Function, alpha0: Any, epsilon: Any, C0: Any, kappa: Any, keywords: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    if C0 is not None or not (isinstance(kappa, Real) and kappa == 0):
        _refuse_auxiliaries("C0 or stabilization", keywords)
    alpha0, epsilon, shift = _parameters(
        phi, alpha0=alpha0, epsilon=_width(epsilon), stabilization=kappa
    )
    weight, well = alpha0 / epsilon**2, (phi**2 - 1) ** 2 / 4
    energy = (alpha0 * inner(grad(phi), grad(phi)) / 2 + weight * well) * dx
    if C0 is None:
        return energy, {"auxiliaries": [(weight / 4, phi**2 - 1 - shift)]}
    radicand = well - shift * phi**2 / 2 + _parameters(phi, C0=C0)[0]
    return energy, {"auxiliaries": [(weight, sqrt(radicand))]}


def _refuse_auxiliaries(rival: str, keywords: dict[str, Any]) -> None:
    if "auxiliaries" in keywords:
        raise ValueError(f"auxiliaries would replace the Q that {rival} selects: give only one.")


def _width(epsilon: Any) -> Any:
    return epsilon if hasattr(epsilon, "ufl_shape") else positive("epsilon", epsilon)


def _parameters(phi: fem.Function, **values: Any) -> list[Any]:
    fields = checked_fields([phi])
    if phi.ufl_shape:
        raise ValueError(
            "The ready models are for a scalar phi: give GradientFlow your own energy."
        )
    return [checked_expression(name, value, fields) for name, value in values.items()]
