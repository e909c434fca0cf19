"""What A does to a plane wave when its coefficients are frozen at a point.

That shows whether A is well-posed. It also shows whether a scheme is stable beside advection,
where the eigenvalues of the matrix do not.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.coefficients import sample_points
from spde_core.equation.linear.terms import Terms
from spde_core.errors import InputError
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.forms import FormTerm, named_by_axis, place_of
from spde_core.spaces.geometry import geometry_of
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.sizes import Size

_FAR_WAVES = (1e7, 1e9)
_STRETCHES = np.array([1, 0.61, 0.37])
_EVENLY_SPREAD_POINTS, _WAVE_NUMBERS = 24, 24


class Symbol:
    """The matrix over the components by which A multiplies exp(ik·x), at some typical points.

    They include the points at which each coefficient is least and greatest.
    """

    def __init__(self, terms: Terms, fields: Fields, domain: Domain) -> None:
        self._terms, self._fields, self._domain = terms, fields, domain
        self._dimension = domain.dimension if domain.boundary else 1
        self._points: Points = {}
        self._values: list[tuple[int, int, FormTerm, Array]] = []
        if not terms.forms:
            return
        points = sample_points(domain)
        count, extremes = len(points["x"]), []
        for form in terms.forms.values():
            form.require_elliptic(points)
            extremes += [form.values(term, points) for term in form.terms]
            if form.of_order(2).terms:
                extremes.append(form.least_diffusion(points))
        spread = np.linspace(0, count - 1, _EVENLY_SPREAD_POINTS).astype(int)
        chosen = np.unique([*spread, *np.argmin(extremes, axis=1), *np.argmax(extremes, axis=1)])
        self._points = {name: values[chosen] for name, values in points.items()}
        for (target, source), form in terms.forms.items():
            for term in form.terms:
                self._values.append((target, source, term, form.values(term, self._points)))

    def at(self, waves: Array, first_order_share: float = 1.0) -> MaybeComplex:
        """Return the symbol of A for one wave vector, as (point, target, source)."""
        components, count = self._fields.components, len(self._points.get("x", [0]))
        symbol = np.zeros((count, components, components), dtype=complex)
        for target, source, (orders, power, _), factor in self._terms.entries:
            modulus = np.prod(waves ** np.array(orders)) * (-(waves @ waves)) ** power
            share = first_order_share if sum(orders) % 2 else 1.0
            symbol[:, target, source] += share * factor * modulus * 1j ** (sum(orders) % 4)
        for target, source, term, values in self._values:
            along = np.prod([1j * waves[AXES.index(axis)] for axis in term.outer + term.inner])
            share = first_order_share if term.order == 1 else 1.0
            symbol[:, target, source] += share * along * values
        return symbol

    def _directions(self) -> Iterator[Array]:
        for signs in product((1, 0, -1), repeat=self._dimension):
            if any(signs):
                yield np.pad(signs, (0, 3 - self._dimension)).astype(float)

    def require_well_posed(self) -> None:
        """Refuse a growth rate that rises without bound with the wave number, in some direction."""
        unit = self._domain.laplacian(Size(2))[-1] ** 0.5 or 1
        for direction in self._directions():
            near, far = (self._growth_rates(direction * _STRETCHES * unit * k) for k in _FAR_WAVES)
            if (is_ill_posed := (far > 2 * near) & (near > 0)).any():
                place = f" near {place_of(is_ill_posed, self._points)}" if self._points else ""
                raise InputError(
                    self._terms.key,
                    f"it is ill-posed{place}, as the backward heat equation is: finer modes grow "
                    "ever faster. Check the sign of its highest derivative. It damps as "
                    "laplacian(u) and -laplacian(laplacian(u)) do.",
                    code="ill-posed",
                )

    def _growth_rates(self, waves: Array) -> Array:
        """Return how fast a plane wave can grow at each point, as far as rounding can tell."""
        symbol: Any = self.at(waves)
        fields = self._fields
        for target, source, term, values in self._values:
            if term.order == 1 and self._only_weights_the_norm(target, source, term):
                wave = waves[AXES.index(term.outer + term.inner)]
                symbol[:, target, source] -= 1j * wave * values
        if fields.is_complex:  # in u and its conjugate, where a complex number is on the diagonal
            change = np.kron(np.eye(len(fields.names)), [[1, 1j], [1, -1j]])
            symbol = np.asarray(change @ symbol @ change.conj().T / 2)
        if not np.isfinite(symbol).all():
            raise InputError(
                "linear",
                "its eigenvalues overflow. Lower its order, or its factors.",
                code="overflow",
            )
        values = np.linalg.eigvals(symbol)
        is_exact = (values[:, :, None] == symbol.diagonal(axis1=1, axis2=2)[:, None]).any(axis=2)
        is_clear = values.real > 1e-6 * abs(values).max(axis=1, keepdims=True)
        return np.asarray(np.where(is_exact | is_clear, values.real, 0).max(axis=1))

    def _only_weights_the_norm(self, target: int, source: int, term: FormTerm) -> bool:
        """Tell whether a·u_xx + b·u_x is self-adjoint under the weight exp(∫b/a), as in u_x/x.

        Frozen, such a b would pass for growth beside an imaginary a. Along a periodic axis the
        weight must be periodic too.
        """
        axis, domain = term.outer + term.inner, self._domain
        if (target, source) not in self._terms.diffusing_pairs():
            return False
        if axis not in domain.periodic_axes:
            return True
        forms = self._terms.as_forms(domain.coordinates).forms
        (nodes, weights), index = geometry_of(domain).rule(), AXES.index(axis)
        form, points = forms[target, source], named_by_axis(nodes)
        with np.errstate(all="ignore"):
            ratios = form.velocity(points)[:, index] / form.tensor(points)[:, index, index]
            return not abs(weights @ ratios) > 1e-3 * (weights @ abs(ratios))

    def spectrum(self, lowest: float, highest: float, is_central: bool) -> MaybeComplex:
        """Return eigenvalues of −A for waves on which −Δ lies between two values.

        With `is_central`, a first derivative loses the finest waves, as central differences do.
        """
        least = max(lowest, 1e-6 * highest, 1e-300)
        spread = np.geomspace(least, max(highest, least), _WAVE_NUMBERS)
        squares = np.union1d(spread, np.linspace(least, max(highest, least), 5))
        symbols = []
        for square, direction in product(squares, self._directions()):
            share = np.sqrt(max(0, 1 - square / squares[-1])) if is_central else 1.0
            symbols.append(self.at(direction * np.sqrt(square / abs(direction).sum()), share))
        values = -np.linalg.eigvals(np.concatenate(symbols)).ravel().astype(complex)
        rounding = 1e-12 * abs(values)
        values.real[abs(values.real) < rounding] = 0
        values.imag[abs(values.imag) < rounding] = 0
        return np.asarray(np.unique(values))
