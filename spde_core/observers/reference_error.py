"""The reference's own error, from three more references, each half as fine as the one before.

The differences between successive references shrink by a measured factor, and their correlation
fades with their distance at a measured rate. Carried on for ever, they lead from the reference to
the true solution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.equation.calculus import ITO
from spde_core.observers.coupling import Coupling, Distances
from spde_core.observers.ensemble import SharedNode
from spde_core.observers.functional_values import FunctionalValues
from spde_core.scheme.coarsening import with_sizes
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem, initial_states
from spde_core.spaces.sizes import side_by_side
from spde_core.statistics.means import Mean

_SLOWEST_SHRINKING, _FURTHER_HALVINGS = 0.8, 128
_RESOLVED_Z = 3.0
_RESOLVED_BELOW = 2.0
"""The λ·Δτ below which halving the step changes a mode by less and less."""


@dataclass(frozen=True)
class ReferenceError:
    """What the first batch shows of the reference, for one of the strong errors."""

    distance: float
    """The estimated distance from the reference to the true solution."""
    corrections: list[float]
    """For each member, its estimated distance to the true solution over that to the reference."""
    floors: list[float]
    """For each series, the distance to the reference that its unrefined sizes leave."""
    shrinking: float = _SLOWEST_SHRINKING
    """The factor by which the last halving changed the squared difference of two references."""


@dataclass(frozen=True)
class WeakReferenceError:
    """The functional's true mean less the reference's, as far as the first batch shows it."""

    value: float
    standard_error: float
    shrinking: float
    """The factor by which a halving changes it."""

    @property
    def is_resolved(self) -> bool:
        return abs(self.value) >= _RESOLVED_Z * self.standard_error


def finer_sizes(reference: FittedScheme, member: FittedScheme) -> list[str]:
    """List the sizes among n, J and L in which the reference differs from a member."""
    differs = {
        "n": has_other_nodes(reference, member)
        or reference.integrator.label != member.integrator.label,
        "J": reference.solution_size != member.solution_size,
        "L": reference.noise_size != member.noise_size,
    }
    return [name for name, is_different in differs.items() if is_different]


def has_other_nodes(reference: FittedScheme, member: FittedScheme) -> bool:
    return reference.grid != member.grid or bool(
        np.not_equal(*reference.shared_steps(member)).any()
    )


def unrefined_sizes(reference: FittedScheme, members: Sequence[FittedScheme]) -> list[str]:
    """List the sizes in which the reference is finer, and the members are all alike."""
    return [
        name
        for name in finer_sizes(reference, members[-1])
        if name not in finer_sizes(members[-1], members[0])
    ]


def differ_by_projection(reference: Problem, member: Problem) -> bool:
    """Tell whether the limits in time of two schemes on the same space differ.

    A Stratonovich integrator meets the Itô correction of the projected noise, and an Itô one that
    of the whole noise. The difference shrinks as J grows.
    """
    forcing = reference.equation.noise.forcing
    if reference.space.integration.sample_points:  # then nothing is projected
        return False
    if not forcing.has_correction or forcing.what_is_not_local:
        return False
    first, second = (
        scheme.calculus if scheme.integrator.calculus else ITO
        for scheme in (reference.scheme, member.scheme)
    )
    return first != second and reference.scheme.solution_size == member.scheme.solution_size


class ReferenceProbes:
    """Further schemes that run along with a coupling as its *guests*, to measure the reference.

    The coupling's first scheme is the reference of all the others. The first three guests are the
    reference halved once, twice and three times. A series whose members do not refine every size
    gets one more, which shows the floor that the unrefined sizes leave.
    """

    def __init__(
        self,
        coupling: Coupling,
        series: Sequence[Sequence[int]],
        seed: np.random.SeedSequence,
        paths: int,
    ) -> None:
        problems = coupling.problems
        reference, members = problems[0], problems[1:]
        finest_of_series = [members[indices[-1]] for indices in series]
        finest = max(finest_of_series, key=lambda problem: problem.scheme.steps.sum())
        self.guests = [_coarsened(reference, finest, halvings) for halvings in (1, 2, 3)]
        half, quarter, eighth = range(len(problems), len(problems) + 3)
        self._members, self._limits = len(members), _limits_of_shrinking(reference, self.guests[0])
        self._in_time: dict[int, tuple[int, float]] = {}
        """By series: its finest member, and the share of its squared error that a guest keeps."""
        floors = []
        for place, (indices, last) in enumerate(zip(series, finest_of_series, strict=True)):
            guest, schemes = None, [members[index].scheme for index in indices]
            if fixed := unrefined_sizes(reference.scheme, schemes):
                guest = _mixed(reference, last, fixed)
            elif differ_by_projection(reference, last) and len(reference.scheme.groups) == 1:
                sizes = reference.scheme.solution_size, reference.scheme.noise_size
                guest = with_sizes(reference, *sizes, reference, integrator=last.scheme.integrator)
                kept_share = min(last.timeline.steps / reference.timeline.steps, 0.5)
                self._in_time[place] = indices[-1], kept_share
            # Without a guest, the floor is the reference's distance to itself.
            floors.append(0 if guest is None else len(problems) + len(self.guests))
            if guest is not None:
                self.guests.append(guest)
        everyone = [*problems, *self.guests]
        starts = initial_states(everyone, seed, paths)
        norm, self._is_random = coupling.norms[0], reference.equation.is_random
        distances = partial(Distances, norm, everyone, starts)
        readings = [coupling.reading(everyone, index, norm) for index in (0, half, quarter, eighth)]
        self._weak = FunctionalValues(readings, everyone, starts, coupling.measures.average_from)
        self._from_half = distances(half, [*range(1, half), 0, quarter, eighth])
        self._from_reference = distances(0, [quarter, eighth, *floors])

    def see(self, node: SharedNode) -> None:
        self._from_half.see(node)
        self._from_reference.see(node)
        self._weak.see(node)

    def weak_error(self) -> WeakReferenceError | None:
        """Return the reference's weak error after the run, or None if a coarser one has failed."""
        with np.errstate(all="ignore"):
            differences = -np.diff(self._weak.values, axis=0)
        if not (abs(differences) < 1e100).all():
            return None
        if differences.shape[1] == 1 and not self._is_random:
            differences = np.repeat(differences, 2, axis=1)  # so that its standard error is 0
        return _weakly_extrapolated(differences)

    def errors(self, samples: Array) -> list[ReferenceError]:
        """Return the reference's final and integrated error, given the samples of the coupling."""
        final = self._from_half.final, self._from_reference.final
        integrated = self._from_half.integrated, self._from_reference.integrated
        return [self._error(samples[:, 0], final), self._error(samples[:, 1], integrated)]

    def _error(self, of_members: Array, of_guests: Sequence[Array]) -> ReferenceError:
        squares = np.vstack([of_members.T, *of_guests])
        is_sound = np.isfinite(of_members).any(axis=1)
        means = squares[:, is_sound].sum(axis=1) / max(1, is_sound.sum())
        to_reference, to_half, between, floors = np.split(
            means, [self._members, 2 * self._members, 2 * self._members + 5]
        )
        for place, (member, kept) in self._in_time.items():
            floors[place] = max(0, (floors[place] - kept * to_reference[member]) / (1 - kept))
        return _extrapolated(to_reference, to_half, between, np.sqrt(floors).tolist(), self._limits)


def _limits_of_shrinking(reference: Problem, half: Problem) -> Array:
    """Return for each further halving the largest factor of the squared difference.

    Stiff modes make it slow. But if only the step is refined, it resolves all J modes in the end,
    and the scheme then has the order that it has for an ordinary stochastic differential equation.
    """
    limits = np.full(_FURTHER_HALVINGS, _SLOWEST_SHRINKING)
    spectrum = reference.spectral_bounds.spectrum
    stiffness = spectrum.real.max() * np.diff(reference.timeline.times).max() / _RESOLVED_BELOW
    is_in_time = (half.scheme.solution_size, half.scheme.noise_size) == (
        reference.scheme.solution_size,
        reference.scheme.noise_size,
    )
    if is_in_time and stiffness > 1 and not spectrum.imag.any():
        order = reference.scheme.integrator.order or 0.5
        if reference.equation.noise.is_additive:
            order = max(order, 1)
        limits[int(math.log2(stiffness)) :] = 4**-order
    return limits


def _extrapolated(
    to_reference: Array, to_half: Array, between: Array, floors: list[float], limits: Array
) -> ReferenceError:
    """Estimate the reference's error from mean squared distances.

    `to_reference` and `to_half` have those of the members. `between` has those from half to the
    reference, to quarter and to eighth, and from the reference to quarter and to eighth. Below, D
    is the difference from half to the reference.
    """
    last, before, half_to_eighth, to_quarter, to_eighth = between.tolist()
    if last == 0:
        return ReferenceError(0.0, [1.0] * len(to_half), floors)
    if not math.isfinite(last):
        return ReferenceError(math.inf, [math.inf] * len(to_half), floors)
    # At a distance of k halvings, they are correlated by `correlation`·`persistence`^(k − 1).
    shrinking, correlation, persistence = _SLOWEST_SHRINKING, 0.0, 1.0
    if 0 < before < math.inf:
        shrinking = last / before
        # The covariances of D with the two differences before it.
        nearer = (to_quarter - last - before) / 2
        further = (to_eighth - last - half_to_eighth) / 2 - nearer
        correlation = min(max(nearer / math.sqrt(last * before), 0), 1)
        if nearer > 0 and math.isfinite(further):
            persistence = min(max(further / nearer * math.sqrt(min(shrinking, 1)), 0), 1)
    sizes = np.sqrt(np.cumprod(np.minimum(shrinking, limits)))  # of all further ones, against D's
    fading = persistence ** np.arange(len(sizes))
    correlations = scipy.linalg.toeplitz([1, *correlation * fading[:-1]])
    to_truth = last * float(sizes @ correlations @ sizes)
    # Cov(half − member, D) and Cov(D, D), as far as they carry on to the next difference.
    shared = persistence * np.maximum((to_reference - to_half - last) / 2, -last)
    shared += correlation * last
    corrected = np.maximum(to_reference + 2 * (sizes @ fading) * shared, to_reference) + to_truth
    ratios = np.sqrt(corrected / np.where(to_reference > 0, to_reference, corrected))
    return ReferenceError(math.sqrt(to_truth), ratios.tolist(), floors, shrinking)


def _weakly_extrapolated(differences: Array) -> WeakReferenceError:
    """Sum the further differences of the functional, given the last three as (halving, path).

    They shrink as at the weak order 1, unless the paths resolve another factor.
    """
    last, before, _ = map(Mean.of, differences)
    shrinking, excess = 0.5, Mean.of(differences[0] - differences[1] / 2)
    if all(abs(mean.z) >= _RESOLVED_Z for mean in (before, excess)):
        shrinking = min(abs(last.value / before.value), _SLOWEST_SHRINKING)
    elif abs((across := Mean.of(differences.sum(axis=0) / 7)).z) > abs(last.z):
        last = across  # the three are as 1, 2 and 4, and together they have less noise
    further = shrinking / (1 - shrinking)
    return WeakReferenceError(further * last.value, further * last.standard_error, shrinking)


def _coarsened(reference: Problem, finest: Problem, halvings: int) -> Problem:
    """Return the reference, halved so often towards the finest member in the sizes that differ."""
    fine, coarse = reference.scheme, finest.scheme
    in_time = has_other_nodes(fine, coarse)
    gain = fine.steps.max() / coarse.steps.max() if in_time else 1
    share = halvings / math.log2(max(gain, 2))
    if reference.space.mesh and fine.solution_size != coarse.solution_size:
        # Only halving keeps meshes nested.
        cells = (fine.J / coarse.J) ** (1 / (len(fine.solution_size.sides) or 1))
        share = halvings / math.log2(max(2, cells))
    elif gain < 2:
        share = halvings / math.log2(
            max(2, reference.space.rows / finest.space.rows, fine.L / coarse.L)
        )

    def between(ours: int, theirs: int) -> int:
        return max(1, min(round(ours * (theirs / ours) ** share), ours - (ours > theirs)))

    J, L = (
        side_by_side(between, fine.solution_size, coarse.solution_size),
        side_by_side(between, fine.noise_size, coarse.noise_size),
    )
    stride = max(2**halvings, round(gain**share)) if in_time else 1
    return with_sizes(reference, J, L if L.count <= fine.L else fine.noise_size, reference, stride)


def _mixed(reference: Problem, finest: Problem, fixed: list[str]) -> Problem:
    """Return the reference with the member's value of each size in `fixed`."""
    J = (finest if "J" in fixed else reference).scheme.solution_size
    L = (finest if "L" in fixed else reference).scheme.noise_size
    return with_sizes(reference, J, L, finest if "n" in fixed else reference)
