"""The kind of noise that an equation's keys ask for, and its operator."""

from collections.abc import Mapping
from typing import Any

from spde_core.conventions import Conventions
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import LevelLayout, Noise
from spde_core.equation.noise.correlation import CorrelationNoise
from spde_core.equation.noise.eigenmodes import EigenNoise
from spde_core.equation.noise.forcing import Forcing
from spde_core.equation.noise.formulas import FormulaNoise
from spde_core.equation.noise.kernel import KernelNoise
from spde_core.equation.noise.matrix import MatrixNoise, MatrixOperator
from spde_core.equation.noise.operator import LazyNodes, NoiseOperator
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters


def make_noise(
    given: Mapping[str, Any], forcing: Forcing, operator: Operator, named: Parameters
) -> Noise:
    covariance, modes, kernel, matrix = map(
        given.get, ("covariance", "noise_modes", "kernel", "noise_matrix")
    )
    if (correlation := given.get("correlation")) is not None:
        for key in ("covariance", "noise_modes", "kernel", "noise_matrix"):
            if given.get(key) is not None:
                raise InputError(
                    "correlation", f"it replaces `{key}`. Give one or the other.", code="conflict"
                )
        return CorrelationNoise(correlation, forcing, operator, named)
    if matrix is not None and (modes is not None or kernel is not None):
        raise InputError("noise_matrix", "it is all of B. Give `covariance` beside it.")
    if kernel is not None:
        if covariance is not None or modes is not None:
            cause = "it replaces `covariance` and `noise_modes`."
            raise InputError("kernel", f"{cause} Give one or the other.", code="conflict")
        return KernelNoise(kernel, forcing, operator, named)
    if modes is not None:
        return FormulaNoise(modes, forcing, covariance, operator, named)
    if covariance is None and forcing.g.is_zero:
        covariance = 0
    if covariance is None:
        raise InputError(
            "covariance",
            "the key is missing. Add it, or give `kernel` or `correlation`.",
            code="missing",
        )
    if matrix is None:
        return EigenNoise(forcing, covariance, operator, named)
    if "noise" in given or not callable(matrix):
        raise InputError("noise_matrix", "give a callable B(t, u), and leave `noise` out.")
    if forcing.scalar is None:
        cause = "it is for one real field, and the noise's plain form."
        raise InputError("noise_matrix", f"{cause} Give the noise as `noise`.", code="not-scalar")
    return MatrixNoise(matrix, forcing, covariance, operator, named)


def make_noise_operator(
    noise: Noise,
    spaces: FieldSpaces,
    layout: LevelLayout,
    nodes: LazyNodes,
    conventions: Conventions,
) -> NoiseOperator:
    kind = MatrixOperator if isinstance(noise, MatrixNoise) else NoiseOperator
    return kind(noise, spaces, layout, nodes, conventions)
