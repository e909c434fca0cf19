"""One case of statistics: a scheme, and the same with half the steps on the same Brownian paths."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices, even_points
from spde_core.checks.cautions import divergence_cautions
from spde_core.checks.coupled_replay import SharedReplay
from spde_core.checks.inspection import as_stored
from spde_core.checks.replay import relative_misfit
from spde_core.notes import Note
from spde_core.observers.ensemble import Ensemble, Observer
from spde_core.observers.failures import FailureWatches
from spde_core.observers.functionals import Functional, Source, make_functional
from spde_core.observers.profiles import Profiles, has_small_variances
from spde_core.observers.time_series import StatesByScheme, TimeSeries, entry_weights
from spde_core.running.case import Case, CaseValues
from spde_core.running.resources import Resources, estimate_field
from spde_core.running.sums import Sums
from spde_core.scheme.coarsening import with_longer_steps
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.timeline import nodes_up_to
from spde_core.spaces.rule_errors import random_signs
from spde_core.studies.control import Control, control_run
from spde_core.usercode.repeats import watching_repeats

_DEFAULT_TIMES, _TIMES_INSPECTED = 64, 3
_PYTHON_PER_OBSERVABLE = 6e-5
_NUDGE = 1e-9
_SMALL_FIELD, _OF_THE_TERMS = 1e-3, 1e-5


@dataclass
class StatisticsCase(Case):
    """The observables of one scheme at some times, and the sums of its fields."""

    observables: Mapping[str, Source]
    given_times: Sequence[float] | None
    average_from: float | None
    samples: int

    kind = "statistics"

    @cached_property
    def problems(self) -> list[Problem]:
        """The scheme, the same on its even nodes and, if a time needs that, on its odd nodes."""
        problems = [self._fine, self._on_even_nodes]
        if self._is_at_an_odd_node.any():
            first = self._fine.timeline.times[self.nodes[self._is_at_an_odd_node]].min()
            problems.append(self._halved(through=first))
        return problems

    @cached_property
    def _fine(self) -> Problem:
        return Problem(self.equation, self.scheme)

    @cached_property
    def _on_even_nodes(self) -> Problem:
        return self._halved(through=0)

    def _halved(self, through: float) -> Problem:
        return with_longer_steps(self._fine, stride=2, through=through)

    @cached_property
    def _is_at_an_odd_node(self) -> NDArray[np.bool_]:
        """For each time, whether steps of twice the length from 0 on would pass over it.

        Levels with grids of their own are sure to have only the end in common.
        """
        timeline = self._fine.timeline
        if len(timeline.positions) == 1:
            return np.asarray((self.nodes % 2 == 1) & (self.nodes > 1))
        has_odd_steps = any(len(at) % 2 == 0 and len(at) > 2 for at in timeline.positions)
        return np.asarray((self.nodes == timeline.steps) & has_odd_steps)

    @cached_property
    def times(self) -> Array:
        """The times of the rows: by default some evenly spaced even nodes, and the end."""
        if self.given_times is not None:
            return np.array(self.given_times)
        nodes = self._on_even_nodes.timeline.times
        return nodes[np.unique(nodes_up_to(nodes, even_points(nodes[-1], _DEFAULT_TIMES)))]

    @cached_property
    def nodes(self) -> Indices:
        """The merged node that each time has its values from."""
        return nodes_up_to(self._fine.timeline.times, self.times)

    @cached_property
    def functionals(self) -> list[Functional]:
        return self._functionals_on(self.problem)

    @cached_property
    def _functionals_by_scheme(self) -> list[list[Functional]]:
        """The observables of each problem. All have the same space, and so may share them."""
        return [
            self.functionals
            if problem.equation is self.problem.equation
            else self._functionals_on(problem)
            for problem in self.problems
        ]

    def _functionals_on(self, problem: Problem) -> list[Functional]:
        return [
            make_functional(problem.equation, source, problem.spaces, f"observables.{name}")
            for name, source in self.observables.items()
        ]

    @cached_property
    def control(self) -> Control | None:
        times, sources = self.problem.timeline.times[self.nodes], list(self.observables.values())
        return control_run(self.problem, sources, self.seed, times, self.average_from)

    @cached_property
    def profiles(self) -> Profiles:
        return Profiles(self.problem, self.times, self.nodes)

    @cached_property
    def variables(self) -> Sequence[str]:
        """The values, the halved values and any outcomes, by the number of their observable."""
        kinds = ["value", "halved"]
        if any(functional.switches for functional in self.functionals):
            kinds.append("outcomes")
        return [f"{kind}_{index}" for kind in kinds for index in range(len(self.observables))]

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        parts_of_average = 0 if self.average_from is None else 2
        return "entry", range(len(self.times) + parts_of_average)

    @property
    def sums_mb(self) -> float:
        profiles = self.profiles
        fields = 4 * len(profiles.kept) + self.samples * len(profiles.times)
        return 8 * profiles.values_per_time * fields / 2**20

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {
            "observables": list(self.observables),
            "times": self.times.tolist(),
            "average_from": self.average_from,
        }

    def case_values(self) -> CaseValues:
        return self._inspected[1]

    def warnings(self) -> list[Note]:
        """Leave out the halved schemes, whose failure only makes `step_error` infinite."""
        return divergence_cautions(self.problem)

    def resources(self) -> Resources:
        per_evaluation = _PYTHON_PER_OBSERVABLE
        if self.equation.domain.coordinates:
            fields = self.batch_paths * self.problem.spaces.components
            per_evaluation += fields * estimate_field(self.problem)
        used_nodes = sum(np.count_nonzero(np.diff(weights.indptr)) for weights in self._weights)
        seconds = (used_nodes * len(self.observables) + len(self.times)) * per_evaluation
        memory = 2**20 * self.sums_mb * 3 + 32 * self.batch_paths * self.profiles.values_per_time
        return super().resources() + Resources(2 * seconds, seconds, int(memory))

    @cached_property
    def _weights(self) -> list[Any]:
        """For each scheme, the sparse matrix (node, entry) that sums observables into entries."""
        times = self.problem.timeline.times[self.nodes]
        weights = [
            entry_weights(problem.timeline.times, times, self.average_from)
            for problem in self.problems
        ]
        if len(weights) > 2:  # each entry is taken from one of the two halved schemes
            is_odd = np.zeros(weights[0].shape[1], dtype=bool)
            is_odd[: len(times)] = self._is_at_an_odd_node
            for index, is_taken in ((1, ~is_odd), (2, is_odd)):
                weights[index] = weights[index].multiply(is_taken).tocsr()
                weights[index].eliminate_zeros()
        return weights

    @cached_property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self.problems)

    def _computed(self, batch: int) -> tuple[Array, Array, Sums]:
        return self._inspected[0] if batch == 0 else self._observed(batch, [])

    def _sample(self, batch: int, observers: Sequence[Observer] = ()) -> tuple[Array, Array]:
        return self._observed(batch, observers)[:2]

    def _observed(self, batch: int, observers: Sequence[Observer]) -> tuple[Array, Array, Sums]:
        """Run a batch, and return its samples, its first draws and the sums of its fields."""
        seed, paths = self._stream(batch), self.batch_paths
        fine, *halved = (
            TimeSeries(problem, functionals, weights, paths, with_outcomes=problem is self.problem)
            for problem, functionals, weights in zip(
                self.problems, self._functionals_by_scheme, self._weights, strict=True
            )
        )
        sums = self.profiles.empty_sums(min(paths, max(0, self.samples - batch * paths)), batch)
        nodes = itertools.count()

        def see_fine(state: Array) -> None:
            fine.see(state)
            self.profiles.add(sums, next(nodes), state)

        with np.errstate(all="ignore"):
            starts = initial_states(self.problems, seed, paths)
            states = StatesByScheme([see_fine, *(series.see for series in halved)], starts)
            _, first_draws = self._ensemble.run(seed, paths, [states, *observers])
            of_halved = np.sum([series.values for series in halved], axis=0)
        samples = np.concatenate([fine.values, of_halved, fine.outcomes])[: len(self.variables)]
        return samples.transpose(2, 0, 1), first_draws, sums

    @cached_property
    def _inspected(self) -> tuple[tuple[Array, Array, Sums], CaseValues]:
        """The first batch, with what the checks found on the way."""
        shared = SharedReplay(self._ensemble, self._stream(0), self.batch_paths)
        watched, times = shared.replays[0].paths, self.problem.timeline.times
        literal = [
            TimeSeries(problem, functionals, weights, len(watched), is_literal=True)
            for problem, functionals, weights in zip(
                self.problems, self._functionals_by_scheme, self._weights, strict=True
            )
        ]
        inspected = self.nodes[np.linspace(0, len(self.nodes) - 1, _TIMES_INSPECTED).astype(int)]
        errors, nodes = dict[str, float](), itertools.count()
        sensitivities = np.zeros(len(self.observables))

        def see_fine(state: Array) -> None:
            literal[0].see(state)
            if (node := next(nodes)) in inspected:
                shown = self.problem.spaces.interpolated(state)
                np.fmax(sensitivities, self._sensitivities(state, node), out=sensitivities)
                for name, functional in zip(self.observables, self.functionals, strict=True):
                    for error in functional.quadrature_errors(shown, times.item(node)).values():
                        errors[name] = max(errors.get(name, 0.0), error)

        with np.errstate(all="ignore"), watching_repeats():
            starts = [replay.state for replay in shared.replays]
            states = StatesByScheme(
                [see_fine, *(series.see for series in literal[1:])], starts, watched
            )
            samples, _, sums = batch = self._observed(0, [shared, states])
            fine, *halved = literal
            values = np.vstack([fine.values, np.sum([series.values for series in halved], axis=0)])
            sizes = np.vstack([fine.sizes, np.sum([series.sizes for series in halved], axis=0)])
            misfit = relative_misfit(
                samples[watched, : len(values)].transpose(1, 2, 0), values, sizes
            )
            misfit = max(misfit, *(replay.misfit for replay in shared.replays[1:]))
            inspection = shared.inspection(0, misfit, [], starts[0])
            # Another version's store is kept only if its sums were made alike.
            totals = {
                name: float(np.nan_to_num(abs(summed).sum()))
                for name, summed in sums.items()
                if name != "squares_rest"
            }
            facts = {"totals": totals, "has_small_parts": self._has_small_parts(sums)}
        of_observables = {"of_observables": errors, "sensitivities": sensitivities.tolist()}
        return batch, {"inspection": as_stored(inspection) | of_observables} | facts

    def _sensitivities(self, state: Array, node: int) -> Array:
        """Return each observable's change per relative change of the state, in its own unit."""
        problem, time = self.problem, self.problem.timeline.times.item(node)
        sizes = np.maximum(abs(state), abs(problem.initial.mean[:, None]))
        sizes = problem.spaces.padded(sizes).reshape(problem.spaces.components, -1, state.shape[1])
        if not problem.drift.is_zero:  # a state that stays 0 is the rounding of the drift's terms
            terms = problem.drift.rounding_scales(problem.values(time, state))
            sizes = np.maximum(sizes, _OF_THE_TERMS * problem.timeline.times[1] * terms[:, None])
        signs = random_signs(sizes.size // state.shape[1], state.shape[1], 0).reshape(sizes.shape)
        nudge = _NUDGE * sizes.max(axis=1, keepdims=True) * signs
        nudged = state + problem.spaces.unpadded(nudge.reshape(-1, state.shape[1]))
        here, near = map(problem.spaces.interpolated, (state, nudged))
        changes = [
            np.median(abs(functional.literal(near, time) - functional.literal(here, time)))
            for functional in self.functionals
        ]
        return np.asarray(np.nan_to_num(np.array(changes) / _NUDGE, posinf=0))

    def _has_small_parts(self, sums: Sums) -> bool:
        """Tell whether a variance, or a field that is solved for, hides in the totals' rounding."""
        by_field = np.split(sums["squares"], len(self.equation.fields.names), axis=1)
        squares = np.array([field.sum() for field in by_field])
        has_small_field = ((squares > 0) & (squares < _SMALL_FIELD**2 * squares.max())).any()
        is_implicit = self.scheme.integrator.has_implicit_drift
        return bool(has_small_field and is_implicit) or has_small_variances(sums)

    def accepts_earlier(self, stored: CaseValues, computed: CaseValues) -> bool:
        """Refuse a store of release 0.3.0 if the case has small parts, whose digits it lost."""
        return "has_small_parts" in stored or not computed["has_small_parts"]

    def _is_sound(self, rows: Array) -> NDArray[np.bool_]:
        """Judge by the fine scheme alone. If half the steps fail, `step_error` is infinite."""
        values = self.result(rows, {}).samples[:, : len(self.observables)]
        return np.asarray(np.isfinite(values).all(axis=(1, 2)))

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        starts = initial_states([self.problem], self._stream(batch), self.batch_paths)
        samples, _ = self._sample(batch, [FailureWatches([self.problem], starts, path)])
        raise self.functionals[np.argwhere(~np.isfinite(samples[path]))[0, 0]].failure()

    def _identity(self) -> object:
        observables = [
            [name, functional.identity()]
            for name, functional in zip(self.observables, self.functionals, strict=True)
        ]
        return observables, self.times.tolist(), self.average_from, self.samples
