"""The shortcuts for the integrand of RHS that a domain and its levels allow."""

from spde_core.arrays import Array
from spde_core.conventions import FEW_LEVELS
from spde_core.equation.noise.base import LevelLayout
from spde_core.equation.noise.shortcuts.base import Shortcut
from spde_core.equation.noise.shortcuts.by_cosines import ByCosines
from spde_core.equation.noise.shortcuts.by_degree import ByDegree
from spde_core.equation.noise.shortcuts.in_boxes import InBoxes
from spde_core.equation.noise.shortcuts.quadratic_form import ByQuadraticForms
from spde_core.spaces.nodes import Quadrature


def shortcuts(nodes: Quadrature, layout: LevelLayout, variances: Array) -> list[Shortcut]:
    """List the shortcuts that apply, with the quickest first."""
    is_per_side = nodes.size.sides or layout.noise_size.sides
    if is_per_side and len(variances) <= FEW_LEVELS:  # any size is allowed, and tables are large
        return []
    kinds: list[type[Shortcut]] = [ByCosines, ByDegree, InBoxes, ByQuadraticForms]
    candidates = (kind(nodes, layout, variances) for kind in kinds)
    return [shortcut for shortcut in candidates if shortcut.applies()]
