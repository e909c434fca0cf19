"""The columns of a convergence study's tables, in order, after those of any swept parameters."""

from collections.abc import Container, Iterable

from spde_core.analysis.peaks import ON_REQUEST
from spde_core.studies.columns import METHOD_LABELS
from spde_core.studies.precision import PRECISION_COLUMNS

ERRORS = ("final", "integrated", "weak")
_OF_EACH_ERROR = (
    *("", "_se", "_low", "_high"),
    *("_local_order", "_local_order_se", "_local_order_cost"),
)


def columns_of(errors: Iterable[str]) -> list[str]:
    return [error + end for error in errors for end in (*_OF_EACH_ERROR, "_widening")]


def errors_in(table: Container[str]) -> list[str]:
    return [error for error in (*ERRORS, *ON_REQUEST) if error in table]


CONVERGENCE_COLUMNS = (
    *(*METHOD_LABELS, "refined", "degree", "cells", "J", "L", "n", "method", "paths"),
    *("cost", "merged_steps", "cpu_seconds"),
    *(error + suffix for error in ERRORS for suffix in _OF_EACH_ERROR),
    *("reference_J", "reference_L", "reference_n", "tail_accuracy", "case"),
    *(f"{error}_widening" for error in ERRORS),
    *("final_limit", "longest_step", "cpu_seconds_se", "expected_order", "reference_integrator"),
    *("final_reference_error", "integrated_reference_error", "quadrature_error"),
    *("exact_misfit", "exact_verdict", "limit_verdict", "replay_misfit", "replay_verdict"),
    *("repeated_paths", "stream_verdict", "alarms", "notes"),
    *(f"value{end}" for end in ("", "_se", "_low", "_high", "_widening")),
    *columns_of(ON_REQUEST),
    *PRECISION_COLUMNS,
)
ORDER_COLUMNS = (
    *(*METHOD_LABELS, "error", "against", "resolutions"),
    *("order", "order_se", "order_low", "order_high", "notes", "order_widening", "reference_bias"),
)
