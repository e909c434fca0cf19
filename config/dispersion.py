"""Berglund's two splittings for Schrödinger's equation with white-noise dispersion."""

import numpy as np

from spde_core import Integrator


def split(step, before, after):
    """Disperse by the increment `before`, turn each point's phase, and disperse by `after`."""
    u = step.field(step.coefficients * np.exp(-1j * step.laplacian * before))
    turned = step.project(u * np.exp(1j * step.dt * abs(u) ** 2))
    return turned * np.exp(-1j * step.laplacian * after)


class Lie(Integrator):
    calculus = "stratonovich"

    def step(self, step):
        return split(step, step.increments, 0)


class Strang(Integrator):
    calculus, substeps = "stratonovich", 2

    def step(self, step):
        return split(step, step.subincrements[:, 0], step.subincrements[:, 1])


circle = {"boundary": "periodic", "length": "2*pi", "initial": "1/(2 + sin(x)**2)"}
noise = {"noise": "i*laplacian(u)", "noise_modes": 1, "calculus": "stratonovich"}
sizes = {"J": 65, "n": [32, 64, 128, 256, 512], "reference": "next"}
study = {
    "name": "dispersion",
    "paths": 256,
    "equation": {"linear": 0, "drift": "i*abs(u)**2*u", **noise, **circle},
    "convergence": {"integrator": [Lie(), Strang()], **sizes, "axes": "dt", "slopes": 1},
}
