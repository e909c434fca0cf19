"""What works with what, found by asking the code. `make combinations` rewrites its page."""

import re
from collections import Counter
from functools import cache

from spde_core import InputError, Integrator
from spde_core.scheme.integrators import INTEGRATORS
from spde_core.spaces.registry import SPACES
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import KINDS, validate_study
from tests.helpers import ROOT

PAGE = ROOT / "docs" / "combinations.md"
BASE = {"covariance": "l**-4", "noise": "sin(u)/4", "diffusivity": 0.01, "end_time": 0.1}
BASE |= {"initial": "1 + cos(x)/2"}
OWN_MODES, OWN_LINEAR = {"covariance": None}, {"diffusivity": None, "boundary": "periodic"}
LARGE_MESH = "On a mesh of over 5,000 unknowns"
EQUATIONS = {
    "Heat, with a drift and multiplicative noise": {"drift": "u - u**3"},
    "Additive noise": {"noise": "1 + t"},
    "Stratonovich noise": {"calculus": "stratonovich"},
    "Itô noise with u_x": {"noise": "u_x/20"},
    "Noise in divergence form": {"noise_form": "divergence"},
    "A covariance `kernel`": OWN_MODES | {"kernel": "exp(-(x - x2)**2)"},
    "A stationary `correlation`": OWN_MODES | {"correlation": "exp(-r**2)"},
    "A random initial value": {"initial_covariance": "l**-4"},
    "A system of reaction and diffusion": {
        "fields": ["u", "v"],
        "drift": {"u": "-v", "v": "u"},
        "noise": {"u": "sin(u)/4"},
        "initial": {"u": 1},
    },
    "Cahn–Hilliard": OWN_LINEAR
    | {"linear": "-laplacian(laplacian(u))/1e5", "drift": "laplacian(u**3)/1e3"},
    "Wave": OWN_LINEAR
    | {
        "fields": ["u", "v"],
        "linear": {"u": "v", "v": "u_xx/100"},
        "noise": {"v": "sin(u)"},
        "initial": {"u": 1},
    },
    "Schrödinger": OWN_LINEAR | {"linear": "i*u_xx/100", "noise": "-i*u/4"},
    "A varying diffusion and a potential": {
        "diffusivity": None,
        "linear": "dx((1 + x)*u_x)/100 - x*u",
    },
    "Advection between walls": {"diffusivity": None, "linear": "(u_xx - x*u_x)/100"},
    "On a square or a cube": {"domain": "square"},
    "A channel": {"domain": "square", "boundary": ["periodic", "dirichlet"], "drift": "u*u_x"},
    "Conditions by field": {
        "fields": ["u", "v"],
        "boundary": {"u": "dirichlet", "v": "neumann"},
        "drift": {"u": "-v", "v": "dx(u*v)"},
        "noise": {"u": "sin(u)/4", "v": "cos(v)/4"},
        "initial": {"u": 1, "v": "x"},
    },
    "On the sphere": {"domain": "sphere"},
    "On a mesh": {"domain": "l-shape"},
    LARGE_MESH: {"boundary": {"left": {"value": 0}}, "diffusivity": 1e-7},  # for explicit steps
    "Boundary values": {"boundary": {"value": "1 + cos(x)/2"}},
    "Boundary values and fluxes in t": {
        "boundary": {"left": {"value": "1.5 + sin(t)"}, "right": {"flux": "t/100"}}
    },
    "A bare spectrum": {"eigenvalues": "l**2", "noise": 1, "initial": [1]},
    "A manufactured `solution`": OWN_MODES
    | {
        "noise": "u",
        "noise_modes": 1,
        "initial": None,
        "solution": "exp(brownian(1))*sin(pi*x)",
        "manufactured": True,
    },
    "`brownian` in the noise": {"noise": "sin(u)*cos(brownian(1))/4"},
    "A parameter in J, L or n": {"drift": "C*u - u**3", "parameters": {"C": "log(J)/10"}},
}
SPATIAL = [name for name in SPACES if "-" not in name]
"""The kinds of element are alike in all of this."""
COLUMNS = [("kind", kind.key) for kind in KINDS] + [("spatial", name) for name in SPATIAL]
COLUMNS += [("schedule", "optimal"), ("reference", "next"), ("lebesgue", 4)]
ROWS = [("equation", name) for name in EQUATIONS] + [("spatial", name) for name in SPATIAL]


class UsersScheme(Integrator):
    """Implicit Euler on two substeps, with further normals in its step and in its output."""

    name, substeps = "Integrator", 2

    def step(self, step):
        coefficients = step.coefficients + self.jitter(step)
        for half in range(2):
            state = step.at(coefficients, step.t + half * step.dt / 2)
            change = step.dt / 2 * state.drift + state.kick_with(step.subincrements[:, half])
            coefficients = step.apply(lambda z: 1 / (1 + z / 2), coefficients + change)
        return coefficients

    def output(self, step, coefficients):
        return coefficients + self.jitter(step)

    def jitter(self, step):
        normals = step.normals(step.increments[0].size).reshape(step.increments.shape)
        return step.kick_with(step.dt**2 * normals)


INTEGRATOR_NAMES = [*INTEGRATORS, UsersScheme.name]
ROWS += [("integrator", name) for name in INTEGRATOR_NAMES]


def study(kind="convergence", equation=None, **methods):
    """The smallest study with these choices."""
    if equation is None:
        equation = list(EQUATIONS)[methods.get("integrator") == "accelerated"]
    keys = {key: own for key, own in (BASE | EQUATIONS[equation]).items() if own is not None}
    if isinstance(keys.get("boundary"), dict) and "fields" not in keys:
        methods.setdefault("spatial", "elements")
    if methods.get("integrator") == UsersScheme.name:
        methods["integrator"] = UsersScheme()
    size = {"refinements": 1} if keys.get("domain") == "l-shape" else {"J": 4}
    if equation == LARGE_MESH:
        size = {"J": 5008, "L": 4}
    section = (
        size
        | {
            "sweep": {"n": 4},
            "convergence": {
                "n": [2, 4],
                "reference": "solution" if "solution" in keys else {"n": 8},
            },
            "expectation": {"n": "4*2**level", "tolerance": 1, "most_levels": 3, "most_paths": 8},
            "statistics": {"n": 4, "times": 1},
        }[kind]
    )
    return {"paths": 8, "equation": keys, kind: section | methods}


def cells():
    """Each pair of choices, one from a row and one from a column or from the integrators."""
    for row in ROWS:
        others = [("integrator", name) for name in INTEGRATOR_NAMES if row[0] == "equation"]
        for column in COLUMNS + others:
            if row[0] != column[0]:
                yield row, column


@cache
def refusal(row, column):
    """The reason, or None. Expanding a study computes no path."""
    try:
        Expansion(validate_study(study(**dict([row, column]))))
    except InputError as error:
        return str(error)
    return None


def covering_set(per_row=4):
    """Choose some cells that run from every row, and spread them evenly over the columns."""
    uses, chosen = Counter(), []
    for row in ROWS:
        columns = [column for other, column in cells() if other == row and not refusal(row, column)]
        for column in sorted(columns, key=lambda column: uses[column])[:per_row]:
            uses[column] += 1
            chosen.append((row, column))
    # Some integrators take so few equations that the rows may have passed them over.
    for row, column in cells():
        if uses[column] < 2 and (row, column) not in chosen and not refusal(row, column):
            uses[column] += 1
            chosen.append((row, column))
    return chosen


def table():
    reasons = {}

    def mark(row, column):
        if row[0] == column[0]:
            return ""
        if not (reason := refusal(row, column)):
            return "✓"
        reason = reason.partition(": ")[2]
        for name in (own for key, own in (row, column) if key == "integrator"):
            reason = re.sub(
                rf"(the integrator )?[`']?{name}[`']?", "the integrator", reason, count=1
            )
        return f"({reasons.setdefault(reason[0].upper() + reason[1:], len(reasons) + 1)})"

    titles = {"schedule": "per-level steps", "reference": "`next`", "lebesgue": "`lebesgue`"}
    heads = [titles.get(key, name) for key, name in COLUMNS]
    lines = [
        f"| | {' | '.join(heads)} | Integrators that refuse it |",
        "|---" * (len(heads) + 2) + "|",
    ]
    for index, row in enumerate(ROWS):
        marks, refusing = [mark(row, column) for column in COLUMNS], {}
        for name in INTEGRATOR_NAMES if row[0] == "equation" else ():
            refusing.setdefault(mark(row, ("integrator", name)), []).append(f"`{name}`")
        last = "; ".join(f"{', '.join(v)} {key}" for key, v in refusing.items() if key != "✓")
        if not index or ROWS[index - 1][0] != row[0]:
            title = {"equation": "Equations", "spatial": "Spaces", "integrator": "Integrators"}
            lines.append(f"| **{title[row[0]]}** {'| ' * (len(heads) + 1)}|")
        name = row[1] if row[0] == "equation" else f"`{row[1]}`"
        lines.append(f"| {name} | {' | '.join(marks)} | {last} |")
    return "\n".join([*lines, "", *(f"{n}. {reason}" for reason, n in reasons.items()), ""])


def page():
    return PAGE.read_text().partition("\n| |")[0] + "\n" + table()


if __name__ == "__main__":
    PAGE.write_text(page())
