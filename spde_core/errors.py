"""The errors that users see. Each message names the key, the cause and the fix."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from spde_core.notes import Note

# What users ask for and we cannot do, by the words that they try. The README lists it.
_FEATURES = (
    (
        r"l[eé]vy\w*|poisson\w*|jumps?|jump_\w+|hurst\w*|fbm|fractional_brownian\w*",
        "Lévy and fractional noise are",
        "The noise must be a Wiener process.",
    ),
    (
        r"finite_volumes?|fvm?",
        "Finite volumes are",
        "`spatial` can be spectral, differences or elements.",
    ),
)
# What we do under another name.
_POINTERS = (
    (r"fem|finite_elements?|elements", "Set `spatial: elements` beside J."),
    (
        r"boundary_(values?|data)|inhomogeneous\w*|robin|mixed",
        "Give `boundary` by part, as in {left: {value: 1}, right: {robin: 2, flux: 1}}, with "
        "`spatial: elements`.",
    ),
    (r"ball|annulus|triangle|polygon", "Mesh it with Gmsh, and give the file as `mesh`."),
    (r"stratonovich|it[oô]|interpretation", "Set `calculus` in the equation."),
    (r"systems?|components|species|equations", "Name the unknowns in `fields`, as in [u, v]."),
    (
        r"[^\W_]+_t+[xyz]*|[^\W_]+_[xyz]+t+|ut+",
        "For a second order in time, give the velocity a field of its own: write u_tt = u_xx as "
        "`fields: [u, v]` and `linear: {u: v, v: laplacian(u)}`.",
    ),
    (
        r"[^\W_]+_[xyz]{2,}|u[xyz]{2,}",
        "Higher derivatives belong in `linear`, as in `linear: -u_xxxx` or "
        "-laplacian(laplacian(u)). In a term that is not linear, write dx(dx(u)) or laplacian(u).",
    ),
)


def advice_on(word: str) -> str | None:
    """Say what to use for a word that users try and we do not take, if it is a known one."""
    plain = re.sub(r"[\s-]+", "_", word.strip().lower())
    for pattern, pointer in _POINTERS:
        if re.fullmatch(pattern, plain):
            return pointer
    for pattern, feature, advice in _FEATURES:
        if re.fullmatch(pattern, plain):
            return f"{feature} not supported. {advice}"
    return None


class InputError(ValueError):
    """Bad input. The message names the key, the cause and the fix.

    Args:
        key: The argument, or the key of a study, whose value cannot be used.
        problem: The cause and the fix.
        code: A short and stable word for the cause, where one key has several to tell apart.

    Example:
        >>> from spde_core import Equation, InputError
        >>> try:
        ...     Equation(covariance="l**-2", noise="cos(v)")
        ... except InputError as error:
        ...     print(error.key)
        noise
    """

    def __init__(self, key: str, problem: str, *, code: str | None = None) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem
        self.code = code

    def with_key(self, key: str, preface: str = "") -> "InputError":
        """Return the same refusal under another key, with any words in front of its cause."""
        return InputError(key, preface + self.problem, code=self.code)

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
    """A path overflowed, met a function where it is undefined, or had no next implicit state.

    No path is ever dropped, since that would bias the means.

    Example:
        >>> from spde_core import Discretisation, Equation, PathOverflowError, simulate
        >>> try:
        ...     simulate(Equation(covariance=1, drift="u**9", initial=5), Discretisation(1, [8]))
        ... except PathOverflowError as error:
        ...     print(str(error)[:17])
        a path overflowed
    """


class NoteWarning(UserWarning):
    """A warning that gives a note. Its `code` is the note's."""

    def __init__(self, note: Note | str = "") -> None:
        super().__init__(str(note))
        self.code = note.code if isinstance(note, Note) else None


class AccuracyWarning(NoteWarning):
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


class StabilityWarning(NoteWarning):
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
    """Return a sentence on an unknown word: our advice, the nearest known word, or a list."""
    if reason := advice_on(word):
        return reason
    names = list(dict.fromkeys(known))
    by_lower_case = {name.lower(): name for name in names}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Use one of: {', '.join(names)}."
