"""The cases of a `sweep:` section."""

import math
from itertools import product

import numpy as np

from spde_core.analysis.exact_regularity import why_not_exact
from spde_core.errors import InputError
from spde_core.scheme.problem import Problem
from spde_core.sweep.cases import RegularityCase
from spde_core.sweep.study import points
from spde_core.sweep.study.models import Study, SweepSection


def sweep_cases(study: Study) -> list[RegularityCase]:
    if study.sweep is None:
        return []
    with points.keys_within("sweep"):
        return _cases(study, study.sweep)


def _cases(study: Study, sweep: SweepSection) -> list[RegularityCase]:
    sizes = (sweep.J, sweep.L or [""], sweep.n or [""])
    points.require_case_count("sweep", sweep, math.prod(map(len, sizes)))
    iotas = tuple(sorted(set(sweep.iota)))
    cases: dict[str, RegularityCase] = {}
    for parameters, equation in points.equations(study, sweep):
        if study.paths == 0 and (reason := why_not_exact(equation)):
            raise InputError("paths", f"0 asks for exact values, but {reason}. Give some paths.")
        for J, L, n, schedule, grid in product(*sizes, sweep.schedule, sweep.grid):
            if isinstance(schedule, list):
                L, n = L or str(len(schedule)), n or str(max(points.listed_steps(schedule)))
            if not n:
                raise InputError("n", "the key is missing. Give the steps of the finest level.")
            size = points.sizes({"J": J, "L": L or "J", "n": n}, equation)
            scheme = points.make_scheme(equation, size, schedule, grid, study, sweep.quadrature)
            Problem(equation, scheme).mode_weights(np.array(iotas))
            labels = {**size, "schedule": points.schedule_label(schedule), "grid": grid.label}
            case = RegularityCase(
                parameters | labels, equation, study.seed, study.paths, scheme, iotas
            )
            cases.setdefault(case.name, case)
    return list(cases.values())
