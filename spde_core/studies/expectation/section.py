"""The keys of an `expectation:` section, and the columns of its tables."""

from spde_core.observers.functionals import SQUARED_NORM
from spde_core.studies.columns import (
    METHOD_COLUMNS,
    METHOD_LABELS,
    RUN_COLUMNS,
    SIZE_COLUMNS,
    Table,
)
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
    most_levels: kinds.LevelCount = 12
    most_paths: kinds.LevelPaths | None = None
    """Per level."""
    most_cost: kinds.Positive = 1e11
    """Per estimate, in updates of one value in space over one step."""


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
TABLES = {
    "expectation": Table(_ESTIMATES, index=(*METHOD_LABELS, "functional", "tolerance")),
    "levels": Table(_LEVELS, index=(*METHOD_LABELS, "functional", "tolerance", "level")),
    "costs": Table(_COSTS, index=(*METHOD_LABELS, "tolerance")),
}
