"""Bréhier and Vilmart, arXiv:1505.05061: a postprocessor for averages under the invariant law."""

from spde_core import Integrator


class Postprocessed(Integrator):
    def step(self, step):
        # Implicit Euler, with the drift taken where half of a damped kick leads.
        z = step.dt * step.eigenvalues
        ahead = step.at(step.coefficients + step.kick / (2 + (3 - 2**0.5) * z))
        return (step.coefficients + step.dt * ahead.drift + step.kick) / (1 + z)

    def output(self, step, coefficients):
        # Fresh noise puts back the variance dt/(4 + 2z) that implicit Euler takes from each mode.
        fresh = step.kick_with(step.dt**0.5 * step.normals(step.increments.shape[1]))
        return coefficients + fresh / (4 + 2 * step.dt * step.eigenvalues) ** 0.5


sizes = {"J": 64, "n": [32, 64, 128, 256], "reference": "next"}
average = {"errors": "weak", "average_from": 0.5, "axes": "dt", "slopes": ["1/2", "3/2"]}
study = {
    "name": "brehier-vilmart",
    "paths": 8192,
    "equation": {"covariance": 1, "drift": "-4*u", "end_time": 2},
    "convergence": {"integrator": ["implicit-euler", Postprocessed()], **sizes, **average},
}
