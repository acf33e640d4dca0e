"""The package's own errors and warnings."""


class StepError(RuntimeError):
    """A step failed. The stepper and the fields hold the last good state."""


class ToolError(RuntimeError):
    """The machine lacks a compiler, or a place for what that builds."""


class Inadmissible(ValueError):
    """The flow has no meaning at some fields. A shorter step may stay clear of those."""

    def __init__(self, cause: str, remedy: str, limit: str = "domain") -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy, self.limit = cause, remedy, limit

    def __str__(self) -> str:
        return " ".join(self.args)


class NoEquilibrium(Inadmissible):
    """The unknowns in equilibrium have no solution."""


class ConsistencyWarning(UserWarning):
    """A fixed step is too long to trust: the field may be wrong, however plausible it looks."""


class ResolutionWarning(UserWarning):
    """The mesh is too coarse for an interface, which may then stick to it."""


# Tracebacks and pickles then show the names that users can rely on.
for _public in (StepError, ConsistencyWarning, ResolutionWarning):
    _public.__module__ = "fem_eop"
