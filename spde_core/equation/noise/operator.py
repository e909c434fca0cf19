"""The discrete diffusion operator B, which turns Brownian increments into a kick of the state.

The noise is a list of terms g·ΔW, each for one component and one Brownian motion per level. A term
is *direct* if g depends on t alone and the noise has the space's modes, since each level then
drives one row. Any other term is *spread*: its product is taken at the nodes and projected back.

B(s, X(s)) is frozen at the start of a group's step, and gives the kick when that step ends.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from spde_core.arrays import Array, Indices, MaybeComplex, Rows, as_rows
from spde_core.conventions import Conventions
from spde_core.equation.fields.projection import Projection, stacked
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import Term, analysed
from spde_core.equation.fields.values import AT_REST, LENGTH, Increment, Motions, Values
from spde_core.equation.noise.base import LevelLayout, Noise
from spde_core.equation.noise.derivatives import (
    NoiseFunctions,
    correction_of_motions,
    ito_correction,
)
from spde_core.equation.noise.forcing import NoiseTerm
from spde_core.equation.noise.literal import LiteralNoise, LiteralReading
from spde_core.equation.noise.motion_modes import MotionModes, modes_by_motion
from spde_core.equation.noise.shortcuts.base import Shortcut
from spde_core.equation.noise.shortcuts.choice import shortcuts
from spde_core.formulas.trees import Motion, evaluate, names_in, times
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import add_scaled_rows, add_squares, scale_rows
from spde_core.spaces.base import Space
from spde_core.spaces.costs import transform_cost
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import Quadrature

if TYPE_CHECKING:
    from spde_core.equation.fields.compiled import FusedStep
    from spde_core.equation.noise.fused import FusedKicks, FusedValues

_MOST_KEPT_IMAGES, _MOST_KEPT_ENTRIES = 1024, 2**23
_Made = TypeVar("_Made")


class LazyNodes(Protocol):
    """A quadrature that is built only if it is used."""

    @property
    def quadrature(self) -> Quadrature: ...

    @property
    def plain(self) -> Quadrature: ...


class Frozen(NamedTuple):
    """B at one time and one state."""

    direct_g: Sequence[float] = ()
    """The value of g in each direct term."""
    g: Sequence[Array] = ()
    """The values (node, path) of g in each spread term. One column may serve all paths."""
    fused: "FusedValues | None" = None
    """g as the compiled kernels have kept it, which takes the place of the above."""


class _Route(NamedTuple):
    """How `change` is computed. At most one entry is set."""

    fused: "FusedStep | None" = None
    """The kernel that takes the whole way at once."""
    projection: Projection | None = None
    """The sum g·ΔW + f·Δt as terms, to evaluate at the nodes and project."""


_BY_FREEZING = _Route()
"""The route that calls `freeze` and then `kick`."""


class NoiseOperator:
    """B on the spaces of a problem, for the levels of a scheme.

    Four methods apply B, and each builds on the one before:

    - `products` multiplies the spread terms' g by increments at the nodes, and projects.
    - `image` gives P B w for any w, with the direct terms too.
    - `kick` is the image of the Wiener increment, whose coefficients are √q_ℓ Δβ_ℓ.
    - `change` is the kick of a single time grid, with the drift's step added if one is given.
    """

    def __init__(
        self,
        noise: Noise,
        spaces: FieldSpaces,
        layout: LevelLayout,
        nodes: LazyNodes,
        conventions: Conventions,
    ) -> None:
        self._noise, self.spaces, self.layout = noise, spaces, layout
        self._nodes, self._conventions = nodes, conventions
        self.modes_by_motion = by_motion = modes_by_motion(noise, spaces, layout)
        self.variances = by_motion[0].variances
        """q_ℓ for each level, in its first motion."""
        self.draw_variances = np.column_stack([modes.variances for modes in by_motion]).ravel()
        self.cost = sum(int(layout.steps @ (modes.shares > 0)) for modes in by_motion)
        """The number of Brownian increments that enter a path."""
        self.direct_terms, self.spread_terms = list[NoiseTerm](), list[NoiseTerm]()
        for term in noise.forcing.terms if noise.is_pointwise else ():
            space = spaces.by_component[term.term.component]
            has_the_modes = space.domain.boundary == by_motion[term.motion].space.domain.boundary
            is_direct = has_the_modes and noise.drives_a_mode(space, term)
            (self.direct_terms if is_direct else self.spread_terms).append(term)
        self.uses_nodes = noise.needs_nodes_on(spaces.first)
        self.is_diagonal = noise.is_pointwise and not self.uses_nodes
        """True if each level drives one row of a component, and no other."""
        self.intensities = by_motion[0].intensities
        """From a quadrature to the first motion's Σ q_ℓ φ_ℓ², as (part, part, node)."""
        self._bases_of_groups: dict[int, list[list[Basis]]] = {}
        self._modes_of_groups: dict[int, list[list[Array]]] = {}
        self._routes: dict[tuple[Projection | None, int], _Route] = {}
        self._fused_kicks: dict[tuple[bool, int], FusedKicks | None] = {}
        self._steady: Frozen | None = None

    # --- A step

    def freeze(self, values: Values, groups: Sequence[int], with_energies: bool = False) -> Frozen:
        """Evaluate g for the groups that start a step, and perhaps for the integrand of RHS."""
        if self._steady is not None:
            return self._steady
        if kernels := self._fused(values, with_energies):
            return Frozen(fused=kernels.freeze(values.time, values.state, groups))
        g = [
            self._g_times_increments.evaluated(term.term.tree, values) for term in self.spread_terms
        ]
        for place, at_nodes in enumerate(g):
            if np.may_share_memory(at_nodes, values.state):  # which the next step overwrites
                g[place] = at_nodes.copy()
        frozen = Frozen(self._direct_g(values.time), g)
        if self._is_steady:
            self._steady = frozen
        return frozen

    def kick(self, frozen: Frozen, group: int, increments: Array) -> Array:
        """Return v_j = Σ_ℓ √q_ℓ ⟨B φ_ℓ, h_j⟩ Δβ_ℓ for the j in `rows`.

        The increments (draw of the group, path) may be overwritten.
        """
        if frozen.fused is not None:
            return frozen.fused.kernels.kick(frozen.fused, group, increments)
        if self._is_one_direct_term:
            levels, _ = self._reached[0][group]
            kick = increments[levels]
            self._scale_rows(kick, frozen.direct_g[0] * self._deviations[group][levels])
            return kick
        self._scale_rows(increments, self._deviations[group])
        return self.image(frozen, group, increments)

    def image(self, frozen: Frozen, group: int, wiener: Array) -> Array:
        """Return P B w, for the coefficients (draw of the group, path) of w. It may spoil them."""
        if frozen.fused is not None:
            return frozen.fused.kernels.image(frozen.fused, group, wiener)
        if self._kept_images:
            image = self._kept_images[group] @ wiener
        else:
            increments = self._at_nodes(self._bases(group), wiener) if self.spread_terms else {}
            image = self.products(frozen.g, increments, wiener.shape[1])
        self._add_direct(image, frozen.direct_g, group, wiener)
        return image

    def change(
        self,
        time: float,
        state: Array,
        increments: Array,
        drift: Projection | None = None,
        length: float = 0.0,
        values: Values | None = None,
    ) -> Array:
        """Return P (B ΔW + length·f) on a single time grid, where nothing needs to be frozen.

        A drift must be one that `can_join`. Without a drift the result is a kick, and has only the
        `rows`. The increments may be overwritten. A caller that already has the state's `values`
        passes them, so that no transform is taken twice. It must do so if f or g names a motion.
        """
        key = drift, _kind_of_batch(state.shape[1])
        if key not in self._routes:
            self._routes[key] = self._quickest_route(self._values(time, state), drift)
        route = self._routes[key]
        if route.fused is not None:
            return route.fused(time, length, state, increments)
        if route is _BY_FREEZING and self._steady is not None:
            return self.kick(self._steady, 0, increments)
        if values is None:
            values = self._values(time, state)
        if route.projection is None:
            return self.kick(self.freeze(values, [0]), 0, increments)
        self._scale_rows(increments, self._deviations[0])
        at_nodes = self._at_nodes(self._bases(0), increments)
        change = route.projection(values.plus({**at_nodes, LENGTH: float(length)}))
        self._add_direct(change, self._direct_g(time), 0, increments)
        return change

    def can_join(self, drift: Projection) -> bool:
        """Tell whether adding f·Δt and g·ΔW in physical space saves transforms.

        It takes three instead of five. But direct terms need none, a term under a derivative has
        its own transform back, and a drift without the state is only one column for all paths.
        """
        has_a_pointwise_term = any(term.is_pointwise for term in drift.terms)
        return bool(self.spread_terms) and has_a_pointwise_term and drift.follows_the_state

    @cached_property
    def rows(self) -> Sequence[Rows]:
        """For each group, the rows of a state that its kicks reach."""
        if self._is_one_direct_term:
            return [rows for _, rows in self._reached[0]]
        return [slice(0, self.spaces.rows)] * len(self.layout.groups)

    def products(self, g: Sequence[Array], increments: dict[str, Array], paths: int) -> Array:
        """Multiply the spread terms by their increments at the nodes, and project them.

        A term whose increment is missing is left out. The increments may be overwritten.
        """
        integrands: dict[Term, Array] = {}
        is_alone = len(self.spread_terms) == 1
        for (term, name), at_nodes in zip(self._integrands, g, strict=True):
            if (increment := increments.get(name)) is None:
                continue
            is_spare = is_alone and increment.shape[1] == paths > 1
            product = np.multiply(increment, at_nodes, out=increment if is_spare else None)
            if term in integrands:
                is_whole = product.shape[1] == paths
                product = np.add(product, integrands[term], out=product if is_whole else None)
            integrands[term] = product
        parts = [
            (term.component, analysed(term, *self._spaces_at_nodes[term.component], product))
            for term, product in integrands.items()
        ]
        return stacked(self.spaces, parts, paths)

    # --- What others need to know of B

    def is_fused(self, values: Values, drift: Projection | None = None) -> bool:
        """Tell whether kernels fuse g, with any drift that joins it, with the transforms."""
        if drift is None:
            return self._fused(values, with_energies=False) is not None
        return self._with_drift(drift).fused(values) is not None

    @property
    def row_of_level(self) -> Indices:
        """For each level, the row that has the mode of its first motion, or −1."""
        return self.modes_by_motion[0].row_of_level

    @cached_property
    def functions(self) -> NoiseFunctions:
        """g and its derivatives as functions at the nodes."""
        return NoiseFunctions(self._noise.forcing, self.spaces, self.ito_correction)

    def ito_correction(self, sign: float = 1.0) -> list[Term]:
        """Return what Stratonovich's noise adds to Itô's drift, times a sign."""
        forcing = self._noise.forcing
        intensities = [modes.intensities for modes in self.modes_by_motion]
        through_the_state = ito_correction(forcing, intensities, sign)
        return through_the_state + correction_of_motions(forcing, self._scaled_mode, sign)

    def _scaled_mode(self, name: Motion, part: int, nodes: Quadrature) -> Array:
        """Return one real part of √q_ℓ φ_ℓ as (node, 1), for the mode of a Brownian motion."""
        modes = self.modes_by_motion[name.motion]
        wiener = np.where(self.layout.levels == name.level, np.sqrt(modes.variances), 0)
        return modes.all_bases(nodes)[part].synthesise(wiener[:, None])

    @cached_property
    def literal(self) -> LiteralReading:
        """A second reading of B, for the replay."""
        return LiteralNoise(
            self.direct_terms,
            self.spread_terms,
            self.spaces,
            self.draw_variances,
            self.modes_by_motion,
            self._nodes.plain if self.spread_terms else None,
        )

    @cached_property
    def energy_shortcuts(self) -> list[Shortcut]:
        """The exact forms of the integrand of RHS that beat its definition, the quickest first."""
        has_the_modes = self.spaces.first.eigenmodes is not None and not self._noise.has_own_modes
        if not (self._is_one_spread_term and has_the_modes) or self._conventions.samples_rhs:
            return []
        return shortcuts(self._nodes.quadrature, self.layout, self.variances)

    def squared_images(self, frozen: Frozen, group: int) -> Array:
        """Return Σ q_ℓ ⟨B φ_ℓ, h_j⟩² over the draws of a group, as (row, path).

        One column serves all paths if g does not depend on them.
        """
        g = frozen.g if frozen.fused is None else [frozen.fused.for_energies]
        paths = max((at_nodes.shape[1] for at_nodes in g), default=1)
        squares, ones = np.zeros((self.spaces.rows, paths)), np.ones(self.spaces.rows)
        for place, level in enumerate(self.layout.groups[group]):
            for motion, modes in enumerate(self.modes_by_motion):
                increments: dict[str, Array] = {
                    Increment.of(motion, part): at_nodes[place, :, None]
                    for part, at_nodes in enumerate(self._modes_at_nodes(group)[motion])
                }
                image = self.products(g, increments, paths)
                for term, factor in zip(self.direct_terms, frozen.direct_g, strict=True):
                    if term.motion == motion and (row := modes.row_of_level[level]) >= 0:
                        block = image[self.spaces.blocks[term.term.component]]
                        block[row] += factor * np.sqrt(modes.variances[level])
                fastest(add_squares)(squares, image, ones)
        return squares

    def wiener_at_nodes(self, nodes: Quadrature, increments: Array) -> MaybeComplex:
        """Return each field's Wiener increment as (field, node, path), from those of all levels."""
        forcing, bases = self._noise.forcing, self._all_bases(nodes)
        wiener = increments.copy()
        self._scale_rows(wiener, np.sqrt(self.draw_variances))
        motions = []
        for motion in range(forcing.motions):
            real, *imaginary = (
                basis.synthesise(wiener[motion :: forcing.motions]) for basis in bases[motion]
            )
            motions.append(real + 1j * imaginary[0] if imaginary else real)
        if forcing.mixture.size == 1:
            return motions[0][None]
        return np.tensordot(forcing.mixture, motions, axes=1)

    def on_trial(
        self,
        time: float,
        state: Array,
        wiener: Array,
        nodes: Quadrature,
        motions: Motions = AT_REST,
    ) -> tuple[Array, float]:
        """Return the spread terms of P B w by any quadrature, as `Projection.on_trial` does."""
        increments = self._at_nodes(self._all_bases(nodes), wiener)
        values = Values(nodes, time, self.spaces, state, motions=motions).plus(increments)
        size_of_w = np.linalg.norm(wiener) / np.sqrt(wiener.shape[1] * nodes.weights.sum())
        return self._g_times_increments.on_trial(values, unit=float(size_of_w))

    # --- The fast paths

    def _quickest_route(self, values: Values, drift: Projection | None) -> _Route:
        """Choose how `change` is computed for batches like this one."""
        if drift is not None:
            projection = self._with_drift(drift)
            if formula := projection.fused(values):
                return _Route(
                    fused=formula.with_increment(self._bases(0)[0][0], self._deviations[0])
                )
            return _Route(projection=projection)
        if kernels := self._fused(values, with_energies=False):
            if kernels.takes_cosines(0):  # a few levels need only the cosines of a frozen g
                return _BY_FREEZING
            return _Route(fused=kernels.without_freezing(0))
        # One formula for all terms saves passes over memory, unless there is just one product or
        # one column of g serves all paths.
        if len(self.spread_terms) > 1 and not self._noise.is_additive:
            return _Route(projection=self._g_times_increments)
        return _BY_FREEZING

    def _with_drift(self, drift: Projection) -> Projection:
        """Return the spread terms g·ΔW and the drift's terms f·Δt as one sum."""
        drift_terms = [term._replace(tree=times(LENGTH, term.tree)) for term in drift.terms]
        return Projection(self._g_times_increments.terms + drift_terms, self.spaces)

    def _fused(self, values: Values, with_energies: bool) -> "FusedKicks | None":
        """Return the compiled kernels for a scalar g, if they can take it and this batch."""
        key = with_energies, _kind_of_batch(values.paths)
        if key not in self._fused_kicks:
            self._fused_kicks[key] = self._new_fused_kicks(values, with_energies)
        return self._fused_kicks[key]

    def _new_fused_kicks(self, values: Values, with_energies: bool) -> "FusedKicks | None":
        if not self._is_one_spread_term or not (g := self._scalar_g.fused(values)):
            return None
        from spde_core.equation.noise.fused import FusedKicks  # it needs Numba

        return FusedKicks(
            g=g,
            levels_of_groups=[self.layout.levels[places] for places in self.layout.groups],
            basis_of_levels=partial(self._noise.basis, values.nodes),
            deviations=self._deviations,
            shortcut=self.energy_shortcuts[0] if self.energy_shortcuts else None,
            with_energies=with_energies,
            samples_rhs=self._conventions.samples_rhs,
        )

    @property
    def _is_one_spread_term(self) -> bool:
        """True if the noise is one spread term g(t, x, u, ∇u)·ΔW for one real field."""
        return self._noise.forcing.scalar is not None and bool(self.spread_terms)

    @cached_property
    def _is_one_direct_term(self) -> bool:
        """True if a kick is just the scaled increments, so that it needs no array of its own."""
        return self.spaces.components == len(self.direct_terms) == 1 and not self.spread_terms

    @cached_property
    def _is_steady(self) -> bool:
        """True if B is the same at all times and states."""
        has_time = any("t" in names_in(term.term.tree) for term in self._noise.forcing.terms)
        return self._noise.is_additive and not has_time

    @cached_property
    def _kept_images(self) -> list[Array]:
        """The spread terms of a steady B as a matrix (row, draw) for each group, if that pays."""
        if self._steady is None or not self.spread_terms:
            return []
        draws = len(self.draw_variances)
        transform = transform_cost(self.spaces.first, self._nodes.quadrature.count)
        if draws > _MOST_KEPT_IMAGES or self.spaces.rows * draws > min(
            transform, _MOST_KEPT_ENTRIES
        ):
            return []
        matrices = []
        for group, places in enumerate(self.layout.draws_of_groups):
            images = []
            for units in np.split(np.eye(len(places)), range(8, len(places), 8)):
                increments = self._at_nodes(self._bases(group), np.ascontiguousarray(units.T))
                images.append(self.products(self._steady.g, increments, len(units)))
            matrices.append(np.hstack(images))
        return matrices

    # --- The parts of a kick

    @cached_property
    def _scale_rows(self) -> Callable[[Array, Array], None]:
        return fastest(scale_rows)

    @cached_property
    def _deviations(self) -> list[Array]:
        """√q_ℓ for the draws of each group."""
        return [np.sqrt(self.draw_variances[draws]) for draws in self.layout.draws_of_groups]

    @cached_property
    def _integrands(self) -> list[tuple[Term, Increment]]:
        """For each spread term, how it is integrated and which increment multiplies it."""
        return [
            (term._replace(tree=0.0), Increment.of(motion, part))
            for term, motion, part in self.spread_terms
        ]

    @cached_property
    def _g_times_increments(self) -> Projection:
        """The spread terms, each times its increment."""
        terms = [
            term._replace(tree=times(term.tree, Increment.of(motion, part)))
            for term, motion, part in self.spread_terms
        ]
        return Projection(terms, self.spaces)

    @cached_property
    def _scalar_g(self) -> Projection:
        return Projection([self.spread_terms[0].term], self.spaces)

    @cached_property
    def _reached(self) -> list[list[tuple[Rows, Rows]]]:
        """For each motion and group, the places of the levels that have a row, and those rows."""

        def by_group(modes: MotionModes) -> list[tuple[Rows, Rows]]:
            rows_of_groups = (modes.row_of_level[levels] for levels in self.layout.groups)
            return [
                (as_rows(np.flatnonzero(rows >= 0)), _as_rows_in_any_order(rows[rows >= 0]))
                for rows in rows_of_groups
            ]

        return self._by_motion(by_group)

    def _by_motion(self, make: Callable[[MotionModes], _Made]) -> list[_Made]:
        """Make something for each motion, and only once for motions with the same modes."""
        by_modes = {modes: make(modes) for modes in dict.fromkeys(self.modes_by_motion)}
        return [by_modes[modes] for modes in self.modes_by_motion]

    def _all_bases(self, nodes: Quadrature) -> list[list[Basis]]:
        return [modes.all_bases(nodes) for modes in self.modes_by_motion]

    def _bases(self, group: int) -> list[list[Basis]]:
        """Return the modes of a group's levels, with a basis for each motion and real part."""
        if group not in self._bases_of_groups:
            nodes, places = self._nodes.quadrature, self.layout.groups[group]
            self._bases_of_groups[group] = self._by_motion(lambda modes: modes.bases(nodes, places))
        return self._bases_of_groups[group]

    def _modes_at_nodes(self, group: int) -> list[list[Array]]:
        """Return √q_ℓ φ_ℓ of a group as (level, node), for each motion and real part."""
        if group not in self._modes_of_groups:
            self._modes_of_groups[group] = self._by_motion(partial(self._scaled_modes, group))
        return self._modes_of_groups[group]

    def _scaled_modes(self, group: int, modes: MotionModes) -> list[Array]:
        deviations = np.sqrt(modes.variances[self.layout.groups[group]])
        chunks = np.array_split(np.arange(len(deviations)), 1 + len(deviations) // 256)
        return [
            np.vstack([basis.synthesise(_columns(deviations, chunk)).T for chunk in chunks])
            for basis in self._bases(group)[self.modes_by_motion.index(modes)]
        ]

    def _at_nodes(self, bases: Sequence[Sequence[Basis]], wiener: Array) -> dict[str, Array]:
        """Synthesise the increments that the spread terms take."""
        increments, motions = dict[str, Array](), self.layout.motions
        for (_, name), (_, motion, part) in zip(self._integrands, self.spread_terms, strict=True):
            if name not in increments:
                increments[name] = bases[motion][part].synthesise(wiener[motion::motions])
        return increments

    def _direct_g(self, time: float) -> list[float]:
        if not self.direct_terms:
            return []
        with np.errstate(all="ignore"):
            return [float(evaluate(term.term.tree, {"t": time})) for term in self.direct_terms]

    def _add_direct(
        self, kick: Array, direct_g: Sequence[float], group: int, wiener: Array
    ) -> None:
        for (term, motion, _), factor in zip(self.direct_terms, direct_g, strict=True):
            levels, rows = self._reached[motion][group]
            block = kick[self.spaces.blocks[term.component]]
            added = wiener[motion :: self.layout.motions][levels]
            if isinstance(rows, slice) and added.flags.c_contiguous:
                fastest(add_scaled_rows)(block[rows], added, np.full(len(added), factor))
            else:
                block[rows] += factor * added

    def _values(self, time: float, state: Array) -> Values:
        nodes = self._nodes.quadrature if self.uses_nodes else None
        return Values(nodes, time, self.spaces, state)

    @cached_property
    def _spaces_at_nodes(self) -> list[tuple[Space, Quadrature]]:
        """For each component, its space and that space's functions at the nodes."""
        spaces, nodes = self.spaces, self._nodes.quadrature
        return [(space, spaces.on(space, nodes)) for space in spaces.by_component]


def _as_rows_in_any_order(rows: Indices) -> Rows:
    return as_rows(rows) if (np.diff(rows) > 0).all() else rows


def _kind_of_batch(paths: int) -> int:
    """Return 1 for one path, 8 for whole vectors of eight, and 0 where no kernel is fused."""
    if paths == 1:
        return 1
    return 0 if paths % 8 else 8


def _columns(diagonal: Array, places: Indices) -> Array:
    """Return some columns of a diagonal matrix."""
    columns = np.zeros((len(diagonal), len(places)))
    columns[places, np.arange(len(places))] = diagonal[places]
    return columns
