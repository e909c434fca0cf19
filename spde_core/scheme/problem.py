"""An equation and a discretisation, turned into the arrays that a run needs."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from spde_core import kernels, limits
from spde_core.arrays import Array
from spde_core.errors import InputError, NoExactValueError
from spde_core.model.domains.base import SpatialDomain
from spde_core.model.domains.lattice import Lattice, points_per_side
from spde_core.model.energy.choice import GroupEnergies
from spde_core.model.equation import Equation
from spde_core.model.functions import PointFunction
from spde_core.model.noise import DiagonalNoise, MatrixNoise, NemytskiiNoise, Noise
from spde_core.model.quadrature import Quadrature
from spde_core.model.resolution.choice import RuleChoice
from spde_core.scheme.brownian import takes_convolutions
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.moves import Move, moves
from spde_core.scheme.repeatable import Repeatable
from spde_core.scheme.step_input import CompiledValues
from spde_core.scheme.timeline import Timeline

_KEPT_ENTRIES = 2**21


class Operators(NamedTuple):
    noise: Noise
    drift: Callable[[float, Array], Array] | None
    """P_J f from the time and the state, if it is fused."""
    needs_field: bool
    """Whether either takes the state's values at the nodes."""


class Problem:
    """Construction only checks the input and is cheap; the rest is built on first use.

    `strict` is for schemes that are compared across J or L: see `RuleChoice`.
    """

    def __init__(self, equation: Equation, scheme: Discretisation, strict: bool = False) -> None:
        equation.require_levels(scheme.L)
        scheme = scheme.placed(equation)
        self._operators: dict[tuple[bool, bool], Operators] = {}
        self.lattice = None
        if scheme.spatial == "differences":
            self.lattice = Lattice(equation.domain, scheme.unknowns)
            scheme = scheme.on(self.lattice)
        self.equation, self.scheme, self._strict = equation, scheme, strict
        self.eigenvalues = equation.eigenvalues(max(scheme.J, scheme.L))[: scheme.J]
        self.variances = equation.variances(scheme.L)
        self.cost = int(scheme.steps.sum())
        """The number of Brownian increments that enter."""
        if self.lattice:
            self.eigenvalues = equation.from_laplacian(self.lattice.laplacian(scheme.J))
            if self.eigenvalues[0] < 0:
                raise InputError(
                    "damping", "it makes an eigenvalue of the grid negative. Raise it."
                )
            if takes_convolutions(scheme):
                problem = f"{scheme.integrator.label} needs the true eigenvalues."
                raise InputError("integrator", f"{problem} With differences, use etd.")
            if not equation.noise_modes:
                self.variances = self.variances * self.lattice.carries(scheme.L)
                self.cost = int(scheme.steps @ self.lattice.carries(scheme.L))
        if reason := scheme.integrator.why_unsupported(equation, len(scheme.groups)):
            raise InputError("integrator", f"{scheme.integrator.label} {reason}")
        self.is_linear = isinstance(scheme.integrator, LinearIntegrator)
        self.uses_points = equation.needs_quadrature or not self.is_linear
        self._standard_nodes = 0
        if equation.domain.coordinates and equation.is_written_with_points:
            counts = self.space.node_counts(scheme.J, scheme.L, scheme.quadrature)
            self._standard_nodes = math.prod(counts)

    def __getstate__(self) -> dict[str, Any]:
        """Fused operators hold the addresses of code in this process."""
        return vars(self) | {"_operators": {}}

    def with_nodes(
        self, J: int, nodes: list[Array], integrator: Integrator | None = None
    ) -> "Problem":
        """The same equation and quadrature on other modes and time nodes."""
        if self.lattice:
            J = points_per_side(J, len(self.lattice.axes)) ** len(self.lattice.axes)
        scheme = Discretisation(
            J,
            spatial=self.scheme.spatial,
            nodes=nodes,
            quadrature=self.scheme.quadrature,
            integrator=integrator or self.scheme.integrator,
        )
        return Problem(self.equation, scheme, self._strict)

    @property
    def space(self) -> SpatialDomain:
        return self.lattice or self.equation.space

    @property
    def rule_choice(self) -> RuleChoice:
        scheme = self.scheme
        if self.lattice:
            return RuleChoice(self.lattice, [], scheme.J, scheme.L)
        return self.equation.rule_choice(scheme.J, scheme.L, scheme.quadrature, self._strict)

    @cached_property
    def nodes(self) -> int:
        if not self.uses_points:
            return 0
        if self.rule_choice.is_standard:
            scheme = self.scheme
            return math.prod(self.space.node_counts(scheme.J, scheme.L, scheme.quadrature))
        return math.prod(len(rule.nodes) for rule in self.rule_choice.rules)

    @cached_property
    def timeline(self) -> Timeline:
        return self.scheme.timeline(self.equation.end_time)

    @property
    def linear_integrator(self) -> LinearIntegrator:
        if not isinstance(self.scheme.integrator, LinearIntegrator):
            raise NoExactValueError(
                "integrator",
                f"{self.scheme.integrator.label} is not linear, so it has no LHS and no exact "
                "values. Use it in a convergence study, or with `simulate`.",
            )
        return self.scheme.integrator

    @property
    def keeps_moves(self) -> bool:
        """Whether the factors of all steps are few enough to be made once, for all batches."""
        return self._entries_of_moves <= _KEPT_ENTRIES

    @property
    def _entries_of_moves(self) -> int:
        return self.scheme.grid_steps * (self.scheme.J + 64)

    @cached_property
    def moves(self) -> Repeatable[Move]:
        make = partial(moves, self.timeline, self.eigenvalues, self.linear_integrator)
        return Repeatable(make, self.keeps_moves)

    @cached_property
    def instability(self) -> str | None:
        """Why the integrator magnifies some mode, if it does."""
        integrator = self.scheme.integrator
        if not isinstance(integrator, LinearIntegrator) or integrator.keeps_the_bound:
            return None
        lengths = np.diff(self.timeline.times)
        z = np.outer(np.quantile(lengths, np.linspace(0, 1, 9)), self.eigenvalues)
        integrator.drift_factor(z), integrator.noise_factor(z)  # these refuse what is undefined
        growth = abs(integrator.propagator(z))
        if growth.max() <= 1 + 1e-9:
            return None
        return (
            f"{integrator.label} is unstable: a step multiplies a mode by {growth.max():.3g}, "
            f"since λ·Δτ reaches {z.flat[growth.argmax()]:.3g}. Take more steps, or lower J."
        )

    @cached_property
    def mode_variances(self) -> Array:
        """q_j for the solution's modes."""
        return self.equation.variances(self.scheme.J)

    @cached_property
    def true_eigenvalues(self) -> Array:
        return self.equation.eigenvalues(self.scheme.J)

    @cached_property
    def true_initial(self) -> Array:
        return self.equation.initial_coefficients(self.scheme.J)

    @cached_property
    def noise_intensity(self) -> Array:
        """Σ_ℓ q_ℓ h_ℓ² at the nodes."""
        chunks = np.array_split(np.arange(self.scheme.L), 1 + self.scheme.L // 256)
        return np.sum(  # type: ignore[no-any-return]
            [self.quadrature.level_matrix(some) ** 2 @ self.variances[some] for some in chunks],
            axis=0,
        )

    @cached_property
    def initial(self) -> Array:
        xi, J = self.equation.initial, self.scheme.J
        if not self.lattice:
            return self.true_initial
        if not isinstance(xi, PointFunction):
            return self.true_initial * self.lattice.carries(J)
        if not np.isfinite(values := xi(self.quadrature.points)).all():
            raise InputError("initial", "it is not finite at a grid point. Give it a value there.")
        return self.quadrature.solution.analyse(values)[:, 0]

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(
            self.space, self.rule_choice.rules, self.scheme.J, self.equation.noise_modes
        )

    @cached_property
    def noise(self) -> Noise:
        equation, scheme, q = self.equation, self.scheme, self.variances
        if equation.noise_matrix is not None:
            return MatrixNoise(equation.noise_matrix, scheme.J, q, scheme.groups)
        if equation.is_diagonal:
            return DiagonalNoise(equation.noise, scheme.J, q, scheme.groups)
        return NemytskiiNoise(equation.noise, self.quadrature, q, scheme.groups, self._energies)

    @cached_property
    def _energies(self) -> GroupEnergies:
        return GroupEnergies(
            self.quadrature, self.variances, self.scheme.groups, self.scheme.group_steps
        )

    def operators(self, paths: int, with_energies: bool) -> Operators:
        key = (_may_fuse(paths), with_energies)
        if key not in self._operators:
            self._operators[key] = self._made_operators(*key)
        return self._operators[key]

    def _made_operators(self, may_fuse: bool, with_energies: bool) -> Operators:
        g, f = self.equation.noise, self.equation.drift
        if not may_fuse or "u" not in g.names | f.names:
            return Operators(self.noise, None, "u" in g.names | f.names)
        from spde_core.model.fused import FusedFunction, FusedNoise  # planning needs no Numba

        nodes, groups = self.quadrature, self.scheme.groups
        fused_g, fused_f = FusedFunction.of(g.tree, nodes), FusedFunction.of(f.tree, nodes)
        noise: Noise = (
            FusedNoise(fused_g, nodes, self.variances, groups, self._energies, with_energies)
            if fused_g
            else self.noise
        )
        needs_field = ("u" in g.names and not fused_g) or ("u" in f.names and not fused_f)
        return Operators(noise, fused_f.projected if fused_f else None, needs_field)

    def compiled_values(self, paths: int) -> CompiledValues:
        return self._compiled_values if _may_fuse(paths) else {}

    @cached_property
    def _compiled_values(self) -> CompiledValues:
        from spde_core.model.fused import FusedFunction

        g, f = self.equation.noise, self.equation.drift
        trees = {"f": f.tree, "g": g.tree, "dg_du": g.du_tree}
        return {
            name: fused.at_nodes
            for name, tree in trees.items()
            if (fused := FusedFunction.of(tree, self.quadrature))
        }

    def _width(self, nodes: int) -> int:
        """The length of the longest array that one path needs."""
        J, L = self.scheme.J, self.scheme.L
        return max(J, L, nodes, J * L if self.equation.noise_matrix else 0)

    @property
    def batch_paths(self) -> int:
        """Paths that advance together: few enough for the cache, and enough for GEMM.

        A batch has its own random stream, so this may depend on the case alone, and the rule
        must never change. It goes by the standard nodes, so that a refined quadrature keeps
        the draws.
        """
        # Without transforms there is no GEMM to feed.
        width = self._width(self._standard_nodes)
        least = min(64 if self._standard_nodes else 32, 2**22 / width)
        wanted = max(32_768 / width, least, 8)
        # Eight more than a power of two, whose rows would all compete for the same cache sets.
        return int(min(1024, 2 ** math.floor(math.log2(wanted)))) + 8

    @property
    def memory(self) -> int:
        """About how many bytes a batch needs at its peak, with one value of ι."""
        scheme = self.scheme
        waiting = 0 if self.equation.is_diagonal else len(scheme.groups)
        floats = self._width(self.nodes) * self.batch_paths * (12 + waiting) + 8 * scheme.grid_steps
        floats += scheme.J * len(scheme.groups) + 2 * self._entries_of_moves * self.keeps_moves
        if self.equation.noise_uses_points:
            floats += self.nodes * (scheme.J + scheme.L)
        elif self.nodes and len(self.equation.space.axes) == 1:
            floats += int(2 * self.equation.space.transform_cost(self.nodes, scheme.J))
        if self.equation.slopes and len(self.equation.space.axes) == 1:
            floats += 2 * self.nodes * scheme.J
        return 8 * floats

    def require_memory(self, more: int = 0) -> None:
        if self.memory + more > limits.WORKER_BYTES:
            raise InputError(
                "J",
                f"J = {self.scheme.J} and L = {self.scheme.L} need about "
                f"{(self.memory + more) / 2**30:,.0f} GiB per worker, past the limit of "
                f"{limits.WORKER_BYTES // 2**30} GiB. Lower J, L or `quadrature`.",
            )

    def require_defined_at_nodes(self) -> None:
        """Refuse a function that is not finite at the start of a step, whatever x and u are."""
        equation = self.equation
        region = equation.space.region if equation.domain.coordinates else None
        for function in (equation.noise, equation.drift):
            if function.tree is None or "t" not in function.names:
                continue
            times = self.timeline.times[:-1]
            undefined = times[function.never_finite(times, region)]
            if len(undefined):
                raise InputError(
                    function.key,
                    f"it is not finite at t = {undefined[0]:g}, where the scheme takes its value "
                    "for a step. Give it one there, as in (t > 0)*t**-0.25.",
                )

    def mode_weights(self, iotas: Array) -> Array:
        """λ_j^{2ι} as (ι, mode)."""
        if self.eigenvalues[0] == 0 and iotas.min() < 0:
            problem = "a negative one gives the mode with the eigenvalue 0 an infinite norm."
            raise InputError("iota", f"{problem} Use 0 or more, or set `damping`.")
        with np.errstate(over="ignore"):
            weights = np.array([self.eigenvalues ** (2 * float(iota)) for iota in iotas])
            finite = np.isfinite(weights * self.eigenvalues**2).all()
        if not finite:
            raise InputError("iota", "the norms of the highest modes overflow. Lower iota or J.")
        return weights


def _may_fuse(paths: int) -> bool:
    """The fused kernels take eight paths at a time."""
    return kernels.selected() == "numba" and paths % 8 == 0
