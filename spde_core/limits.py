"""Sizes past which input is refused before any work starts. docs/study-file.md lists them."""

from spde_core.errors import InputError

DEGREE = 4096
"""Of exact errors on the sphere."""
MODES = 65_536
MERGED_STEPS = 4_194_304
QUADRATURE_NODES = 8_192
CASES = 100_000
PATHS = 10_000_000
LEVEL_PATHS = 100_000_000
"""Of one level of a multilevel estimate, whose paths store little."""
WORKER_BYTES = 16 * 2**30
EXPRESSION_CHARACTERS = 2_000
EXPRESSION_DEPTH = 200
STUDY_BYTES = 4 * 2**20


def count(key: str, value: float, limit: int, least: int = 1) -> int:
    """The value as an integer from `least` to `limit`."""
    try:
        whole = not isinstance(value, bool) and value == int(value)
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole or value < least:
        raise InputError(key, f"{value!r} is not allowed. Give a whole number, {least} or more.")
    if value > limit:
        raise InputError(key, f"{int(value):,} is past the limit of {limit:,}. Use a lower value.")
    return int(value)
