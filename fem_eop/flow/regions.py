"""The parts of the mesh over which a form integrates."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import ufl

from fem_eop.flow.rules import Rule, quadrature_elements

_MEASURES = {"cell": "dx", "exterior_facet": "ds"}


@dataclass(frozen=True)
class Region:
    """All cells or all boundary facets, or those with a tag, and the degree of their rule.

    Attributes:
        rule: That of a coefficient's quadrature element, where it takes the place of ours.
    """

    on_boundary: bool = False
    degree: int | None = None
    tag: int | None = None
    tags: Any = field(default=None, compare=False)
    tags_id: int = 0
    rule: Rule | None = None

    def may_overlap(self, other: "Region") -> bool:
        """Whether both may hold the same cell or facet."""
        are_apart = self.tags_id == other.tags_id and self.tag != other.tag
        return self.on_boundary == other.on_boundary and not are_apart

    def __str__(self) -> str:
        measure = "ds" if self.on_boundary else "dx"
        return measure if self.tag is None else f"{measure}({self.tag})"


def integrands(name: str, form: ufl.Form, degree: int | None) -> Iterator[tuple[Region, Any]]:
    """Each integrand of `form` with its region. A degree in its measure overrides `degree`."""
    for integral in form.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        if kind not in _MEASURES:
            raise ValueError(
                f"{name} has an integral of type {kind}: only dx and ds are supported."
            )
        # As in FFCx, a quadrature element's own rule overrides the one that is named.
        is_named = metadata.get("quadrature_rule", "default") != "default"
        if is_named and not quadrature_elements(integral.integrand()):
            raise ValueError(
                f"{name} names a quadrature rule, which is not supported: give only a degree."
            )
        ids, tags = integral.subdomain_id(), integral.subdomain_data()
        # To FFCx, a negative degree means that none is given.
        own = metadata.get("quadrature_degree", -1)
        place = (kind == "exterior_facet", degree if own is None or own < 0 else own)
        if ids in ("everywhere", "otherwise"):
            yield Region(*place), integral.integrand()
            continue
        if tags is None:
            raise ValueError(
                f"{name} integrates over {_MEASURES[kind]}({ids}), but the measure has no tags: "
                f'build it as ufl.Measure("{_MEASURES[kind]}", domain=mesh, subdomain_data=tags).'
            )
        for tag in ids if isinstance(ids, tuple) else (ids,):
            yield Region(*place, int(tag), tags, id(tags)), integral.integrand()
