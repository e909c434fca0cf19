"""The memory that a batch of paths takes, and the refusal of a problem that needs too much."""

from spde_core import limits
from spde_core.conventions import FEW_LEVELS
from spde_core.equation.linear.enclosures import KRYLOV_VECTORS
from spde_core.errors import InputError
from spde_core.scheme.implicit.krylov import KEPT_DIRECTIONS
from spde_core.scheme.integrators.options import drawn_substeps
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import takes_series
from spde_core.scheme.step_factors import kept_entries
from spde_core.spaces import costs

_STATES_OF_A_SERIES = 8
_MATRICES_OF_AN_EIGENSOLVER = 8


def batch_bytes(problem: Problem, with_terms: bool = False) -> int:
    """Estimate the peak memory of a batch and its checks, with one value of ι."""
    numbers = _numbers_of_the_paths(problem) + _numbers_of_the_factors(problem)
    return 8 * (numbers + _numbers_of_the_tables(problem, with_terms))


def require_memory(problem: Problem, more: int = 0, with_terms: bool = False) -> None:
    """Refuse a problem whose batch, with `more` bytes beside it, is past a worker's limit."""
    needed = batch_bytes(problem, with_terms) + more
    if needed <= limits.WORKER_BYTES:
        return
    scheme, record = problem.scheme, problem.conventions
    key = "refinements" if problem.space.domain.is_refined else "J"
    message = (
        f"{scheme.solution_size.in_words}, with its levels of noise, needs about "
        f"{needed / 2**30:,.0f} GiB per worker, past the limit of "
        f"{limits.WORKER_BYTES // 2**30} GiB. Lower {key}, L or `quadrature`."
    )
    if drawn_substeps(scheme.integrator, scheme.grid_steps) > 1:
        message += " Fewer `substeps` need less too."
    if record.is_in_a_box and not (record.is_on_a_mesh or scheme.has_sides or more):
        message += " Sizes per side, such as J = 128x128, need far less."
    raise InputError(key, message, code="memory")


def _numbers_of_the_paths(problem: Problem) -> int:
    """Count the numbers in the arrays that have a column for each path."""
    equation, scheme, components = problem.equation, problem.scheme, problem.spaces.components
    paths = problem.conventions.batch_paths
    waiting_kicks = 0 if problem.noise.is_diagonal else len(scheme.groups)
    if equation.is_scalar:
        arrays = 12 + waiting_kicks
    else:
        arrays = 8 * (components + scheme.motions) + len(equation.drift.inputs)
        arrays += waiting_kicks * max(len(equation.noise.forcing.terms), components)
    numbers = problem.conventions.longest_array(problem.nodes.count) * (paths * arrays + 16)
    if scheme.integrator.has_implicit_drift:
        is_symmetric = problem.drift.is_local and components == 1
        states_of_newton = 12 if is_symmetric else 12 + 2 * KEPT_DIRECTIONS
        numbers += problem.spaces.rows * paths * states_of_newton
    if (substeps := drawn_substeps(scheme.integrator, scheme.grid_steps)) > 1:
        # A step's subincrements, those of the step before, and the bridges with their workspace.
        numbers += 5 * substeps * scheme.L * scheme.motions * paths
    return numbers


def _numbers_of_the_factors(problem: Problem) -> int:
    """Count the numbers in the time grids and in the functions of A that the steps keep."""
    scheme, factor_size = problem.scheme, problem.spectral_bounds.factor_size
    numbers = 8 * scheme.grid_steps + factor_size * (len(scheme.groups) + 48)
    numbers += 2 * kept_entries(scheme.grid_steps, factor_size)
    if problem.equation.operator.is_assembled_on(problem.spaces) and not problem.solves_for_factors:
        numbers += _MATRICES_OF_AN_EIGENSOLVER * problem.spaces.rows**2
    if problem.solves_for_factors:
        sparse_factors = 2 * costs.factor_entries(problem.space) * problem.spaces.components**2
        numbers += 2 * sparse_factors
        if not scheme.has_one_even_grid:
            numbers += min(sparse_factors * scheme.grid_steps, limits.FACTOR_BYTES // 8)
        if takes_series(problem) or scheme.integrator.is_users:
            # The search for the spectrum has a factorisation and a Krylov basis of its own.
            vectors = 4 * KRYLOV_VECTORS + _STATES_OF_A_SERIES * problem.conventions.batch_paths
            numbers += sparse_factors + vectors * problem.spaces.rows
    return numbers


def _numbers_of_the_tables(problem: Problem, with_terms: bool) -> int:
    """Count the numbers in the transforms, and in the modes that are kept at the nodes."""
    scheme, space, nodes = problem.scheme, problem.space, problem.nodes.count
    numbers = costs.table_entries(space, nodes, scheme.noise_size) if nodes else 0
    if problem.noise.uses_nodes and with_terms and not problem.conventions.samples_rhs:
        numbers += nodes * scheme.L
        if scheme.L > FEW_LEVELS:
            numbers += nodes * space.rows
    elif not problem.equation.noise.has_fast_modes:
        numbers += 3 * nodes * scheme.L
    return numbers
