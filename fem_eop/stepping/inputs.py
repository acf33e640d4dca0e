"""The user's side of a step: their time, their callback and their fields."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fem_eop._arguments import real
from fem_eop._parallel import anywhere
from fem_eop.discrete.space.functions import write
from fem_eop.discrete.space.pointwise import Watch
from fem_eop.discrete.space.space import Space
from fem_eop.flow.components import rows_of, write_rows
from fem_eop.stepping.prediction import write_predicted
from fem_eop.stepping.state import State


class Clock:
    """Sets the user's `time`, and calls their `before_step`. `end` is that of the present run."""

    def __init__(
        self, time: fem.Constant | None, before_step: Callable[[float], object] | None
    ) -> None:
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError("time must be a scalar Constant: use fem.Constant(mesh, 0.0).")
        if before_step is not None and not callable(before_step):
            raise TypeError("before_step must be a function of the time.")
        self._time, self._before_step = time, before_step
        self.start = 0.0 if time is None else real("time", time.value)
        self._announced, self.end = self.start, math.inf

    def set(self, t: float) -> None:
        """Set the user's `time`."""
        if self._time is not None:
            self._time.value = t

    def announce(self, t: float) -> None:
        """Have the user's data follow to the time `t`."""
        self.set(t)
        self._announced = t
        if self._before_step is not None:
            self._before_step(t)

    def is_ahead_of(self, t: float) -> bool:
        """Whether a step that was not taken has left the user's data at a later time."""
        return self._announced > t

    @property
    def has_callback(self) -> bool:
        return self._before_step is not None


class Fields:
    """The user's Functions. They are read at a start, and written when a step is accepted."""

    def __init__(self, space: Space) -> None:
        self._space, self._layout, self._problem = space, space.layout, space.problem
        self._geometry = self._problem.space.mesh.geometry.x.copy()
        self._weight = Watch([] if space.problem.weight is None else [space.problem.weight])
        self._weight.remember()

    def read(self) -> np.ndarray:
        """The fields. Their owners' values count, whether or not ghosts were updated."""
        values = np.array([row[: self._layout.owned] for row in rows_of(self._problem.fields)])
        for row in np.flatnonzero(self._layout.max(~np.isfinite(values).all(1))):
            name = self._problem.components.names[row]
            raise ValueError(f"The field {name!r} holds NaN or infinity: check what you set it to.")
        return self._layout.share(values)

    def were_edited(self, state: State) -> bool:
        """Whether the user's fields are no longer those of `state`."""
        owned, x = self._layout.owned, self._problem.space.mesh.geometry.x
        pairs = zip(rows_of(self._problem.fields), self._space.phi(state.levels[0].u), strict=True)
        is_edited = not all(np.array_equal(now[:owned], row[:owned]) for now, row in pairs)
        has_moved = not np.array_equal(x, self._geometry) or self._weight.has_changed()
        if not anywhere(self._layout.comm, is_edited or has_moved):
            return False
        if anywhere(self._layout.comm, has_moved):
            cause = "mesh has moved" + " or the weight has changed" * (
                self._problem.weight is not None
            )
            raise ValueError(f"The {cause}, which a stepper cannot follow: build a new one.")
        return True

    def write_present(self, state: State) -> None:
        """Between steps, the predicted fields are the present ones."""
        write_predicted(self._problem, (self._space.phi(state.levels[0].u), state.mu))

    def write(self, state: State) -> None:
        """Give the user the fields, potentials and other unknowns of `state`."""
        write(self._space, state.levels[0].u, self._problem.varied)
        self._problem.components.write_potentials(self._problem.potentials, state.mu)
        self.write_present(state)
        problem = self._problem
        for number, value in zip(problem.constraints, state.multipliers.values, strict=True):
            problem.multipliers[number].value = value
        write_rows([problem.multipliers[k] for k in problem.equations], state.nodal_multipliers)
