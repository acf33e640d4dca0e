"""What is taken of a field at a point."""

from enum import Enum
from functools import total_ordering


@total_ordering
class Derivative(Enum):
    """The value, a slope, or ω = −Δφ. In a term, `GRADIENT` on both sides stands for ∇u·∇v."""

    VALUE = ""
    X = "x"
    Y = "y"
    Z = "z"
    MINUS_LAPLACIAN = "ω"
    GRADIENT = "∇"

    # Members are keys in every product of an operator, and Enum's own hash is slow.
    __hash__ = object.__hash__

    def __lt__(self, other: "Derivative") -> bool:
        return _ORDER[self] < _ORDER[other]

    @property
    def is_slope(self) -> bool:
        return self in SLOPES

    @property
    def axis(self) -> int:
        """That along which a slope is taken."""
        return SLOPES.index(self)

    def parts(self, dimension: int) -> tuple["Derivative", ...]:
        """The single derivatives that this stands for."""
        return SLOPES[:dimension] if self is GRADIENT else (self,)


VALUE, GRADIENT = Derivative.VALUE, Derivative.GRADIENT
MINUS_LAPLACIAN = Derivative.MINUS_LAPLACIAN
SLOPES = (Derivative.X, Derivative.Y, Derivative.Z)
_ORDER = {derivative: place for place, derivative in enumerate(Derivative)}
