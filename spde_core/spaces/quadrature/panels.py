"""An interval cut into panels, on each of which a function is a polynomial to a tolerance."""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array

_NARROWEST = 1e-13
_BESIDE_A_PROBE = 1e-10
_ROUGH_FROM = 1e-5


class Effort(NamedTuple):
    """How well the panels of one axis should fit, and what they may cost."""

    tolerance: float
    """The error that a panel may have, relative to the integral of the function's modulus."""
    nodes: int
    """The most nodes that the panels may need."""
    rough_nodes: int
    """The nodes to spend on a function that `nodes` would not resolve, or 0 to spend all."""
    order: int = 64
    """The number of Chebyshev points at which a panel is fitted."""


@dataclass(frozen=True)
class Panels:
    edges: Array
    degrees: Array
    error: float = 0.0
    """The estimated error, relative to the integral of the function's modulus."""

    @classmethod
    def merged(cls, several: Sequence["Panels"]) -> "Panels":
        """Return panels that serve all these functions."""
        edges = np.unique(np.concatenate([panels.edges for panels in several]))
        middles = (edges[1:] + edges[:-1]) / 2
        degrees = [
            panels.degrees[panels.edges.searchsorted(middles).clip(1) - 1] for panels in several
        ]
        return cls(edges, np.max(degrees, axis=0), max(panels.error for panels in several))


class _Fit(NamedTuple):
    """A Chebyshev fit on one panel."""

    priority: float
    """The negative of its error, so that a heap gives the worst panel first."""
    start: float
    end: float
    mass: float
    """The integral of the function's modulus."""
    tails: Array
    """The error of the fit at each degree, as a part of the integral."""

    @property
    def error(self) -> float:
        return -self.priority

    def degree(self, allowed: float) -> int:
        return int((self.tails > allowed).sum())


def fit_panels(
    function: Callable[[Array], Array],
    weight: Callable[[Array], Array],
    edges: Array,
    probes: Array,
    effort: Effort,
    is_curved: bool = False,
) -> Panels:
    """Split the worst panel until all are good. `function` takes (point,) to (point, line).

    No panels fit a curved jump: they would follow the few lines that we look along.
    """
    length = edges[-1]
    beside = np.sort(
        np.append(probes - _BESIDE_A_PROBE * length, probes + _BESIDE_A_PROBE * length)
    )

    def fitted(start: float, end: float) -> _Fit:
        inside = beside[beside.searchsorted(start, "right") : beside.searchsorted(end)]
        return _fit(function, weight, start, end, inside, effort.order)

    first = [fitted(start, end) for start, end in pairwise(edges.tolist())]
    waiting, finished = sorted(first, key=lambda fit: fit[:2]), []
    mass = sum(fit.mass for fit in first)

    def cost(fit: _Fit) -> float:
        return fit.degree(effort.tolerance * mass) / 2 + 3

    if is_curved and effort.rough_nodes:
        return _evenly(first, mass, effort)
    spent = sum(map(cost, first))
    while waiting and waiting[0].error > effort.tolerance * mass and spent < effort.nodes:
        worst = heapq.heappop(waiting)
        if worst.end - worst.start < _NARROWEST * length:
            # At a singularity the residual overstates the error, which is at most about the mass.
            finished.append(worst._replace(priority=max(worst.priority, -2 * worst.mass)))
            continue
        cut = _cut(worst.start, worst.end, probes)
        halves = fitted(worst.start, cut), fitted(cut, worst.end)
        mass += sum(half.mass for half in halves) - worst.mass
        spent += sum(map(cost, halves)) - cost(worst)
        for half in halves:
            heapq.heappush(waiting, half)

    fits = sorted(waiting + finished, key=lambda fit: fit.start)
    mass = sum(fit.mass for fit in fits) or 1.0
    error = sum(fit.error for fit in fits) / mass
    rough_widths = [
        fit.end - fit.start for fit in waiting if fit.error > _ROUGH_FROM * mass / len(fits)
    ]
    # Trouble in a few narrow panels, as at a singularity, is best served by those panels.
    if effort.rough_nodes and spent >= effort.nodes and sum(rough_widths) > 0.02 * length:
        return _evenly(first, mass, effort)
    degrees = np.array([fit.degree(effort.tolerance * mass) for fit in fits], dtype=float)
    return Panels(np.array([0.0, *(fit.end for fit in fits)]), degrees, error)


def _evenly(fits: list[_Fit], mass: float, effort: Effort) -> Panels:
    """Return the panels as they are, with nodes spread evenly over those that are rough."""
    allowed = effort.tolerance * mass
    is_rough = np.array([fit.error > allowed for fit in fits])
    edges = np.array([0.0, *(fit.end for fit in fits)])
    shares = np.diff(edges) / (np.diff(edges)[is_rough].sum() or 1)
    degrees = np.where(
        is_rough, 2 * effort.rough_nodes * shares, [fit.degree(allowed) for fit in fits]
    )
    return Panels(edges, degrees, sum(fit.error for fit in fits) / (mass or 1))


def _cut(start: float, end: float, probes: Array) -> float:
    """Choose the probe nearest to the middle, since Gauss nodes crowd at a panel's ends."""
    margin, middle = 1e-3 * (end - start), (start + end) / 2
    inside = probes[probes.searchsorted(start + margin) : probes.searchsorted(end - margin)]
    return float(inside[abs(inside - middle).argmin()]) if len(inside) else middle


@cache
def _chebyshev(order: int) -> tuple[Array, Array]:
    """Return the nodes in (0, 1), and the matrix from values there to coefficients."""
    angles = (np.arange(order) + 0.5) * np.pi / order
    matrix = 2 / order * np.cos(np.outer(np.arange(order), angles))
    matrix[0] /= 2
    return (1 + np.cos(angles)) / 2, matrix


def _fit(
    function: Callable[[Array], Array],
    weight: Callable[[Array], Array],
    start: float,
    end: float,
    probes: Array,
    order: int,
) -> _Fit:
    nodes, to_coefficients = _chebyshev(order)
    width = end - start
    # The fit is tested close to the ends too, to see a jump that falls outside all of the nodes.
    near_ends = min(max(1e-9, 64 * np.spacing(end) / width), nodes[-1])
    tests = np.concatenate([[near_ends, 1 - near_ends], ((probes - start) / width).clip(0, 1)])
    x = start + width * np.append(nodes, tests)
    values = np.nan_to_num(function(x), nan=0, posinf=0, neginf=0).clip(-1e200, 1e200)
    weights = weight(x)
    coefficients = to_coefficients @ values[:order]
    predicted = np.cos(np.outer(np.arccos(2 * tests - 1), np.arange(order))) @ coefficients
    residuals = abs(predicted - values[order:]).mean(axis=1)
    moduli = abs(coefficients).mean(axis=1) * weights.max()
    error = max((residuals * weights[order:]).max(), moduli[-order // 8 :].max())
    tails = width * np.maximum(np.maximum.accumulate(moduli[::-1])[::-1], error)
    shares = np.sqrt(nodes * (1 - nodes)) * np.pi / order
    mass = width * (shares * weights[:order]) @ abs(values[:order]).mean(axis=1)
    return _Fit(-width * error, start, end, float(mass), tails)
