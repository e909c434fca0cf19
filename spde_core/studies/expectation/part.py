"""The estimates of an `expectation:` section, and the cases that they need so far."""

from collections.abc import Collection
from itertools import zip_longest

from spde_core import limits
from spde_core.analysis.multilevel import Limits, Multilevel
from spde_core.errors import InputError
from spde_core.running.case import Reader
from spde_core.studies import points
from spde_core.studies.columns import parameter_columns
from spde_core.studies.expectation.hierarchy import Levels
from spde_core.studies.expectation.rows import EstimateRows
from spde_core.studies.expectation.samples import StoredSamples
from spde_core.studies.expectation.section import ExpectationSection
from spde_core.studies.kind import Decisions, Part, Row
from spde_core.studyfile.sections import StudyBase

_LOOSER = (2, 4, 8, 16)
"""Multiples of the tolerance at which the report also shows the cost, from the same paths."""


class ExpectationPart(Part):
    is_adaptive = True

    def __init__(
        self,
        study: StudyBase,
        section: ExpectationSection,
        decisions: Decisions,
        columns: Collection[str],
    ) -> None:
        points.require_case_count("expectation", section, section.most_levels)
        self._section, self.decisions = section, decisions
        self._limits = Limits(_most_paths(study, section), section.most_cost)
        self._tolerances = sorted(set(section.tolerance), reverse=True)
        self.series: list[Levels] = []
        for parameters, equation in points.equations(study, section, columns):
            for method in points.methods(study, section, equation):
                labels = parameters | method.labels
                self.series.append(Levels(labels, equation, method, section, study.seed))
        self.parameters = parameter_columns(self.series[0].labels)
        self.asked_columns = [*method.labels]
        for levels in self.series:
            if repr(levels.labels) not in decisions:
                self._decide(levels, lambda _: None)
        self._list_cases()

    def decide(self, read: Reader) -> None:
        for levels in self.series:
            self._decide(levels, read)
        self._list_cases()

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        tables: dict[str, list[Row]] = {"expectation": [], "levels": [], "costs": []}
        looser = [factor * self._tolerances[0] for factor in _LOOSER[::-1]]
        for levels in self.series:
            samples = StoredSamples(levels, read, len(self.decisions[repr(levels.labels)]))
            for tolerance in (*looser, *self._tolerances):
                allocation = self._algorithm(levels).allocate(tolerance, samples)
                if not allocation.estimates:
                    continue
                rows = EstimateRows(levels, samples, tolerance, allocation)
                if allocation.is_complete and not allocation.limit:
                    tables["costs"].append(rows.cost_row())
                if tolerance in self._tolerances:
                    tables["expectation"] += rows.estimate_rows()
                    tables["levels"] += rows.level_rows()
        return tables

    def description(self) -> list[str]:
        lines = []
        for levels in self.series:
            lines.append(
                ", ".join(f"{key} = {value}" for key, value in levels.labels.items()) + ":"
            )
            lines += [
                f"  level {level}: {points.sizes_in_words(size)}, cost {levels.cost(level):,}"
                for level, size in enumerate(levels.sizes)
            ]
            lines.append("  and further levels, if the bias needs them")
        return lines

    def _algorithm(self, levels: Levels) -> Multilevel:
        return Multilevel(levels, self._limits, is_random=not levels.equation.noise.is_zero)

    def _decide(self, levels: Levels, read: Reader) -> None:
        algorithm, samples = self._algorithm(levels), StoredSamples(levels, read)
        wanted = [algorithm.allocate(tolerance, samples).wanted for tolerance in self._tolerances]
        self.decisions[repr(levels.labels)] = list(map(max, zip_longest(*wanted, fillvalue=0)))

    def _list_cases(self) -> None:
        self.cases = []
        for levels in self.series:
            for level, paths in enumerate(self.decisions[repr(levels.labels)]):
                levels.has_level(level)
                levels.cases[level].paths = paths
                self.cases.append(levels.cases[level])


def _most_paths(study: StudyBase, section: ExpectationSection) -> int:
    """`paths` limits the levels too, unless it is there for another section."""
    is_alone = study.model_fields_set <= {*StudyBase.model_fields, "expectation"}
    if is_alone and study.precision:
        raise InputError("precision", "an expectation takes `tolerance`. Remove this key.")
    own = study.paths if is_alone and "paths" in study.model_fields_set else limits.LEVEL_PATHS
    if (most := section.most_paths or own) < 2:
        key = "most_paths" if section.most_paths else "paths"
        raise InputError(key, "a variance needs two paths on each level. Raise it, or remove it.")
    return most
