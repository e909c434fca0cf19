"""Bréhier and Goudenège, arXiv:1801.06455: a splitting for Allen–Cahn under white noise."""

import numpy as np

from spde_core import Integrator


class Splitting(Integrator):
    def step(self, step):
        # The exact flow of u' = u − u³ at each point, and then an implicit step with the noise.
        flowed = step.u / np.sqrt(step.u**2 + (1 - step.u**2) * np.exp(-2 * step.dt))
        return (step.project(flowed) + step.kick) / (1 + step.dt * step.eigenvalues)


sizes = {"spatial": "differences", "J": 255, "n": [16, 32, 64, 128, 256], "reference": "next"}
study = {
    "name": "brehier-goudenege",
    "paths": 512,
    "equation": {"covariance": 1, "drift": "u - u**3", "initial": "sin(pi*x)"},
    "convergence": {"integrator": Splitting(), **sizes, "axes": "dt", "slopes": "1/4"},
}
