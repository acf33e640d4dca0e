"""The one owner of the measure: what an integral over a region means, for UFL and at points."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import exterior_facet_indices, meshtags

from fem_eop._parallel import anywhere, lasting_copy
from fem_eop.flow.regions import Region
from fem_eop.flow.rules import Rule


def entities(mesh: Any, region: Region) -> np.ndarray:
    """The region's cells or boundary facets that this rank owns."""
    topology = mesh.topology
    dimension = topology.dim - region.on_boundary
    if region.on_boundary:
        topology.create_connectivity(dimension, topology.dim)
        topology.create_connectivity(topology.dim, dimension)
        found = exterior_facet_indices(topology)
    else:
        found = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
    if region.tag is None:
        return found
    if getattr(region.tags, "dim", None) != dimension:
        kind = "facets" if region.on_boundary else "cells"
        raise ValueError(f"The subdomain_data of {region} must be MeshTags of the {kind}.")
    found = np.intersect1d(found, region.tags.find(region.tag)).astype(np.int32)
    if not anywhere(mesh.comm, len(found)):
        kind = "boundary facet" if region.on_boundary else "cell"
        remedy = "Check the tags' values."
        if anywhere(mesh.comm, len(region.tags.find(region.tag))):
            remedy = (
                "Its facets lie inside the mesh, or on a periodic seam, and ds leaves those out."
            )
        raise ValueError(f"{region} is empty: no {kind} has that tag. {remedy}")
    return found


def _place(region: Region) -> Region:
    return replace(region, degree=None, rule=None)


@dataclass(frozen=True)
class _Weighted:
    weight: Any
    measure: ufl.Measure

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * self.weight * self.measure


class Measures:
    """The measures of a flow's regions, each times the flow's `weight`, if it has one.

    DOLFINx allows a form one set of tags, so those of `regions` are cut into pieces that do not
    overlap.
    """

    def __init__(self, mesh: Any, regions: Iterable[Region], weight: Any) -> None:
        self._mesh, self.weight = mesh, weight
        self._tags: dict[bool, Any] = {}
        self._pieces: dict[Region, tuple[int, ...]] = {}
        tagged = [
            region for region in dict.fromkeys(map(_place, regions)) if region.tag is not None
        ]
        for on_boundary in (False, True):
            if alike := [region for region in tagged if region.on_boundary == on_boundary]:
                self._tags[on_boundary] = self._cut(alike, on_boundary)

    def of(self, region: Region, rule: Rule | None = None) -> Any:
        """The measure with this rule or the region's, or else with FFCx's own for its degree."""
        measure, rule = ufl.ds if region.on_boundary else ufl.dx, rule or region.rule
        plain = measure(
            "everywhere" if region.tag is None else self._pieces[_place(region)],
            domain=self._mesh,
            subdomain_data=self._tags.get(region.on_boundary),
            metadata=rule.metadata if rule else {"quadrature_degree": region.degree},
        )
        return plain if self.weight is None else _Weighted(self.weight, plain)

    def of_cells(self, cells: np.ndarray, rule: Rule) -> ufl.Measure:
        """The measure of one integral over `cells`, in their order, without the weight."""
        return ufl.dx(1, domain=self._mesh, subdomain_data=[(1, cells)], metadata=rule.metadata)

    def density(self, reference_normal: Any = None) -> Any:
        """The unweighted measure per unit of the reference cell's, or of its facet's."""
        volume = abs(ufl.JacobianDeterminant(self._mesh))
        if reference_normal is None:
            return volume
        # Nanson's formula, so that facets need only quantities of their cell.
        outward = ufl.dot(reference_normal, ufl.JacobianInverse(self._mesh))
        return volume * ufl.sqrt(ufl.dot(outward, outward))

    def _cut(self, regions: list[Region], on_boundary: bool) -> Any:
        mesh, every = self._mesh, entities(self._mesh, Region(on_boundary))
        members = np.array([np.isin(every, entities(mesh, region)) for region in regions]).T
        own, labels = np.unique(members, axis=0, return_inverse=True)
        kinds = sorted(
            set().union(*lasting_copy(mesh.comm).allgather(set(map(tuple, own.tolist()))))
        )
        for index, region in enumerate(regions):
            self._pieces[region] = tuple(k for k, kind in enumerate(kinds) if kind[index])
        numbers = np.array([kinds.index(tuple(kind)) for kind in own.tolist()], np.int32)
        return meshtags(mesh, mesh.topology.dim - on_boundary, every, numbers[labels.ravel()])
