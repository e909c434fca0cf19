"""The columns of the tables, in order, after those of any swept parameters."""

from collections.abc import Iterable

_FIRST_RATIO_COLUMNS = (
    *("J", "L", "n", "schedule", "grid", "c_disc", "iota", "paths", "cost", "merged_steps"),
    *("lhs", "lhs_se", "rhs", "rhs_se"),
    *("ratio", "ratio_se", "ratio_low", "ratio_high", "bound", "verdict"),
    *("corollary_ratio", "corollary_ratio_se", "corollary_ratio_low", "corollary_ratio_high"),
    *("corollary_verdict", "max_weight", "sharp_verdict"),
    *("ratio_exact", "exact_z", "exact_verdict"),
    *("share_lhs", "share_terminal", "share_dissipation", "share_waiting"),
    *("budget_z", "budget_verdict", "replay_misfit", "replay_verdict"),
    *("repeated_paths", "stream_verdict", "alarms", "notes", "case"),
)
RATIO_COLUMNS = (
    *_FIRST_RATIO_COLUMNS,
    *("verdict_basis", "corollary_basis", "sharp_basis", "ratio_widening", "quadrature_error"),
)
POOLED_COLUMNS = ("iota", "cases", "misfit", "misfit_se", "budget_z", "budget_verdict")
ERRORS = ("final", "integrated", "weak")
_OF_EACH_ERROR = (
    *("", "_se", "_low", "_high"),
    *("_local_order", "_local_order_se", "_local_order_cost"),
)
_FIRST_CONVERGENCE_COLUMNS = (
    *("schedule", "grid", "refined", "J", "L", "n", "method", "paths"),
    *("cost", "merged_steps", "cpu_seconds"),
    *(error + suffix for error in ERRORS for suffix in _OF_EACH_ERROR),
    *("reference_J", "reference_L", "reference_n", "tail_accuracy", "case"),
)
CONVERGENCE_COLUMNS = (
    *_FIRST_CONVERGENCE_COLUMNS,
    *(f"{error}_widening" for error in ERRORS),
    *("final_reference_error", "integrated_reference_error", "quadrature_error"),
    *("exact_misfit", "exact_verdict", "replay_misfit", "replay_verdict"),
    *("repeated_paths", "stream_verdict", "alarms", "notes"),
)
_FIRST_ORDER_COLUMNS = (
    *("schedule", "grid", "error", "against", "resolutions"),
    *("order", "order_se", "order_low", "order_high", "notes"),
)
ORDER_COLUMNS = (*_FIRST_ORDER_COLUMNS, "order_widening", "reference_bias")

RESERVED_COLUMNS = frozenset(
    {*_FIRST_RATIO_COLUMNS, *_FIRST_CONVERGENCE_COLUMNS, *_FIRST_ORDER_COLUMNS, "row", "resolution"}
)
"""Those of the first release. A parameter may have the name of any later column."""
RESULT_COLUMNS = RESERVED_COLUMNS | {*RATIO_COLUMNS, *CONVERGENCE_COLUMNS, *ORDER_COLUMNS}
SEPARATOR = " | "
"""Between the notes, or the alarms, of one row."""
_MARK = " (parameter)"


def parameter_label(name: str) -> str:
    """In memory a result column keeps its name, and a parameter of the same name is marked."""
    return name + _MARK if name in RESULT_COLUMNS else name


def parameter_columns(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name not in RESULT_COLUMNS]


def names_in_files(columns: Iterable[str]) -> dict[str, str]:
    """In files the parameter keeps its name, and the result column gains an underscore."""
    marked = [name.removesuffix(_MARK) for name in columns if name.endswith(_MARK)]
    return {name + _MARK: name for name in marked} | {name: f"{name}_" for name in marked}


def names_in_memory(columns: list[str]) -> dict[str, str]:
    """The inverse. Parameters are the columns before the first reserved one."""
    first = next((i for i, name in enumerate(columns) if name in RESERVED_COLUMNS), 0)
    marked = map(parameter_label, columns[:first])
    return {theirs: ours for ours, theirs in names_in_files(marked).items()}
