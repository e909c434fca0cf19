"""A study with all of its cases. Making one is the whole check of a study."""

from spde_core.sweep.cases import Case
from spde_core.sweep.study.models import Study
from spde_core.sweep.study.refinements import convergence_series
from spde_core.sweep.study.sweeps import sweep_cases


class Expansion:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.sweep = sweep_cases(study)
        self.series = convergence_series(study)
        refinements = (case for series in self.series for case in series.cases)
        self.cases: dict[str, Case] = {case.name: case for case in (*self.sweep, *refinements)}
