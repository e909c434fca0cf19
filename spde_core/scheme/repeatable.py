"""A sequence that is made once for all batches, if it is small enough to keep."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

_Item = TypeVar("_Item")


class Repeatable(Generic[_Item]):
    """A sequence that every batch goes through: made once if `keep`, and otherwise each time."""

    def __init__(self, make: Callable[[], Iterator[_Item]], keep: bool) -> None:
        self._make, self._keep = make, keep
        self._kept: list[_Item] = []

    def __call__(self) -> Iterator[_Item]:
        if self._keep and not self._kept:
            with np.errstate(all="ignore"):
                self._kept = list(self._make())
        return iter(self._kept) if self._keep else self._make()
