"""The columns of a convergence study's tables, in order, after those of any swept parameters."""

ERRORS = ("final", "integrated", "weak")
_OF_EACH_ERROR = (
    *("", "_se", "_low", "_high"),
    *("_local_order", "_local_order_se", "_local_order_cost"),
)
_METHOD = ("schedule", "grid", "integrator")
CONVERGENCE_COLUMNS = (
    *(*_METHOD, "refined", "J", "L", "n", "method", "paths"),
    *("cost", "merged_steps", "cpu_seconds"),
    *(error + suffix for error in ERRORS for suffix in _OF_EACH_ERROR),
    *("reference_J", "reference_L", "reference_n", "tail_accuracy", "case"),
    *(f"{error}_widening" for error in ERRORS),
    *("final_limit", "longest_step", "cpu_seconds_se", "expected_order", "reference_integrator"),
    *("final_reference_error", "integrated_reference_error", "quadrature_error"),
    *("exact_misfit", "exact_verdict", "limit_verdict", "replay_misfit", "replay_verdict"),
    *("repeated_paths", "stream_verdict", "alarms", "notes"),
)
ORDER_COLUMNS = (
    *(*_METHOD, "error", "against", "resolutions"),
    *("order", "order_se", "order_low", "order_high", "notes", "order_widening", "reference_bias"),
)
