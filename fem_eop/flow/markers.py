"""`frozen` and `rate`, which mark parts of a UFL expression."""

from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_type
from ufl.corealg.map_dag import map_expr_dag


class _FrozenLabel(classes.Label):
    __slots__ = ()


class Rate(ufl.Coefficient):
    """The time derivative of `field`. It holds no values."""

    def __new__(cls, field: fem.Function) -> "Rate":
        return super().__new__(cls, field.function_space)

    def __init__(self, field: fem.Function) -> None:
        super().__init__(field.function_space)
        self.field, self.name = field, f"rate({field.name})"


def frozen(expression: Any) -> Any:
    """In an energy, a part that follows the fields but is not varied.

    μ and the equilibrium equations treat it as a given coefficient. It counts in the reported
    energy, which then need not fall. With `frozen(U) * g(phi)`, U drives φ, and φ does not drive U.
    """
    if not isinstance(expression, classes.Expr):
        is_form = isinstance(expression, ufl.Form)
        hint = " Freeze the density, and then multiply by dx." if is_form else ""
        raise TypeError(
            f"frozen takes a UFL expression of the fields, not {type(expression).__name__}.{hint}"
        )
    if expression.ufl_free_indices:
        raise ValueError("frozen cannot take free indices: freeze the tensor, and then index it.")
    return classes.Variable(expression, _FrozenLabel())


def rate(field: fem.Function) -> Any:
    """The time derivative of one of a flow's fields, for use, linearly, in `source` and `flux`.

    A capacity χ in χU_t is the source `(1 - chi) * rate(U)`.
    """
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"rate takes one of the flow's fields, not {type(field).__name__}. For an expression, "
            "use the chain rule: the rate of h(phi) is h'(phi) * rate(phi)."
        )
    return Rate(field)


def rates_in(expression: Any) -> list[Rate]:
    """Those of an expression or a form."""
    return sorted(extract_type(expression, Rate), key=Rate.count)


def frozen_parts(expression: Any) -> list[Any]:
    """What `frozen` was given, in an expression or a form."""
    if not extract_type(expression, _FrozenLabel):
        return []
    return [v.expression() for v in extract_type(expression, classes.Variable) if _is_frozen(v)]


def with_twins(expression: Any, twins: dict[Any, Any]) -> Any:
    """`expression` with `twins` in its frozen parts. UFL's derivatives would drop the marks."""

    def rebuilt(node: Any, *operands: Any) -> Any:
        if _is_frozen(node):
            return ufl.replace(operands[0], twins)
        is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if is_same else node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(rebuilt, expression, compress=False)


def without_rates(expression: Any) -> Any:
    """An expression whose derivatives are expanded, with all rates 0."""
    parts = [part for each in rates_in(expression) for part in (each, ufl.grad(each))]
    return ufl.replace(expression, {part: ufl.zero(*part.ufl_shape) for part in parts})


def _is_frozen(node: Any) -> bool:
    return isinstance(node, classes.Variable) and isinstance(node.label(), _FrozenLabel)
