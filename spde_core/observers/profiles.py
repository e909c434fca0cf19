"""The fields in space and their spectra, summed over the paths of a batch, and some whole paths."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.observers import in_space
from spde_core.scheme.problem import Problem
from spde_core.statistics.sums_of_squares import centred_squares, sum_of_squares

_MOST_KEPT_VALUES = 2**21
"""The limit on the values of the fields at all times together. Past it, fewer times are kept."""
_CANCELS_BELOW, _LOSES_DIGITS_BELOW = 1e-4, 1e-7
"""Variances as shares of the squared mean: where the rests of the sums start to count, and where
sums without them are off by more than a store may be."""
_ONLY_ROUNDING, _ONLY_ROUNDING_WITHOUT_RESTS = 1e-28, 1e-14
Named = dict[str, tuple[tuple[str, ...], Any]]
"""Arrays with the names of their dimensions."""


class Profiles:
    """The profiles of one scheme. `nodes` has the index of the merged node at each time."""

    def __init__(self, problem: Problem, times: Array, nodes: Indices) -> None:
        self._problem, self._fields = problem, problem.equation.fields
        self.times, self._nodes, self._space = times, nodes, problem.space.interpolants
        self._functions, self._points = problem.spaces.interpolants, None
        if problem.space.domain.coordinates:
            self._points = in_space.nodes_to_show(problem.space, problem.equation.node_options)
        points = int(self._points.count if self._points else self._space.rows)
        self.values_per_time = problem.spaces.components * points
        count = min(len(times), max(1, _MOST_KEPT_VALUES // self.values_per_time))
        self.kept = np.linspace(len(times) - 1, 0, count).round().astype(np.intp)[::-1]
        """The times at which the means are kept."""

    def empty_sums(self, samples: int, batch: int) -> dict[str, Array]:
        shape = len(self.kept), self.values_per_time
        sums = {"paths": np.zeros(shape[0]), "values": np.zeros(shape), "squares": np.zeros(shape)}
        sums |= {"squares_rest": np.zeros(shape), "exact_paths": np.zeros(shape[0])}
        sums["spectra"] = np.zeros(
            (shape[0], self._problem.spaces.components * len(self._shells[0]))
        )
        if samples:
            sums[f"samples_{batch:04}"] = np.zeros((samples, len(self.times), shape[1]))
        return sums

    def add(self, sums: Mapping[str, Array], node: int, state: Array) -> None:
        """Add the state at one node. A failed path is left out, as the study cannot want it."""
        if not len(times := np.flatnonzero(self._nodes == node)):
            return
        samples = [array for name, array in sums.items() if name.startswith("samples")]
        kept = np.flatnonzero(self._nodes[self.kept] == node)
        if not (samples or len(kept)):
            return
        values = shown = self._problem.spaces.interpolated(state)
        if self._points:
            values = self._functions.at_nodes(self._points, shown)
        for whole_paths in samples:
            whole_paths[:, times] = values.T[: len(whole_paths), None]
        (_, spectra), sound = self._shells, np.isfinite(state).all(axis=0)
        if not sound.all():
            values, shown = values[:, sound], shown[:, sound]
        paths, total = values.shape[1], np.ascontiguousarray(values).sum(axis=1)
        sums["paths"][kept] = sums["exact_paths"][kept] = paths
        sums["values"][kept] = total
        sums["squares"][kept], sums["squares_rest"][kept] = sum_of_squares(values, total)
        blocks = self._functions.split(shown)
        sums["spectra"][kept] = np.concatenate(
            [
                by_shell @ (coefficients(block) ** 2).sum(axis=1)
                for (by_shell, coefficients), block in zip(spectra, blocks, strict=True)
            ]
        )

    def means(self, sums: Mapping[str, Array]) -> Named:
        """Return the means, variances and spectra. A complex field's variance is E|u − E u|²."""
        paths, names = sums["paths"][:, None], self._fields.names
        means = sums["values"] / paths
        variances = _spread(sums) * paths / (paths - 1)
        arrays: Named = {"time": (("time",), self.times[self.kept]), "k": (("k",), self._shells[0])}
        arrays["paths"] = ("time",), sums["paths"].astype(np.int64)
        spectra, variances = (
            table.reshape(len(table), len(names), self._fields.parts, -1).sum(axis=2).swapaxes(0, 1)
            for table in (sums["spectra"] / paths, variances)
        )
        for name, mean, variance, spectrum in zip(
            names, self._by_field(means), variances, spectra, strict=True
        ):
            arrays[f"{name}_mean"] = self._in_space(("time",), mean)
            arrays[f"{name}_variance"] = self._in_space(("time",), variance)
            arrays[f"{name}_spectrum"] = ("time", "k"), spectrum
        return arrays | self._places[2]

    def samples(self, sums: Mapping[str, Array], most: int) -> Named:
        held = (name for name in sorted(sums) if name.startswith("samples"))
        values = np.concatenate([sums[name] for name in held])[:most]
        arrays: Named = {
            "path": (("path",), np.arange(len(values))),
            "time": (("time",), self.times),
        }
        arrays |= self._places[2]
        for name, field in zip(self._fields.names, self._by_field(values), strict=True):
            key = f"{name}_" if name in arrays else name  # a field may be called `time`
            arrays[key] = self._in_space(("path", "time"), field)
        return arrays

    def _by_field(self, values: Array) -> Any:
        """Rearrange values from (…, component and point) to (field, …, point)."""
        arrays = self._fields.by_field(values.reshape(-1, values.shape[-1]).T).swapaxes(1, 2)
        return arrays.reshape(len(arrays), *values.shape[:-1], -1)

    def _in_space(self, first: tuple[str, ...], values: Any) -> tuple[tuple[str, ...], Any]:
        sizes, order, _ = self._places
        return (*first, *sizes), values[..., order].reshape(*values.shape[:-1], *sizes.values())

    @cached_property
    def _places(self) -> tuple[dict[str, int], Any, Named]:
        """The dimensions in space, the order of the points along them, and their coordinates."""
        mesh, order = self._space.mesh, cast(Any, slice(None))
        if self._points is None:
            axes: dict[str, Any] = {"mode": self._space.modes + 1}
        elif mesh is None:
            axes = self._space.grid.axis_coordinates(self._points.rules)
        elif mesh.points.shape[1] == 1:
            axes = {"x": mesh.points[order := np.argsort(mesh.points[:, 0]), 0]}
        else:
            named: Named = {"cells": (("cell", "corner"), mesh.cells.astype(np.int64))}
            named |= {axis: (("node",), x) for axis, x in zip("xyz", mesh.points.T, strict=False)}
            return {"node": len(mesh.points)}, order, named
        sizes = {name: len(x) for name, x in axes.items()}
        return sizes, order, {name: ((name,), x) for name, x in axes.items()}

    @cached_property
    def _shells(self) -> tuple[Indices, list[tuple[Any, Callable[[Array], Array]]]]:
        """The whole wave numbers, and by component the modes that round to each and their map."""
        options, functions = self._problem.equation.node_options, self._functions
        spectra = {space: in_space.spectrum(space, options) for space in functions.distinct}
        rounded = {
            space: numbers.round().astype(np.intp) for space, (numbers, _) in spectra.items()
        }
        whole, by_component = np.unique(np.concatenate(list(rounded.values()))), []
        for space in functions.by_component:
            shells = np.searchsorted(whole, rounded[space])
            entries = np.ones(len(shells)), (shells, np.arange(len(shells)))
            by_shell = scipy.sparse.csr_array(entries, (len(whole), len(shells)))
            by_component.append((by_shell, spectra[space][1]))
        return whole, by_component


def has_small_variances(sums: Mapping[str, Array]) -> bool:
    """Tell whether some variance is so far below the squared mean that it needs the rests."""
    spread, means = _spread(sums), sums["values"] / sums["paths"][:, None]
    return bool(((spread > 0) & (spread < _LOSES_DIGITS_BELOW * means**2)).any())


def _spread(sums: Mapping[str, Array]) -> Array:
    """Return the mean of (u − mean)², and 0 where the paths differ only by rounding."""
    paths = sums["paths"][:, None]
    squared_means = (sums["values"] / paths) ** 2
    # The last bits of the rests depend on the order of the batches, so they count only if needed.
    plain = sums["squares"] / paths - squared_means
    squares, total = ((sums[name], sums.get(f"{name}_rest", 0.0)) for name in ("squares", "values"))
    exact = centred_squares(squares, total, paths) / paths
    spread = np.where(plain > _CANCELS_BELOW * squared_means, plain, exact)
    # The batches of release 0.3.0 have no rests of their own.
    has_rests = np.array_equal(sums.get("exact_paths", 0), sums["paths"])
    least = _ONLY_ROUNDING if has_rests else _ONLY_ROUNDING_WITHOUT_RESTS
    return np.where(spread > least * squared_means, spread, 0)
