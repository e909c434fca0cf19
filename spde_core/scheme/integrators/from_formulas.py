"""A linear integrator that the user gives as three formulas in z."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.expression import Expression, Parameters
from spde_core.model.spelling import plain_text
from spde_core.scheme.integrators.base import LinearIntegrator

FACTORS = ("propagator", "drift_factor", "noise_factor")
_NEAR_ZERO = 0.02
_AROUND_ZERO = _NEAR_ZERO * np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])


class _Factor:
    """A formula such as (1 − e^{−z})/z loses its digits near 0, and is interpolated there."""

    def __init__(self, key: str, source: object, parameters: Parameters) -> None:
        self.key = f"integrator.{key}"
        self.formula = Expression(self.key, source, ("z",), parameters)
        self._near_zero = None
        around = self.formula({"z": _AROUND_ZERO})
        if np.isnan(self.formula({"z": 0.0})) and np.isfinite(around).all():
            self._near_zero = np.polynomial.Polynomial.fit(_AROUND_ZERO, around, len(around) - 1)
        at_zero = float(self(np.zeros(1))[0]) if self._is_defined_at_zero() else np.nan
        if not abs(at_zero - 1) < 1e-7:
            problem = f"'{source}' is {at_zero:.6g} at z = 0, so the scheme would not converge."
            raise InputError(self.key, f"{problem} Make it 1 there.")

    def __call__(self, z: Array) -> Array:
        values = np.broadcast_to(self.formula({"z": z}), z.shape).copy()
        if self._near_zero is not None:
            values[z < _NEAR_ZERO] = self._near_zero(z[z < _NEAR_ZERO])
        if not np.isfinite(values).all():
            problem = f"it is not finite at z = {z[~np.isfinite(values)].flat[0]:.6g}."
            raise InputError(self.key, f"{problem} Define it for every z = λ·Δτ ≥ 0.")
        return values

    def _is_defined_at_zero(self) -> bool:
        return self._near_zero is not None or bool(np.isfinite(self.formula({"z": 0.0})))


class FromFormulas(LinearIntegrator):
    def __init__(self, given: Mapping[str, Any], parameters: Parameters) -> None:
        for key in FACTORS:
            if key not in given:
                raise InputError(f"integrator.{key}", "the key is missing. Give a formula in z.")
        self._factors = [_Factor(key, given[key], parameters) for key in FACTORS]
        spelt = (plain_text(factor.formula.text) for factor in self._factors)
        self.name = "R = {}; D = {}; S = {}".format(*spelt)
        slope = float(np.diff(self.propagator(np.array([0, 1e-7])))[0] / 1e-7)
        if abs(slope + 1) > 1e-3:
            raise InputError(
                "integrator.propagator",
                f"its slope at z = 0 is {slope:.4g}, so the scheme would solve another equation. "
                "Make it 1 - z + ... there, as exp(-z) is.",
            )

    def propagator(self, z: Array) -> Array:
        return self._factors[0](z)

    def drift_factor(self, z: Array) -> Array:
        return self._factors[1](z)

    def noise_factor(self, z: Array) -> Array:
        return self._factors[2](z)

    def identity(self) -> object:
        return [self.tamed, *(factor.formula.identity() for factor in self._factors)]
