"""How a space makes the matrix of a form. By default it is Galerkin's, and dense."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.formulas.trees import evaluate
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.differentiation import Differentiation
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.fine_coefficients import missed_by_cells
from spde_core.spaces.forms import Cells, Form, FormTerm, Transform, named_by_axis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import merged_panels
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_errors import random_signs
from spde_core.spaces.sizes import Size

_VALUES_AT_ONCE = 2**22
_GROWTH_OF_A_FINER_RULE = 1.3


class Assembler:
    """A matrix has −⟨form(ψ_k), ψ_j⟩ in its row j and its column k, so that M u′ = −S u."""

    is_sparse = False
    transform: Transform | None = None
    """The way to the unknowns and back, if they are not the state's rows."""

    def __init__(
        self,
        domain: Domain,
        size: Size,
        derivatives: Differentiation,
        quadrature: Callable[[Rules], Quadrature],
    ) -> None:
        self._domain, self._size = domain, size
        self._derivatives, self._quadrature = derivatives, quadrature

    def matrix(self, form: Form, source: "Assembler") -> Any:
        """Return the matrix of a form, which acts on the functions of the source's space."""
        nodes, rows = self._nodes(form), self._size.count
        form.require_elliptic(nodes.points)
        matrix, width = np.empty((rows, rows)), max(1, _VALUES_AT_ONCE // nodes.count)
        for first in range(0, rows, width):
            functions = np.eye(rows, min(width, rows - first), -first)
            matrix[:, first : first + width] = self._loads(form, nodes, functions)
        return matrix

    def matrix_of_derivative(self, derivative: Derivative) -> Any:
        """Return the matrix of a derivative whose odd axes are periodic."""
        values, rows = -self._derivatives.even_factors(derivative), np.arange(self._size.count)
        if not derivative.odd:
            return scipy.sparse.diags_array(values, format="csr")
        groups, places, odd_factors = self._derivatives.wave_groups(derivative.odd)
        members = np.full((groups.max() + 1, 2 ** len(derivative.odd)), -1)
        members[groups, places] = rows
        partners = members[groups, places ^ (members.shape[1] - 1)]
        entries = np.where(partners >= 0, values * odd_factors.prod(axis=0), 0)
        return scipy.sparse.csr_array((entries, (rows, np.maximum(partners, 0))), (len(rows),) * 2)

    def image(self, form: Form, source: "Assembler", values: Array) -> Array:
        """Apply a form to a state of the source's `interpolants`, and project the result.

        Only the liftings of elements need that.
        """
        raise NotImplementedError

    def error(self, form: Form) -> float:
        """Estimate the relative error of a form's matrix, from what the space misses of it."""
        # The weights are those of a solution, whose fine modes are small.
        weights = 1 / np.arange(1.0, self._size.count + 1)[:, None] ** (2 / self._domain.dimension)
        functions, errors = weights * random_signs(self._size.count, 4, 0), [0.0]
        rules = self._nodes(form), self._nodes(form, _GROWTH_OF_A_FINER_RULE)
        for order in {term.order for term in form.terms}:
            part = form.of_order(order)
            ours, finer = (weights * self._loads(part, nodes, functions) for nodes in rules)
            errors.append(float(np.linalg.norm(ours - finer) / (np.linalg.norm(finer) or 1)))
        if isinstance(self._domain, Box):
            errors.append(
                missed_by_cells(form, self._domain, self._size, self._half_waves(), False)
            )
        return max(errors)

    def cells(self) -> Cells | None:
        """Return one half wave of the finest mode along each axis, where walls can make layers."""
        return self._half_waves() if self._domain.has_walls else None

    def averaging_cells(self) -> Cells | None:
        """Return the stretches over which the space has only one value of a diffusivity."""
        return self._half_waves() if isinstance(self._domain, Box) else None

    def _half_waves(self) -> Cells:
        box = self._domain
        assert isinstance(box, Box)
        waves = np.maximum(box.waves_of(box.modes(self._size)).max(axis=1), 1)
        steps = [
            side.length / (side.half_waves * count)
            for side, count in zip(box.sides, waves, strict=True)
        ]
        lines = [
            np.arange(step / 2, side.length, step)
            for step, side in zip(steps, box.sides, strict=True)
        ]
        centres = named_by_axis([grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")])
        return Cells(centres, np.diag(steps)[None])

    def _nodes(self, form: Form, growth: float = 1.0) -> Quadrature:
        domain = self._domain.spatial
        panels = merged_panels(domain.axes, [self._survey(form.key, term) for term in form.terms])
        return self._quadrature(domain.panel_rules(panels, self._size, Size(1), growth)).plain()

    def _survey(self, key: str, term: FormTerm) -> Survey:
        """Survey a coefficient, and refuse one whose products with the modes are not integrable."""
        region, zeros = self._domain.spatial.region, 2 - term.order
        if term.order == 1 and (axis := term.outer + term.inner) in self._domain.walled_axes:
            # Of a mode and another's slope, one is 0 at each wall.
            region = replace(region, pinned=(*region.pinned, axis))
        function = partial(evaluate, term.coefficient)
        return Survey(function, term.coefficient, region, zeros).integrable(key)

    def _loads(self, form: Form, nodes: Quadrature, functions: Array) -> Array:
        """Return the form's matrix times some coefficients (row, function)."""
        loads = np.zeros(functions.shape)
        for term in form.terms:
            inner = nodes.differentiated(term.inner).synthesise(functions)
            tested = nodes.differentiated(term.outer).analyse(
                form.values(term, nodes.points) * inner
            )
            loads += tested if term.outer else -tested
            if term.outer and not term.inner:
                faces = self._derivatives.on_faces(nodes, term.outer, IDENTITY, "")
                if faces is not None:
                    on_walls = faces.nodes.solution.synthesise(functions)
                    loads -= faces.integrate(form.values(term, faces.nodes.points) * on_walls)
        return loads
