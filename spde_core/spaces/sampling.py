"""What a scheme misses if it takes its functions only at the points of a grid or a mesh."""

from collections.abc import Callable, Iterable

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.quadrature.fine_features import cutting_planes, has_thin_slice
from spde_core.spaces.quadrature.rules import Rules, node_weights
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_choice import Integrand

NOTABLE_ERROR = 0.01


def sampling_errors(
    integrands: Iterable[Integrand],
    domain: SpatialDomain,
    points: Rules,
    spacing: float,
    accurate_rules: Callable[[Survey, list[Array]], Rules],
) -> dict[str, float]:
    """Return by key the relative error of functions with a feature narrower than the spacing.

    Any other error of sampling is part of such a scheme, and falls with its order. This one need
    not change when the grid is refined. `accurate_rules` takes a survey and its cutting planes.
    """
    errors: dict[str, float] = {}
    for integrand in integrands:
        if integrand.survey is None:
            continue
        planes = cutting_planes([integrand.survey], domain.region, spacing)
        if has_thin_slice(planes, domain.region, spacing):
            rules = points, accurate_rules(integrand.survey, planes)
            sampled, true = (_masses(integrand, domain, nodes) for nodes in rules)
            error = abs(sampled - true).max() / (true.max() or sampled.max() or 1)
            if error > NOTABLE_ERROR:
                errors[integrand.key] = max(errors.get(integrand.key, 0.0), float(error))
    return errors


def _masses(integrand: Integrand, domain: SpatialDomain, rules: Rules) -> Array:
    """Integrate the function and its modulus against the lowest mode."""
    points, weights = domain.points(rules), node_weights(rules)
    if not domain.needs_a_mesh:
        weights = weights * domain.eigenfunctions(points, np.arange(1))[:, 0]
    values = integrand.sampled(points)
    return np.array([weights @ values, weights @ abs(values)])
