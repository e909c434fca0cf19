"""The convergence study as a kind of study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from spde_core.analysis.peaks import ON_REQUEST
from spde_core.studies.columns import METHOD_LABELS, OPTIONAL_LABELS
from spde_core.studies.convergence.columns import CONVERGENCE_COLUMNS, ORDER_COLUMNS, columns_of
from spde_core.studies.convergence.part import ConvergencePart
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.kind import Decisions, Kind, Part, Sentences, Tables
from spde_core.studies.precision import PRECISION_COLUMNS
from spde_core.studyfile.sections import StudyBase

if TYPE_CHECKING:
    from spde_core.studies.drawing import Plot


class Convergence(Kind):
    key = "convergence"
    section = ConvergenceSection
    tables: ClassVar = {"convergence": CONVERGENCE_COLUMNS, "orders": ORDER_COLUMNS}
    indices: ClassVar = {
        "convergence": (*METHOD_LABELS, "resolution"),
        "orders": (*METHOD_LABELS, "error", "against"),
    }
    optional_columns = (
        *OPTIONAL_LABELS,
        "degree",
        "cells",
        *columns_of(ON_REQUEST),
        *PRECISION_COLUMNS,
    )
    documents = ("convergence.tex",)

    def expand(self, study: StudyBase, section: ConvergenceSection, decisions: Decisions) -> Part:
        return ConvergencePart(study, section, decisions, self.columns)

    def sentences(self, tables: Tables, section: ConvergenceSection) -> Sentences:
        from spde_core.studies.convergence.sentences import sentences

        return sentences(tables["convergence"], tables["orders"], section)

    def plots(self, tables: Tables, section: ConvergenceSection) -> Iterator["Plot"]:
        from spde_core.studies.convergence.figures import convergence_plots

        return convergence_plots(tables["convergence"], tables["orders"], section)

    def page(self, tables: Tables, section: ConvergenceSection) -> dict[str, Any]:
        from spde_core.studies.convergence.sentences import page

        return page(tables["convergence"], tables["orders"], section)

    def texts(self, tables: Tables) -> dict[str, str]:
        from spde_core.studies.convergence.latex import convergence_table

        return {"convergence.tex": convergence_table(tables["convergence"], tables["orders"])}
