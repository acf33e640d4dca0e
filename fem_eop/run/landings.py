"""The times on which a run must land. Times that differ by rounding alone are one landing."""

import math
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_eop._arguments import real
from fem_eop._parallel import warn
from fem_eop.run.history import Record

# The relative error of one addition, in double and in single precision.
_DOUBLE, _SINGLE = 2.0**-53, 2.0**-24
# The roundings in any formula for a time, and the most that a user's loop is taken to add up.
_FEW_ROUNDINGS, _MOST_ROUNDINGS = 4, 1e6
# A gap above this share of the intervals around it is meant, however large the times are.
_SLIVER = 0.05
_LARGEST_GROUP = 16


class Stops:
    """The `times` and the end of one run, for a stepper that began at `start` with this `dt`."""

    def __init__(self, times: Any, until: float, start: float, dt: float) -> None:
        given = times if np.iterable(times) else [times]
        self._given = [real("Each of times", t) for t in given]
        self._until, self._start, self._dt = until, start, dt
        self._origin = min([start, *self._given])
        self._largest = max(map(abs, self._given), default=0.0)

    def warn_of_late_times(self, comm: MPI.Comm, now: Record) -> None:
        """Point out a time that the run will not reach."""
        given = set(self._given)
        late = [t for g in self._groups(now) if g[0] > self._until for t in g if t in given]
        if late:
            warn(
                comm,
                f"times has {late[0]:g}, which is past the end of the run at {self._until:g}, so "
                "it gets no frame. Run for longer, or leave it out.",
            )

    def end_before(self, now: Record) -> bool:
        """Whether the run's end has been passed."""
        return now.t > self._until and not any(
            now.t in group and self._until in group for group in self._groups(now)
        )

    def after(self, now: Record) -> list[float]:
        """The landings that are left, in order, up to and with the end."""
        return [
            # Of 0.3 and 0.30000000000000004, the user wrote the shorter.
            self._until if self._until in group else min(group, key=lambda t: len(repr(t)))
            for group in self._groups(now)
            if now.t < group[0] <= self._until
        ]

    def _groups(self, now: Record) -> Iterator[list[float]]:
        """All times in order, the present and the end too, with those of one landing together."""
        times = [-math.inf, *sorted({*self._given, now.t, self._until}), math.inf]
        step, first = now.dt or self._dt, 1
        while first < len(times) - 1:
            end, before = first + 1, times[first] - times[first - 1]
            for last in range(first + 1, min(first + _LARGEST_GROUP, len(times) - 1)):
                group = times[first : last + 1]
                gap, room = group[-1] - group[0], min(before, times[last + 1] - times[last])
                if math.isclose(group[0], group[-1], rel_tol=1e-14):
                    end = last + 1
                elif gap > _SLIVER * before:
                    break
                elif self._is_rounding(group, room if room < math.inf else step, step):
                    end = last + 1
            yield times[first:end]
            first = end

    def _is_rounding(self, group: list[float], room: float, step: float) -> bool:
        """Whether sums could have set these times apart, with no other within `room` of them."""
        gap, count = group[-1] - group[0], len(self._given) + _FEW_ROUNDINGS
        if gap > _SLIVER * room:
            return False
        size = max(abs(self._origin), abs(group[0]), abs(group[-1]))
        # `arange` and `cumsum` add an error with each entry.
        error = count * (_SINGLE if any(map(_is_single, group)) else _DOUBLE)
        if gap > _SLIVER * step:
            return gap <= error * size
        # So does a loop that adds up steps, over many runs.
        steps = min((group[-1] - self._start) / step, _MOST_ROUNDINGS)
        # A list that counts down towards 0 keeps the errors of its large entries.
        reach = max(size, min(self._largest, count * room))
        return gap <= max(error * reach, steps * _DOUBLE * size)


def _is_single(t: float) -> bool:
    """Whether `t` was a float32, as 0.10000000149011612 was: lists and files lose the type."""
    return (math.frexp(t)[0] / _SINGLE).is_integer() and float(f"{t:.12g}") != t
