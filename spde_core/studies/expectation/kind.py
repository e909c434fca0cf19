"""The multilevel estimate as a kind of study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from spde_core.studies.columns import METHOD_LABELS
from spde_core.studies.expectation.part import ExpectationPart
from spde_core.studies.expectation.section import ExpectationSection
from spde_core.studies.kind import Decisions, Kind, Part, Sentences, Tables
from spde_core.studyfile.sections import StudyBase

if TYPE_CHECKING:
    from spde_core.studies.drawing import Plot


class Expectation(Kind):
    key = "expectation"
    section = ExpectationSection
    takes_paths = False
    tables: ClassVar = {
        "expectation": (
            *(*METHOD_LABELS, "functional", "tolerance", "value", "value_se", "bias", "rms_error"),
            *("value_low", "value_high", "value_widening", "tolerance_verdict"),
            *("levels", "J", "L", "n", "paths", "cost", "single_level_cost"),
            *("mean_rate", "variance_rate", "cost_rate", "quadrature_error", "alarms", "notes"),
        ),
        "levels": (
            *(*METHOD_LABELS, "functional", "tolerance", "level", "J", "L", "n", "paths", "cost"),
            *("mean", "mean_se", "mean_widening", "variance"),
            *("value", "value_se", "value_variance", "kurtosis", "kurtosis_verdict"),
            *("consistency_z", "consistency_verdict", "replay_misfit", "replay_verdict"),
            *("repeated_paths", "stream_verdict", "quadrature_error", "alarms", "notes", "case"),
        ),
        "costs": (*METHOD_LABELS, "tolerance", "levels", "cost", "single_level_cost"),
    }
    indices: ClassVar = {
        "expectation": (*METHOD_LABELS, "functional", "tolerance"),
        "levels": (*METHOD_LABELS, "functional", "tolerance", "level"),
        "costs": (*METHOD_LABELS, "tolerance"),
    }

    def expand(self, study: StudyBase, section: ExpectationSection, decisions: Decisions) -> Part:
        return ExpectationPart(study, section, decisions, self.columns)

    def sentences(self, tables: Tables, section: ExpectationSection) -> Sentences:
        from spde_core.studies.expectation.sentences import sentences

        return sentences(tables["expectation"], tables["levels"])

    def plots(self, tables: Tables, section: ExpectationSection) -> Iterator["Plot"]:
        from spde_core.studies.expectation.figures import expectation_plots

        return expectation_plots(tables["levels"], tables["costs"])

    def page(self, tables: Tables, section: ExpectationSection) -> dict[str, Any]:
        from spde_core.studies.expectation.sentences import page

        return page(tables["expectation"], tables["levels"])
