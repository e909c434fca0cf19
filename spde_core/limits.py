"""Sizes past which input is refused before any work starts. docs/study-file.md lists them."""

from spde_core.errors import InputError

DEGREE = 4096
"""Of exact errors on the sphere."""
MODES = 4_194_304
ORDERED_MODES = 2**25
"""Of a box: the products that are put in order, to find the l of a size's modes."""
MERGED_STEPS = 4_194_304
SUBSTEPS = 4096
"""Of one step of a user's integrator."""
QUADRATURE_NODES = 4_194_304
FIELDS = 16
MOMENT = 16
OBSERVABLES, TIMES, SAMPLES = 64, 4096, 1024
SAMPLE_BYTES = 2**30
"""Of the fields that a case of `statistics` keeps."""
CELLS = 4_194_304
REFINEMENTS = 11
EIGENPAIRS = 5_000
"""The unknowns of finite elements up to which all their eigenpairs can be had.

A sweep samples RHS past it, so it must not be lowered.
"""
TURNS = 2_000
"""The radians by which a mode may turn in one step, if its exponential is taken by solves."""
DENSE_ROWS = 4_096
"""Of all fields together, if A is a dense matrix on the modes or is diagonalised as one."""
GROWTH = 8
"""The exponent of the growth within one such step, if A is not self-adjoint."""
FACTOR_BYTES = 2**30
"""Of the sparse factors that a scheme keeps, beyond the two latest."""
MESH_BYTES = 256 * 2**20
CASES = 100_000
PATHS = 10_000_000
LEVEL_PATHS = 100_000_000
"""Of one level of a multilevel estimate, whose paths store little."""
WORKER_BYTES = 16 * 2**30
EXPRESSION_CHARACTERS = 2_000
EXPRESSION_DEPTH = 200
STUDY_BYTES = 4 * 2**20


def kept_lengths(factor_size: int) -> int:
    """Return how many lengths of a step have their factors kept. Equal steps differ by rounding."""
    return min(max(2**22 // factor_size, 4), 64)


def count(key: str, value: float, limit: int, least: int = 1, origin: str = "") -> int:
    """Return the value as an integer from `least` to `limit`. `origin` is what the user typed."""
    try:
        whole = not isinstance(value, bool) and value == int(value)
    except (TypeError, ValueError, OverflowError):
        whole = False
    if whole and least <= value <= limit:
        return int(value)
    shown = f"{int(value):,}" if whole and abs(value) < 2**53 else repr(value)
    subject = f"{origin} gives {shown}, which" if origin else shown
    if not whole or value < least:
        raise InputError(
            key,
            f"{subject} is not allowed. Give a whole number, {least} or more.",
            code="not-a-count",
        )
    raise InputError(
        key, f"{subject} is past the limit of {limit:,}. Use a lower value.", code="past-limit"
    )
