"""A flow whose mesh follows its fields."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fem_eop._arguments import positive
from fem_eop._parallel import anywhere, together, warn
from fem_eop.adapt.built import Built
from fem_eop.adapt.inputs import carry
from fem_eop.adapt.sameness import MAY_FOLLOW_THE_MESH, differences
from fem_eop.adapt.sizing import Sizing
from fem_eop.flow.components import write_rows
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.flow.problem import Problem, splits_of
from fem_eop.mesh.refine.bisection import Leaves
from fem_eop.mesh.refine.forest import Forest


class AdaptiveFlow:
    """A flow whose mesh refines ahead of the interfaces, and coarsens behind them.

    `phi`, `mu` and the other attributes of a `GradientFlow` are those on the present mesh, so read
    them anew after each step.

    Args:
        build: Is given each new mesh, of the same kind as `mesh` and with its tags, and returns a
            `GradientFlow` on it. The fields that it sets are the start. Later, the stepper
            overwrites them.
        mesh: The coarsest mesh, of intervals, triangles or tetrahedra: a `Mesh` or a `MeshData`.
        min_size: Cells are split until they are at most this large. A cell's size is the side of
            a square or a cube that two or six such cells would fill.
        accuracy: A larger cell is split if a field in it is further than this share of its range
            from a polynomial of one degree less, or a coefficient from one of the same degree.
    """

    def __init__(
        self,
        build: Callable[[Any], GradientFlow],
        mesh: Mesh | MeshData,
        *,
        min_size: float,
        accuracy: float = 5e-4,
    ) -> None:
        if not callable(build):
            raise TypeError(
                "build must be a function that takes a mesh and returns a GradientFlow."
            )
        min_size = positive("min_size", min_size)
        self._accuracy = positive("accuracy", accuracy)
        self._build, self._forest = build, Forest(mesh)
        self._sizing = Sizing(self._forest, min_size)
        # The numbers of the UFL domains that `build` has been given, in order.
        self._domains: list[int] = []
        self._present = first = self._built(self._forest.roots, None)
        problem = first.problem
        rows = 2 * (len(problem.components) + len(problem.with_laplacian))
        rows += sum(len(unknown.rows) for unknown in problem.symbols.unknowns)
        self._sizing.expect(first.indicator.degree, rows)
        self._present = self._resolved(lambda leaves: self._built(leaves, first))

    @property
    def mesh(self) -> Mesh:
        """The present mesh."""
        return self._present.mesh

    def edit(self, change: Callable[["AdaptiveFlow"], object]) -> None:
        """Change the fields between steps, as by adding a seed, on a mesh that resolves the change.

        A stepper then starts afresh, as after any edit. Collective.

        Args:
            change: Is given this flow, and sets `phi` in place, or a Function of the latest
                `build`. It is called on several meshes, each time with the fields as they were, so
                it must not draw new random numbers.
        """
        if not callable(change):
            raise TypeError("change must be a function that takes the flow and sets its phi.")
        old, rows = self._present, self._present.rows(self._present.functions())
        changes: list[bool] = []

        def make(leaves: Leaves) -> Built:
            self._present = new = self._built(leaves, old)
            write_rows(new.functions(), old.carried_to(new, rows))
            arrays = [*(u.x.array for u in new.problem.fields), *(x.array for x in new.inputs)]
            before = np.concatenate(arrays)
            with together(self._forest.comm):
                change(self)
            changes.append(not np.array_equal(before, np.concatenate(arrays)))
            return new

        result = old
        try:
            result = self._resolved(make)
        finally:
            self._present = result
        if not anywhere(self._forest.comm, any(changes)):
            warn(
                self._forest.comm,
                "The edit has changed nothing. It must write into the phi of the flow that it is "
                "given, not into a field that you have kept.",
            )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(GradientFlow, name):
            raise AttributeError(f"An AdaptiveFlow has no attribute {name!r}.")
        return getattr(self._present.flow, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in dir(GradientFlow) if name[0] != "_")]

    def __str__(self) -> str:
        return f"{self._present.flow}\non {len(self._present.leaves.keys)} cells, which adapt"

    @property
    def _problem(self) -> Problem:
        return self._present.problem

    def _has_left(self, domain: Any) -> bool:
        """Whether a UFL domain is that of an earlier mesh."""
        return domain.ufl_id() in self._domains and domain is not self.mesh.ufl_domain()

    @property
    def _is_latest(self) -> bool:
        """Whether the present mesh is the last that `build` was given."""
        return self.mesh.ufl_domain().ufl_id() == self._domains[-1]

    def _built(self, leaves: Leaves, like: Built | None) -> Built:
        """The user's flow on these cells. It is the problem of `like`, with its changes."""
        built = self._stated(leaves, like)
        if like is None:
            return built
        if changed := differences(like, built):
            if all(name in MAY_FOLLOW_THE_MESH for name in changed):
                # If the mesh alone is the cause, the old cells still give the old problem.
                changed = differences(like, self._stated(like.leaves, like))
            if changed:
                raise ValueError(
                    f"build returned another problem than before, with a change in its "
                    f"{changed[0]}. It must state the same on every mesh. Put what changes in "
                    "time into a Constant of the coarsest mesh."
                )
            # The user's code may hold what the last call of `build` has made.
            built = self._stated(leaves, like)
        for old, new in zip(like.inputs, built.inputs, strict=True):
            carry(old, like.leaves, new, leaves)
        return built

    def _stated(self, leaves: Leaves, like: Built | None) -> Built:
        """What `build` makes of these cells."""
        given = self._forest.mesh(leaves)
        mesh = given.mesh if isinstance(given, MeshData) else given
        self._domains.append(mesh.ufl_domain().ufl_id())
        with together(mesh.comm), splits_of(like.problem if like else None):
            flow = self._build(given)
        if not isinstance(flow, GradientFlow):
            raise TypeError(f"build must return a GradientFlow, not {type(flow).__name__}.")
        if flow._problem.space.mesh is not mesh:
            raise ValueError("build returned a flow on another mesh: use the one that it is given.")
        if flow._problem.is_noisy:
            raise ValueError(
                "A flow with a temperature cannot adapt its mesh, since the size of thermal noise "
                "depends on the cells: use a GradientFlow on a fixed mesh."
            )
        return Built(flow, leaves, self._sizing, self._accuracy)

    def _resolved(self, make: Callable[[Leaves], Built]) -> Built:
        """What `make` gives on a mesh that resolves it, and is no finer than that needs."""
        sizing = self._sizing
        built = make(sizing.sample(self._present.leaves))
        # The first errors come from cells that may be far too large, and overstate the need.
        for _ in range(2):
            may_coarsen = True
            while True:
                errors = self._errors(built)
                if not (may_coarsen or np.any((errors > 1) & sizing.can_shrink(built.leaves))):
                    break
                leaves = sizing.fitted(built.leaves, errors, may_coarsen)
                may_coarsen = False
                if not np.array_equal(leaves.keys, built.leaves.keys):
                    built = make(leaves)
        return built

    def _errors(self, built: Built) -> np.ndarray:
        ranges = built.indicator.ranges(rows := built.rows(built.problem.fields))
        for name, size in zip(built.problem.components.names, ranges, strict=True):
            if not np.isfinite(size):
                raise ValueError(
                    f"The field {name!r} holds NaN or infinity: check what you set it to."
                )
        errors = built.field_errors(rows, built.problem.components.largest(ranges))[0]
        return built.whole(np.maximum(errors, built.coefficient_errors()))
