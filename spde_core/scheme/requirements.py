"""What a task needs of a problem beyond a step, and the refusals where the problem lacks it."""

from collections.abc import Callable, Iterable

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.fitting import Region, turns_of
from spde_core.equation.linear.rational import as_rational
from spde_core.equation.linear.series import not_approximable, too_many_turns, too_much_growth
from spde_core.scheme.integrators.from_formulas import FromFormulas
from spde_core.scheme.problem import Problem
from spde_core.spaces.base import Need

NEED_OF_EXACT_VALUES = Need("paths", "an exact ratio", "Sample paths, or use a coarser mesh.")


def need_of_norms(iotas: Iterable[float]) -> Need | None:
    """Tell whether these norms need eigenvectors. Those of ι = 0 and 1/2 take only the matrices."""
    for iota in iotas:
        if iota not in (0, 0.5):
            return Need("iota", f"{iota:g}", "Use 0 or 0.5.")
    return None


def theorem_applies(problem: Problem) -> bool:
    """Tell whether the linear part is self-adjoint and non-positive."""
    return not _deciding_part(problem).why_no_theorem


def require_theorem(problem: Problem) -> None:
    """Refuse a linear part that is not self-adjoint and non-positive."""
    _deciding_part(problem).require_theorem()


def has_terms(problem: Problem) -> bool:
    """Tell whether `simulate` measures LHS and RHS. Of coupled fields, only a sweep does."""
    is_uncoupled = problem.equation.operator.keeps_components_apart
    return problem.scheme.is_linear and is_uncoupled and theorem_applies(problem)


def _deciding_part(problem: Problem) -> LinearPart:
    """Return the cheap bounds, unless they reach a growing mode that the space may not have."""
    if (
        problem.spectral_bounds.why_no_theorem
        and not problem.equation.operator.why_not_self_adjoint
    ):
        return problem.linear
    return problem.spectral_bounds


def takes_series(problem: Problem) -> bool:
    """Tell whether the integrator's functions of A are known to be series in a resolvent."""
    return problem.solves_for_factors and not problem.scheme.integrator.is_rational


def turns_of_a_step(problem: Problem) -> float:
    """Return the largest angle by which a mode turns within the longest step of any level."""
    timeline = problem.timeline
    length = max(np.diff(timeline.times[nodes]).max() for nodes in timeline.positions)
    # The bounds reach further than the true eigenvalues, which may be costly.
    turns = turns_of(length * problem.spectral_bounds.spectrum)
    return turns if turns <= limits.TURNS else turns_of(length * problem.linear.spectrum)


def require_series(problem: Problem) -> None:
    """Refuse functions of A that solves cannot take, as far as the eigenvalues tell."""
    if not takes_series(problem):
        return
    if (turns := turns_of_a_step(problem)) > limits.TURNS:
        raise too_many_turns(turns)
    integrator, length = problem.scheme.integrator, np.diff(problem.timeline.times).max()
    if problem.equation.operator.why_not_self_adjoint and _growth(problem, length) > limits.GROWTH:
        raise too_much_growth(_growth(problem, length))
    if not isinstance(integrator, FromFormulas) or turns:  # tall regions take long to fit
        return
    for function in (integrator.propagator, integrator.drift_factor, integrator.noise_factor):
        if as_rational(function) or _can_fit(function, length * problem.spectral_bounds.spectrum):
            continue
        if not _can_fit(function, length * problem.linear.spectrum):
            raise not_approximable(length)


def _growth(problem: Problem, length: float) -> float:
    """Return the exponent of the largest growth within a step, by the bounds if they allow it."""
    exponent = -length * float(problem.spectral_bounds.spectrum.real.min())
    if exponent <= limits.GROWTH:
        return exponent
    return -length * float(problem.linear.spectrum.real.min())


def _can_fit(function: Callable[[Array], Array], z: MaybeComplex) -> bool:
    """Tell whether a series follows a function on the part of the real line that z spans."""
    lowest = min(z.real.min(), 0)
    region = Region(np.array([lowest, max(z.real.max(), lowest + 1)], dtype=complex))
    with np.errstate(all="ignore"):
        return region.fitted(function(region.points)) is not None


def require_defined_at_nodes(problem: Problem) -> None:
    """Refuse an f, a g or boundary data that are not finite where the integrator takes them."""
    equation, integrator = problem.equation, problem.scheme.integrator
    if problem.boundary_data:
        problem.boundary_data.require_finite(integrator.drift_times)
    for function, shares_of_a_step in (
        (equation.noise.forcing.g, integrator.noise_times),
        (equation.drift, integrator.drift_times),
    ):
        for surrogate in function.scalar_surrogates:
            if surrogate.tree is not None and "t" in surrogate.names:
                starts, ends = problem.timeline.times[:-1], problem.timeline.times[1:]
                times = [(1 - share) * starts + share * ends for share in shares_of_a_step]
                surrogate.require_finite_at(np.unique(times), equation.domain)
