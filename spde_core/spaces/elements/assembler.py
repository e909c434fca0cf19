"""The sparse matrices of forms on a mesh, between the unknowns of two fields."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.spaces.assembler import Assembler
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.elements.assembly import FACET_DEGREE, Assembly, points_of
from spde_core.spaces.elements.coefficient_errors import error_of_form
from spde_core.spaces.forms import Cells, Form, FormTerm, named_by_axis
from spde_core.spaces.quadrature.region import Region


class ElementAssembler(Assembler):
    """`from_loads` takes the loads of all points to a state's rows."""

    is_sparse = True

    def __init__(
        self, assembly: Callable[[], Assembly], region: Region, from_loads: Callable[[Array], Array]
    ) -> None:
        self._assembly, self._region, self._from_loads = assembly, region, from_loads
        self._whole: dict[tuple[Form, ElementAssembler], Any] = {}

    def matrix(self, form: Form, source: Assembler) -> Any:
        assert isinstance(source, ElementAssembler)
        whole = self._for_all_points(form, source)
        return scipy.sparse.csr_array(self._assembly().spread.T @ whole @ source._assembly().spread)

    def image(self, form: Form, source: Assembler, values: Array) -> Array:
        assert isinstance(source, ElementAssembler)
        return self._from_loads(-(self._for_all_points(form, source) @ values))

    def _for_all_points(self, form: Form, source: "ElementAssembler") -> Any:
        if (form, source) not in self._whole:
            assembly = self._assembly()
            matrix = assembly.matrix_within(form)
            # Only the source's own condition can take a flux of the second order off a wall.
            unknown_fluxes = np.intersect1d(assembly.free_facets, source._assembly().fixed_facets)
            for term in form.terms:
                facets = unknown_fluxes if term.inner else assembly.free_facets
                # On periodic sides, the fluxes through opposite facets are one and the same.
                facets = np.setdiff1d(facets, assembly.periodic_facets)
                if term.outer and len(facets):
                    basis = assembly.mesh.facet_basis(facets, FACET_DEGREE)
                    matrix = matrix - _through_facets(form, term, basis)
            self._whole[form, source] = matrix
        return self._whole[form, source]

    def error(self, form: Form) -> float:
        return error_of_form(form, self._assembly(), self._region)

    def cells(self) -> Cells:
        mesh = self._assembly().mesh
        corners = mesh.simplices.points[mesh.simplices.cells.T]
        edges = np.stack([a - b for a, b in combinations(corners, 2)], axis=-1)
        return Cells(named_by_axis(corners.mean(axis=0).T), edges / mesh.degree)

    def averaging_cells(self) -> Cells:
        """Return the chords through the cells' centres that are parallel to their edges."""
        centres, edges = self.cells()
        return Cells(centres, edges * 2 / (len(centres) + 1))


def _through_facets(form: Form, term: FormTerm, basis: Any) -> Any:
    """Return ∮ n_outer·coefficient·∂_inner u·v over the facets of a scikit-fem basis."""
    import skfem

    weights = form.values(term, points_of(basis)) * basis.normals[AXES.index(term.outer)]

    def integrand(u: Any, v: Any, _: Any) -> Any:
        return weights * (u.grad[AXES.index(term.inner)] if term.inner else u) * v

    return scipy.sparse.csr_array(skfem.BilinearForm(integrand).assemble(basis))
