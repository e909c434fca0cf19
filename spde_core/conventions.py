"""The frozen conventions: all that a seed's paths depend on besides the equation and the scheme.

A seed gives the same paths in every release. Nothing in this module may therefore change, even
where a better choice is known. Every other constant of the package is a tuning, which may change as
long as the results stay the same to rounding. tests/release holds both to that.

The rules take plain numbers, so that a change elsewhere cannot alter them unseen.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

LISTED_MODES = 65_536
"""Up to so many levels, a scheme's steps are listed one by one.

Past it, the levels of an expectation get sizes per side, a budget buys no further levels, and the
sphere's exact errors go by degree.
"""

# --- The random streams


def stream_key(size: str, steps: object, grid: str) -> int:
    """Return the number that sets one scheme's random streams apart from those of any other."""
    return int.from_bytes(hashlib.sha256(f"({size}, {steps}, {grid})".encode()).digest()[:16])


def steps_in_brief(steps: NDArray[np.intp], J: str, L: str, is_per_side: bool) -> object:
    """Return the steps of each level, or for a large scheme its sizes and a hash of the steps."""
    if not is_per_side and len(steps) <= LISTED_MODES:
        return steps.tolist()
    digest = hashlib.sha256(steps.astype("<i8").tobytes()).hexdigest()[:32]
    return f"J = {J}, L = {L}, up to {steps.max()} steps, {digest}"


def grid_in_stream_key(kind: str, c_disc: float, seed: int | None, formula_label: str) -> str:
    """Return the text that stands for a time grid in `stream_key`."""
    return f"Grid(kind={kind!r}, c_disc={c_disc!r}, seed={seed!r}){formula_label}"


class Substream(IntEnum):
    """A use of random numbers that must leave a batch's Brownian increments as they are."""

    CONVOLUTIONS = 1
    """The part of a stochastic convolution that its increment does not determine."""
    MULTILEVEL = 2
    RHS_SAMPLES = 3
    INITIAL_VALUE = 4
    BRIDGES = 5
    """The motions of a known solution between the nodes of a scheme."""
    PROBES = 6
    SUBSTEPS = 7
    """The Brownian bridges that cut the steps of a user's integrator into its substeps."""
    STEP_NORMALS = 8
    OUTPUT_NORMALS = 9


def substream(batch: SeedSequence, use: Substream, *numbers: int) -> SeedSequence:
    """Return an independent stream that belongs to a batch."""
    return SeedSequence(batch.entropy, spawn_key=(*batch.spawn_key, int(use), *numbers))


def rhs_stream(batch: SeedSequence, sample: int = 0) -> SeedSequence:
    """Return the stream of one of the independent samples of the integrand of RHS."""
    if sample == 0:
        return substream(batch, Substream.RHS_SAMPLES)
    return substream(batch, Substream.RHS_SAMPLES, sample)


def normal_generator(stream: SeedSequence) -> np.random.Generator:
    """Return the generator of a stream. The compiled kernels reproduce its normal draws."""
    return np.random.Generator(np.random.SFC64(stream))


# --- The form of finite elements


def unknowns_for_eigenvectors(has_one_even_grid: bool) -> int:
    """Return the number of unknowns up to which elements step in their eigenvectors unasked.

    The two forms have the same paths to rounding, but the sparse one always samples RHS. Steps of
    many lengths would each need their own sparse factors, so the limit is then higher.
    """
    return 128 if has_one_even_grid else 1200


# --- The batches, and the form of RHS

_MOST_UNKNOWNS_IN_WIDE_BATCHES = 5_000
_MOST_MODES_OF_A_SMALL_CASE, _MOST_BYTES_OF_A_SMALL_CASE = 65_536, 16 * 2**30
_MOST_MOTIONS_OF_AN_EXACT_RHS = 16
_MOST_MODES_PER_SIDE_OF_AN_EXACT_RHS = 256
FEW_LEVELS = 4
"""So many levels cost little even one by one, and so have an exact RHS at any size."""


def batch_paths_of_a_level(usual_paths: int, cost: float) -> int:
    """Return the batch size of a level of a multilevel estimate, which is small if it is costly.

    The `cost` of a path is that of the level's row in the table.
    """
    affordable = max(32, 2 ** math.floor(math.log2(2**20 / cost)))
    return int(min(usual_paths, affordable + 8))


@dataclass(frozen=True)
class Conventions:
    """The record of one case: the facts that the rules go by, and what they make of them."""

    size: str
    """The size of the space of one real field, as text such as "256" or "128x2"."""
    rows: int
    """The number of coefficients of one real field."""
    levels: int
    motions: int
    """The number of Brownian motions of all levels together."""
    steps: object
    """The steps of each level, as `steps_in_brief` gives them."""
    grid: str
    """The result of `grid_in_stream_key`."""
    standard_nodes: int
    """The nodes of the standard quadrature, or 0 if the equation needs none and has no mesh.

    Batches go by these, so that a refined quadrature or another value of a parameter keeps the
    draws.
    """
    count_nodes: Callable[[], int]
    """Count the nodes of the quadrature that is used, which may take a survey of f and g."""
    is_on_a_mesh: bool
    rows_are_modes: bool
    """True if A is a real number for each row, as the exact forms of RHS need."""
    is_sparse: bool
    """True for elements that step in their nodal values, and not in their eigenvectors."""
    is_in_a_box: bool
    """True for a rectangle or a box, and false for an interval or the sphere."""
    J_is_per_side: bool
    L_is_per_side: bool
    drift_is_scalar: bool
    """True if there is one real field, and f takes only t, x, u and u's first derivatives."""
    noise_is_scalar: bool
    """True if the same holds of g, and the noise is g·dW."""
    noise_is_a_matrix: bool
    noise_uses_nodes: bool
    noise_has_modes_of_a: bool
    noise_has_fast_modes: bool

    @cached_property
    def stream_key(self) -> int:
        return stream_key(self.size, self.steps, self.grid)

    def stream(self, seed: int, batch: int) -> SeedSequence:
        """Return the stream of one batch, which does not depend on whatever else is run."""
        return SeedSequence(seed, spawn_key=(self.stream_key, batch))

    @cached_property
    def batch_paths(self) -> int:
        """The number of paths that advance together and share a stream.

        They are few enough for the cache, and enough for matrix products. An odd number of vectors
        of eight keeps the rows of an array from competing for the same cache sets.
        """
        width = self.longest_array(self.standard_nodes)
        if self.is_on_a_mesh:
            # A matrix of eigenvectors is read once per batch, which three vectors repay.
            least_vectors = 3 if self.rows <= _MOST_UNKNOWNS_IN_WIDE_BATCHES else 1
            return 8 * (max(least_vectors, min(64, 2**14 // width)) | 1)
        is_scalar = self.drift_is_scalar and self.noise_is_scalar
        if self.J_is_per_side or not is_scalar:
            # The grid lines of one large path fill the vectors, and its arrays stay in the cache.
            # That pays later where the formulas are not fused with the transforms.
            if self.is_in_a_box and width >= (2**14 if is_scalar else 2**16):
                return 1
            return 8 * max(1, min(128, 2**12 // width) | 1)
        # Without transforms there is no matrix product to feed.
        least = min(64 if self.standard_nodes else 32, 2**22 / width)
        wanted = max(32_768 / width, least, 8)
        return int(min(1024, 2 ** math.floor(math.log2(wanted)))) + 8

    def longest_array(self, nodes: int) -> int:
        """Return the length of the longest array that one path needs, with so many nodes."""
        matrix_entries = self.rows * self.levels if self.noise_is_a_matrix else 0
        return max(self.rows, self.levels, nodes, matrix_entries)

    @cached_property
    def is_large(self) -> bool:
        """True if the case is beyond the methods that keep each mode's values at all nodes.

        That decides whether RHS is sampled, and the sizes of an expectation's levels.
        """
        if max(self.rows, self.levels) > _MOST_MODES_OF_A_SMALL_CASE:
            return True
        if not self.noise_uses_nodes:
            return False
        return 8 * self.count_nodes() * (self.rows + self.levels) > _MOST_BYTES_OF_A_SMALL_CASE

    @cached_property
    def samples_rhs(self) -> bool:
        """True if the integrand of RHS is sampled, since its exact form would cost too much."""
        if not self.rows_are_modes:
            return True
        if not self.noise_uses_nodes:
            return False
        if self.is_on_a_mesh or not self.noise_is_scalar:
            return self.motions > _MOST_MOTIONS_OF_AN_EXACT_RHS
        if self.levels <= FEW_LEVELS:
            return False
        has_sides = self.J_is_per_side or self.L_is_per_side
        if not self.noise_has_modes_of_a:
            return self.is_large or has_sides or self.noise_has_fast_modes
        has_many_modes = max(self.rows, self.levels) > _MOST_MODES_PER_SIDE_OF_AN_EXACT_RHS
        return self.is_large or (has_sides and has_many_modes)

    def in_words(self, batch_paths: int, with_rhs: bool) -> str:
        """Return the record as one line of text, for a case whose batches have so many paths."""
        parts = [f"batches of {batch_paths}", f"stream key {self.stream_key:032x}"]
        if self.standard_nodes:
            parts.append(f"{self.standard_nodes:,} standard nodes")
        if with_rhs:
            parts.append("sampled RHS" if self.samples_rhs else "exact RHS")
        if self.is_on_a_mesh:
            parts.append("sparse elements" if self.is_sparse else "elements in eigenvectors")
        return ", ".join(parts)


# --- The default nodes and levels
#
# A side's *half waves* are those of the finest mode along it.

NODES_PER_HALF_WAVE = 0.8
"""Gauss–Legendre needs π/4 nodes for each half wave of the integrand."""
SPARE_NODES_OF_AN_INTERVAL, SPARE_NODES_OF_A_SIDE, SPARE_LATITUDES = 48, 28, 14
"""These further nodes serve the harmonics of a nonlinear g. A periodic side has twice as many."""
FFT_FROM_SINES = 48
"""From so many sines on, the midpoint rule is accurate on few nodes, and its FFT is the faster."""


def round_up(count: float, multiple: int) -> int:
    return multiple * math.ceil(count / multiple)


def power_of_two(least: int) -> int:
    """Return the smallest power of two that is not below a number."""
    return 1 << (least - 1).bit_length()


def highest_degree(solution: int, noise: int) -> int:
    """Return the half waves, or on the sphere the degree, of h_j·u·h_ℓ or of h_ℓ², if higher."""
    return max(2 * solution + noise, 2 * noise)


def gauss_nodes_needed(solution: int, noise: int, spare: int) -> float:
    """Return how many of Gauss's nodes a side needs, from the half waves of the two sizes."""
    return NODES_PER_HALF_WAVE * highest_degree(solution, noise) + spare


def default_gauss_nodes(needed: float) -> int:
    return round_up(needed, 4)


def side_suits_midpoints(half_waves: int, boundary: str) -> bool:
    """Tell whether a side gets the midpoint rule, where each side has a rule of its own."""
    return half_waves >= 16 or boundary == "periodic"


def midpoints_needed(half_waves: int, boundary: str) -> float:
    """Return how many midpoints a side needs. Two per half wave integrate a cubic drift exactly."""
    needed = max(2.0 * half_waves, half_waves + 32.0)
    if boundary == "dirichlet":
        # The error falls like nodes⁻⁴ and modes⁻³ᐟ², so under 64 sines need more than two each.
        needed = max(needed, 2 * half_waves**0.625 * 64**0.375)
    return needed


def default_midpoints(needed: float, dimension: int) -> int:
    """Round up to a power of two where that pays. Its FFT takes about half the time per node."""
    fast_count = power_of_two(math.ceil(needed))
    if (fast_count / needed) ** dimension <= 2:
        return fast_count
    return round_up(needed, 8)


def default_midpoints_for_sines(modes: int) -> int:
    """Return the nodes of an interval with at least `FFT_FROM_SINES` sines."""
    return power_of_two(min(4 * modes, max(512, 2 * modes)))


def shares_of_a_request(requested: int, needed: list[float]) -> list[int]:
    """Give the requested nodes to the side that needs most, and to the others in proportion."""
    return [math.ceil(requested * (count / max(needed))) for count in needed]


def default_latitudes(solution_degree: int, noise_degree: int) -> int:
    return round_up(highest_degree(solution_degree, noise_degree) / 2 + SPARE_LATITUDES, 2)


def longitudes(latitudes: int) -> int:
    return round_up(2 * latitudes, 4)


def least_degree_of_a_cell_rule(element_degree: int) -> int:
    """Return the degree of the standard rule. For linear elements a cubic drift is then exact."""
    return 2 * element_degree + 2


def default_levels_along_a_side(cells: int, boundary: str) -> int:
    """Count the modes of a side that have at most one half wave per cell of a mesh."""
    if boundary == "dirichlet":
        return cells
    if boundary == "neumann":
        return cells + 1
    return cells + 1 - cells % 2  # so that each sine has its cosine


# --- When a user's formulas get another rule than the default

PANEL_TOLERANCE, STRICT_PANEL_TOLERANCE = 1e-4 / 2, 1e-9
"""The standard rule is kept if it comes this near to panels that follow the formulas.

That is half the documented accuracy, since RHS is a square. The strict value serves schemes that
are compared across J or L.
"""
PANEL_BUDGETS = {1: (1e-10, 8192, 1024), 2: (1e-8, 320, 96), 3: (1e-6, 80, 32)}
"""By dimension, the tolerance of a scheme's panels, their most nodes, and those if they fail."""
INITIAL_PANEL_BUDGETS = {1: (1e-13, 50_000, 50_000), 2: (1e-12, 1024, 1024), 3: (1e-11, 110, 110)}
"""The initial value is integrated only once, and so its panels may have more nodes."""
MODES_OF_A_FIRST_TRY, MODES_PER_SIDE_OF_A_FIRST_TRY = 256, {1: 256, 2: 64, 3: 32}
MOST_NODES_OF_A_TRY, COLUMNS_OF_A_TRIAL = 2**19, 8

CELL_TOLERANCE, CELL_TOLERANCE_OF_ONE_MODE = 1e-4 / 3, 0.02
"""A rule in the cells must reach these errors in the noise and the formulas, and in each mode."""
MOST_CELLS_TRIED, MOST_CELL_NODES_TRIED = 256, 2**14
MOST_NODES_FOR_FUNCTIONS, MOST_NODES_FOR_MODES, MOST_NODES_FOR_PIECES = 2**14, 2**24, 2**19
"""Up to these totals a mesh's rule grows for the formulas, for the noise, and by cutting cells."""
LEAST_GAIN_OF_CUTTING = 10
HIGHEST_CELL_DEGREE = {1: 8191, 2: 255, 3: 63}
