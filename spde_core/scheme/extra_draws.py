"""What a user's step may draw beside its increments: those of its substeps, and further normals.

Neither touches the batch's own stream, and nothing is drawn until a step asks. For the substeps,
the batch's Brownian motions are then drawn a second time from the same seed, and Brownian bridges
fill in the times between their nodes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array, Indices, Rows
from spde_core.conventions import Substream, substream
from spde_core.kernels import fastest
from spde_core.kernels.normal_draws import normal_source
from spde_core.scheme.integrators.base import Integrator, phi_1, variance_of_decay
from spde_core.scheme.integrators.options import checked_substeps, drawn_substeps
from spde_core.scheme.problem import Problem
from spde_core.scheme.timeline import MERGE_TOLERANCE

_Normals = Callable[..., Array]
"""From a shape to the next standard normals of a stream, as (*shape, path)."""


class Batch(NamedTuple):
    """A batch's stream and its number of paths, of which a run may follow some `columns` alone."""

    seed: SeedSequence
    paths: int
    columns: Indices | None = None
    is_plain: bool = False
    """True for the replay, whose draws come from NumPy's generator and not from a kernel."""

    def normals(self, stream: SeedSequence) -> _Normals:
        """Draw for the whole batch, so that a path's numbers do not depend on the `columns`."""
        fill = normal_source(stream) if self.is_plain else fastest(normal_source)(stream)

        def draw(*shape: int) -> Array:
            drawn = np.empty((*shape, self.paths))
            if drawn.size:
                fill(drawn.reshape(-1, self.paths), 1.0)
            return drawn if self.columns is None else drawn.take(self.columns, axis=-1)

        return draw


class Member(NamedTuple):
    """One of the schemes that share some Brownian motions."""

    integrator: Integrator
    positions: Indices
    """The places of its nodes among the shared times."""
    rows: Rows = slice(None)
    """The places of its motions among the shared ones."""
    is_guest: bool = False
    """True if its substeps must leave those of the other members as they are."""

    @property
    def steps(self) -> int:
        return len(self.positions) - 1


@dataclass(frozen=True)
class SharedGrid:
    """The times at which some Brownian motions are drawn, and the schemes that follow them."""

    times: Array
    motions: int
    members: Sequence[Member]
    rates: Array | None = None
    """The λ of each motion's convolution, if those are drawn too."""

    @classmethod
    def of(cls, problem: Problem) -> "SharedGrid":
        """Return the grid of a scheme that runs alone."""
        scheme, times = problem.scheme, problem.timeline.times
        member = Member(scheme.integrator, np.arange(len(times)))
        return cls(times, scheme.L * scheme.motions, [member])

    def substep_nodes(self, member: Member) -> Array:
        """Return the times that cut each of a member's steps into its equal substeps."""
        nodes = self.times[member.positions]
        substeps = drawn_substeps(member.integrator, member.steps)
        starts = nodes[:-1, None] + np.outer(np.diff(nodes), np.arange(substeps) / substeps)
        return np.append(starts, nodes[-1])


class ExtraDraws:
    """The substeps and the normals of all members of a grid, along one batch.

    `given` starts the motions' increments (motion, path) between the grid's times, if these do not
    come from the batch's stream.
    """

    def __init__(
        self, grid: SharedGrid, batch: Batch, given: Callable[[], Iterator[Array]] | None = None
    ) -> None:
        self.grid, self.batch, self._given = grid, batch, given
        self._walk: Iterator[tuple[int, int, Array]] | None = None
        self._latest: dict[int, tuple[int, Array]] = {}
        """By member, the number and the subincrements of the last step that the walk has ended."""
        self.readers: set[int] = set()
        """The members that have asked for subincrements."""

    def subincrements(self, member: int, number: int) -> Array:
        """Return the increments (substep, motion, path) within one step of a member."""
        self.readers.add(member)
        if self._walk is None or (member in self._latest and self._latest[member][0] > number):
            self._walk, self._latest = self._ended_steps(), {}
        while member not in self._latest or self._latest[member][0] < number:
            ended, its_number, subincrements = next(self._walk)
            self._latest[ended] = its_number, subincrements
        return self._latest[member][1]

    def _ended_steps(self) -> Iterator[tuple[int, int, Array]]:
        """Yield the member, the number and the subincrements of each step, in the order of time."""
        grid = self.grid
        nodes = {
            index: grid.substep_nodes(member)
            for index, member in enumerate(grid.members)
            if drawn_substeps(member.integrator, member.steps) > 1
        }
        edges, pieces = self._pieces(nodes)
        middles = (edges[:-1] + edges[1:]) / 2
        substep_of_piece = {index: nodes[index].searchsorted(middles) - 1 for index in nodes}
        gathered: dict[int, Array] = {}
        for place, (end, piece) in enumerate(zip(edges[1:].tolist(), pieces, strict=True)):
            for index in nodes:
                member = grid.members[index]
                substeps, of_member = (len(nodes[index]) - 1) // member.steps, piece[member.rows]
                number, substep = divmod(substep_of_piece[index].item(place), substeps)
                if index not in gathered:
                    gathered[index] = np.zeros((substeps, *of_member.shape))
                gathered[index][substep] += of_member
                if end == nodes[index].item((number + 1) * substeps):
                    yield index, number, gathered.pop(index)

    def _pieces(self, nodes: dict[int, Array]) -> tuple[Array, Iterator[Array]]:
        """Return the shared times with the members' `nodes` among them, and the increments."""
        grid, batch = self.grid, self.batch
        hosts = [nodes[index] for index in nodes if not grid.members[index].is_guest]
        of_hosts = _refined(grid.times, hosts)
        of_all = _refined(of_hosts, list(nodes.values()))
        for_hosts, for_guests = (
            batch.normals(substream(batch.seed, Substream.SUBSTEPS, tier)) for tier in range(2)
        )
        increments = self._given() if self._given else self._drawn_again()
        convolutions = None
        if grid.rates is not None:
            remainders = batch.normals(substream(batch.seed, Substream.CONVOLUTIONS))
            convolutions = grid.rates, remainders
        pieces = _bridged(grid.times, of_hosts, increments, for_hosts, convolutions)
        return of_all, _bridged(of_hosts, of_all, pieces, for_guests)

    def _drawn_again(self) -> Iterator[Array]:
        """Yield the increments that `Drawn` and `SharedMotion` take from the batch's stream."""
        normals = self.batch.normals(self.batch.seed)
        for length in np.diff(self.grid.times):
            yield math.sqrt(length) * normals(self.grid.motions)


class SchemeDraws(NamedTuple):
    """The extra draws of one member of a grid."""

    shared: ExtraDraws
    member: int = 0

    @classmethod
    def alone(cls, problem: Problem, batch: Batch) -> "SchemeDraws":
        """Return the extra draws of a scheme that has the batch's stream to itself."""
        return cls(ExtraDraws(SharedGrid.of(problem), batch))


class StepDraws:
    """The extra draws of the step with this number. Taking it again gives the same ones.

    Normals go by the step's two ends, and those of its output by its end alone. So coupled schemes
    share them wherever they can mean the same, and the law of each scheme is its own.
    """

    def __init__(self, draws: SchemeDraws, number: int, increments: Array) -> None:
        self._shared, self._member = draws
        self._number, self._increments = number, increments
        self._is_in_output, self._calls = False, 0
        self._subincrements: Array | None = None
        if self._member in self._shared.readers:
            # A history may ask later, and the motions would then be drawn again from the start.
            self.subincrements()

    def subincrements(self) -> Array:
        """Return the increments of the equal substeps, as (substep, motion, path)."""
        if self._subincrements is None:
            member = self._shared.grid.members[self._member]
            if checked_substeps(member.integrator, member.steps) == 1:
                self._subincrements = self._increments[None]
            else:
                self._subincrements = self._shared.subincrements(self._member, self._number)
        return self._subincrements

    def normals(self, count: int) -> Array:
        """Return fresh standard normals (count, path). A larger count only adds rows."""
        batch, positions = self._shared.batch, self._shared.grid.members[self._member].positions
        start, end = positions[self._number : self._number + 2].tolist()
        if self._is_in_output:
            stream = substream(batch.seed, Substream.OUTPUT_NORMALS, end, self._calls)
        else:
            stream = substream(batch.seed, Substream.STEP_NORMALS, start, end, self._calls)
        self._calls += 1
        return batch.normals(stream)(count)

    def begin_output(self) -> None:
        self._is_in_output, self._calls = True, 0


def _refined(times: Array, further: Sequence[Array]) -> Array:
    """Add those of the further times that differ from all others by more than rounding."""
    if not further:
        return times
    cuts = np.unique(np.concatenate(further))
    cuts = cuts[np.diff(cuts, prepend=-1) > MERGE_TOLERANCE * cuts]
    after = times.searchsorted(cuts).clip(1, len(times) - 1)
    distances = np.minimum(cuts - times[after - 1], times[after] - cuts)
    return np.union1d(times, cuts[distances > MERGE_TOLERANCE * cuts])


def _bridged(
    times: Array,
    finer_times: Array,
    increments: Iterator[Array],
    normals: _Normals,
    convolutions: tuple[Array, _Normals] | None = None,
) -> Iterator[Array]:
    """Yield the increments between the `finer_times`, given those between the `times`.

    Free draws become draws of the bridge when each piece takes its share of what their sum misses.
    `convolutions` has the rates and the remainders of any convolutions that are given as well.
    """
    places = pairwise(finer_times.searchsorted(times).tolist())
    for (first, last), whole in zip(places, increments, strict=True):
        remainder = convolutions[1](len(whole)) if convolutions else None
        if last == first + 1:
            yield whole
            continue
        lengths = np.diff(finer_times[first : last + 1])[:, None, None]
        pieces = normals(len(lengths), len(whole))
        pieces *= np.sqrt(lengths)
        if convolutions and remainder is not None:
            _match_convolutions(pieces, lengths, convolutions[0], remainder, normals(len(whole)))
        pieces += lengths / lengths.sum() * (whole - pieces.sum(axis=0))
        yield from pieces


def _match_convolutions(
    pieces: Array, lengths: Array, rates: Array, remainder: Array, spare: Array
) -> None:
    """Condition free increments (piece, motion, path), in place, on their step's convolutions.

    The standard normal `remainder` is the part of ∫ e^{−λ(t − r)} dβ(r) that the step's increment
    leaves open. It is a sum over the pieces' increments and their own remainders, for which the
    `spare` normals stand. That sum is independent of the step's increment.
    """
    z = lengths * rates[:, None]
    waits = np.exp(z - np.cumsum(z[::-1], axis=0)[::-1])
    means = waits * phi_1(z)
    slopes = means - (lengths * means).sum(axis=0) / lengths.sum()
    within = (lengths * waits**2 * variance_of_decay(z)).sum(axis=0)
    variance = (lengths * slopes**2).sum(axis=0) + within
    free = (slopes * pieces).sum(axis=0) + np.sqrt(within) * spare
    # Where λ·Δτ is about 0, the convolution is the increment, and the slopes are rounding.
    is_open = variance > 1e-18 * lengths.sum() * means.max(axis=0) ** 2
    gains = np.divide(lengths * slopes, variance, out=np.zeros(z.shape), where=is_open)
    pieces += gains * (np.sqrt(variance) * remainder - free)
