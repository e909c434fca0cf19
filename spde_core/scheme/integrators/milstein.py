"""Jentzen and Röckner's Milstein scheme, which needs no iterated integrals."""

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.calculus import ITO
from spde_core.equation.equation import Equation
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.step_input import StepInput


class Milstein(Integrator):
    name = "milstein"
    is_exponential = True
    order = 1.0
    calculus = None  # converting the drift would only cancel the variance below

    def step(self, step: StepInput) -> Array:
        # In Itô's calculus, the square of an increment loses its mean.
        ito = 1.0 if step.calculus == ITO else 0.0
        if step.noise_names_a_motion:
            # With one motion, the Itô correction is the factor of Δβ², and it has ∂g/∂β too.
            correction = step.project(step.ito_correction)
            squares = step.increments.reshape(-1, *[1] * (correction.ndim - 1)) ** 2
            change = step.change + correction * (squares - ito * step.dt)
        elif not step.noise_is_local:
            change = step.change + _term_of_one_motion(step, ito * step.dt)
        elif step.coefficients.ndim == 2 and np.isrealobj(step.coefficients):  # one real field
            term = step.dg_du / 2 * (step.dW**2 - ito * step.dW_variance)
            change = _with_the_drift(step, step.g * (step.dW + term))
        else:
            kick = step.g * step.dW
            term = step.dg(kick) * step.dW / 2 - ito * step.dt * step.ito_correction
            change = _with_the_drift(step, kick + term)
        return step.apply(lambda z: np.exp(-z), step.coefficients + change)

    def why_not_with(self, equation: Equation, motions: int) -> str | None:
        forcing = equation.noise.forcing
        other = "etd" if equation.calculus == ITO else "heun or midpoint"
        if forcing.g.motions and (motions > 1 or forcing.what_is_not_local):
            return (
                f"takes {forcing.g.motions[0]} in `noise` only if that is the one Brownian motion, "
                f"and if g takes no derivative and no integral. Use {other}."
            )
        if motions == 1 or not forcing.feeds_back:
            return None
        if what := forcing.what_is_not_local:
            return (
                f"takes {what} under one Brownian motion alone, since several need not commute. "
                f"Set L = 1, or use {other}."
            )
        if not forcing.commutes:
            return f"needs noise that commutes, and that of these fields does not. Use {other}."
        return None


def _with_the_drift(step: StepInput, noise: MaybeComplex) -> MaybeComplex:
    """Return the coefficients of dt·f + noise, with the increment of any boundary data in t."""
    if step.boundary_change is None:
        return step.project(step.dt * step.f + noise)
    return step.dt * step.drift + step.project(noise)


def _term_of_one_motion(step: StepInput, mean: float) -> MaybeComplex:
    """Return ½·B′[B]·(Δβ² − mean), with B′ by a central difference."""
    unit = np.ones(step.increments.shape)
    state, along = step.coefficients, step.kick_with(unit)
    # No field moves by over a small share of its size or of its kick, whatever its unit is.
    sizes, kicks = (abs(rows).max(axis=-1, keepdims=True) for rows in (state, along))
    ratios = np.divide(sizes, kicks, out=np.full(sizes.shape, np.inf), where=kicks > 0)
    least = ratios.min(axis=tuple(range(1, state.ndim)), keepdims=True)
    h = 1e-5 * np.maximum(np.where(np.isinf(least), 0, least), step.dt**0.5)
    ahead, behind = (step.at(state + move * along).kick_with(unit) for move in (h, -h))
    beta = step.increments.reshape(len(h), -1)[:, 0].reshape(h.shape)
    return np.asarray((ahead - behind) / (4 * h) * (beta**2 - mean))
