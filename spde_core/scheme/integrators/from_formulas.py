"""A linear integrator that the user gives as three formulas in z."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.base import finite_factor
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.limits_at_zero import WithLimitAtZero
from spde_core.formulas.spelling import plain_text
from spde_core.scheme.integrators.base import LinearIntegrator

FACTORS = ("propagator", "drift_factor", "noise_factor")


class _Factor:
    def __init__(self, key: str, source: object, parameters: Parameters) -> None:
        self.key = f"integrator.{key}"
        self.formula = Expression(self.key, source, ("z",), parameters)
        self._values = WithLimitAtZero(self._as_written)
        if not abs((at_zero := float(self._values(np.zeros(1))[0])) - 1) < 1e-7:
            cause = f"'{source}' is {at_zero:.6g} at z = 0, so the scheme would not converge."
            raise InputError(self.key, f"{cause} Make it 1 there.", code="wrong-value-at-zero")

    def __call__(self, z: Array) -> Array:
        return finite_factor(self.key, z, self._values(z))

    def _as_written(self, z: Array) -> Array:
        return self.formula({"z": z})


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
                code="wrong-slope-at-zero",
            )

    def propagator(self, z: Array) -> Array:
        return self._factors[0](z)

    def drift_factor(self, z: Array) -> Array:
        return self._factors[1](z)

    def noise_factor(self, z: Array) -> Array:
        return self._factors[2](z)

    def identity(self) -> object:
        return [self.tamed, *(factor.formula.identity() for factor in self._factors)]
