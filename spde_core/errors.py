"""The errors that users see. Each message names the key, the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches

from spde_core.unsupported import why_unsupported


class InputError(ValueError):
    """Bad input. The message names the key, the cause and the fix.

    Args:
        key: The argument, or the key of a study, whose value cannot be used.
        problem: The cause and the fix.

    Example:
        >>> from spde_core import Equation, InputError
        >>> try:
        ...     Equation(covariance="l**-2", noise="cos(v)")
        ... except InputError as error:
        ...     print(error.key)
        noise
    """

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class NoExactValueError(InputError):
    """The equation has no exact value of the kind that was asked for. Sample it instead.

    Args:
        key: The argument that rules out the exact value.
        problem: What an exact value would need.

    Example:
        >>> from spde_core import Discretisation, Equation, NoExactValueError, exact_error
        >>> try:
        ...     exact_error(Equation(covariance="l**-2", noise="u"), Discretisation(2, [4, 4]))
        ... except NoExactValueError as error:
        ...     print(error.key)
        noise
    """


class PathOverflowError(ArithmeticError):
    """A path left the range of float64, or a function was undefined along it.

    No path is ever dropped, since that would bias the means.

    Example:
        >>> from spde_core import Discretisation, Equation, PathOverflowError, simulate
        >>> try:
        ...     simulate(Equation(covariance=1, drift="u**9", initial=5), Discretisation(1, [8]))
        ... except PathOverflowError as error:
        ...     print(str(error)[:17])
        a path overflowed
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than documented. The message says by how much, and the remedy.

    Example:
        >>> import warnings
        >>> from spde_core import AccuracyWarning, Discretisation, Equation, simulate
        >>> equation = Equation(covariance=1, noise="u > 0.5", initial="sin(pi*x)")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = simulate(equation, Discretisation(2, [4, 4]))
        >>> caught[0].category is AccuracyWarning
        True
    """


class StabilityWarning(UserWarning):
    """The integrator magnifies some mode at these steps, so its paths will grow without bound.

    Example:
        >>> import warnings
        >>> from spde_core import Discretisation, Equation, StabilityWarning, simulate
        >>> scheme = Discretisation(4, [4], integrator="explicit-euler")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = simulate(Equation(covariance=1), scheme)
        >>> caught[0].category is StabilityWarning
        True
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word or all of them, or says what is unsupported."""
    if reason := why_unsupported(word):
        return reason
    by_lower_case = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Use one of: {', '.join(by_lower_case.values())}."
