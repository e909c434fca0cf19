"""One seeded run for each route that a step or the integrand of RHS can take.

tests/data/routes.json has what these runs gave, through public names alone. Never make that file
again. To pin a new route, add its run and call `python -m tests.release.routes`, which records only
the runs that the file lacks.
"""

import json
import warnings
from pathlib import Path

import numpy as np

from spde_core import AccuracyWarning, Discretisation, Equation, Integrator, simulate

RECORD = Path(__file__).parents[1] / "data" / "routes.json"
HEAT = {"diffusivity": 0.1, "covariance": "(1 + k)**-3", "initial": "cos(x)/2", "end_time": 0.5}
G, F = {"noise": "cos(u) + x*t/4"}, {"drift": "u - u**3"}
SQUARE, PERIODIC, SPHERE = {"domain": "square"}, {"boundary": "periodic"}, {"domain": "sphere"}
ROBIN = {"boundary": {"left": {"value": 1}, "right": {"robin": 2, "flux": 1}}}
PAIR = {"fields": ["u", "v"], "initial": {"u": "cos(x)/2", "v": "x"}}
COUPLED = PAIR | {"noise": {"u": "cos(v)", "v": "1 + t"}}
REACTING = {"drift": {"u": "u - v**3", "v": "u*v"}}
WAVE = PAIR | {"diffusivity": 1, "linear": {"u": "v", "v": "u_xx"}}
COMPLEX = {"diffusivity": 1, "linear": "i*u_xx/9", "noise": "1 - i*u", "wiener": "complex"}
UNEVEN = [6, 4, 4, 3]


class UsersEuler(Integrator):
    def step(self, step):
        change = step.project(step.dt * step.f + step.g * step.dW)
        return step.apply(lambda z: 1 / (1 + z), step.coefficients + change)


def scheme(J, steps=4, **options):
    return {"J": J, "steps": steps, **options}


def elements(J, steps=3, **options):
    return scheme(J, steps, **{"spatial": "elements"} | options)


ROUTES = {
    "noise in t alone": ({"noise": "cos(3*t)"}, scheme(8)),
    "noise in t alone, more levels than modes": ({"noise": 2}, scheme(3, UNEVEN)),
    "noise in t alone, with a drift": ({"noise": "1 + t"} | F, scheme(8, [4] * 5)),
    "noise in t alone, with a source": ({"drift": "x*t"}, scheme(8)),
    "noise in t alone, on other modes": (SQUARE | F, scheme((4, 2), L=(2, 4))),
    "no noise": ({"noise": 0} | F, scheme(8)),
    "additive and steady": ({"noise": "1 + x"}, scheme(8)),
    "additive and unsteady": ({"noise": "1 + x*t"} | F, scheme(8, UNEVEN)),
    "few modes": (G, scheme(6)),
    "few modes, with a drift": (G | F, scheme(6)),
    "many modes": (G, scheme(64)),
    "many modes, with a drift": (G | F, scheme(64)),
    "many modes, few levels": (G | F, scheme(64, UNEVEN)),
    "many modes, many grids": (G, scheme(64, [6] * 2 + [4] * 30 + [3] * 32)),
    "a drift with its own factor": (G | F, scheme(16, integrator="etd")),
    "a tamed drift": (G | F, scheme(16, integrator="tamed-exponential-euler")),
    "an implicit drift": (G | F, scheme(16, integrator="drift-implicit")),
    "a converted drift": (G | {"calculus": "stratonovich"}, scheme(16)),
    "a function that is not compiled": ({"noise": "arctan(u) + 1"} | F, scheme(16)),
    "slopes": ({"noise": "cos(u) + u_x/9", "drift": "-u*u_x"}, scheme(16)),
    "an outer derivative": (G | {"drift": "-dx(u**2)/2"}, scheme(16)),
    "an integral": ({"noise": "1 + integral(u)"} | F, scheme(8)),
    "callables": (
        {"noise": lambda t, x, u: np.cos(u + x), "drift": lambda t, x, u: t - u**3},
        scheme(8),
    ),
    "a matrix": (
        {"noise_matrix": lambda t, c: np.cos(c[:, :, None] + np.arange(4))} | F,
        scheme(5, UNEVEN),
    ),
    "Neumann sides": (G | {"boundary": "neumann"}, scheme(12)),
    "periodic sides": (G | PERIODIC, scheme(33)),
    "periodic sides, many grids": (G | PERIODIC, scheme(17, [6] + [4] * 16)),
    "a square": (G | SQUARE | F, scheme(20)),
    "a periodic square": (G | SQUARE | PERIODIC, scheme(13)),
    "sides, few levels": (G | SQUARE, scheme((6, 5), L=(2, 2))),
    "sides, exact RHS": (G | SQUARE, scheme((6, 5))),
    "sides, sampled RHS": (G | SQUARE | F, scheme((20, 16), 3)),
    "sides, one path in a batch": (G | SQUARE | F, scheme((128, 128), 2)),
    "a sphere, whole degrees": (G | SPHERE, scheme(16)),
    "a sphere, broken degrees": (G | SPHERE | F, scheme(14)),
    "modes from a formula": (G | F | {"noise_modes": "cos(l*x)"}, scheme(8)),
    "a kernel": (G | {"covariance": None, "kernel": "exp(-abs(x - x2))"}, scheme(8, UNEVEN)),
    "a correlation": (G | {"covariance": None, "correlation": "exp(-r/0.2)"}, scheme(12)),
    "a divergence": ({"noise": "cos(u)/9", "noise_form": "divergence"} | F, scheme(8)),
    "a divergence, sampled RHS": ({"noise": "cos(u)/9", "noise_form": "divergence"}, scheme(20)),
    "differences": (G | F, scheme(15, spatial="differences")),
    "differences, noise in t alone": (F, scheme(7, UNEVEN, spatial="differences")),
    "eigenvectors": (G | F, elements(8, [4] * 5)),
    "eigenvectors, additive": ({}, elements(8, UNEVEN)),
    "eigenvectors, sampled RHS": (G | ROBIN, elements(24)),
    "eigenvectors up to the limit for even steps": (G, elements(129, [3] * 6)),
    "sparse": (G | F, elements(130, [3] * 6)),
    "sparse, additive": ({}, elements(130, [3] * 6)),
    "sparse, with boundary data": (G | F | ROBIN, elements(160, [3] * 6)),
    "sparse, uneven steps": (G | F, elements(1300, UNEVEN)),
    "sparse, quadratic": (G | F | SQUARE, elements(7, [3] * 6, spatial="quadratic-elements")),
    "sparse, lumped": (G | F | SQUARE, elements(14, [3] * 6, spatial="lumped-elements")),
    "sparse, Crank–Nicolson": (G | F, elements(140, [3] * 6, integrator="crank-nicolson")),
    "sparse, an implicit drift": (G | F, elements(140, [3] * 6, integrator="drift-implicit")),
    "sparse, two fields": (COUPLED | REACTING, elements(140, [3] * 6)),
    "sparse, a wave": (WAVE | {"noise": {"v": "cos(u)"}}, elements(140, [3] * 6)),
    "sparse, a disc": (G | F | {"domain": "disc"}, {"refinements": 3, "steps": [3] * 6}),
    "two fields, noise in t alone": (PAIR | REACTING | {"noise": {"u": 1, "v": "t"}}, scheme(8)),
    "two fields": (COUPLED, scheme(8)),
    "two fields, with a drift": (COUPLED | REACTING, scheme(24)),
    "two fields, many grids": (COUPLED | REACTING, scheme(6, UNEVEN)),
    "two fields, shared noise": (COUPLED | {"wiener": "shared"}, scheme(6)),
    "two fields, callables": (PAIR | {"noise": {"u": lambda t, x, u, v: np.cos(v)}}, scheme(6)),
    "a wave": (WAVE | {"noise": {"v": "cos(u)"}}, scheme(8, integrator="exponential-euler")),
    "a complex field": (COMPLEX | {"drift": "i*abs(u)**2*u"}, scheme(8)),
    "complex modes": (COMPLEX | {"noise_modes": "exp(i*l*x)"}, scheme(6, UNEVEN)),
    "a random start": (G | {"initial_covariance": "l**-3"}, scheme(8)),
    "Milstein": (G | F, scheme(16, integrator="milstein")),
    "midpoint": (G | F, scheme(16, integrator="midpoint")),
    "midpoint, two fields": (COUPLED | REACTING, scheme(6, integrator="midpoint")),
    "BDF2, noise in t alone": (F, scheme(8, [4] * 5, integrator="bdf2")),
    "a user's integrator": (G | F, scheme(16, integrator=UsersEuler())),
}


def numbers(name, terms):
    """Return a few coefficients of two paths, and their regularity terms if there are any."""
    keys, options = ROUTES[name]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        run = simulate(
            Equation(**HEAT | keys),
            Discretisation(**options),
            paths=2,
            seed=7,
            iota=0.5,
            keep="final",
            terms=terms,
        )
    coefficients = run["coefficients"].values[..., [0, 1, -2]].ravel()
    results = {variable: run[variable].values.tolist() for variable in run if variable in TERMS}
    return results | {"coefficients": coefficients.astype(complex).view(float).tolist()}


TERMS = ("lhs", "rhs", "terminal", "dissipation", "waiting", "solution_lhs")

if __name__ == "__main__":
    recorded = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for route in ROUTES.keys() - recorded.keys():
        recorded[route] = numbers(route, terms=True)
    lines = (f"{json.dumps(route)}: {json.dumps(recorded[route])}" for route in ROUTES)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
