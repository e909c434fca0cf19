"""One-dimensional quadrature rules, ordered so that their symmetries can be used."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from spde_core.arrays import Array, Indices, even_points
from spde_core.conventions import NODES_PER_HALF_WAVE, round_up
from spde_core.errors import InputError
from spde_core.spaces.quadrature.legendre import left_half
from spde_core.spaces.quadrature.panels import Panels

_LARGEST_PIECE = 116


@dataclass(frozen=True)
class Rule:
    """Nodes and weights. In the shape (mirrors, rest), the first index runs through reflections."""

    nodes: Array
    weights: Array
    mirrors: int = 1


class Midpoints(Rule):
    """The midpoint rule in increasing order, on which the FFT applies."""

    @classmethod
    def of(cls, count: int, length: float) -> "Midpoints":
        return cls((np.arange(count) + 0.5) * (length / count), np.full(count, length / count))


class JoinedRule(Rule):
    """The nodes of several rules together, with the weights of one and 0 at the other nodes."""

    @classmethod
    def of(cls, rules: Sequence[Rule]) -> Rule:
        """Join some rules, and give them the weights of the first."""
        nodes = np.sort(np.concatenate([rule.nodes for rule in rules]))
        nodes = nodes[np.diff(nodes, prepend=-np.inf) > 1e-12 * nodes[-1]]
        if all(len(rule.nodes) == len(nodes) for rule in rules):
            return rules[0]
        return cls(nodes, np.zeros(len(nodes))).weighted_as(rules[0])

    def weighted_as(self, rule: Rule) -> "JoinedRule":
        """Return the same nodes, with the weights of one of the rules that were joined."""
        weights = np.zeros(len(self.nodes))
        weights[np.searchsorted(self.nodes, rule.nodes - 1e-12 * self.nodes[-1])] = rule.weights
        return JoinedRule(self.nodes, weights)


@dataclass(frozen=True)
class Cloud(Rule):
    """Nodes (node, axis) anywhere. It is the only rule of its quadrature."""

    grid: tuple[int, ...] = ()
    """If the nodes are several product grids one after another, the shape of each."""


Rules = tuple[Rule, ...]
"""A quadrature: the product of one rule for each axis, or a single `Cloud`."""


@lru_cache(maxsize=512)
def gauss(count: int, length: float) -> Rule:
    """Return the Gauss–Legendre rule on (0, length): the left half, then its mirror image."""
    left, weights = (length * on_unit_interval for on_unit_interval in left_half(count))
    if count % 2:
        weights[-1] /= 2  # the centre is its own image, and so appears twice
    return Rule(np.concatenate([left, length - left]), np.tile(weights, 2), mirrors=2)


def on_panels(panels: Panels, half_waves: float, spare: float, growth: float) -> Rule:
    """Return Gauss's rule on each panel, for the panels' function times waves.

    `half_waves` and the `spare` nodes count on the whole axis, and `growth` multiplies the nodes.
    """
    length, nodes, weights = float(panels.edges[-1]), [], []
    for start, width, degree in zip(
        panels.edges, np.diff(panels.edges), panels.degrees, strict=False
    ):
        share = width / length
        waves = half_waves * share
        wanted = NODES_PER_HALF_WAVE * waves + max(spare * share, degree / 2 + 3 * waves ** (1 / 3))
        wanted = growth * (wanted + 2)
        # A long panel is cut into equal pieces, since rules of a moderate order are quick to make.
        pieces = math.ceil(wanted / _LARGEST_PIECE)
        count = round_up(wanted if pieces == 1 else wanted / pieces + 12, 2)
        if len(panels.degrees) == pieces == 1:
            return gauss(count, length)
        unit, piece = gauss(count, 1.0), width / pieces
        nodes.append((start + piece * (np.arange(pieces)[:, None] + unit.nodes)).ravel())
        weights.append(np.tile(piece * unit.weights, pieces))
    return Rule(np.concatenate(nodes), np.concatenate(weights))


def mirrored_midpoints(count: int, length: float) -> Rule:
    """Return the midpoint rule with an even count: the left half, then its mirror image."""
    left = (np.arange(count // 2) + 0.5) * length / count
    return Rule(np.concatenate([left, length - left]), np.full(count, length / count), mirrors=2)


def evenly_spaced(count: int, length: float) -> Rule:
    """Return the trapezoidal rule, in increasing order."""
    weights = np.full(count, length / (count - 1))
    weights[[0, -1]] /= 2
    return Rule(even_points(length, count - 1), weights)


def enough_nodes(requested: int, least: int) -> int:
    """Return the user's `quadrature`, or refuse it if it is too low."""
    if requested < least:
        raise InputError(
            "quadrature",
            f"{requested} nodes per direction cannot resolve these modes. "
            f"Give at least {least}, or leave the key out.",
            code="too-few-nodes",
        )
    return requested


def node_weights(rules: Rules) -> Array:
    """Return the weights of a product of rules, in the order of its flattened nodes."""
    by_axis = (rule.weights for rule in rules)
    return reduce(lambda left, right: np.outer(left, right).ravel(), by_axis)


def mirror_images(rules: Rules) -> Indices:
    """Return the images of the nodes of one fundamental region, as (reflection, node)."""
    shape = [size for rule in rules for size in (rule.mirrors, len(rule.nodes) // rule.mirrors)]
    numbered = np.arange(math.prod(shape)).reshape(shape)
    mirrors_first = np.moveaxis(numbered, range(0, len(shape), 2), range(len(rules)))
    return np.ascontiguousarray(mirrors_first.reshape(math.prod(shape[::2]), -1))


def apply_along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Multiply each direction of (flat grid, path) values by its own matrix, one at a time."""
    before = 1
    for matrix in matrices:
        values = matrix @ values.reshape(before, matrix.shape[1], -1)
        before *= len(matrix)
    return values.reshape(before, -1)
