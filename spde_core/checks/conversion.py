"""Whether the drift that converts between Itô and Stratonovich has a limit as L grows."""

from functools import lru_cache

import numpy as np

from spde_core.equation.calculus import ITO
from spde_core.equation.equation import Equation
from spde_core.equation.noise.formulas import FormulaNoise
from spde_core.errors import InputError
from spde_core.exact.tails import looks_summable
from spde_core.scheme.problem import Problem
from spde_core.spaces.nodes import Quadrature

_PROBED_LEVELS = 1024
_SLOWEST_DECAY = 0.99


def conversion_caution(problem: Problem) -> str | None:
    equation = problem.equation
    if not any(map(equation.needs_conversion, (ITO, problem.calculus))):
        return None
    if not _has_unbounded_intensity(equation):
        return None
    cause = "Σ q_ℓ h_ℓ² seems to grow without bound in L, and with it"
    if equation.calculus != ITO:
        return (
            f"This Stratonovich equation has no limit: {cause} its Itô correction. The results "
            "hold for this L alone. Let `covariance` decay faster, or use `calculus: ito`."
        )
    return (
        f"{problem.scheme.integrator.label} does not converge to this Itô equation: {cause} the "
        "correction that a Stratonovich integrator subtracts. Use an Itô integrator, such as etd."
    )


@lru_cache(maxsize=16)
def _has_unbounded_intensity(equation: Equation) -> bool:
    noise, domain = equation.noise, equation.domain.spatial
    if not isinstance(noise, FormulaNoise) or noise.most_levels:
        return not looks_summable(equation, 0)
    nodes = Quadrature(domain, domain.rules(1, 1, None), 1)
    try:
        q = noise.variances(_PROBED_LEVELS)
        # Under a power law, the sums over doubling blocks are geometric.
        earlier, later = (
            noise.intensities(nodes, np.arange(end // 2, end), q[end // 2 : end]).trace()
            @ nodes.weights
            for end in (_PROBED_LEVELS // 2, _PROBED_LEVELS)
        )
    except InputError:
        return False
    return bool(later > _SLOWEST_DECAY * earlier)
