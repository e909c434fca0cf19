"""The keys of an `expectation:` section, the cases that it needs so far, and its tables."""

from itertools import zip_longest

from spde_core import limits
from spde_core.errors import InputError
from spde_core.observers.functionals import SQUARED_NORM
from spde_core.running.case import Reader, in_words
from spde_core.running.planning.tasks import note_out_of_reach
from spde_core.statistics.multilevel import Limits, Multilevel
from spde_core.studies import points
from spde_core.studies.columns import METHOD_LABELS
from spde_core.studies.expectation.hierarchy import Levels, StoredSamples
from spde_core.studies.expectation.rows import EstimateRows
from spde_core.studies.kind import METHOD_COLUMNS, RUN_COLUMNS, SIZE_COLUMNS, Kind, Row, Table
from spde_core.studies.part import Part
from spde_core.studies.variations import Variations
from spde_core.studyfile import values as kinds
from spde_core.studyfile.sections import StudyBase


class ExpectationSection(Variations):
    """Each of n, J and L is a formula in `level`, which counts from 0, or a list by level."""

    functional: kinds.Functions = [SQUARED_NORM]
    """One or more formulas in norm and integral(...). They share their paths."""
    tolerance: kinds.Positives
    """The root mean square error to reach, or several."""
    n: kinds.Formulas | None = None
    """Steps. By default they grow fourfold with each level."""
    J: kinds.Formulas | None = None
    """Solution modes. By default they double in each direction."""
    L: kinds.Formulas | None = None
    """Noise modes. The default is J."""
    most_levels: kinds.LevelCount = 12
    most_paths: kinds.LevelPaths | None = None
    """Per level."""
    most_cost: kinds.Positive = 1e11
    """Per estimate, in updates of one value in space over one step."""


_LOOSER = (2, 4, 8, 16)
"""Multiples of the tolerance at which the report also shows the cost, from the same paths."""


class ExpectationPart(Part[ExpectationSection]):
    is_adaptive = True

    def expand(self) -> None:
        study, section = self.study, self.section
        self._limits = Limits(_most_paths(study, section), section.most_cost, section.most_levels)
        self._tolerances = sorted(set(section.tolerance), reverse=True)
        self.series = [
            Levels(equation, method, section, study.seed)
            for equation, methods in self.variants({"most_levels": section.most_levels})
            for method in methods
        ]
        for levels in self.series:
            if repr(levels.labels) not in self.decisions:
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

    def most_seconds(self) -> float:
        finest = (levels.cases[-1] for levels in self.series)
        rates = (own.estimate().batch_seconds / (own.batch_paths * own.cost) for own in finest)
        return self._limits.cost * sum(rates)

    def description(self) -> list[str]:
        lines = []
        for levels in self.series:
            lines.append(f"{in_words(levels.labels)}:")
            lines += [
                f"  level {level}: {points.sizes_in_words(size)}, cost {levels.cost(level):,}"
                for level, size in enumerate(levels.sizes)
            ]
            lines.append("  and further levels, if the bias needs them")
        return lines

    def _algorithm(self, levels: Levels) -> Multilevel:
        return Multilevel(levels, self._limits, is_random=levels.equation.is_random)

    def _decide(self, levels: Levels, read: Reader) -> None:
        algorithm, samples = self._algorithm(levels), StoredSamples(levels, read)
        found = [algorithm.allocate(tolerance, samples) for tolerance in self._tolerances]
        wanted = zip_longest(*(allocation.wanted for allocation in found), fillvalue=0)
        self.decisions[repr(levels.labels)] = list(map(max, wanted))
        tolerance, estimates = self._tolerances[-1], found[-1].estimates
        if any(map(levels.is_infinite, range(len(estimates)))):
            return  # no limit is to blame, and the row's note gives the cause
        if estimates and (outlook := algorithm.outlook(estimates, tolerance)):
            limit, error = outlook
            note_out_of_reach(
                self.decisions,
                "tolerance",
                f"`tolerance` = {tolerance:g} is out of reach. By the paths so far, "
                f"`most_{limit}` = {getattr(self._limits, limit):,.0f} allows an error of about "
                f"{error:.1g} at best.",
            )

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


_ESTIMATES = (
    *(*METHOD_COLUMNS, "functional", "tolerance", "value", "value_se", "bias", "rms_error"),
    *("value_low", "value_high", "value_widening", "tolerance_verdict"),
    *("levels", *SIZE_COLUMNS, "n", "paths", "cost", "single_level_cost"),
    *("mean_rate", "variance_rate", "cost_rate", "quadrature_error", "alarms", "notes"),
)
_LEVELS = (
    *(*METHOD_COLUMNS, "functional", "tolerance", "level", *SIZE_COLUMNS, "n", "paths", "cost"),
    *("mean", "mean_se", "mean_widening", "variance", "value", "value_se", "value_variance"),
    *("kurtosis", "kurtosis_verdict", "consistency_z", "consistency_verdict", *RUN_COLUMNS),
    *("quadrature_error", "alarms", "notes", "case"),
    ("omitted_variance",),
)
_COSTS = (*METHOD_COLUMNS, "tolerance", "levels", "cost", "single_level_cost")
_TABLES = {
    "expectation": Table(_ESTIMATES, index=(*METHOD_LABELS, "functional", "tolerance")),
    "levels": Table(_LEVELS, index=(*METHOD_LABELS, "functional", "tolerance", "level")),
    "costs": Table(_COSTS, index=(*METHOD_LABELS, "tolerance")),
}
EXPECTATION = Kind("expectation", ExpectationSection, ExpectationPart, _TABLES, takes_paths=False)
