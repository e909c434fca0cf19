"""What an integrator's `step` is given."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from spde_core.arrays import Array
from spde_core.model.domains.base import Basis
from spde_core.model.equation import Equation
from spde_core.model.functions import (
    PointFunction,
    Points,
    cartesian,
    checked_result,
    finite_or_zero,
    read_only,
)
from spde_core.model.quadrature import Quadrature

CompiledValues = Mapping[str, Callable[[float, Array], Array]]
"""For those of f, g and dg_du that the kernels can do: from t and the state to (node, path)."""


class Setting(Protocol):
    """What stays the same from step to step."""

    equation: Equation
    eigenvalues: Array

    @property
    def quadrature(self) -> Quadrature: ...

    @property
    def noise_intensity(self) -> Array: ...


class StepInput:
    """The start of one step. Values in space are arrays (path, node), at the quadrature's nodes.

    Attributes:
        t, dt: The step's start and its length.
        x: The nodes, as a callable `noise` gets them.
        coefficients: The state X_j, as (path, J).
        eigenvalues: λ_j, as (J,).
        u: The state at the nodes.
        f, g, dg_du: The drift, the noise and ∂g/∂u there.
        dW: The step's increment Σ √q_ℓ Δβ_ℓ h_ℓ of the Wiener process there.
        dW_variance: Its variance dt·Σ q_ℓ h_ℓ², as (node,).
    """

    def __init__(
        self,
        setting: Setting,
        bases: tuple[Basis, Basis],
        span: tuple[float, float],
        state: Array,
        wiener: Array,
        tamed: bool,
        compiled: CompiledValues,
    ) -> None:
        """`bases` are those of the solution and of the noise, whose coefficients are `wiener`."""
        self._setting, (self._solution, self._noise) = setting, bases
        self._state, self._wiener, self._tamed = state, wiener, tamed
        self._compiled = compiled
        self.t, self.dt = span
        self.coefficients, self.eigenvalues = read_only(state.T), read_only(setting.eigenvalues)

    def project(self, values: Array) -> Array:
        """The first J coefficients (path, J) of values (path, node)."""
        shape = (self._state.shape[1], len(self._setting.quadrature.weights))
        return self._solution.analyse(_transposed(values, shape, "(path, node)")).T

    def field(self, coefficients: Array) -> Array:
        """The values (path, node) of coefficients (path, J)."""
        flat = _transposed(coefficients, self.coefficients.shape, "(path, J)")
        return self._solution.synthesise(flat).T

    @cached_property
    def x(self) -> Array:
        return cartesian(self._setting.quadrature.points, self.u.shape)

    @cached_property
    def u(self) -> Array:
        return read_only(self._solution.synthesise(self._state).T)

    @cached_property
    def dW(self) -> Array:
        return self._noise.synthesise(self._wiener).T

    @cached_property
    def dW_variance(self) -> Array:
        return self.dt * self._setting.noise_intensity

    @cached_property
    def f(self) -> Array:
        values = self._at_nodes("f", self._setting.equation.drift)
        return values * taming(self.project(values).T, self.dt)[:, None] if self._tamed else values

    @cached_property
    def g(self) -> Array:
        return self._at_nodes("g", self._setting.equation.noise)

    @cached_property
    def dg_du(self) -> Array:
        if compiled := self._compiled.get("dg_du"):
            return read_only(finite_or_zero(compiled(self.t, self._state)).T)
        return self._shaped(self._setting.equation.noise.du(self._points, self.t, self.u.T))

    @cached_property
    def _points(self) -> Points:
        return self._setting.quadrature.points_with(self._setting.equation.slopes, self._state)

    def _at_nodes(self, name: str, function: PointFunction) -> Array:
        if compiled := self._compiled.get(name):
            return read_only(compiled(self.t, self._state).T)
        return self._shaped(function(self._points, self.t, self.u.T))

    def _shaped(self, values: Array) -> Array:
        return np.broadcast_to(values.T, self.u.shape)


def taming(drift: Array, length: float) -> Array:
    """1 / (1 + Δτ·‖f‖) per path, so that a step of the drift has a norm below 1."""
    scale = np.maximum(abs(drift).max(axis=0), 1e-300)
    return np.asarray(1 / (1 + length * scale * np.linalg.norm(drift / scale, axis=0)))


def _transposed(values: Array, shape: tuple[int, ...], axes: str) -> Array:
    return np.ascontiguousarray(checked_result("integrator", values, shape, axes).T)
