"""The one way in which the package notices that something has not changed."""

from collections.abc import Callable, Sequence


class Memo[T]:
    """Keeps the last result while its inputs are the very same objects, or equal numbers.

    Samples are never changed in place, and a sampler returns the same array only if its datum is
    unchanged on every rank. So all ranks recompute together, and `compute` may be collective.
    """

    def __init__(self) -> None:
        self._last: tuple[Sequence[object], T] | None = None

    def __call__(self, inputs: Sequence[object], compute: Callable[[], T]) -> T:
        if self._last is None or not _same(inputs, self._last[0]):
            self._last = None
            self._last = inputs, compute()
        return self._last[1]


def _same(new: Sequence[object], old: Sequence[object]) -> bool:
    return len(new) == len(old) and all(
        a is b or (isinstance(a, float) and isinstance(b, float) and a == b)
        for a, b in zip(new, old, strict=True)
    )
