"""Values that need no sampling."""

import warnings
from dataclasses import dataclass

import numpy as np

from spde_core.api.cautions import checked_problem, warned_quadrature_error
from spde_core.checks.accuracy import visits_without_paths
from spde_core.equation.equation import Equation
from spde_core.errors import AccuracyWarning
from spde_core.exact.errors import ExactError, exact_errors, summed, tail_note
from spde_core.exact.ratios import exact_terms
from spde_core.formulas.expression import number
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.requirements import NEED_OF_EXACT_VALUES


@dataclass(frozen=True)
class ExactRegularity:
    """The means of the two sides of the regularity estimate, and their quotient."""

    lhs: float
    rhs: float
    ratio: float
    """NaN where RHS = 0."""


def exact_regularity(
    equation: Equation, scheme: Discretisation, iota: float = 0.0
) -> ExactRegularity:
    """Return the two sides of the regularity estimate and their ratio, with no sampling.

    Args:
        equation: Its noise must be a formula a(t, x) + b(t, x)·u. It may have a drift only if b
            is 0.
        scheme: One with a linear integrator.
        iota: The exponent ι of the norms.

    Returns:
        An object with `lhs`, `rhs` and `ratio`. The ratio is NaN if `rhs` is 0.

    Raises:
        NoExactValueError: The equation or the integrator has no exact value.
        InputError: An argument is not valid.
        PathOverflowError: The moments overflowed.

    Example:
        >>> from spde_core import Discretisation, Equation, exact_regularity
        >>> equation = Equation(eigenvalues=[2], covariance=[1])
        >>> round(exact_regularity(equation, Discretisation(1, [1])).ratio, 6)  # 2/(1 + 2)²
        0.222222
    """
    need = NEED_OF_EXACT_VALUES._replace(key="scheme")
    problem, iota = checked_problem(equation, scheme, need), number("iota", iota)
    terms = exact_terms(problem, np.array([iota]))
    warned_quadrature_error(problem, visits_without_paths(problem), iota, ignored=("drift",))
    lhs, rhs = terms[:2, 0].tolist()
    return ExactRegularity(lhs, rhs, lhs / rhs if rhs else float("nan"))


def exact_error(equation: Equation, scheme: Discretisation, *, tail: bool = True) -> ExactError:
    """Return the errors of a scheme against the true solution, with no sampling.

    Args:
        equation: Its noise must be a formula without u, and it must have no drift.
        scheme: One with a linear integrator.
        tail: Whether the errors include the modes past J.

    Returns:
        An object with the strong errors `final` and `integrated`, and the `weak` error of the
        squared norm. Its `final_limit` is the least final error of any method that sees the same
        increments, and its `tail_accuracy` estimates the relative error of these figures.

    Raises:
        NoExactValueError: The equation or the scheme has no exact errors, or they are infinite.
        InputError: An argument is not valid.

    Example:
        >>> from spde_core import Discretisation, Equation, exact_error
        >>> error = exact_error(Equation(covariance="l**-2"), Discretisation(3, [12, 6, 4, 3, 3]))
        >>> round(error.final, 6)
        0.08955
    """
    problem = checked_problem(equation, scheme)
    errors = summed([part.errors for _, part in exact_errors(problem, tail)])
    warned_quadrature_error(problem, [], 0.0)
    if note := tail_note(errors.tail_accuracy):
        quantified = note.followed_by(f"It is {errors.tail_accuracy:.1e}.")
        warnings.warn(AccuracyWarning(quantified), stacklevel=2)
    return errors
