"""A linear integrator's factors at each merged step, which no path changes."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.base import LinearPart, RunningProduct
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.timeline import LevelStep, MergedStep, Timeline

_KEPT_ENTRIES = 2**21


def kept_lengths(rows: int) -> int:
    """For how many lengths of a step the factors are kept. Equal steps differ by rounding."""
    return min(max(2**22 // rows, 4), 64)


class Entry(NamedTuple):
    """How the kick of a level's step enters."""

    span: LevelStep
    gain: Array
    """S(z)·R(s, τ_{η−1})."""
    lost: Array | None
    """1 − R(s, τ_{η−1})², or None if the kick did not wait."""


class StepFactors(NamedTuple):
    merged: MergedStep
    propagator: Array
    """R(z)."""
    drift: Array
    """Δτ·D(z)."""
    decay: RunningProduct
    entries: list[Entry]
    """One for each step in `merged.ending`."""
    starting: list[int]
    """The groups of `merged.starting`."""


def kept_entries(grid_steps: int, rows: int) -> int:
    """Of the factors of all steps, if they are few enough to be made once for all batches."""
    entries = grid_steps * (rows + 64)
    return entries if entries <= _KEPT_ENTRIES else 0


def step_factors(
    timeline: Timeline, linear: LinearPart, integrator: LinearIntegrator, rows: int
) -> Iterator[StepFactors]:
    """At the cost of one factor per merged step and per step of a level."""

    @lru_cache(maxsize=kept_lengths(rows))
    def of_length(length: float) -> tuple[Array, Array, Array, RunningProduct]:
        functions = integrator.propagator, integrator.drift_factor, integrator.noise_factor
        propagator, drift, noise = (linear.factor(function, length) for function in functions)
        return propagator, length * drift, noise, linear.running_product(integrator, length)

    whole_step_gain = integrator.whole_step_gain and lru_cache(maxsize=kept_lengths(rows))(
        partial(linear.factor, integrator.whole_step_gain)
    )
    none = total = linear.running_product(integrator, 0.0)
    at_start: dict[int, RunningProduct] = {}
    for merged in timeline:
        (propagator, drift, noise, decay), entries = of_length(merged.length), []
        starting = [span.group for span in merged.starting]
        at_start.update(dict.fromkeys(starting, total))
        for span in merged.ending:
            mark, gain, lost = at_start.pop(span.group), noise, None
            if mark is not total:
                wait = total.since(mark)
                with np.errstate(all="ignore"):
                    gain, lost = linear.times(gain, wait.value()), wait.loss()
            entries.append(
                Entry(span, whole_step_gain(span.length) if whole_step_gain else gain, lost)
            )
        total = total.times(decay) if at_start else none
        yield StepFactors(merged, propagator, drift, decay, entries, starting)
