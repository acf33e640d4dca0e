"""The user's PETSc options. They are in the global database only while they are needed."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

from petsc4py import PETSc

# Options that only look on, and so must not steer the choice of a solver.
_WATCHES = re.compile(r"(^|_)(view|monitor|converged_reason|converged_rate)")
# A failed solve is tried again in other ways. If none helps, a `StepError` follows anyway.
_ABORTS = "ksp_error_if_not_converged"
_serial_numbers = itertools.count()


class Options:
    """Those under one prefix. As in PETSc, the case of a name does not count.

    Attributes:
        named: The options that change a solve.
        unused: Those of `petsc_options` that PETSc has not read.
    """

    def __init__(self, given: Mapping[str, Any] | None, prefix: str | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {type(given).__name__}.")
        if not isinstance(prefix, str | None):
            raise TypeError(f"petsc_options_prefix must be a str, not {type(prefix).__name__}.")
        self.prefix = prefix or f"fem_eop_{next(_serial_numbers)}_"
        database = {name.lower(): value or None for name, value in PETSc.Options().getAll().items()}
        own = {str(name).lstrip("-").lower(): value for name, value in (given or {}).items()}
        # Other options without a prefix are meant for the user's own solvers.
        bare = {k: v for k, v in database.items() if k.startswith("ksp_") and _WATCHES.search(k)}
        self._outer = _under(self.prefix.lower(), database)
        self._all = ({} if prefix else bare) | self._outer | own
        self.unused = {self.prefix + name for name in own if not name.endswith(_ABORTS)}

    @property
    def named(self) -> dict[str, Any]:
        return {k: v for k, v in self._all.items() if not (_WATCHES.search(k) or _ABORTS in k)}

    def refusal(self, cause: object) -> ValueError:
        """The error for options with which PETSc cannot solve."""
        return ValueError(f"PETSc refuses petsc_options={self.named}: {cause}")

    def inner(self, prefix: str) -> "Options":
        """Those of an inner solve, whose names start with `prefix`."""
        result = copy(self)
        result.prefix = self.prefix + prefix
        result._outer, result._all = _under(prefix, self._outer), _under(prefix, self._all)
        return result

    def of_iteration(self) -> "Options":
        """Those that suit another Krylov solver for the same system: tolerances and monitors."""
        result = copy(self)
        result.prefix, result._outer = self.prefix + "coupled_", {}
        result._all = {
            name: value
            for name, value in self._all.items()
            if name.startswith("ksp_") and name not in ("ksp_type", "ksp_pc_side")
        }
        return result

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Set the options, with `defaults` for those that the user has not named."""
        values, database = {**defaults, **self._all}, PETSc.Options(self.prefix)
        try:
            for name, value in values.items():
                database[name] = False if name.endswith(_ABORTS) else value
            yield
        finally:
            for name in values:
                # Older versions of petsc4py cannot tell.
                if not hasattr(database, "used") or PETSc.Options().used(self.prefix + name):
                    self.unused.discard(self.prefix + name)
                del database[name]
                if name in self._outer:
                    database[name] = self._outer[name]


def _under(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}
