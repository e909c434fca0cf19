"""The columns of the tables, in order, after those of any swept parameters."""

RATIO_COLUMNS = (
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
ERRORS = ("final", "integrated", "weak")
_OF_EACH_ERROR = (
    "",
    "_se",
    "_low",
    "_high",
    "_local_order",
    "_local_order_se",
    "_local_order_cost",
)
CONVERGENCE_COLUMNS = (
    *("schedule", "grid", "refined", "J", "L", "n", "method", "paths"),
    *("cost", "merged_steps", "cpu_seconds"),
    *(error + suffix for error in ERRORS for suffix in _OF_EACH_ERROR),
    *("reference_J", "reference_L", "reference_n", "tail_accuracy", "case"),
)
ORDER_COLUMNS = (
    *("schedule", "grid", "error", "against", "resolutions"),
    *("order", "order_se", "order_low", "order_high", "notes"),
)
RESULT_COLUMNS = frozenset(
    {*RATIO_COLUMNS, *CONVERGENCE_COLUMNS, *ORDER_COLUMNS, "row", "resolution"}
)
SEPARATOR = " | "
"""Between the notes, or the alarms, of one row."""


def parameter_columns(columns: list[str]) -> list[str]:
    return [name for name in columns if name not in RESULT_COLUMNS]
