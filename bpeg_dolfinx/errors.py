"""The package's own exception and warning."""

from collections.abc import Iterable


class ConvergenceError(RuntimeError):
    """An iteration did not converge. The message says which, and what to try.

    Attributes:
        history: The error measure of the failed iteration, one value a step.
    """

    def __init__(self, message: str, history: Iterable[float] = ()) -> None:
        super().__init__(message)
        self.history = [float(value) for value in history]


class BoundsWarning(UserWarning):
    """The data drives the solution through a bound, so the limiter is changing the physics."""
