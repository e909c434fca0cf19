"""The keys of a `sweep:` section, and its cases."""

import math
from collections.abc import Collection
from itertools import product

import numpy as np

from spde_core.analysis.exact_regularity import why_not_exact
from spde_core.errors import InputError
from spde_core.running.case import Reader
from spde_core.studies import points
from spde_core.studies.columns import parameter_columns
from spde_core.studies.kind import Decisions, Part, Row
from spde_core.studies.precision import PRECISION_COLUMNS, Precision, width_in
from spde_core.studies.sweep.case import RegularityCase
from spde_core.studies.sweep.rows import ratio_width, sweep_rows
from spde_core.studies.variations import Variations
from spde_core.studyfile import values as kinds
from spde_core.studyfile.sections import StudyBase


class SweepSection(Variations):
    """The product of these values."""

    J: kinds.Formulas
    """Solution modes: numbers, or formulas in L and n."""
    L: kinds.Formulas | None = None
    """Noise levels: numbers, or formulas in J and n. The default is J."""
    n: kinds.Formulas | None = None
    """The steps of the finest level."""
    iota: kinds.Numbers = [0.0]
    """Exponents of the norms; all come from the same paths."""


class SweepPart(Part):
    def __init__(
        self, study: StudyBase, sweep: SweepSection, decisions: Decisions, columns: Collection[str]
    ) -> None:
        sizes = (sweep.J, sweep.L or [""], sweep.n or [""])
        points.require_case_count("sweep", sweep, math.prod(map(len, sizes)))
        iotas = tuple(sorted(set(sweep.iota)))
        cases: dict[str, RegularityCase] = {}
        for parameters, equation in points.equations(study, sweep, columns):
            if study.paths == 0 and (reason := why_not_exact(equation)):
                raise InputError(
                    "paths", f"0 asks for exact values, but {reason}. Give some paths."
                )
            for J, L, n, method in product(*sizes, points.methods(study, sweep, equation)):
                if isinstance(method.schedule, list):
                    L = L or str(len(method.schedule))
                    n = n or str(max(points.listed_steps(method.schedule)))
                if not n:
                    raise InputError("n", "the key is missing. Give the steps of the finest level.")
                size = points.sizes({"J": J, "L": L or "J", "n": n}, equation)
                problem = method.problem(equation, size)
                problem.linear_integrator, problem.mode_weights(np.array(iotas))  # these refuse
                labels = parameters | size | method.labels
                case = RegularityCase(
                    labels, equation, study.seed, study.paths, problem.scheme, iotas
                )
                cases.setdefault(case.name, case)
        self.sweep = list(cases.values())
        self.cases, self.decisions = list(self.sweep), decisions
        self.parameters = parameter_columns(self.sweep[0].labels)
        self.asked_columns = [*method.labels]
        self._precision = None
        if study.precision:
            self._precision = Precision(study, self.sweep, ratio_width, decisions)
            self.is_adaptive = True
            self.asked_columns += PRECISION_COLUMNS

    def decide(self, read: Reader) -> None:
        assert self._precision
        self._precision.decide(read)

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        results = ((case, result) for case in self.sweep if (result := read(case)))
        ratios, pooled = sweep_rows(results, self.sweep)
        if self._precision:
            ratios = [self._precision.with_columns(row, width_in(row, ["ratio"])) for row in ratios]
        return {"ratios": ratios, "pooled_budget": pooled}
