"""The operators of an equation, applied to formulas by the rules of calculus."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import Integral, Quantity, motion_values
from spde_core.equation.verification.samples import ANGLES, Misfit, Samples
from spde_core.errors import InputError
from spde_core.formulas.collecting import collected, summed, terms_by_coefficient
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import Call, Tree, names_in, substituted, times, total
from spde_core.spaces.conditions import Condition, FieldConditions
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.sphere import Sphere
from spde_core.spaces.forms import FormTerm, diffusion_terms

_NEGLIGIBLE_TAIL = 1e-8
"""On the boundary, this share of a formula's size within the domain counts as 0."""


def cannot_verify(cause: str, remedy: str) -> InputError:
    return InputError(
        "solution", f"we cannot verify it, since {cause}. {remedy}", code="cannot-verify"
    )


class Calculus:
    """Derivatives of formulas on a domain. They hold if nothing in `differentiated` jumps."""

    def __init__(
        self,
        domain: Domain,
        conditions: FieldConditions,
        samples: Samples,
        solution: Sequence[Tree],
    ) -> None:
        self._domain, self._conditions, self._samples = domain, conditions, samples
        self.solution = [substituted(tree, motion_values(tree)) for tree in solution]
        """The formula of each real component."""
        self.differentiated: list[tuple[Tree, str]] = []
        """Each formula that was differentiated, with the variable."""
        self._derivatives: dict[tuple[Tree, str], Tree] = {}
        walls = {
            of_field: list(samples.geometry.walls(of_field, samples.generator))
            for of_field in (conditions.distinct if domain.has_walls else [])
        }
        self.walls = [walls.get(of_field, []) for of_field in conditions.by_component]
        """The parts of the boundary, with the conditions of each component."""

    def derivative(self, tree: Tree, variable: str) -> Tree:
        if (tree, variable) not in self._derivatives:
            self.differentiated.append((tree, variable))
            self._derivatives[tree, variable] = self.collected(derivative(tree, variable))
        return self._derivatives[tree, variable]

    def collected(self, tree: Tree) -> Tree:
        return collected(tree, self._domain.coordinates)

    def of_form(self, terms: Iterable[FormTerm], tree: Tree) -> Tree:
        """Apply the terms of a form. Only the whole flux along an axis need be continuous."""
        fluxes: dict[str, list[Tree]] = {}
        for outer, inner, coefficient in terms:
            slope = self.derivative(tree, inner) if inner else tree
            fluxes.setdefault(outer, []).append(times(coefficient, slope))
        images = (
            self.derivative(total(*parts), axis) if axis else total(*parts)
            for axis, parts in fluxes.items()
        )
        return self.collected(total(*images))

    def laplacian(self, tree: Tree) -> Tree:
        if not isinstance(self._domain, Sphere):
            return self.of_form(diffusion_terms(1.0, self._samples.axes), tree)
        if not names_in(tree).isdisjoint(ANGLES):
            return self._laplacian_in_angles(tree, self._domain.radius)
        # With E = x·∇, the radial part of the Laplacian in space is (E² + E)/r².
        once = self._radial(tree)
        radial = times(-(self._domain.radius**-2), total(self._radial(once), once))
        return self.collected(
            total(self.of_form(diffusion_terms(1.0, self._samples.axes), tree), radial)
        )

    def _laplacian_in_angles(self, tree: Tree, radius: float) -> Tree:
        # Only in Cartesian coordinates are the poles and the meridian φ = 0 like other points.
        cartesian = substituted(tree, ANGLES)
        self.differentiated += [(self.derivative(cartesian, axis), axis) for axis in "xyz"]
        sine = Call("sin", ("theta",))
        on_unit_sphere = {
            "x": times(sine, Call("cos", ("phi",))),
            "y": times(sine, Call("sin", ("phi",))),
            "z": Call("cos", ("theta",)),
        }
        tree = substituted(tree, {axis: times(radius, x) for axis, x in on_unit_sphere.items()})
        down = derivative(times(sine, derivative(tree, "theta")), "theta")
        around = Call("Div", (derivative(derivative(tree, "phi"), "phi"), sine))
        return self.collected(Call("Div", (total(down, around), times(radius**2, sine))))

    def _radial(self, tree: Tree) -> Tree:
        return total(*(times(axis, self.derivative(tree, axis)) for axis in "xyz"))

    def applied(self, operator: Derivative, tree: Tree, component: int) -> Tree:
        """Apply a derivative to a formula. An inverse Laplacian meets a component's conditions."""
        if operator.drops_mean:
            return total(tree, times(-1 / self._samples.volume, Integral.of(tree)))
        if operator.power < 0:
            name = "inverse_laplacian"
            tree = self.by_modes(tree, component, lambda mu: (-mu) ** operator.power, name)
        for _ in range(operator.power):
            tree = self.laplacian(tree)
        for axis in operator.axes:
            tree = self.derivative(tree, axis)
        return tree

    def at_solution(self, tree: Tree) -> Tree:
        """Put the solution for the state in a formula of f or g."""
        values: dict[str, Tree] = {}
        for name in names_in(tree):
            if isinstance(name, Quantity):
                values[name] = self.applied(name.derivative, self.solution[name.home], name.home)
            elif isinstance(name, Integral):
                values[name] = Integral.of(self.at_solution(name.tree))
            elif isinstance(name, Potential):
                source = total(*(self.of_term(term) for term in name.source if not term.faces))
                values[name] = self.applied(name.derivative, source, name.home)
        return substituted(tree, values)

    def of_term(self, term: Term) -> Tree:
        return self.applied(term.outer, self.at_solution(term.tree), term.component)

    # --- Functions of the Laplacian

    def by_modes(
        self, tree: Tree, component: int, factor: Callable[[float], float], name: str
    ) -> Tree:
        """Multiply each eigenfunction of a sum by a factor of its eigenvalue. Drop constants."""
        images = []
        for coefficient, terms in terms_by_coefficient(tree, self._domain.coordinates).items():
            whole = summed(terms)
            for part in terms if self._eigenvalue(whole, component) is None else [whole]:
                if (mu := self._eigenvalue(part, component)) is None:
                    raise cannot_verify(
                        f"{name} acts here on a formula that is no plain sum of eigenfunctions of "
                        "the Laplacian under the boundary's condition",
                        "Choose a solution that makes it one.",
                    )
                if mu:
                    images.append(times(coefficient, times(float(factor(mu)), part)))
        return summed(images)

    def _eigenvalue(self, tree: Tree, component: int) -> float | None:
        """Return the μ with −ΔF = μF, if there is one and F meets the conditions with no data."""
        samples, laplacian = self._samples, self.laplacian(tree)
        for wall in self.walls[component]:
            homogeneous = Condition(
                wall.condition.part, wall.condition.is_fixed, (), wall.condition.robin
            )
            if self.misfit_on_wall(tree, component, homogeneous, wall.points, wall.normals):
                return None
        if not samples.misfit([laplacian]):
            return 0.0
        values, images = (samples.values(part, samples.inner) for part in (tree, laplacian))
        with np.errstate(all="ignore"):
            mu = -float(values @ images / (values @ values))
        return None if not mu > 0 or samples.misfit([laplacian, times(mu, tree)]) else mu

    # --- The boundary

    def misfit_on_wall(
        self, tree: Tree, component: int, condition: Condition, places: Array, normals: Array
    ) -> Misfit | None:
        """Return the misfit of one component's condition at some places of the boundary."""
        samples, terms = self._samples, [tree]
        by_name = {
            f"the normal {axis}": row for axis, row in zip(samples.axes, normals, strict=True)
        }
        if not condition.is_fixed:
            conditions = self._conditions.by_component[component]
            kappa = conditions.flux_factor(component)
            diffusion = diffusion_terms(kappa, samples.axes)
            if conditions.diffusivity:
                scale = kappa / conditions.mean_diffusivity
                diffusion = tuple(
                    term._replace(coefficient=times(scale, term.coefficient))
                    for term in conditions.diffusivity.terms
                )
            terms = [
                times(coefficient, times(f"the normal {outer}", self.derivative(tree, inner)))
                for outer, inner, coefficient in diffusion
            ]
            if condition.robin:
                terms.append(times(condition.robin.tree, tree))
        floor = self._floor(substituted(total(*terms), dict.fromkeys(by_name, 0.7)))
        if condition.data:
            terms.append(times(-1.0, condition.data[component].tree))
        return samples.misfit(terms, samples.at(places), by_name, floor)

    def misfits_across_seams(self) -> Iterator[tuple[str, Misfit]]:
        """Yield each axis along which a formula that was differentiated is not periodic."""
        samples, geometry = self._samples, self._samples.geometry
        for tree, variable in self.differentiated:
            if variable in set(self._domain.periodic_axes):
                axis = samples.axes.index(variable)
                first, last = samples.inner.copy(), samples.inner.copy()
                first[1 + axis], last[1 + axis] = geometry.lower[axis], geometry.upper[axis]
                (before, of_first), (after, of_last) = (
                    samples.with_scales([tree], end) for end in (first, last)
                )
                values, scales = np.vstack([after, -before]), np.vstack([of_last, of_first])
                if misfit := samples.misfit_of(values, scales, last, self._floor(tree)):
                    yield variable, misfit

    def _floor(self, tree: Tree) -> float:
        """Return what a formula may be on the boundary, as the tail of a narrow peak is."""
        within = np.nan_to_num(abs(self._samples.values(tree, self._samples.inner)), posinf=0)
        return _NEGLIGIBLE_TAIL * float(np.quantile(within, 0.9))
