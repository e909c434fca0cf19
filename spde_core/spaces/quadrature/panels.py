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
    tolerance: float
    """Of a panel's error, against the integral of the function's size."""
    nodes: int
    """What the panels of one axis may cost."""
    rough_nodes: int
    """What to spend on a function that those nodes would not resolve; 0 for all of them."""
    order: int = 64


@dataclass(frozen=True)
class Panels:
    edges: Array
    degrees: Array
    error: float = 0.0
    """An estimate, relative to the integral of the function's size."""

    @classmethod
    def merged(cls, several: Sequence["Panels"]) -> "Panels":
        """Panels that serve all the functions."""
        edges = np.unique(np.concatenate([panels.edges for panels in several]))
        middles = (edges[1:] + edges[:-1]) / 2
        degrees = [own.degrees[own.edges.searchsorted(middles).clip(1) - 1] for own in several]
        return cls(edges, np.max(degrees, axis=0), max(panels.error for panels in several))


class _Fit(NamedTuple):
    priority: float
    start: float
    end: float
    mass: float
    tails: Array
    """The error of the fit at each degree, as a part of the integral."""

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
    """Splits the worst panel until all are good. `function` takes (point,) to (point, line).

    No panels fit a curved jump: they would follow the few lines that we look along.
    """
    length = edges[-1]
    beside = np.sort(
        np.append(probes - _BESIDE_A_PROBE * length, probes + _BESIDE_A_PROBE * length)
    )

    def fit(start: float, end: float) -> _Fit:
        inside = beside[beside.searchsorted(start, "right") : beside.searchsorted(end)]
        return _fit(function, weight, start, end, inside, effort.order)

    first = [fit(start, end) for start, end in pairwise(edges.tolist())]
    waiting, finished = sorted(first, key=lambda item: item[:2]), []
    mass = sum(item.mass for item in first)

    def cost(item: _Fit) -> float:
        return item.degree(effort.tolerance * mass) / 2 + 3

    if is_curved and effort.rough_nodes:
        return _evenly(first, mass, effort)
    spent = sum(map(cost, first))
    while waiting and -waiting[0].priority > effort.tolerance * mass and spent < effort.nodes:
        worst = heapq.heappop(waiting)
        if worst.end - worst.start < _NARROWEST * length:
            # At a singularity the misfit overstates the error, which is at most about the mass.
            finished.append(worst._replace(priority=max(worst.priority, -2 * worst.mass)))
            continue
        cut = _cut(worst.start, worst.end, probes)
        halves = fit(worst.start, cut), fit(cut, worst.end)
        mass += sum(half.mass for half in halves) - worst.mass
        spent += sum(map(cost, halves)) - cost(worst)
        for half in halves:
            heapq.heappush(waiting, half)

    fits = sorted(waiting + finished, key=lambda item: item.start)
    mass = sum(item.mass for item in fits) or 1.0
    error = -sum(item.priority for item in fits) / mass
    rough = [
        item.end - item.start for item in waiting if -item.priority > _ROUGH_FROM * mass / len(fits)
    ]
    # Trouble in a few narrow panels, as at a singularity, is best served by those panels.
    if effort.rough_nodes and spent >= effort.nodes and sum(rough) > 0.02 * length:
        return _evenly(first, mass, effort)
    degrees = np.array([item.degree(effort.tolerance * mass) for item in fits], dtype=float)
    return Panels(np.array([0.0, *(item.end for item in fits)]), degrees, error)


def _evenly(fits: list[_Fit], mass: float, effort: Effort) -> Panels:
    """The panels as they are, with nodes spread evenly over those that are rough."""
    allowed = effort.tolerance * mass
    rough = np.array([-item.priority > allowed for item in fits])
    edges = np.array([0.0, *(item.end for item in fits)])
    shares = np.diff(edges) / (np.diff(edges)[rough].sum() or 1)
    degrees = np.where(
        rough, 2 * effort.rough_nodes * shares, [item.degree(allowed) for item in fits]
    )
    return Panels(edges, degrees, -sum(item.priority for item in fits) / (mass or 1))


def _cut(start: float, end: float, probes: Array) -> float:
    """At the probe nearest to the middle, since Gauss nodes crowd at a panel's ends."""
    margin, middle = 1e-3 * (end - start), (start + end) / 2
    inside = probes[probes.searchsorted(start + margin) : probes.searchsorted(end - margin)]
    return float(inside[abs(inside - middle).argmin()]) if len(inside) else middle


@cache
def _chebyshev(order: int) -> tuple[Array, Array]:
    """Nodes in (0, 1), and the matrix from values there to coefficients."""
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
    # Close to the ends too, to see a jump that falls outside all of the nodes.
    near_ends = min(max(1e-9, 64 * np.spacing(end) / width), nodes[-1])
    tests = np.concatenate([[near_ends, 1 - near_ends], ((probes - start) / width).clip(0, 1)])
    x = start + width * np.append(nodes, tests)
    values = np.nan_to_num(function(x), nan=0, posinf=0, neginf=0).clip(-1e200, 1e200)
    weights = weight(x)
    coefficients = to_coefficients @ values[:order]
    predicted = np.cos(np.outer(np.arccos(2 * tests - 1), np.arange(order))) @ coefficients
    misfits = abs(predicted - values[order:]).mean(axis=1)
    sizes = abs(coefficients).mean(axis=1) * weights.max()
    error = max((misfits * weights[order:]).max(), sizes[-order // 8 :].max())
    tails = width * np.maximum(np.maximum.accumulate(sizes[::-1])[::-1], error)
    shares = np.sqrt(nodes * (1 - nodes)) * np.pi / order
    mass = width * (shares * weights[:order]) @ abs(values[:order]).mean(axis=1)
    return _Fit(-width * error, start, end, float(mass), tails)
