"""The one stall test, for every iteration of the package."""

import math


class Progress:
    """Counts the iterations since an error last fell to `factor` times what it had been.

    Attributes:
        history: The errors so far.
        idle: That count. Each iteration has its own patience with it.
    """

    def __init__(self, factor: float = 0.5) -> None:
        self.history: list[float] = []
        self.idle, self._factor, self._mark = 0, factor, math.inf

    def record(self, error: float) -> None:
        self.history.append(error)
        if error < self._factor * self._mark:
            self.idle, self._mark = 0, error
        else:
            self.idle += 1
