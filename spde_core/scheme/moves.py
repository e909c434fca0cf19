"""A linear integrator's factors at each merged step, which no path changes."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.timeline import Span, Tick, Timeline

# e to this power is 0, and sums of such logarithms still keep their small terms.
_VANISHING = -750.0


class Factors(NamedTuple):
    """Of one merged step, per mode."""

    z: Array
    propagator: Array
    """R(z)."""
    drift: Array
    """Δτ·D(z)."""
    noise: Array
    """S(z)."""
    decay: "Decay"


class Decay(NamedTuple):
    """A product of propagators, as log |·| and its sign. Stiff modes make a quotient 0/0."""

    log: Array
    sign: Array | None = None
    """None while no factor has been negative."""

    @classmethod
    def of(cls, integrator: LinearIntegrator, z: Array) -> "Decay":
        negative = integrator.propagator(z) < 0
        sign = np.where(negative, -1.0, 1.0) if negative.any() else None
        return cls(np.maximum(integrator.log_propagator(z), _VANISHING), sign)

    def times(self, other: "Decay") -> "Decay":
        return Decay(self.log + other.log, _product(self.sign, other.sign))

    def since(self, earlier: "Decay") -> "Decay":
        return Decay(self.log - earlier.log, _product(self.sign, earlier.sign))

    def value(self) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self.log) if self.sign is None else self.sign * np.exp(self.log)


class Entry(NamedTuple):
    """How the kick of a span enters, per mode."""

    span: Span
    gain: Array
    """S(z)·R_j(s, τ_{η−1})."""
    lost: Array | None
    """1 − R_j(s, τ_{η−1})², or None if the kick did not wait."""


class Move(NamedTuple):
    tick: Tick
    factors: Factors
    entries: list[Entry]
    """One for each span in `tick.ending`."""
    starting: list[int]
    """The groups of `tick.starting`."""


def moves(timeline: Timeline, eigenvalues: Array, integrator: LinearIntegrator) -> Iterator[Move]:
    """At O(J) per step and per span."""

    @lru_cache(maxsize=64)
    def factors_of(length: float) -> Factors:
        z = eigenvalues * length
        drift = length * integrator.drift_factor(z)
        decay = Decay.of(integrator, z)
        return Factors(z, integrator.propagator(z), drift, integrator.noise_factor(z), decay)

    @lru_cache(maxsize=64)
    def whole_step_gain(length: float) -> Array | None:
        return integrator.whole_step_gain(eigenvalues * length)

    none = total = Decay(np.zeros(len(eigenvalues)))
    at_start: dict[int, Decay] = {}
    for tick in timeline:
        factors, entries = factors_of(tick.length), []
        at_start.update((span.group, total) for span in tick.starting)
        for span in tick.ending:
            mark, gain, lost = at_start.pop(span.group), factors.noise, None
            if mark is not total:
                wait = total.since(mark)
                with np.errstate(all="ignore"):
                    gain, lost = gain * wait.value(), -np.expm1(2 * wait.log)
            whole = whole_step_gain(span.length)
            entries.append(Entry(span, gain if whole is None else whole, lost))
        total = total.times(factors.decay) if at_start else none
        yield Move(tick, factors, entries, [span.group for span in tick.starting])


def _product(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first * second
