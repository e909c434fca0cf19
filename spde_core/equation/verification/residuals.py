"""The conditions under which u*(t, x, β) solves the equation. By Itô's formula they are

    ∂u*/∂t + ½ Σ ∂²u*/∂β² = A u* + f(u*),   and   ∂u*/∂β_ℓ = √q_ℓ g(u*) φ_ℓ for every level,

with those on the boundary. A Stratonovich equation lacks the ½ Σ.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.calculus import ITO, NAMES, STRATONOVICH
from spde_core.equation.fields.function import FieldFunction
from spde_core.equation.fields.values import Integral, Quantity, state_inputs
from spde_core.equation.linear.formula import FormulaOperator
from spde_core.equation.linear.operator import Diffusion, Operator
from spde_core.equation.noise.base import Noise
from spde_core.equation.noise.formulas import FormulaNoise
from spde_core.equation.solution import KnownSolution
from spde_core.equation.verification.operators import Calculus, cannot_verify
from spde_core.equation.verification.samples import Misfit, Samples
from spde_core.errors import InputError
from spde_core.formulas.trees import Motion, Tree, as_text, motions_in, times, total
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.geometry import geometry_of
from spde_core.spaces.sizes import Size

_SEARCHED_LEVELS, _MOST_OTHER_LEVELS = 2**14, 64
"""So many of endless levels are searched for noise, of which so many may be unnamed."""
_REMEDY_ON_THE_BOUNDARY = "Change it or `boundary`, or raise `length` if that is only its tail."
_MODE = "the mode"
_LONGEST_FORMULA_SHOWN = 60


class Verification:
    """The tests of a known solution against the parts of its equation."""

    def __init__(
        self,
        solution: KnownSolution,
        operator: Operator,
        drift: FieldFunction,
        noise: Noise,
        calculus: str,
        end_time: float,
    ) -> None:
        self._operator, self._drift, self._noise = operator, drift, noise
        self._solution, self._is_ito, g = solution, calculus == ITO, noise.forcing.g
        if drift.has_code or g.has_code or not noise.is_pointwise:
            raise cannot_verify(
                "a callable shows no formula", "Give `drift` and `noise` as formulas."
            )
        noise.require_motions("solution", solution.motions)
        motions = motions_in(*solution.motions, *drift.motions, *g.motions)
        self._samples = Samples(geometry_of(operator.domain), end_time, motions)
        self._calculus = Calculus(
            operator.domain, operator.conditions, self._samples, solution.trees
        )
        self._components = range(operator.fields.components)

    def sources(self, is_manufactured: bool) -> list[Tree]:
        """Return the source that each component needs, and refuse what no source is to mend."""
        calculus, samples = self._calculus, self._samples
        given = [
            calculus.at_solution(term.tree)
            for term in self._drift.terms + self._noise.forcing.g.terms
        ]
        given += [term.coefficient for form in self._operator.forms.values() for term in form.terms]
        samples.add_features([*calculus.solution, *given])
        for component, tree in enumerate(calculus.solution):
            if (is_undefined := ~np.isfinite(samples.values(tree, samples.inner))).any():
                place = samples.in_words(samples.inner[:, is_undefined.argmax()])
                message = f"it is not finite at {place}. Define it there."
                raise self._refusal(component, message, "not-finite")
        sources = [self._source(component, is_manufactured) for component in self._components]
        self._require_the_noise()
        self._require_the_conditions()
        self._require_continuity()
        return sources

    def _refusal(self, component: int, message: str, code: str) -> InputError:
        return InputError(self._solution.keys[component], message, code=code)

    # --- The terms in dt

    def _source(self, component: int, is_manufactured: bool) -> Tree:
        terms = self._terms_in_dt(component, self._is_ito)
        if (misfit := self._samples.misfit(terms)) is None:
            return 0.0
        if is_manufactured and np.isfinite(misfit.value):
            return self._calculus.collected(total(*terms))
        u = self._operator.fields.label(component)
        second = f" + ½ Σ ∂²{u}/∂β²" if self._is_ito and self._solution.motions else ""
        remedy = "Correct it, or add that residual to the drift with `manufactured: true`."
        if not np.isfinite(misfit.value):
            remedy = "Keep it where the drift is defined, and write a steep front with tanh."
        elif not self._samples.misfit(self._terms_in_dt(component, not self._is_ito)):
            other = STRATONOVICH if self._is_ito else ITO
            remedy = f"In {NAMES[other]}'s sense it is 0, which `calculus: {other}` gives."
        elif any(isinstance(name, Integral) for name in self._drift.inputs):
            remedy += " The integrand of an integral must be smooth for this test."
        cause = f"it does not solve the equation: the residual ∂{u}/∂t{second} − A{u} − f {misfit}."
        raise self._refusal(component, f"{cause} {remedy}", "not-a-solution")

    def _terms_in_dt(self, component: int, is_ito: bool) -> list[Tree]:
        calculus, tree = self._calculus, self._calculus.solution[component]
        terms = [calculus.derivative(tree, "t")]
        for name in motions_in(tree) if is_ito else []:
            terms.append(times(0.5, calculus.derivative(calculus.derivative(tree, name), name)))
        rates = [
            calculus.of_term(term) for term in self._drift.terms if term.component == component
        ]
        return terms + [times(-1.0, rate) for rate in (*self._linear_terms(component), *rates)]

    def _linear_terms(self, component: int) -> Iterator[Tree]:
        operator, calculus = self._operator, self._calculus
        if isinstance(operator, FormulaOperator):
            for target, source, derivative, factor in operator.entries:
                if target == component:
                    image = calculus.applied(derivative, calculus.solution[source], source)
                    yield times(factor, image)
            for (target, source), form in self._operator.forms.items():
                if target == component:
                    yield calculus.of_form(form.terms, calculus.solution[source])
            return
        assert isinstance(operator, Diffusion)
        tree, power = calculus.solution[component], operator.power
        yield times(-operator.damping, tree)
        if operator.polynomial is None:
            image = calculus.by_modes(
                tree, component, lambda mu: mu**power, f"the power {power:g} of −Δ"
            )
            yield times(-operator.diffusivity, image)
        else:
            image = calculus.applied(Derivative(power=int(power)), tree, component)
            yield times(-operator.diffusivity * (-1.0) ** int(power), image)

    # --- The terms in dβ

    def _require_the_noise(self) -> None:
        """Test every level that the solution names, and every other one that has a variance."""
        noise, samples = self._noise, self._samples
        named = sorted({name.level for name in self._solution.motions})
        g = [self._calculus.at_solution(term.tree) for term, _, _ in noise.forcing.terms]
        if not any(samples.misfit([tree]) for tree in g):
            for name in self._solution.motions:
                self._require_motion(name, 0.0)
            return
        if noise.has_own_modes and not isinstance(noise, FormulaNoise):
            remedy = "Give the modes as formulas, with `noise_modes`."
            raise cannot_verify(f"the levels of `{noise.key}` have no formulas", remedy)
        count = noise.most_levels or max([_SEARCHED_LEVELS, *(level + 1 for level in named)])
        variances = np.array([of_motion.variances(Size(count)) for of_motion in noise.by_motion])
        others = np.setdiff1d(np.flatnonzero(variances.any(axis=0)), named).tolist()
        for level in [*named, *others[:_MOST_OTHER_LEVELS]]:
            for motion, variance in enumerate(variances[:, level]):
                self._require_motion(Motion.of(level, motion), math.sqrt(variance))
        if len(others) > _MOST_OTHER_LEVELS:
            cause = f"the noise has over {_MOST_OTHER_LEVELS} levels that it does not name"
            raise cannot_verify(cause, "Give `covariance` or `noise_modes` as a short list.")

    def _require_motion(self, name: Motion, deviation: float) -> None:
        """Refuse a solution whose derivative by one motion is not the noise of that motion."""
        calculus, samples = self._calculus, self._samples
        for component in self._components:
            terms = [calculus.derivative(calculus.solution[component], name)]
            further: dict[str, Array] = {}
            for term, motion, part in self._noise.forcing.terms if deviation else []:
                if (term.component, motion) == (component, name.motion):
                    mode, further = self._mode(name, part)
                    product = times(calculus.at_solution(term.tree), mode)
                    terms.append(
                        times(-deviation, calculus.applied(term.outer, product, component))
                    )
                    self._require_no_flow(component, product, term.outer.axes)
            if misfit := samples.misfit(terms, further=further):
                raise self._refusal_of_the_noise(component, name, misfit)

    def _mode(self, name: Motion, part: int) -> tuple[Tree, dict[str, Array]]:
        """Return one real part of φ_ℓ as a formula, and the values of a variable that it needs."""
        noise, level = self._noise.by_motion[name.motion], name.level
        domain = self._operator.domain.with_boundary(noise.boundary).spatial
        if isinstance(noise, FormulaNoise):
            return noise.tree_of(level, part), {}
        if noise.forcing.is_divergence:
            remedy = "Give the modes as formulas, with `noise_modes`."
            raise cannot_verify("a divergence takes the derivatives of the noise's modes", remedy)
        samples = self._samples
        points = {axis: samples.values(axis, samples.inner)[:, None] for axis in domain.coordinates}
        return _MODE, {_MODE: domain.eigenfunctions(points, np.array([level]))[:, 0]}

    def _require_no_flow(self, component: int, flux: Tree, axis: str) -> None:
        """Refuse a divergence whose flux meets a free wall, through which no noise flows."""
        for wall in self._calculus.walls[component] if axis else []:
            if not wall.condition.is_fixed:
                further = {"the normal": wall.normals[self._samples.axes.index(axis)].round(12)}
                points = self._samples.at(wall.points)
                if misfit := self._samples.misfit([times("the normal", flux)], points, further):
                    cause = f"no noise flows through the boundary, but its flux g·φ·n {misfit}."
                    raise self._refusal(
                        component, f"{cause} Let g or φ vanish there.", "wrong-boundary"
                    )

    def _refusal_of_the_noise(self, component: int, name: Motion, misfit: Misfit) -> InputError:
        u = self._operator.fields.label(component)
        remedy = "Match it to `noise`, `covariance` and the modes. No source can mend that."
        if name not in self._solution.motions:
            remedy = (
                f"The solution has no {name}, so that motion must not drive it. Keep to the levels "
                "that it names, as with `noise_modes: 1`, or give `noise: 0` if it names none."
            )
        cause = f"it does not follow the noise: for β = {name}, ∂{u}/∂β − √q·g·φ {misfit}."
        return self._refusal(component, f"{cause} {remedy}", "wrong-noise")

    # --- The boundary

    def _require_the_conditions(self) -> None:
        calculus, fields = self._calculus, self._operator.fields
        for component, tree in enumerate(calculus.solution):
            # An order above 2 has further conditions, which are those of u for Δu, Δ²u and so on.
            for power in range(max(1, math.ceil(self._order(component) / 2))):
                for wall in calculus.walls[component]:
                    condition = replace(wall.condition, data=()) if power else wall.condition
                    image = calculus.applied(Derivative(power=power), tree, component)
                    misfit = calculus.misfit_on_wall(
                        image, component, condition, wall.points, wall.normals
                    )
                    if misfit:
                        u = "Δ" * power + fields.label(component)
                        residual = (
                            f"{u} − value"
                            if condition.is_fixed
                            else f"κ ∂{u}/∂n + robin·{u} − flux"
                        )
                        cause = f"it does not meet the boundary's condition: {residual} {misfit}."
                        raise self._refusal(
                            component, f"{cause} {_REMEDY_ON_THE_BOUNDARY}", "wrong-boundary"
                        )
        for tree in calculus.solution:
            for axis in self._operator.domain.periodic_axes:
                calculus.derivative(tree, axis)  # so that it is tested even where A is 0
        for axis, misfit in calculus.misfits_across_seams():
            raise InputError(
                "solution",
                f"it is not periodic in {axis}, or a derivative or a flux is not: the difference "
                f"between the two ends {misfit}. {_REMEDY_ON_THE_BOUNDARY}",
                code="wrong-boundary",
            )

    def _order(self, component: int) -> int:
        """Return the highest order of the derivatives that A and f take of a component."""
        operator, orders = self._operator, [0]
        if isinstance(operator, FormulaOperator):
            orders += [
                entry.derivative.order for entry in operator.entries if entry.source == component
            ]
        elif isinstance(operator, Diffusion) and operator.polynomial is not None:
            orders.append(2 * int(operator.power))
        for (_, source), form in self._operator.forms.items():
            orders += [term.order for term in form.terms if source == component]
        for term in self._drift.terms:
            for name in state_inputs(term.tree):
                if isinstance(name, Quantity) and name.component == component:
                    orders.append(term.outer.order + name.derivative.order)
        return max(orders)

    def _require_continuity(self) -> None:
        """Refuse a jump in what was differentiated, whose delta no value at a point would show.

        Up to the order 2, the gradient of a continuous solution may be infinite on the boundary,
        as it is at a re-entrant corner. No delta can sit there.
        """
        calculus = self._calculus
        allows_corners = any(calculus.walls) and max(map(self._order, self._components)) <= 2
        for tree, variable in calculus.differentiated:
            spares_the_boundary = allows_corners and tree not in calculus.solution
            if place := self._samples.jump(tree, variable, spares_the_boundary):
                text = as_text(tree)
                shown = f"'{text}'" if len(text) <= _LONGEST_FORMULA_SHOWN else "a formula from it"
                raise InputError(
                    "solution",
                    f"it is not smooth enough: the equation differentiates {shown} by {variable}, "
                    f"but that jumps or is infinite at {place}. Choose a smoother one.",
                    code="not-smooth",
                )
