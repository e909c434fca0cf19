"""The layers and waves in a coefficient of A that are finer than a grid, or than the modes.

Modes integrate such a feature, and still cannot follow it: they see the mean of a diffusivity where
a flux sees its harmonic mean. The results then agree from one J to the next, and are wrong.
"""

from functools import partial

import numpy as np

from spde_core.arrays import Indices
from spde_core.formulas.trees import Call, Tree, evaluate
from spde_core.notes import Note
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.forms import Cells, Form
from spde_core.spaces.quadrature.fine_features import cutting_planes, has_thin_slice, merged_panels
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import node_weights
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_errors import NOTABLE_ERROR
from spde_core.spaces.sizes import Size

_GROWTH = 2.0
"""With this, a rule has some three nodes along each side of a cell."""
_PLACES_IN_A_CELL = (np.arange(11) - 5) / 11
_NOTABLE_LOSS, _SHARE_OF_THE_CELLS, _LEAST_CELLS = 0.1, 0.2, 3


def averaging_caution(form: Form, cells: Cells) -> Note | None:
    """Return a note if a diffusion's mean is well above its harmonic mean in many cells.

    That is so for a wave with a few cells to its length. A jump or a wall where the diffusion
    vanishes concerns only a few cells, and `missed_by_cells` looks for thin layers.
    """
    centres, edges = cells.sampled()
    losses = np.zeros(len(centres["x"]))
    for edge in edges.transpose(2, 1, 0):
        points = {
            axis: (centres[axis] + np.outer(_PLACES_IN_A_CELL, step)).ravel()
            for axis, step in zip(AXES, edge, strict=False)
        }
        along_the_edge = np.zeros((len(_PLACES_IN_A_CELL), len(losses)))
        for term in form.of_order(2).terms:
            values = form.values(term, points, is_spared=True).reshape(along_the_edge.shape)
            along_the_edge += values * edge[AXES.index(term.outer)] * edge[AXES.index(term.inner)]
        with np.errstate(all="ignore"):
            loss = 1 - 1 / (along_the_edge.mean(axis=0) * (1 / along_the_edge).mean(axis=0))
        has_one_sign = (along_the_edge > 0).all(axis=0) | (along_the_edge < 0).all(axis=0)
        losses = np.maximum(losses, np.where(has_one_sign, loss, 0))
    notable = losses[losses > _NOTABLE_LOSS]
    if len(notable) < max(_LEAST_CELLS, _SHARE_OF_THE_CELLS * len(losses)):
        return None
    return Note(
        "unresolved-coefficient",
        f"The diffusion in `{form.key}` varies too fast for the cells or the modes. A flux sees "
        f"its harmonic mean over a cell, which is up to {notable.max():.0%} below its mean. The "
        "results can agree from one J to the next and still be wrong.",
        "Refine until it is smooth from cell to cell, or until its jumps lie on their edges.",
    )


def missed_by_cells(
    form: Form, box: SpatialDomain, size: Size, cells: Cells, is_sampled: bool
) -> float:
    """Return the relative error that features within the cells of a regular grid leave.

    A scheme that `is_sampled` takes the coefficients at the cells' centres.
    """
    spacing, errors = float(cells.edges.max()), [0.0]
    for term in form.terms:
        is_diffusion = term.order == 2 and term.outer == term.inner
        if not (is_sampled or is_diffusion):
            continue
        survey = Survey(partial(evaluate, term.coefficient), term.coefficient, box.region, 0)
        planes = cutting_planes([survey], box.region, spacing)
        if not has_thin_slice(planes, box.region, spacing):
            continue
        rules = box.panel_rules(merged_panels(box.axes, [survey]), size, Size(1), _GROWTH)
        points = {axis: column[:, 0] for axis, column in box.points(rules).items()}
        weights, values = node_weights(rules), form.values(term, points, is_spared=True)
        owners = _owners(points, cells)
        volumes, integrals = (
            np.bincount(owners, summands, len(cells.centres["x"]))
            for summands in (weights, weights * values)
        )
        if is_sampled and not _is_singular_on_a_wall(term.coefficient, box):
            sampled = volumes * form.values(term, cells.centres, is_spared=True)
            errors.append(abs(sampled - integrals).sum() / (weights @ abs(values) or 1))
        has_resistance = is_diffusion and ((values > 0).all() or (values < 0).all())
        if has_resistance and not _is_singular_on_a_wall(Call("Div", (1.0, term.coefficient)), box):
            seen = (volumes[volumes > 0] ** 2 / integrals[volumes > 0]).sum()
            errors.append(abs(1 - seen / (weights @ (1 / values))))
    return float(max(errors)) if max(errors) > NOTABLE_ERROR else 0.0


def _owners(points: Points, cells: Cells) -> Indices:
    """Return the cell whose centre is nearest to each point."""
    lines = [np.unique(cells.centres[axis]) for axis in points]
    places = [
        np.searchsorted((line[1:] + line[:-1]) / 2, points[axis])
        for axis, line in zip(points, lines, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(places, [len(line) for line in lines]))


def _is_singular_on_a_wall(tree: Tree, box: SpatialDomain) -> bool:
    """Tell whether a formula is infinite on a side, where the functions may make up for it."""
    inside = {axis: 0.382 * end for axis, end in box.region.ends.items()}
    sides = ({axis: end} for axis in box.axes for end in (0.0, box.region.ends[axis]))
    with np.errstate(all="ignore"):
        return not all(np.isfinite(evaluate(tree, inside | side)) for side in sides)
