"""The layout of a table: its swept parameters, which come first, and its result columns."""

from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import TYPE_CHECKING, Any, TypeAlias

from spde_core.studyfile.sections import PARAMETER_MARK

if TYPE_CHECKING:
    import pandas as pd

Row: TypeAlias = Mapping[str, Any]
Column: TypeAlias = str | tuple[str, ...]
"""A column that every study has, or a group that a study has if it has the group's first."""

METHOD_LABELS = ("schedule", "grid", "integrator", "spatial")
METHOD_COLUMNS: tuple[Column, ...] = ("schedule", "grid", ("integrator",), ("spatial",))
SIZE_COLUMNS: tuple[Column, ...] = (
    "J",
    ("J_sides",),
    ("refinements",),
    ("h", "unknowns"),
    "L",
    ("L_sides",),
)
RUN_COLUMNS = ("replay_misfit", "replay_verdict", "repeated_paths", "stream_verdict")

RESERVED_COLUMNS = frozenset(
    """
    J L n schedule grid c_disc iota paths cost merged_steps lhs lhs_se rhs rhs_se bound
    ratio ratio_se ratio_low ratio_high
    corollary_ratio corollary_ratio_se corollary_ratio_low corollary_ratio_high
    verdict corollary_verdict sharp_verdict exact_verdict budget_verdict replay_verdict
    stream_verdict share_lhs share_terminal share_dissipation share_waiting
    max_weight ratio_exact exact_z budget_z replay_misfit repeated_paths alarms notes case
    refined method cpu_seconds tail_accuracy row resolution reference_J reference_L reference_n
    final final_se final_low final_high
    final_local_order final_local_order_se final_local_order_cost
    integrated integrated_se integrated_low integrated_high
    integrated_local_order integrated_local_order_se integrated_local_order_cost
    weak weak_se weak_low weak_high weak_local_order weak_local_order_se weak_local_order_cost
    error against resolutions order order_se order_low order_high
    """.split()  # noqa: SIM905
)
"""The columns of the first release. A parameter may have the name of any later one."""


@dataclass(frozen=True)
class Table:
    """The result columns of one table, which follow those of the swept parameters."""

    columns: tuple[Column, ...]
    index: tuple[str, ...]
    """The columns that set its rows apart, beside the parameters."""

    def names(self, present: Container[str] | None = None) -> list[str]:
        """Return all the columns, or those of a study that has the `present` ones."""
        names = []
        for column in self.columns:
            if isinstance(column, str):
                names.append(column)
            elif present is None or column[0] in present:
                names += column
        return names

    def dimensions(self, table: "pd.DataFrame") -> list[str]:
        """Return the dimensions that these rows have as a dataset."""
        lacking = set(self.names()) - set(self.names(table))
        dimensions = parameter_columns(table) + [name for name in self.index if name not in lacking]
        for size in self.index:
            sides = f"{size}_sides"
            # Sides are a dimension only where their products do not tell them apart.
            if sides in table and table.groupby(size)[sides].nunique().max() > 1:
                dimensions.append(sides)
        return dimensions


def cell_text(text: str) -> str:
    """Put brackets around a text that starts with a sign, which a spreadsheet would run."""
    return f"({text})" if text.startswith(("+", "-")) else text


def parameter_label(name: str, results: Collection[str]) -> str:
    """Return a parameter's column in memory, which is marked if a result has the same name."""
    return name + PARAMETER_MARK if name in results else name


def parameter_columns(columns: Iterable[str]) -> list[str]:
    """Return the columns of the swept parameters, which are those before the first result."""
    return list(takewhile(lambda name: name not in RESERVED_COLUMNS, columns))


def names_in_files(columns: Iterable[str]) -> dict[str, str]:
    """Return the names in files of the columns that have other names in memory.

    In a file a marked parameter has its plain name, and the result column gains an underscore.
    """
    shared = [
        name.removesuffix(PARAMETER_MARK) for name in columns if name.endswith(PARAMETER_MARK)
    ]
    return {name + PARAMETER_MARK: name for name in shared} | {name: f"{name}_" for name in shared}


def names_in_memory(columns: Iterable[str], results: Collection[str]) -> dict[str, str]:
    """Return the names in memory of a file's columns. This undoes `names_in_files`."""
    labels = (parameter_label(name, results) for name in parameter_columns(columns))
    return {in_file: in_memory for in_memory, in_file in names_in_files(labels).items()}
