"""Real polynomials that interpolate a function at Leja's nodes, in Newton's form.

The nodes are picked one by one from a set of points in the complex plane, each where the latest
basis polynomial is largest. That is close to the best approximation on any set, and the nodes do
not depend on the function. A node that is not real comes with its conjugate, so the basis

    q_0 = 1,    q_{k+1}(w) = ((w − shift_k)·q_k(w) + coupling_k·q_{k−1}(w)) / scale_k

is real. Each q_k has the largest modulus 1 on the points.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from spde_core.arrays import Array, MaybeComplex

Operator = Callable[[Array], Array]
"""A linear map that returns a new array."""


class NewtonTerm(NamedTuple):
    """The coefficient of q_k, with the recurrence that leads on to q_{k+1}."""

    coefficient: float
    shift: float
    coupling: float
    scale: float
    error: float
    """The largest error on the points of the sum up to this term."""


def newton_terms(points: MaybeComplex, values: MaybeComplex) -> Iterator[NewtonTerm]:
    """Yield the terms for a function that is real on the real line, given in one half-plane.

    The first point is the first node. Every second point is never a node, so that the error is
    also measured between the nodes.
    """
    basis, remainder, index = np.ones_like(points), values.astype(points.dtype), 0
    while True:
        node, quotient = points[index], remainder[index] / basis[index]
        shifted = points - node.real
        following, scale = _normalised(shifted * basis)
        remainder -= quotient.real * basis
        yield NewtonTerm(quotient.real, node.real, 0.0, scale, abs(remainder).max())
        if node.imag:
            coefficient, coupling = quotient.imag * scale / node.imag, node.imag**2 / scale
            remainder -= coefficient * following
            following, scale = _normalised(shifted * following + coupling * basis)
            yield NewtonTerm(coefficient, node.real, coupling, scale, abs(remainder).max())
        basis = following
        index = 2 * int(abs(basis[::2]).argmax())


def _normalised(values: MaybeComplex) -> tuple[MaybeComplex, float]:
    scale = float(abs(values).max())
    return values * (1 / scale), scale


def basis_images(terms: Iterable[NewtonTerm], operator: Operator, values: Array) -> Iterator[Array]:
    """Yield q_k(operator)·values for k = 1, 2 and so on."""
    before = values
    for term in terms:
        following = operator(values) - term.shift * values + term.coupling * before
        before, values = values, following / term.scale
        yield values


def summed(operator: Operator, summands: Sequence[tuple[Sequence[NewtonTerm], Array]]) -> Array:
    """Return Σ polynomial(operator)·values for polynomials with the same nodes.

    Clenshaw's recurrence applies the operator once for each degree, however many they are.
    """
    longest = max((terms for terms, _ in summands), key=len)
    latest = earlier = np.zeros(summands[0][1].shape)
    for degree in reversed(range(len(longest))):
        # The two arrays are kept divided by their scales, which the recurrence has in common.
        scale = longest[degree - 1].scale if degree else 1.0
        if degree == len(longest) - 1:
            total = np.zeros(latest.shape)
        else:
            total = np.ascontiguousarray(operator(latest))
            _add(total, -longest[degree].shift, latest)
            _add(total, longest[degree + 1].coupling, earlier)
        for terms, values in summands:
            if degree < len(terms):
                _add(total, terms[degree].coefficient, values)
        total *= 1 / scale
        latest, earlier = total, latest
    return latest


def _add(total: Array, factor: float, values: Array) -> None:
    """Add factor·values to a contiguous array in place, in one pass over memory."""
    if factor:
        scipy.linalg.blas.daxpy(values.ravel(), total.ravel(), a=factor)
