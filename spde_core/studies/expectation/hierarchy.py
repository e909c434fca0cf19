"""The levels of one estimate: their sizes, their cases and their costs."""

import math
from functools import cached_property

import numpy as np

from spde_core.analysis.functionals import functional_sources, make_functional
from spde_core.analysis.multilevel import FIRST_LEVELS
from spde_core.errors import InputError
from spde_core.model.domains.box import Box
from spde_core.model.domains.rules import power_of_two
from spde_core.model.equation import Equation
from spde_core.running.case import Labels
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.problem import Problem
from spde_core.studies import points
from spde_core.studies.expectation.case import LevelCase
from spde_core.studies.expectation.coarsest import Probe
from spde_core.studies.expectation.section import ExpectationSection
from spde_core.studies.points import Method, Sizes

_SIZES = ("n", "J", "L")


class Levels:
    """Each is made when it is first asked for."""

    def __init__(
        self,
        labels: Labels,
        equation: Equation,
        method: Method,
        section: ExpectationSection,
        seed: int,
    ) -> None:
        self.labels, self.equation = labels, equation
        self._method, self._section, self._seed = method, section, seed
        self._functionals = functional_sources(section.functional)
        self._given = {name: own for name in _SIZES if (own := getattr(section, name))}
        self._dimension = len(equation.space.axes) if equation.domain.coordinates else 1
        self.sizes: list[Sizes] = []
        self.cases: list[LevelCase] = []
        self.end: str | None = None
        """Why there is no further level, once that is known."""
        if isinstance(method.schedule, list):
            raise InputError("schedule", "a list fits only one level. Name a schedule.")
        if not self.has_level(1):
            raise InputError("most_levels", "the bias needs two levels to show. Allow more.")
        for source in self._functionals:
            make_functional(equation, source, self.cases[0].scheme.J)  # refuses what is none
        self.has_level(FIRST_LEVELS - 1)

    def has_level(self, level: int) -> bool:
        lengths = [len(values) for values in self._given.values() if len(values) > 1]
        while len(self.cases) <= level and self.end is None:
            if len(self.cases) == self._section.most_levels:
                self.end = "Raise `most_levels`."
            elif len(self.cases) in lengths:
                self.end = "Lengthen the lists of sizes, or give formulas in `level`."
            else:
                self._try_to_add(len(self.cases))
        return level < len(self.cases)

    def cost(self, level: int) -> int:
        return self.cases[level].cost

    def refinement(self, level: int) -> float:
        fine, coarse = self.sizes[level], self.sizes[level - 1]
        in_space = max(fine[name] / coarse[name] for name in "JL") ** (2 / self._dimension)
        in_time = fine["n"] / coarse["n"]
        return float(in_time if in_time > 1 else in_space)

    def whole_batches(self, level: int, paths: float) -> int:
        return self.cases[level].whole_batches(paths)

    def unrefined(self, level: int) -> list[str]:
        """The sizes that this level leaves as they were, though the equation has more."""
        fine, coarse, equation = self.sizes[level], self.sizes[level - 1], self.equation
        ends = {"J": equation.domain.mode_count, "L": equation.most_levels}
        ends["L"] = ends["L"] or ends["J"]
        return [name for name in _SIZES if coarse[name] == fine[name] != ends.get(name)]

    def _try_to_add(self, level: int) -> None:
        try:
            size = self._sizes(level)
            problem = self._method.problem(self.equation, size)
            self._require_usable(level, size, problem)
        except InputError as error:
            if level < FIRST_LEVELS:
                raise
            self.end = f"Level {level} cannot be made ({error})"
            return
        coarse = self.cases[-1].scheme if level else None
        labels = {**self.labels, **size, "level": level}
        self.sizes.append(size)
        self.cases.append(
            LevelCase(
                labels, self.equation, self._seed, 0, problem.scheme, coarse, self._functionals
            )
        )

    def _require_usable(self, level: int, size: Sizes, problem: Problem) -> None:
        if problem.instability:
            raise InputError("n", f"on level {level}, {problem.instability}")
        for name in _SIZES if level else ():
            if size[name] < self.sizes[-1][name]:
                raise InputError(name, f"it falls on level {level}. Let it grow with `level`.")
        if level and size == self.sizes[-1]:
            cause = f"level {level} has the same n, J and L as the one before."
            raise InputError("n", f"{cause} Let one of them grow, as in 16*2**level.")

    def _sizes(self, level: int) -> Sizes:
        formulas = {name: own[min(level, len(own) - 1)] for name, own in self._given.items()}
        most = self.equation.most_levels
        formulas.setdefault("L", f"min(J, {most})" if most else "J")
        if "J" not in formulas:
            formulas["J"] = str(self._default_modes(level))
        if "n" not in formulas:
            formulas["n"] = str(self._first_steps * 4**level)
        size = points.sizes(formulas, self.equation, named={"level": level, "l": level})
        if "n" not in self._given:
            size["n"] = max(size["n"], self._stable_steps(size))
        return size

    def _default_modes(self, level: int) -> int:
        domain, per_direction = self.equation.domain, self._first_modes_per_direction << level
        boundary = domain.boundary if isinstance(domain, Box) else None
        if self._method.spatial == "differences":
            per_direction -= boundary == "dirichlet"  # so that the cells double
        elif boundary == "periodic":
            per_direction += 1  # so that each sine has its cosine
        modes = int(per_direction**self._dimension)
        return min(modes, domain.mode_count or modes)

    def _stable_steps(self, size: Sizes) -> int:
        """With half the longest step at which no mode grows, so that none oscillates either."""
        integrator = self._method.integrator
        if not isinstance(integrator, LinearIntegrator):
            return 1
        z = np.exp2(np.arange(-4.0, 40))
        if not (unstable := abs(integrator.propagator(z)) > 1 + 1e-9).any():
            return 1
        stiffest = self._method.problem(self.equation, size | {"n": 1}).eigenvalues.max()
        return power_of_two(math.ceil(4 * stiffest * self.equation.end_time / z[unstable][0]))

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.equation)

    @cached_property
    def _first_modes_per_direction(self) -> int:
        least = 4 if self._dimension == 1 or self._method.spatial == "differences" else 2
        return max(least, math.ceil(self._probe.modes_seen() ** (1 / self._dimension) / 2))

    @cached_property
    def _first_steps(self) -> int:
        return self._probe.steps(self._method.integrator.tamed)
