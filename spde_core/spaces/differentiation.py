"""How a space takes derivatives, and where it takes the terms that integration by parts leaves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.spaces.derivatives import Derivative, even_factors
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules


class Faces(NamedTuple):
    """The means to integrate a formula over faces of the boundary."""

    nodes: Quadrature
    """The nodes at which the formula is taken. The fields meet their conditions there."""
    integrate: Callable[[Array], Array]
    """The map from the values (node, path) to the integrals against the test functions."""


class Differentiation:
    """The derivatives of a space whose rows are eigenvectors of its −Δ.

    The even part of a derivative acts on the coefficients, and is found here. The odd part acts on
    the way to the nodes, and is `Quadrature.differentiated`.
    """

    def __init__(
        self,
        space_name: str,
        domain: Domain,
        laplacian: Callable[[], Array],
        quadrature: Callable[[Rules], Quadrature],
    ) -> None:
        self._space_name, self._domain = space_name, domain
        self._laplacian, self._quadrature = laplacian, quadrature
        self._factors: dict[Derivative, Array] = {}

    def require(self, key: str, derivative: Derivative, faces: str = "") -> None:
        """Refuse a derivative that a formula, or a test function on those faces, cannot have."""
        return

    def even_factors(self, derivative: Derivative) -> Array:
        """Return the factor by which a derivative's even part multiplies each row."""
        if derivative not in self._factors:
            self._factors[derivative] = even_factors(derivative, self._laplacian(), self._by_axis)
        return self._factors[derivative]

    def even_part(self, derivative: Derivative, coefficients: Array) -> Array:
        """Apply the even part of a derivative to coefficients (row, path)."""
        return self.even_factors(derivative)[:, None] * coefficients

    def _by_axis(self) -> Array:
        """Return the eigenvalues of −∂² along each axis, as (axis, row)."""
        if self._domain.dimension == 1:
            return self._laplacian()[None]
        raise InputError(
            "spatial",
            f"{self._space_name} has no u_xx. Write laplacian(u).",
            code="derivative-not-in-space",
        )

    def wave_groups(self, axes: str) -> tuple[Indices, Indices, Array]:
        """Group the rows that odd derivatives turn into each other, as `Box.wave_groups` does."""
        cause = f"with `spatial: {self._space_name}` it takes no odd derivative."
        raise InputError(
            "linear", f"{cause} Put that term in `drift`.", code="derivative-not-in-space"
        )

    def on_faces(self, nodes: Quadrature, axes: str, test: Derivative, midway: str) -> Faces | None:
        """Return the faces at the ends of these axes, or None if the term is 0 there.

        The term has the odd part of `test` on its test functions, and belongs to a flux that is
        taken midway along the axes `midway`.
        """
        return faces_of_a_box(nodes, axes, test, self._quadrature)

    def midway_axes(self, axes: str) -> str:
        """Return those of the axes along which a flux is taken elsewhere than at the nodes."""
        return ""

    def midway_nodes(self, nodes: Quadrature, axes: str) -> Quadrature:
        """Return the nodes for a flux that has derivatives along these axes."""
        return nodes

    def nodes_of_integrals(self, nodes: Quadrature) -> Quadrature:
        """Return the nodes for integral(F), given those for integrals against test functions."""
        return nodes


def faces_of_a_box(
    nodes: Quadrature, axes: str, test: Derivative, quadrature: Callable[[Rules], Quadrature]
) -> Faces | None:
    """Replace the rules along some axes by their two ends, and keep those along the others."""
    rules_of_formula, rules_of_tests = list(nodes.rules), list(nodes.rules)
    for axis in axes:
        ends = nodes.domain.ends(axis, test.axes.count(axis))
        if ends is None:
            return None
        index = nodes.domain.axes.index(axis)
        rules_of_formula[index], rules_of_tests[index] = ends
    tests = quadrature(tuple(rules_of_tests)).plain().differentiated(test.odd)
    return Faces(
        quadrature(tuple(rules_of_formula)).plain(),
        lambda values: tests.analyse(np.ascontiguousarray(values)),
    )
