"""A linear integrator's factors at each merged step, which no path changes."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from spde_core import limits
from spde_core.arrays import Array
from spde_core.equation.linear.base import LinearPart, RunningProduct
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.timeline import GroupStep, MergedStep, Timeline

_KEPT_ENTRIES = 2**21


class Entry(NamedTuple):
    """How the kick of a level's step enters."""

    span: GroupStep
    gain: Array
    """S(z)·R(s, τ_{η−1})."""
    lost: Array | None
    """1 − R(s, τ_{η−1})², or None if the kick did not wait."""


class StepFactors(NamedTuple):
    """The factors of one merged step."""

    merged: MergedStep
    propagator: Array
    """R(z)."""
    drift: Array
    """Δτ·D(z)."""
    decay: RunningProduct
    """R(z), in the form in which such factors are multiplied up."""
    entries: list[Entry]
    """The entry of each step in `merged.ending`."""
    starting: list[int]
    """The groups of `merged.starting`."""


def kept_entries(grid_steps: int, factor_size: int) -> int:
    """Count the numbers in the factors of all steps, or return 0 if they are too many to keep."""
    entries = grid_steps * (factor_size + 64)
    return entries if entries <= _KEPT_ENTRIES else 0


def step_factors(
    timeline: Timeline, linear: LinearPart, integrator: LinearIntegrator
) -> Iterator[StepFactors]:
    """Yield the factors of each merged step.

    R(s, τ) is the quotient of two running products of the propagators, so the cost is one factor
    for each merged step and for each step of a group.
    """
    keep = lru_cache(maxsize=limits.kept_lengths(linear.factor_size))

    @keep
    def factors_of(length: float) -> tuple[Array, Array, Array, RunningProduct]:
        functions = integrator.propagator, integrator.drift_factor, integrator.noise_factor
        propagator, drift, noise = (linear.factor(function, length) for function in functions)
        return propagator, length * drift, noise, linear.running_product(integrator, length)

    whole_step_gain = None
    if integrator.whole_step_gain:
        whole_step_gain = keep(partial(linear.factor, integrator.whole_step_gain))
    empty_product = product = linear.running_product(integrator, 0.0)
    product_at_start: dict[int, RunningProduct] = {}
    for merged in timeline:
        propagator, drift, noise, decay = factors_of(merged.length)
        starting = [span.group for span in merged.starting]
        product_at_start.update(dict.fromkeys(starting, product))
        entries = []
        for span in merged.ending:
            at_start, gain, lost = product_at_start.pop(span.group), noise, None
            if at_start is not product:
                wait = product.since(at_start)
                with np.errstate(all="ignore"):
                    gain, lost = linear.times(noise, wait.value()), wait.loss()
            if whole_step_gain:
                gain = whole_step_gain(span.length)
            entries.append(Entry(span, gain, lost))
        # With no kick waiting, the product starts afresh and so keeps its digits.
        product = product.times(decay) if product_at_start else empty_product
        yield StepFactors(merged, propagator, drift, decay, entries, starting)
