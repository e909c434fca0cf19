"""How a table tells the swept parameters, which come first, from its result columns."""

from collections.abc import Collection, Iterable
from itertools import takewhile

from spde_core.studyfile.sections import PARAMETER_MARK

RESERVED_COLUMNS = frozenset(
    {
        *("J", "L", "n", "schedule", "grid", "c_disc", "iota", "paths", "cost", "merged_steps"),
        *("lhs", "lhs_se", "rhs", "rhs_se", "bound"),
        *(
            ratio + end
            for ratio in ("ratio", "corollary_ratio")
            for end in ("", "_se", "_low", "_high")
        ),
        *(
            f"{check}_verdict"
            for check in ("corollary", "sharp", "exact", "budget", "replay", "stream")
        ),
        *(f"share_{part}" for part in ("lhs", "terminal", "dissipation", "waiting")),
        *("verdict", "max_weight", "ratio_exact", "exact_z", "budget_z", "replay_misfit"),
        *("repeated_paths", "alarms", "notes", "case", "refined", "method", "cpu_seconds"),
        *("tail_accuracy", "row", "resolution"),
        *(f"reference_{size}" for size in "JLn"),
        *(
            error + end
            for error in ("final", "integrated", "weak")
            for end in (
                "",
                "_se",
                "_low",
                "_high",
                "_local_order",
                "_local_order_se",
                "_local_order_cost",
            )
        ),
        *("error", "against", "resolutions", "order", "order_se", "order_low", "order_high"),
    }
)
"""The columns of the first release. A parameter may have the name of any later one."""
METHOD_LABELS = ("schedule", "grid", "integrator", "spatial")


def parameter_label(name: str, results: Collection[str]) -> str:
    """In memory a result column keeps its name, and a parameter of the same name is marked."""
    return name + PARAMETER_MARK if name in results else name


def parameter_columns(columns: Iterable[str]) -> list[str]:
    return list(takewhile(lambda name: name not in RESERVED_COLUMNS, columns))


def names_in_files(columns: Iterable[str]) -> dict[str, str]:
    """In files the parameter keeps its name, and the result column gains an underscore."""
    marked = [
        name.removesuffix(PARAMETER_MARK) for name in columns if name.endswith(PARAMETER_MARK)
    ]
    return {name + PARAMETER_MARK: name for name in marked} | {name: f"{name}_" for name in marked}


def names_in_memory(columns: Iterable[str], results: Collection[str]) -> dict[str, str]:
    """The inverse."""
    marked = (parameter_label(name, results) for name in parameter_columns(columns))
    return {theirs: ours for ours, theirs in names_in_files(marked).items()}
