"""How many paths advance together, and the memory that they take."""

import math

from spde_core import limits
from spde_core.equation.noise.energy import FEW_LEVELS
from spde_core.errors import InputError
from spde_core.scheme.implicit.krylov import KEPT_DIRECTIONS
from spde_core.scheme.problem import Problem
from spde_core.scheme.step_factors import kept_entries


def batch_paths(problem: Problem) -> int:
    """Few enough for the cache, and enough for GEMM.

    A batch has its own random stream, so this may depend on the case alone, and the rule must
    never change. It goes by the standard nodes, so that a refined quadrature keeps the draws.
    """
    width = _width(problem, problem.standard_nodes)
    if problem.space.counts_cells:
        # A matrix of eigenvectors is read once per batch.
        vectors = 3 if problem.space.rows <= limits.EIGENPAIRS else 1
        return 8 * (max(vectors, min(64, 2**14 // width)) | 1)
    if problem.scheme.solution_size.sides or not problem.equation.is_plain:
        # The grid lines of one path then fill the vectors, and its arrays stay in the cache. That
        # pays later where the formulas are not fused with the transforms.
        domain, large = problem.space.domain, 2**14 if problem.equation.is_plain else 2**16
        if domain.boundary and domain.dimension > 1 and width >= large:
            return 1
        return 8 * max(1, min(128, 2**12 // width) | 1)
    # Without transforms there is no GEMM to feed.
    least = min(64 if problem.standard_nodes else 32, 2**22 / width)
    wanted = max(32_768 / width, least, 8)
    # Eight more than a power of two, whose rows would all compete for the same cache sets.
    return int(min(1024, 2 ** math.floor(math.log2(wanted)))) + 8


def batch_bytes(problem: Problem, with_terms: bool = False) -> int:
    """About what a batch and its checks need at their peak, with one value of ι."""
    scheme, space, nodes = problem.scheme, problem.space, problem.nodes
    waiting, paths = 0 if problem.is_diagonal else len(scheme.groups), batch_paths(problem)
    equation, arrays = problem.equation, 12 + waiting
    if not equation.is_plain:
        inputs = len(equation.noise.forcing.g.inputs) + problem.components
        arrays = (
            8 * (problem.components + scheme.motions)
            + len(equation.drift.inputs)
            + waiting * inputs
        )
    floats = _width(problem, nodes) * (paths * arrays + 16) + 8 * scheme.grid_steps
    floats += problem.outline.factor_size * (len(scheme.groups) + 48)
    floats += 2 * kept_entries(scheme.grid_steps, problem.outline.factor_size)
    if scheme.integrator.has_implicit_drift:
        floats += (
            problem.rows
            * paths
            * (12 + 2 * KEPT_DIRECTIONS * (not problem.drift.is_local or problem.components > 1))
        )
    if nodes:
        floats += space.table_entries(nodes, scheme.noise_size)
    if not space.has_modes:
        factors = 2 * space.factor_entries * problem.components**2
        is_even = len(scheme.groups) == 1 and scheme.grid.kind == "equidistant"
        floats += 2 * factors + min(factors * scheme.grid_steps, limits.FACTOR_BYTES // 8) * (
            not is_even
        )
    if problem.noise_uses_points and with_terms and not problem.is_probed:
        floats += nodes * (scheme.L + space.rows * (scheme.L > FEW_LEVELS))
    elif not problem.equation.noise.has_fast_modes:
        floats += 3 * nodes * scheme.L
    return 8 * floats


def require_memory(problem: Problem, more: int = 0, with_terms: bool = False) -> None:
    if (needed := batch_bytes(problem, with_terms) + more) > limits.WORKER_BYTES:
        scheme, domain = problem.scheme, problem.space.domain
        could_have_sides = (
            domain.boundary and domain.dimension > 1 and not scheme.has_sides and not more
        ) and not problem.space.counts_cells
        key = "refinements" if domain.is_refined else "J"
        raise InputError(
            key,
            f"{scheme.solution_size.in_words}, with its levels of noise, needs about "
            f"{needed / 2**30:,.0f} GiB per worker, past the limit of "
            f"{limits.WORKER_BYTES // 2**30} GiB. Lower {key}, L or `quadrature`."
            + " Sizes per side, such as J = 128x128, need far less."
            * bool(could_have_sides),
        )


def _width(problem: Problem, nodes: int) -> int:
    """The length of the longest array that one path needs."""
    rows, L = problem.space.rows, problem.scheme.L
    return max(rows, L, nodes, 0 if problem.equation.noise.is_pointwise else rows * L)
