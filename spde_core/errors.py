"""The errors that users see. Each message names the key, the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches

from spde_core.unsupported import why_unsupported


class InputError(ValueError):
    """The value of `key` cannot be used."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class NoExactValueError(InputError):
    """The equation has no exact value of the kind that was asked for."""


class PathOverflowError(ArithmeticError):
    """A path left the range of float64, or a function was undefined along it."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than documented. The message says by how much, and the remedy."""


class StabilityWarning(UserWarning):
    """The integrator magnifies some mode at these steps, so its paths will grow without bound."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word or all of them, or says what is unsupported."""
    if reason := why_unsupported(word):
        return reason
    by_lower_case = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Use one of: {', '.join(by_lower_case.values())}."
