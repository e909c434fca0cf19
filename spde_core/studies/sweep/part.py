"""The keys of a `sweep:` section, its cases and its tables."""

from functools import partial
from typing import Any

import numpy as np

from spde_core.errors import InputError
from spde_core.exact.higher_moments import has_independent_modes, is_even
from spde_core.exact.ratios import exact_bytes, why_not_exact
from spde_core.observers.higher_moments import Higher
from spde_core.running.case import Reader, counted
from spde_core.scheme.memory import require_memory
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import NEED_OF_EXACT_VALUES, need_of_norms, require_theorem
from spde_core.statistics.estimate import estimate_columns
from spde_core.studies.columns import (
    METHOD_COLUMNS,
    METHOD_LABELS,
    RUN_COLUMNS,
    SIZE_COLUMNS,
    Row,
    Table,
)
from spde_core.studies.kind import Kind
from spde_core.studies.part import Part
from spde_core.studies.precision import PRECISION_COLUMNS
from spde_core.studies.sweep.case import RegularityCase
from spde_core.studies.sweep.rows import ratio_width, row_width, sweep_rows
from spde_core.studies.variations import Product, moments_of
from spde_core.studyfile import values as kinds


class SweepSection(Product):
    """The product of these values."""

    iota: kinds.Numbers = [0.0]
    """Exponents of the norms; all come from the same paths."""
    moment: kinds.Moments | None = None
    """The powers p of the norms, likewise. The paper's is 2."""
    maximal: kinds.Truth = False
    """Whether to measure the mean of the largest squared norm in time, over RHS."""


class SweepPart(Part[SweepSection]):
    """The cases of a sweep, each of which serves all its values of ι and all its moments."""

    def expand(self) -> None:
        study, sweep = self.study, self.section
        iotas, self._moments = tuple(sorted(set(sweep.iota))), moments_of(sweep.moment)
        higher = Higher(tuple(float(p) for p in self._moments if p > 2), sweep.maximal)
        need = need_of_norms(iotas) or (None if study.paths else NEED_OF_EXACT_VALUES)
        cases: dict[str, RegularityCase] = {}
        for equation, method, size, labels in self.combinations(sweep):
            is_exact = study.paths == 0 and not equation.operator.why_not_self_adjoint
            if is_exact and (reason := why_not_exact(equation.at_sizes(**counted(size)))):
                raise InputError(
                    "paths",
                    f"0 asks for exact values, but {reason}. Give some paths.",
                    code="no-exact-value",
                )
            problem = method.problem(equation, size, with_terms=True, need=need)
            require_theorem(problem)
            _require_terms(problem, iotas)
            if study.paths == 0:
                require_memory(problem, exact_bytes(problem))
            _require_higher_terms(problem, higher, study.paths)
            case = RegularityCase(
                labels, equation, study.seed, study.paths, problem.scheme, iotas, higher
            )
            cases.setdefault(case.name, case)
        self.sweep = list(cases.values())
        self.cases = list(self.sweep)
        self.show_moments(sweep.moment)
        self.sample_to_precision(self.sweep, partial(ratio_width, self._moments))

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        results = ((case, result) for case in self.sweep if (result := read(case)))
        ratios, pooled = sweep_rows(results, self.sweep, self._moments)
        ratios = [self.with_precision(row, row_width(row)) for row in ratios]
        return {"ratios": ratios, "pooled_budget": pooled}


def papers_rows(ratios: Any, section: SweepSection) -> Any:
    """Return the rows of the moment 2, as a study without `moment` has them."""
    return ratios[ratios["moment"] == 2].drop(columns="moment") if section.moment else ratios


def _require_terms(problem: Problem, iotas: tuple[float, ...]) -> None:
    """Refuse an integrator that is not linear, and an ι whose norm does not exist."""
    _ = problem.scheme.linear_integrator
    # Bounds on the spectrum are cheap, but their lower one may be too low for a negative ι.
    do_bounds_suffice = min(iotas) >= 0 and not problem.spectral_bounds.why_no_theorem
    linear = problem.spectral_bounds if do_bounds_suffice else problem.linear
    linear.norms(np.array(iotas))


def _require_higher_terms(problem: Problem, higher: Higher, paths: int) -> None:
    """Refuse higher moments, or a maximal ratio, that this case cannot give."""
    are_even = all(map(is_even, higher.moments))
    if not paths and higher.maximal:
        raise InputError(
            "maximal",
            "it has no exact value, which `paths: 0` asks for. Give paths.",
            code="no-exact-value",
        )
    if not paths and higher.moments and not (are_even and has_independent_modes(problem)):
        cause = "exact values need an even moment, and noise in t alone with the modes of A."
        raise InputError("moment", f"{cause} Give some paths.", code="no-exact-value")
    if not are_even and problem.conventions.samples_rhs:
        cause = "at this size the integrand of RHS is sampled, which serves even moments alone."
        raise InputError("moment", f"{cause} Use 4 or 6, or lower J and L.", code="sampled-rhs")


_RATIOS = (
    *(*SIZE_COLUMNS, "n", *METHOD_COLUMNS),
    *("c_disc", "iota", "paths", "cost", "merged_steps", "lhs", "lhs_se", "rhs", "rhs_se"),
    *("ratio", "ratio_se", "ratio_low", "ratio_high", "bound", "verdict"),
    *("corollary_ratio", "corollary_ratio_se", "corollary_ratio_low", "corollary_ratio_high"),
    *("corollary_verdict", "max_weight", "sharp_verdict"),
    *("ratio_exact", "exact_z", "exact_verdict"),
    *("share_lhs", "share_terminal", "share_dissipation", "share_waiting"),
    *("budget_z", "budget_verdict", *RUN_COLUMNS, "alarms", "notes", "case"),
    *("verdict_basis", "corollary_basis", "sharp_basis", "ratio_widening", "quadrature_error"),
    ("omitted_variance",),
    estimate_columns("maximal_ratio"),
    PRECISION_COLUMNS,
)
_POOLED = ("iota", "cases", "misfit", "misfit_se", "budget_z", "budget_verdict")
_TABLES = {
    "ratios": Table(_RATIOS, index=("J", "L", "n", *METHOD_LABELS, "iota")),
    "pooled_budget": Table(_POOLED, index=("iota",)),
}
SWEEP = Kind("sweep", SweepSection, SweepPart, _TABLES)
