"""The jumps, layers and peaks of a formula that lie between the nodes of a mesh or a grid.

Two rules that both miss a thin layer agree with each other, so comparing rules cannot find one.
The formula's own panels can.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from spde_core.arrays import Array
from spde_core.conventions import PANEL_BUDGETS
from spde_core.spaces.quadrature.panels import Effort, Panels
from spde_core.spaces.quadrature.region import Region
from spde_core.spaces.quadrature.survey import Survey

_EFFORTS = {dimension: Effort(*budget) for dimension, budget in PANEL_BUDGETS.items()}
_DEGREE_PER_SLICE = 4


def merged_panels(axes: Sequence[str], surveys: Sequence[Survey]) -> list[Panels]:
    """Return for each axis the panels that serve all these functions."""
    effort = _EFFORTS[len(axes)]
    return [Panels.merged([survey.panels(axis, effort) for survey in surveys]) for axis in axes]


def cutting_planes(surveys: Iterable[Survey], region: Region, spacing: float) -> list[Array]:
    """Return for each axis where to cut cells of a width, so that the formulas become smooth.

    The jumps and kinks come first. Formulas that the cells follow need no cut.
    """
    surveys, planes = list(surveys), []
    for axis, end in region.ends.items():
        jumps, slices = [np.empty(0)], [np.empty(0)]
        for survey in surveys:
            # Only a few cells are cut, so a box can afford the panels of a rectangle.
            panels = survey.panels(axis, _EFFORTS[min(len(region.ends), 2)])
            jumps.append(survey.landmarks.edges[axis])
            for (start, stop), degree in zip(pairwise(panels.edges), panels.degrees, strict=True):
                count = 1 + int(degree) // _DEGREE_PER_SLICE
                if count > 1 and (stop - start) / count < spacing / 2:
                    slices.append(np.linspace(start, stop, count + 1))
        all_jumps = np.unique(np.concatenate(jumps))
        places = np.append(all_jumps, np.setdiff1d(np.concatenate(slices), [0, *all_jumps, end]))
        planes.append(places + region.origin.get(axis, 0))
    return planes


def has_thin_slice(planes: list[Array], region: Region, spacing: float) -> bool:
    """Tell whether two of the planes, or one and an end, lie closer than the spacing."""
    for (axis, end), places in zip(region.ends.items(), planes, strict=True):
        ordered = np.sort(np.append(places - region.origin.get(axis, 0), [0, end]))
        if len(places) and np.diff(ordered).min() < spacing:
            return True
    return False
