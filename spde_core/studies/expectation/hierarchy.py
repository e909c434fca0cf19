"""The levels of one estimate: their sizes, their cases, their costs and their stored samples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spde_core import conventions
from spde_core.arrays import Array
from spde_core.conventions import power_of_two
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.exact.tails import has_infinite_variance
from spde_core.notes import Note
from spde_core.observers.ensemble import require_the_same_modes
from spde_core.observers.functionals import FormulaFunctional, functional_sources, make_functional
from spde_core.observers.switches import differ
from spde_core.running.case import CaseResult, Reader, counted
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.problem import Problem
from spde_core.scheme.stability import instability
from spde_core.spaces.meshes.domain import sample_size
from spde_core.spaces.registry import takes_a_mesh
from spde_core.spaces.sizes import Size
from spde_core.statistics.corrections import Sample
from spde_core.statistics.multilevel import FIRST_LEVELS
from spde_core.studies.expectation.case import LevelCase
from spde_core.studies.expectation.coarsest import Probe
from spde_core.studies.expectation.section import ExpectationSection
from spde_core.studies.methods import Method
from spde_core.studies.sizes import Sizes, evaluate_sizes, refined_sizes
from spde_core.studies.space_sizes import side_of_level, size_columns

_SIZES = ("n", "J", "L")
_MOST_DOUBLINGS = 10


class Hierarchy:
    """The levels of one equation and method. Each is made when it is first asked for."""

    def __init__(self, equation: Equation, method: Method, section: ExpectationSection, seed: int):
        self.labels, self.equation = method.labels, equation
        self._method, self._section, self._seed = method, section, seed
        self._functionals = functional_sources(section.functional)
        self._given = {name: formulas for name in _SIZES if (formulas := getattr(section, name))}
        refined_sizes(section, equation, {"level": 0, "l": 0})  # refuses the wrong key
        self._doublings = 0
        """How often the default steps have been doubled so far, to make a level stable."""
        self.sizes: list[Sizes] = []
        self.cases: list[LevelCase] = []
        self.end: str | None = None
        """Why there is no further level, once that is known."""
        if equation.domain.needs_a_mesh:
            equation.operator.space(method.spatial, sample_size(equation.domain))  # refusals
        if isinstance(method.schedule, list):
            raise InputError(
                "schedule", "a list fits only one level. Name a schedule.", code="conflict"
            )
        if not self.has_level(1):
            raise InputError(
                "most_levels", "the bias needs two levels to show. Allow more.", code="one-level"
            )
        self.has_level(FIRST_LEVELS - 1)
        problem = self.cases[0].problem
        for source in self._functionals:
            make_functional(problem.equation, source, problem.spaces)  # refuses a wrong one

    def has_level(self, level: int) -> bool:
        """Tell whether this level can be had, and make it and those before it if so."""
        lists = [*self._given.values(), self._section.refinements or []]
        lengths = [len(values) for values in lists if len(values) > 1]
        while len(self.cases) <= level and self.end is None:
            if len(self.cases) == self._section.most_levels:
                self.end = "Raise `most_levels`."
            elif len(self.cases) in lengths:
                self.end = "Lengthen the lists of sizes, or give formulas in `level`."
            else:
                self._try_to_add(len(self.cases))
        return level < len(self.cases)

    def cost(self, level: int) -> int:
        """Return the cost of one path's correction on a level."""
        return self.cases[level].cost

    def refinement(self, level: int) -> float:
        """Return the factor by which a level shortens the step, or else the squared mesh width."""
        fine, coarse = counted(self.sizes[level]), counted(self.sizes[level - 1])
        if fine["n"] > coarse["n"]:
            return float(fine["n"] / coarse["n"])
        names = ("unknowns" if "unknowns" in fine else "J"), "L"
        growth = max(fine[name] / coarse[name] for name in names)
        return float(growth ** (2 / self.equation.domain.dimension))

    def whole_batches(self, level: int, paths: float) -> int:
        return self.cases[level].whole_batches(paths)

    def unrefined(self, level: int) -> list[str]:
        """Return the sizes that this level leaves as they were, though the equation has more."""
        fine, coarse = counted(self.sizes[level]), counted(self.sizes[level - 1])
        modes = self.equation.domain.mode_count
        largest = {"J": modes, "L": self.equation.noise.most_levels or modes}
        names = _SIZES if self.equation.is_random else ("n", "J")
        return [name for name in names if coarse[name] == fine[name] != largest.get(name)]

    @cached_property
    def has_no_norm(self) -> bool:
        """Whether the noise is seen to be too rough for a solution in L²."""
        equation = self.equation
        return not equation.noise.forcing.g.is_zero and has_infinite_variance(equation, 0)

    def is_infinite(self, index: int) -> bool:
        """Tell whether that functional's mean is known to be infinite."""
        equation, spaces = self.cases[0].problem.equation, self.cases[0].problem.spaces
        if not (self.has_no_norm and equation.noise.is_additive) or equation.has_drift:
            return False
        functional = make_functional(equation, self._functionals[index], spaces)
        return isinstance(functional, FormulaFunctional) and functional.is_squared_norm

    def _try_to_add(self, level: int) -> None:
        """Add the next level, or record why it is the end. The first few must not fail."""
        try:
            size = self._sizes(level)
            problem = self._method.problem(self.equation, size)
            while "n" not in self._given and _instability(problem):
                if self._doublings == _MOST_DOUBLINGS:
                    raise InputError(
                        "integrator",
                        f"{self._method.integrator.label} is unstable on level {level}, even with "
                        f"{size['n']:,} steps. Use exponential-euler.",
                        code="unstable",
                    )
                self._doublings += 1
                size = self._sizes(level)
                problem = self._method.problem(self.equation, size)
            self._require_usable(level, size, problem)
            if level:
                require_the_same_modes([problem, self.cases[-1].problem])
        except InputError as error:
            if level < FIRST_LEVELS:
                raise
            self.end = f"Level {level} cannot be made ({error})"
            return
        coarse = self.cases[-1].scheme if level else None
        labels = {**self.labels, **size, "level": level}
        self.sizes.append(size | (size_columns(problem) if problem.space.mesh else {}))
        self.cases.append(
            LevelCase(
                labels, self.equation, self._seed, 0, problem.scheme, coarse, self._functionals
            )
        )

    def _require_usable(self, level: int, size: Sizes, problem: Problem) -> None:
        """Refuse a level that is unstable, or no finer than the one before."""
        if note := _instability(problem):
            raise InputError("n", f"on level {level}, {note}", code="unstable")
        if level == 0:
            return
        before = self.sizes[-1]
        for name in _SIZES:
            falls = (
                size["n"] < before["n"] if name == "n" else not size[name].contains(before[name])
            )
            if falls:
                message = f"it falls on level {level}. Let it grow with `level`."
                raise InputError(name, message, code="too-coarse")
        if all(size[name] == before[name] for name in _SIZES):
            cause = f"level {level} has the same n, J and L as the one before."
            remedy = "Let one of them grow, as in 16*2**level."
            raise InputError("n", f"{cause} {remedy}", code="repeated")

    def _sizes(self, level: int) -> Sizes:
        """Return a level's sizes. By default a box has sizes per side, once a level is large."""
        domain, spatial = self.equation.domain, self._method.spatial
        if "J" in self._given:
            return self._sizes_with(level, {})
        if self._section.refinements:
            sizes = refined_sizes(self._section, self.equation, {"level": level, "l": level})
            assert sizes
            return self._sizes_with(level, {"J": sizes[min(level, len(sizes) - 1)]})
        side = side_of_level(spatial, domain, self._modes_per_direction, level)
        if takes_a_mesh(spatial):
            return self._sizes_with(level, {"J": str(side)})
        count = {"J": str(min(side**domain.dimension, domain.mode_count or math.inf))}
        if domain.boundary is None:
            return self._sizes_with(level, count)
        # Fields with unlike modes cannot share paths between a count and a size per side.
        may_change_form = domain.dimension == 1 or not self.equation.noise.has_unlike_modes
        if may_change_form and side**domain.dimension <= conventions.LISTED_MODES:
            size = self._sizes_with(level, count)
            scheme = self._method.scheme(self.equation, size)
            if not Problem(self.equation, scheme).conventions.is_large:
                return size
        return self._sizes_with(level, {"J": str(Size.per_side([side] * domain.dimension))})

    def _sizes_with(self, level: int, default: dict[str, str]) -> Sizes:
        """Evaluate a level's formulas, with these and our own defaults for what is not given."""
        formulas = {name: texts[min(level, len(texts) - 1)] for name, texts in self._given.items()}
        most = self.equation.noise.most_levels
        is_capped = most and not takes_a_mesh(self._method.spatial)
        formulas = {"L": f"min(J, {most})" if is_capped else "J"} | default | formulas
        if "n" not in formulas:
            formulas["n"] = str(self._first_steps * 4**level * 2**self._doublings)
        origins = dict.fromkeys(formulas.keys() - self._given, f"the default for level {level}")
        named = {"level": level, "l": level}
        size = evaluate_sizes(
            formulas, self.equation, named=named, origins=origins, spatial=self._method.spatial
        )
        if "n" not in self._given:
            size["n"] = max(size["n"], self._stable_steps(size))
        return size

    def _stable_steps(self, size: Sizes) -> int:
        """Return steps of half the length at which a mode would grow, so that none oscillates."""
        integrator = self._method.integrator
        if not isinstance(integrator, LinearIntegrator):
            return 1
        z = np.exp2(np.arange(-4.0, 40))
        if not (unstable := abs(integrator.propagator(z)) > 1 + 1e-9).any():
            return 1
        stiffest = abs(self._method.problem(self.equation, size | {"n": 1}).linear.spectrum).max()
        return power_of_two(math.ceil(4 * stiffest * self.equation.end_time / z[unstable][0]))

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.equation)

    @cached_property
    def _modes_per_direction(self) -> int:
        return math.ceil(math.pow(self._probe.modes_seen(), 1 / self.equation.domain.dimension) / 2)

    @cached_property
    def _first_steps(self) -> int:
        return self._probe.steps(self._method.integrator.tamed)


def _instability(problem: Problem) -> Note | None:
    """Return the instability that rules a level out.

    That of `midpoint` and `bdf2` only gets a note, since released seeds keep their levels.
    """
    return instability(problem) if problem.scheme.is_linear else None


class StoredSamples:
    """The stored paths of the first `count` levels, or of all, as the algorithm's source."""

    def __init__(self, levels: Hierarchy, read: Reader, count: int | None = None) -> None:
        self._levels, self._read, self._count = levels, read, count
        self._results: dict[int, CaseResult | None] = {}
        self._known: dict[tuple[int, int], list[Sample]] = {}

    def result(self, level: int) -> CaseResult | None:
        if level not in self._results:
            is_there = self._count is None or level < self._count
            self._results[level] = self._read(self._levels.cases[level]) if is_there else None
        return self._results[level]

    def __call__(self, level: int, paths: int) -> Sequence[Sample] | None:
        """Return each functional's corrections on a level's first `paths`, if all are there."""
        if (level, paths) not in self._known:
            result = self.result(level)
            if result is None or len(values := result.samples[:paths]) < paths:
                return None
            if not np.isfinite(values).all():
                return None  # the case has failed, and publishing it will say why
            corrections = values[:, 0] - values[:, 1] if level else values[:, 0]
            samples, jumps = _samples(corrections, values), result.case_values["jumps"]
            for index, source in enumerate(self._levels.cases[level].functionals):
                if level == 0 and samples[index].is_constant and not isinstance(source, str):
                    samples[index] = replace(samples[index], jump=1.0)  # it may be an indicator
                missed = _missed(level, values[:, :, index], jumps[index])
                samples[index] = replace(samples[index], missed=missed)
            self._known[level, paths] = samples
        return self._known[level, paths]

    def values(self, level: int, paths: int, coarse: bool = False) -> list[Sample]:
        """Return the samples of each φ itself, for paths that the algorithm has read."""
        result = self.result(level)
        assert result is not None
        if level == 0:
            return self._known[level, paths]
        return _samples(result.samples[:paths, int(coarse)], result.samples[:paths])

    def outcomes(self, level: int, paths: int, functional: int) -> Array:
        """Return how a functional's comparisons came out on the fine scheme, for stored paths."""
        result = self.result(level)
        assert result is not None
        return result.samples[:paths, -2 if level else -1, functional]


def _missed(level: int, values: Array, jumps: list[float]) -> tuple[float, ...]:
    """Return the jump of each comparison that no path has shown, and 0 for the others.

    A comparison shows where the two schemes differ in it, and on level 0 where two paths do.
    """
    fine, other = (values[:, -2], values[:, -1]) if level else (values[:, -1], values[:1, -1])
    return tuple(0.0 if differ(fine, other, index) else jump for index, jump in enumerate(jumps))


def _samples(columns: Array, values: Array) -> list[Sample]:
    """Summarise each functional's column, whose rounding is set by the size of its `values`."""
    sizes = abs(values[:, 0]).mean(axis=0).tolist()
    return [
        Sample.of(np.ascontiguousarray(column), size)
        for column, size in zip(columns.T, sizes, strict=True)
    ]
