"""Operators of up to second order with coefficients in the coordinates, and their matrices."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.formulas.trees import Tree, evaluate
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.quadrature.region import Points

_ROUNDING = 1e-13
_MOST_SAMPLED_CELLS = 2**14


class FormTerm(NamedTuple):
    """The term ∂_outer(coefficient·∂_inner u). An empty axis stands for no derivative.

    With both axes it leaves nothing on a free wall, where the conormal derivative is given. With
    `outer` alone it is the true derivative, whose flux passes through the wall.
    """

    outer: str
    inner: str
    coefficient: Tree

    @property
    def order(self) -> int:
        return len(self.outer + self.inner)


@dataclass(frozen=True)
class Form:
    """A sum of terms that take one real function to another, under the user's key for them."""

    key: str
    terms: tuple[FormTerm, ...]
    is_diffusion: bool = False
    """True if the equation is ill-posed wherever the tensor of the second order is negative."""

    def of_order(self, *orders: int) -> "Form":
        terms = tuple(term for term in self.terms if term.order in orders)
        return Form(self.key, terms, self.is_diffusion)

    def values(self, term: FormTerm, points: Points, is_spared: Any = False) -> Array:
        """Evaluate a term's coefficient, and refuse a value that is not finite.

        At the points that `is_spared` marks, such a value counts as 0.
        """
        with np.errstate(all="ignore"):
            values = np.asarray(evaluate(term.coefficient, points), dtype=float)
        values = np.broadcast_to(values, points["x"].shape)
        if (is_finite := np.isfinite(values)).all():
            return values
        if (is_wrong := ~(is_finite | is_spared)).any():
            raise self._refusal(values, is_wrong, points, "finite")
        return np.where(is_finite, values, 0.0)

    def tensor(self, points: Points) -> Array:
        """Return the coefficients of the second order, as (…, outer axis, inner axis)."""
        dimension = len(points.keys() & set(AXES))
        tensor = np.zeros((*points["x"].shape, dimension, dimension))
        for term in self.of_order(2).terms:
            tensor[..., AXES.index(term.outer), AXES.index(term.inner)] += self.values(term, points)
        return tensor

    def velocity(self, points: Points) -> Array:
        """Return the b with which the terms of the first order transport as −b·∇u, as (…, axis)."""
        velocity = np.zeros((*points["x"].shape, len(points.keys() & set(AXES))))
        for term in self.of_order(1).terms:
            velocity[..., AXES.index(term.outer or term.inner)] -= self.values(term, points)
        return velocity

    def isotropic(self, dimension: int) -> Tree | None:
        """Return the κ if the terms of the second order are div(κ∇u), and else None."""
        terms = self.of_order(2).terms
        is_diagonal = len(terms) == dimension and all(term.outer == term.inner for term in terms)
        if is_diagonal and len({term.coefficient for term in terms}) == 1:
            return terms[0].coefficient
        return None

    def least_diffusion(self, points: Points) -> Array:
        """Return the least eigenvalue of the symmetric tensor, with 0 for what is only rounding."""
        dimension = len(points.keys() & set(AXES))
        if self.isotropic(dimension) is not None:
            return self.values(self.of_order(2).terms[0], points)
        eigenvalues = np.linalg.eigvalsh(self.tensor(points))
        least = eigenvalues[..., 0]
        return np.where(abs(least) < _ROUNDING * eigenvalues[..., -1], 0.0, least)

    def require_elliptic(self, points: Points, strictly: bool = False) -> None:
        """Refuse a diffusion that is negative at one of the points, or `strictly` also 0."""
        if not (self.is_diffusion and self.of_order(2).terms):
            return
        least = self.least_diffusion(points)
        is_wrong = least <= 0 if strictly or self.key == "diffusivity" else least < 0
        if not is_wrong.any():
            return
        if self.key == "diffusivity":
            raise self._refusal(least, is_wrong, points, "positive")
        raise InputError(
            self.key,
            f"its diffusion is {least[is_wrong][0]:.4g} at {place_of(is_wrong, points)}, in the "
            "direction in which it is least. Below 0 that is ill-posed, as the backward heat "
            "equation is. Make it positive there, in every direction.",
            code="ill-posed",
        )

    def _refusal(self, values: Array, is_wrong: Any, points: Points, wanted: str) -> InputError:
        subject = "it" if self.key == "diffusivity" else "a coefficient"
        return InputError(
            self.key,
            f"{subject} is {values[is_wrong][0]:.4g} at {place_of(is_wrong, points)}. Make it "
            f"{wanted} there.",
            code="out-of-range",
        )


def place_of(is_chosen: Any, points: Points) -> str:
    """Name the first of some chosen points."""
    axes = [axis for axis in AXES if axis in points]
    return ", ".join(f"{axis} = {points[axis][is_chosen][0]:.4g}" for axis in axes)


def diffusion_terms(kappa: Tree, axes: Iterable[str]) -> tuple[FormTerm, ...]:
    """Return the terms of div(κ∇u)."""
    return tuple(FormTerm(axis, axis, kappa) for axis in axes)


def named_by_axis(coordinates: Array | Sequence[Array]) -> Points:
    """Name the rows of an array (axis, …) by their axes."""
    return dict(zip(AXES, coordinates, strict=False))


class Cells(NamedTuple):
    """What a space resolves near some points."""

    centres: Points
    edges: Array
    """The steps to the neighbouring nodes, as (point, axis, edge)."""

    def sampled(self) -> "Cells":
        """Return the cells, or a fixed random choice of them if they are very many."""
        count = len(self.centres["x"])
        if count <= _MOST_SAMPLED_CELLS:
            return self
        chosen = np.random.default_rng(0).choice(count, _MOST_SAMPLED_CELLS, replace=False)
        edges = np.broadcast_to(self.edges, (count, *self.edges.shape[1:]))
        return Cells({axis: x[chosen] for axis, x in self.centres.items()}, edges[chosen])


class Transform(NamedTuple):
    """The maps between the rows of a state and the unknowns of its matrices."""

    unknowns: int
    to_unknowns: Callable[[Array], Array]
    to_rows: Callable[[Array], Array]
