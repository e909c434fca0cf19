"""The mark on a study's callables and integrators, through which their code names its cases."""

import uuid
from collections.abc import Callable, Iterator
from typing import Any, Self

ATTRIBUTE = "_spde_code_hash"


class CodeHash(str):
    """The hash of some code of a user's, as it was at one reading of a study.

    Code may also read files, which no hash shows. So what was stored under the same hash counts
    only once this `reading` has reproduced it.
    """

    reading: str

    @classmethod
    def of(cls, digest: str | None, reading: str) -> Self:
        """Make the hash with this digest. Without one, it is unlike any other."""
        code_hash = cls(digest or uuid.uuid4().hex[:16])
        code_hash.reading = reading
        return code_hash


class MarkedCallable:
    """A user's callable with its hash. A function is shared, and so cannot hold one itself."""

    def __init__(self, function: Callable[..., Any], code_hash: CodeHash) -> None:
        self.function = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        setattr(self, ATTRIBUTE, code_hash)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return repr(self.function)


def unmarked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a callable as the user gave it."""
    return function.function if isinstance(function, MarkedCallable) else function


def hash_of(code: object) -> CodeHash:
    """Return the hash that a study has marked the code with, or else one unlike any other."""
    mark = getattr(code, "__dict__", {}).get(ATTRIBUTE)
    return mark or CodeHash.of(None, reading="")


def hashes_in(identity: object) -> Iterator[CodeHash]:
    """Yield the hashes of code within nested lists of plain data."""
    if isinstance(identity, CodeHash):
        yield identity
    elif isinstance(identity, list | tuple):
        for part in identity:
            yield from hashes_in(part)
