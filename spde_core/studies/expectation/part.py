"""The cases that an `expectation:` section needs so far, and the rows of its tables."""

from itertools import zip_longest

from spde_core import limits
from spde_core.errors import InputError
from spde_core.running.case import Reader, in_words
from spde_core.running.planning.tasks import note_out_of_reach
from spde_core.statistics.corrections import Telescope
from spde_core.statistics.multilevel import Limits, Multilevel
from spde_core.studies.columns import (
    Row,
)
from spde_core.studies.expectation.hierarchy import Hierarchy, StoredSamples
from spde_core.studies.expectation.rows import EstimateRows
from spde_core.studies.expectation.section import TABLES, ExpectationSection
from spde_core.studies.kind import Kind
from spde_core.studies.part import Part
from spde_core.studies.sizes import sizes_in_words
from spde_core.studyfile.sections import StudyBase

_PATHS = "paths"
"""The key of the decisions that holds the paths of each level, for each series in turn."""
_LOOSER = (2, 4, 8, 16)
"""Multiples of the tolerance at which the report also shows the cost, from the same paths."""


class ExpectationPart(Part[ExpectationSection]):
    """One series of levels for each equation and method, which grows from round to round."""

    is_adaptive = True

    def expand(self) -> None:
        study, section = self.study, self.section
        self._limits = Limits(_most_paths(study, section), section.most_cost, section.most_levels)
        self._tolerances = sorted(set(section.tolerance), reverse=True)
        self.series = [
            Hierarchy(equation, method, section, study.seed)
            for equation, methods in self.variants({"most_levels": section.most_levels})
            for method in methods
        ]
        if _PATHS in self.decisions:
            self._list_cases()
        else:
            self.decide(lambda _: None)

    def decide(self, read: Reader) -> None:
        self.decisions[_PATHS] = [self._wanted_paths(levels, read) for levels in self.series]
        self._list_cases()

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        tables: dict[str, list[Row]] = {"expectation": [], "levels": [], "costs": []}
        looser = [factor * self._tolerances[0] for factor in _LOOSER[::-1]]
        for levels, paths in zip(self.series, self.decisions[_PATHS], strict=True):
            samples = StoredSamples(levels, read, len(paths))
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

    def most_seconds(self) -> float:
        finest = (levels.cases[-1] for levels in self.series)
        seconds_per_cost = (
            case.resources().batch_seconds / (case.batch_paths * case.cost) for case in finest
        )
        return self._limits.cost * sum(seconds_per_cost)

    def description(self) -> list[str]:
        lines = []
        for levels in self.series:
            lines.append(f"{in_words(levels.labels)}:")
            lines += [
                f"  level {level}: {sizes_in_words(size)}, cost {levels.cost(level):,}"
                for level, size in enumerate(levels.sizes)
            ]
            lines.append("  and further levels, if the bias needs them")
        return lines

    def _algorithm(self, levels: Hierarchy) -> Multilevel:
        return Multilevel(levels, self._limits, is_random=levels.equation.is_random)

    def _wanted_paths(self, levels: Hierarchy, read: Reader) -> list[int]:
        """Return the paths that each level needs next, for whichever tolerance needs the most."""
        algorithm, samples = self._algorithm(levels), StoredSamples(levels, read)
        allocations = [algorithm.allocate(tolerance, samples) for tolerance in self._tolerances]
        self._look_ahead(levels, allocations[-1].estimates)
        by_level = zip_longest(*(allocation.wanted for allocation in allocations), fillvalue=0)
        return list(map(max, by_level))

    def _look_ahead(self, levels: Hierarchy, estimates: list[Telescope]) -> None:
        """Tell the user if the paths so far show that a limit forbids the tightest tolerance."""
        if any(map(levels.is_infinite, range(len(estimates)))):
            return  # no limit is to blame, and the row's note gives the cause
        tolerance = self._tolerances[-1]
        if estimates and (outlook := self._algorithm(levels).outlook(estimates, tolerance)):
            limit, error = outlook
            note_out_of_reach(
                self.decisions,
                "tolerance",
                f"`tolerance` = {tolerance:g} is out of reach. By the paths so far, "
                f"`most_{limit}` = {getattr(self._limits, limit):,.0f} allows an error of about "
                f"{error:.1g} at best.",
            )

    def _list_cases(self) -> None:
        """Make the cases of the levels that have been decided, with their paths."""
        self.cases = []
        for levels, paths_by_level in zip(self.series, self.decisions[_PATHS], strict=True):
            for level, paths in enumerate(paths_by_level):
                levels.has_level(level)  # makes it
                levels.cases[level].paths = paths
                self.cases.append(levels.cases[level])


def _most_paths(study: StudyBase, section: ExpectationSection) -> int:
    """Return the most paths of a level. `paths` counts, unless it serves another section."""
    is_alone = study.model_fields_set <= {*StudyBase.model_fields, "expectation"}
    if is_alone and study.precision:
        raise InputError("precision", "an expectation takes `tolerance`. Remove this key.")
    default = study.paths if is_alone and "paths" in study.model_fields_set else limits.LEVEL_PATHS
    most = section.most_paths or default
    if most < 2:
        key = "most_paths" if section.most_paths else "paths"
        raise InputError(key, "a variance needs two paths on each level. Raise it, or remove it.")
    return most


EXPECTATION = Kind("expectation", ExpectationSection, ExpectationPart, TABLES, takes_paths=False)
