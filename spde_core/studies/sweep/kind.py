"""The sweep as a kind of study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from spde_core.studies.columns import METHOD_LABELS, OPTIONAL_LABELS
from spde_core.studies.kind import Decisions, Kind, Part, Sentences, Tables
from spde_core.studies.precision import PRECISION_COLUMNS
from spde_core.studies.sweep.part import SweepPart, SweepSection
from spde_core.studyfile.sections import StudyBase

if TYPE_CHECKING:
    from spde_core.studies.drawing import Plot

_RATIO_COLUMNS = (
    *("J", "L", "n", *METHOD_LABELS),
    *("c_disc", "iota", "paths", "cost", "merged_steps", "lhs", "lhs_se", "rhs", "rhs_se"),
    *("ratio", "ratio_se", "ratio_low", "ratio_high", "bound", "verdict"),
    *("corollary_ratio", "corollary_ratio_se", "corollary_ratio_low", "corollary_ratio_high"),
    *("corollary_verdict", "max_weight", "sharp_verdict"),
    *("ratio_exact", "exact_z", "exact_verdict"),
    *("share_lhs", "share_terminal", "share_dissipation", "share_waiting"),
    *("budget_z", "budget_verdict", "replay_misfit", "replay_verdict"),
    *("repeated_paths", "stream_verdict", "alarms", "notes", "case"),
    *("verdict_basis", "corollary_basis", "sharp_basis", "ratio_widening", "quadrature_error"),
    *PRECISION_COLUMNS,
)


class Sweep(Kind):
    key = "sweep"
    section = SweepSection
    tables: ClassVar = {
        "ratios": _RATIO_COLUMNS,
        "pooled_budget": ("iota", "cases", "misfit", "misfit_se", "budget_z", "budget_verdict"),
    }

    indices: ClassVar = {
        "ratios": ("J", "L", "n", *METHOD_LABELS, "iota"),
        "pooled_budget": ("iota",),
    }
    optional_columns = (*OPTIONAL_LABELS, *PRECISION_COLUMNS)

    def expand(self, study: StudyBase, section: SweepSection, decisions: Decisions) -> Part:
        return SweepPart(study, section, decisions, _RATIO_COLUMNS)

    def sentences(self, tables: Tables, section: SweepSection) -> Sentences:
        from spde_core.studies.sweep.sentences import sentences

        return sentences(tables["ratios"], tables["pooled_budget"])

    def plots(self, tables: Tables, section: SweepSection) -> Iterator["Plot"]:
        from spde_core.studies.sweep.figures import ratio_plots

        return ratio_plots(tables["ratios"])

    def page(self, tables: Tables, section: SweepSection) -> dict[str, Any]:
        from spde_core.studies.sweep.sentences import page_table

        return {"ratios": page_table(tables["ratios"])}
