"""A scheme of your own, measured beside ours. Run it with: spde-sweep run study.py

The file is ordinary Python, and may import modules that lie beside it. A second run reuses the
paths of the first, unless you have edited code that decides them.
"""

import numpy as np

from spde_core import Integrator


class Theta(Integrator):
    """The θ-method in A, with an explicit drift and noise."""

    order = 0.5  # the strong order that you expect, which the figures draw as a guide

    def __init__(self, theta):
        self.theta = theta
        self.name = f"theta-{theta}"  # its label in the tables

    def step(self, step):
        # All paths of a batch step at once. `coefficients` is (path, J), and `eigenvalues` has
        # those of −A. `u`, `f`, `g` and `dW` are values at the nodes in space, as (path, node).
        z = step.dt * step.eigenvalues
        forces = step.project(step.dt * step.f + step.g * step.dW)  # `step.change` is faster
        return ((1 - (1 - self.theta) * z) * step.coefficients + forces) / (1 + self.theta * z)


def noise(t, x, u):
    """g(t, x, u), for arrays. A formula such as "cos(u)" does the same, and is faster."""
    return np.cos(u)


# The keys are those of a study in YAML.
study = {
    "name": "own-scheme",  # the results go to results/own-scheme/
    "paths": 512,  # raise it later, and only the new paths are computed
    "equation": {
        "diffusivity": 0.1,
        "drift": "u - u**3",
        "noise": noise,
        "covariance": "l**-3",
        "initial": "sin(pi*x)",
    },
    "convergence": {
        "integrator": [Theta(0.75), "implicit-euler"],
        "J": 16,
        "n": [32, 64, 128, 256],
        "reference": "next",  # compare each n with 2n
    },
}
