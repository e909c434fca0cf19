"""The rule for a scheme: the domain's standard one, unless the user's functions defeat it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.domains.base import Basis, SpatialDomain
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import EFFORTS
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import STAND_INS_FOR_U, Survey, stand_ins
from spde_core.spaces.sizes import Size, side_by_side

AtNodes = Callable[[Points, float, Array], Array]
"""(points, t, u) to values (node, path)."""

OnTrial = Callable[[Quadrature], tuple[Array, float]]
"""To some coefficients, and a size below which they are only cancellation or rounding."""

ACCURACY = 1e-4
"""The documented relative error of an integral in space."""
_VALUES_AT_ONCE = 2**14


@dataclass(frozen=True)
class Trial:
    """P_J (function(t, x, u)·w), where u and w are given by their coefficients (mode, column)."""

    function: AtNodes
    time: float
    state: Array
    factor: Array | None = None
    """None for w = 1."""
    slopes: frozenset[str] = frozenset()
    modes: Callable[[Quadrature], Basis] = attrgetter("solution")
    """Those of w."""

    def __call__(self, nodes: Quadrature) -> tuple[Array, float]:
        u = nodes.solution.synthesise(self.state)
        points = nodes.points_with(self.slopes, self.state)
        w = np.broadcast_to(1.0, u.shape)
        if self.factor is not None:
            w = self.modes(nodes).synthesise(self.factor)
        # A formula is quicker on pieces that stay in the cache. A callable may need all nodes.
        is_callable = getattr(self.function, "tree", "") is None
        sizes = np.zeros(u.shape[1])
        piece = len(u) if is_callable else _VALUES_AT_ONCE // u.shape[1] + 1
        with np.errstate(all="ignore"):
            for some in (slice(first, first + piece) for first in range(0, len(u), piece)):
                own = {name: column[some] for name, column in points.items()}
                values = self.function(own, self.time, u[some]) * w[some]
                values[~np.isfinite(values)] = 0
                size = 1e-4 * abs(values) + 1e-10 * abs(u[some] * w[some])
                sizes += np.einsum("n,np->p", nodes.weights[some], size)  # too small for BLAS
                u[some] = values
            floor = np.linalg.norm(sizes) / math.sqrt(nodes.weights.sum())
            return nodes.solution.analyse(u), float(floor)


def relative_difference(
    trials: Iterable[OnTrial], nodes: Quadrature, finer: Quadrature, mode_weights: Array
) -> float:
    """Over all the trials together; the largest for any row of weights (norm, mode)."""
    differences, sizes = np.zeros((2, len(mode_weights)))
    with np.errstate(all="ignore"):
        for trial in trials:
            (ours, _), (better, floor) = trial(nodes), trial(finer)
            differences += mode_weights @ ((ours - better) ** 2).sum(axis=1)
            sizes += mode_weights @ (better**2).sum(axis=1) + mode_weights.mean(axis=1) * floor**2
        return float(np.nan_to_num(np.sqrt(differences / sizes), posinf=1).max())


def random_signs(rows: int, columns: int, seed: int) -> Array:
    """The mean of |Mw|² over such columns w is the squared Frobenius norm of M."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], size=(rows, columns))


# RHS is a square, and so has twice the error.
_KEEP_WITHIN = ACCURACY / 2
_STRICTLY_WITHIN = 1e-9
_MODES_OF_A_FIRST_TRY = 256
_SIDES_OF_A_FIRST_TRY = {1: 256, 2: 64, 3: 32}
_MOST_NODES_OF_A_TRY = 2**19
_COLUMNS = 8
_NODES_FOR_A_CALLABLE = {1: 2048, 2: 192, 3: 64}


class Integrand(NamedTuple):
    key: str
    function: AtNodes
    survey: Survey | None
    """None for a callable, which shows nothing of its form."""
    source_weights: Array | None = None
    """If it is integrated against h_j and not h_j·h_ℓ: how much each j counts."""

    @property
    def snapshots(self) -> list["Integrand"]:
        """The same at some fixed times, if its features move."""
        surveys = self.survey.snapshots if self.survey else {}
        return [
            Integrand(self.key, partial(_at_time, self.function, time), survey)
            for time, survey in surveys.items()
        ]

    @property
    def times(self) -> list[float]:
        """Some that show how it changes in time."""
        if self.survey is None or "t" not in self.survey.axes:
            return [0.0]
        return list(self.survey.landmarks.crossings("t", 4, 8).tolist())

    def sampled(self, points: Points) -> Array:
        """Return its values at a constant u, as (node, time), with 0 where it is undefined."""
        u = np.full((len(points["x"]), 1), STAND_INS_FOR_U[0])
        with np.errstate(all="ignore"):
            values = [self.function({**points, **stand_ins(u)}, t, u) + 0 * u for t in self.times]
        return np.asarray(np.nan_to_num(np.hstack(values), posinf=0, neginf=0))


def _at_time(function: AtNodes, time: float, points: Points, _: float, u: Array) -> Array:
    return function(points, time, u)


def require_integrable(integrands: Iterable[Integrand]) -> None:
    for integrand in integrands:
        if integrand.survey:
            integrand.survey.integrable(integrand.key)


class Demands(NamedTuple):
    """What a rule has to integrate. A space asks only for the forms that it goes by."""

    L: Size
    requested: int | None
    strict: bool
    integrands: Callable[[], Sequence[Integrand]]
    functions: Callable[[Quadrature], Iterable[Array]]
    """The same by their values (node, 1), at a typical state."""
    modes: Callable[[Quadrature], Array] = lambda nodes: np.empty((nodes.count, 0))
    """Some of the noise's, as (node, mode)."""
    mode_shares: Callable[[], Array] = lambda: np.empty(0)
    """The variance that each of those stands for."""
    grid: SpatialDomain | None = None
    """With other standard rules than the space's own."""


class Choice(Protocol):
    @property
    def rules(self) -> Rules: ...

    def finer_rules(self) -> Rules: ...

    @property
    def node_count(self) -> int:
        """Without making the nodes."""

    @property
    def finer_count(self) -> int:
        """A value of `quadrature` to advise."""

    @property
    def unresolved(self) -> dict[str, float]:
        """By key, the errors of functions that it cannot afford to follow."""


@dataclass(frozen=True)
class RuleChoice:
    domain: SpatialDomain
    integrands: Sequence[Integrand]
    J: Size
    L: Size
    requested: int | None = None
    strict: bool = False
    """Puts edges at even a mild kink, as the small errors of a refinement in space need."""

    @property
    def is_standard(self) -> bool:
        return self._panels is None

    @cached_property
    def rules(self) -> Rules:
        if self._panels is None:
            return self.domain.rules(self.J, self.L, self.requested)
        return self.domain.panel_rules(self._panels, self.J, self.L, self._growth)

    @property
    def node_count(self) -> int:
        if self.is_standard:
            return math.prod(self.domain.node_counts(self.J, self.L, self.requested))
        return math.prod(len(rule.nodes) for rule in self.rules)

    @property
    def finer_count(self) -> int:
        """Not a power of two, which would select the midpoint rule."""
        count = self.domain.nodes_per_direction(self.rules)
        return 10 * (1 + {1: 8, 2: 3, 3: 2}[len(self.rules)] * count // 10)

    @cached_property
    def _growth(self) -> float:
        """What brings the panels up to the requested number of nodes."""
        own = self.domain.panel_rules(self._panels or [], self.J, self.L)
        return max(1.0, (self.requested or 0) / self.domain.nodes_per_direction(own))

    def finer_rules(self) -> Rules:
        count = self.domain.nodes_per_direction(self.rules)
        dimension = len(self.rules)
        growth = 1.3 if dimension == 3 else 1 + min(1, 512 / count)
        if self._panels is not None:
            return self.domain.panel_rules(self._panels, self.J, self.L, growth * self._growth)
        least = round(growth * count) + 4
        if any(integrand.survey is None for integrand in self.integrands):
            least = max(least, _NODES_FOR_A_CALLABLE[dimension])
        return self.domain.finer_rules(self.rules, self.J, self.L, least)

    @cached_property
    def unresolved(self) -> dict[str, float]:
        """By key, the errors of functions that no affordable panels resolve, at any time."""
        if self._panels is None or max(axis.error for axis in self._panels) < ACCURACY / 10:
            return {}
        return self._differences(self.rules, self.finer_rules(), self.J, self.L)

    @cached_property
    def _varying(self) -> list[tuple[Integrand, Survey]]:
        surveyed = ((item, item.survey) for item in self.integrands if item.survey)
        return [pair for pair in surveyed if set(pair[1].axes) & set(self.domain.axes)]

    @cached_property
    def _panels(self) -> list[Panels] | None:
        if not self._varying:
            return None
        axes, surveys = self.domain.axes, [survey for _, survey in self._varying]
        panels = merged_panels(axes, surveys)
        strict = self.strict and any(survey.has_edges(axes) for survey in surveys)
        allowed = _STRICTLY_WITHIN if strict else _KEEP_WITHIN
        # Few modes are quick to try, and more modes only bring more nodes.
        few, is_per_side = (self._few(self.J), self._few(self.L)), bool(self.J.sides)
        tries = [(*few, None), (self.J, self.L, None), (self.J, self.L, self.requested)]
        for index, (J, L, requested) in enumerate(dict.fromkeys(tries)):
            nodes = math.prod(self.domain.node_counts(J, L, requested))
            if index and is_per_side and nodes > _MOST_NODES_OF_A_TRY:
                break
            standard = self.domain.rules(J, L, requested)
            better = self.domain.panel_rules(panels, J, L)
            if max(self._differences(standard, better, J, L).values()) <= allowed:
                return None
        return panels

    def _few(self, size: Size) -> Size:
        if size.sides:
            return side_by_side(partial(min, _SIDES_OF_A_FIRST_TRY[len(size.sides)]), size)
        return size.at_most(_MODES_OF_A_FIRST_TRY)

    def _differences(self, rules: Rules, better: Rules, J: Size, L: Size) -> dict[str, float]:
        pair = Quadrature(self.domain, rules, J), Quadrature(self.domain, better, J)
        found: dict[str, float] = {}
        rows = np.searchsorted(self.domain.modes(self.J), self.domain.modes(J))
        # On many nodes, a single draw of signs averages itself.
        columns = 1 if J.sides and pair[0].count > 2**16 else _COLUMNS
        for integrand, _ in self._varying:
            for trials, weights in _trials(integrand, J, L, columns):
                difference = relative_difference(
                    trials, *pair, np.ones((1, J.count)) if weights is None else weights[None, rows]
                )
                found[integrand.key] = max(found.get(integrand.key, 0), difference)
        return found


def merged_panels(axes: Sequence[str], surveys: Sequence[Survey]) -> list[Panels]:
    effort = EFFORTS[len(axes)]
    return [Panels.merged([own.panels(axis, effort) for own in surveys]) for axis in axes]


def _trials(
    integrand: Integrand, J: Size, L: Size, columns: int
) -> Iterator[tuple[list[Trial], Array | None]]:
    """With u held constant, so that only the dependence on x is on trial."""
    function, weights, times = integrand.function, integrand.source_weights, integrand.times
    if weights is not None:
        source = partial(_at_constants, function, np.zeros(1), False)
        yield [Trial(source, time, np.zeros((J.count, 1))) for time in times], weights
    # What a source gains from u acts on the modes as noise does.
    constants = np.resize(STAND_INS_FOR_U, columns)
    varying = partial(_at_constants, function, constants, weights is not None)
    state, levels = np.zeros((J.count, columns)), L if weights is None else J
    signs = (random_signs(levels.count, columns, seed) for seed in range(len(times)))
    modes = partial(_first_modes, levels)
    yield (
        [Trial(varying, t, state, w, modes=modes) for t, w in zip(times, signs, strict=True)],
        None,
    )


def _first_modes(size: Size, nodes: Quadrature) -> Basis:
    return nodes.basis(nodes.domain.modes(size))


def _at_constants(
    function: AtNodes, constants: Array, less_source: bool, points: Points, time: float, u: Array
) -> Array:
    values, source = (function({**points, **stand_ins(v)}, time, v) for v in (u + constants, u))
    return values - np.nan_to_num(source, posinf=0, neginf=0) * less_source
