"""The keys of an `expectation:` section."""

from spde_core.analysis.functionals import SQUARED_NORM
from spde_core.studies.variations import Variations
from spde_core.studyfile import values as kinds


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
    most_levels: kinds.Count = 12
    most_paths: kinds.LevelPaths | None = None
    """Per level."""
    most_cost: kinds.Positive = 1e11
    """Per estimate, in updates of one value in space over one step."""
