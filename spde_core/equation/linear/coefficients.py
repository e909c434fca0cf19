"""What is known of the coefficients of A before any space is chosen."""

import numpy as np

from spde_core.formulas.trees import Tree, evaluate
from spde_core.spaces.domains.base import Domain, NodeOptions
from spde_core.spaces.forms import named_by_axis
from spde_core.spaces.geometry import geometry_of
from spde_core.spaces.meshes.domain import as_meshed, bounding_box
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import node_weights
from spde_core.spaces.sizes import Size

_LATITUDES = 32


def sample_points(domain: Domain) -> Points:
    """Return some thousands of points within a domain, as flat arrays."""
    if bounding_box(domain):
        return named_by_axis(geometry_of(domain).rule()[0])
    rules = domain.spatial.rules(Size(1), Size(1), NodeOptions(requested=_LATITUDES))
    return {name: column[:, 0] for name, column in domain.spatial.points(rules).items()}


def mean_over(domain: Domain, tree: Tree) -> float:
    """Return a coefficient's mean on a coarse mesh.

    It is rounded, since it is part of the identity, which no processor may change.
    """
    meshed = as_meshed(domain)
    rules = meshed.sample_rules()
    with np.errstate(all="ignore"):
        values = evaluate(tree, meshed.points(rules))
    weights = node_weights(rules)
    mean = np.average(np.broadcast_to(values, (len(weights), 1))[:, 0], weights=weights)
    return float(f"{mean:.6g}")
