"""Against a known solution, a size that a series does not refine leaves a floor under its errors.

A *probe* shows that floor. It is the finest resolution, with those sizes doubled.
"""

from contextlib import suppress

from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.observers.error_norm import Sobolev
from spde_core.observers.solution.norm import require_a_norm
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.stability import instability
from spde_core.spaces.sizes import Size
from spde_core.studies.convergence.resolutions.next_finer import doubled
from spde_core.studies.convergence.resolutions.series import Series
from spde_core.studies.sizes import evaluate_sizes


def probe_of_the_floor(series: Series, equation: Equation, sobolev: Sobolev) -> FittedScheme | None:
    """Return a series' probe, or None if it refines every size or if no such scheme can run."""
    assert equation.solution is not None
    coarsest, finest = series.sizes[0], series.sizes[-1]
    formulas = {name: str(finest[name]) for name in ("J", "L", "n")}
    finer = {
        name: doubled(name, finest, equation) for name in "Jn" if finest[name] == coarsest[name]
    }
    levels = {motion.level for motion in equation.solution.motions}
    if not levels <= set(series.schemes[-1].levels.tolist()) and finest["L"] == coarsest["L"]:
        finer["L"] = str(Size(max(*levels, *series.schemes[-1].levels) + 1))
    if finer:
        with suppress(InputError):
            sizes = evaluate_sizes(formulas | finer, equation, spatial=series.method.spatial)
            probe = series.method.problem(equation, sizes)
            require_a_norm(probe, sobolev)
            return None if instability(probe) else probe.scheme
    return None
