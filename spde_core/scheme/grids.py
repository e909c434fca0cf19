"""Where a level puts its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices, even_points
from spde_core.equation.equation import Equation
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import Expression, number
from spde_core.formulas.spelling import plain_text
from spde_core.spaces.sizes import Size

KINDS = ("equidistant", "graded", "jittered", "terminal", "formula")
KEYS = ("kind", "c_disc", "seed", "nodes")
_LARGEST_C_DISC = 1e6
_VARIABLES = ("s", "i", "n", "l", "lam")


@dataclass(frozen=True)
class LevelGrids:
    """The time nodes of all levels, as the distinct grids and the one that each level has."""

    distinct: list[Array]
    of_level: Indices

    def of(self, level: int) -> Array:
        return self.distinct[int(self.of_level[level])]

    @property
    def steps(self) -> Indices:
        counts: Indices = np.array([len(nodes) - 1 for nodes in self.distinct])
        return counts[self.of_level]

    def as_lists(self) -> list[list[float]]:
        return list(map([nodes.tolist() for nodes in self.distinct].__getitem__, self.of_level))


@dataclass(frozen=True)
class Grid:
    """A rule for where a level with a given number of steps puts its nodes."""

    kind: str = "equidistant"
    c_disc: float = 1.0
    seed: int | None = None
    formula: str | None = None

    @property
    def label(self) -> str:
        if self.formula is not None:
            return f"t = {plain_text(self.formula)}"
        if self.kind in ("equidistant", "terminal"):
            return self.kind
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"{self.kind}({repr(self.c_disc).removesuffix('.0')}{seed})"

    @property
    def depends_on_the_equation(self) -> bool:
        return self.kind in ("terminal", "formula")

    def as_given(self) -> object:
        """Return the plain data that `make_grid` turns back into this grid."""
        if self.formula is not None:
            return {"nodes": self.formula}
        if self.kind in ("equidistant", "terminal"):
            return self.kind
        given = {"kind": self.kind, "c_disc": self.c_disc}
        return given if self.seed is None else given | {"seed": self.seed}

    def nodes(self, steps: int, end_time: float = 1.0) -> Array:
        """Return the nodes of a grid that depends on its number of steps alone."""
        if self.c_disc == 1 or steps == 1:
            return even_points(end_time, steps)
        if self.kind == "graded":
            exponents = np.arange(steps) / (steps - 1)
        else:
            exponents = np.random.default_rng([self.seed or 0, steps]).random(steps)
        ends = np.cumsum(self.c_disc**exponents)
        return np.concatenate([[0.0], end_time * (ends / ends[-1])])

    def nodes_by_level(self, steps: Indices, L: Size, equation: Equation) -> LevelGrids:
        """Return the nodes of all levels, for a grid that depends on the equation."""
        end, formula = equation.end_time, None
        if self.formula is not None:
            variables = [name for name in _VARIABLES if name not in equation.parameters]
            formula = Expression("grid.nodes", self.formula, variables, equation.parameters)
        used = {"lam"} if formula is None else formula.names
        eigenvalues = equation.operator.eigenvalues(L) if "lam" in used else np.zeros(L.count)
        l, has_inner_nodes = equation.noise.modes(L) + 1, steps > 1
        # Levels share a grid if they agree in all that their nodes depend on.
        keys = [
            steps,
            np.where(has_inner_nodes & ("l" in used), l, 0),
            np.where(has_inner_nodes, eigenvalues, 0),
        ]
        order = np.lexsort(keys)
        is_new = np.diff(np.array(keys)[:, order], prepend=-1).any(axis=0)
        if steps[firsts := order[is_new]].sum() > limits.MERGED_STEPS:
            cause = f"its levels have over {limits.MERGED_STEPS:,} steps to merge."
            raise InputError("grid", f"{cause} Lower n or L.")
        nodes_of = {}
        for first in np.sort(firsts):
            count, level, eigenvalue = int(steps[first]), int(l[first]), float(eigenvalues[first])
            if formula is None:
                nodes_of[first] = nodes = _terminal_nodes(count, eigenvalue / 3, end)
            else:
                nodes_of[first] = nodes = _formula_nodes(formula, count, level, eigenvalue, end)
            if not (np.diff(nodes) > 1e-13 * nodes[1:]).all():
                raise InputError(
                    "grid",
                    f"the nodes of level {level} do not increase, or differ only by rounding. "
                    + ("Change the formula." if formula else "Lower n or L."),
                    code="not-increasing",
                )
        return LevelGrids(
            [nodes_of[first] for first in firsts], (np.cumsum(is_new) - 1)[np.argsort(order)]
        )


def _terminal_nodes(steps: int, rate: float, end: float) -> Array:
    """Return nodes that cut equal shares of the density e^{−rate·(end − t)}."""
    if rate * end < 1e-15:
        return even_points(end, steps)
    later = np.arange(steps - 1, 0, -1) / steps
    return np.concatenate([[0.0], end + np.log1p(later * np.expm1(-rate * end)) / rate, [end]])


def _formula_nodes(
    formula: Expression, steps: int, level: int, eigenvalue: float, end: float
) -> Array:
    index = np.arange(steps + 1.0)
    given = {
        "s": index / steps,
        "i": index,
        "n": float(steps),
        "l": float(level),
        "lam": eigenvalue,
    }
    nodes = np.broadcast_to(formula(given), index.shape).copy()
    if abs(nodes[-1] - 1) < 1e-9 < abs(nodes[-1] / end - 1):
        nodes *= end
    # The first may well be the logarithm of a number that has underflowed.
    starts_at_zero = not np.isfinite(nodes[0]) or abs(nodes[0]) < 1e-6 * end
    if not (starts_at_zero and abs(nodes[-1] / end - 1) < 1e-9):
        raise InputError(
            "grid.nodes",
            f"'{formula.text}' runs from {nodes[0]:g} to {nodes[-1]:g} at level {level}. "
            "Make it 0 at s = 0, and 1 or T at s = 1.",
            code="bad-ends",
        )
    nodes[[0, -1]] = 0, end
    return nodes


def make_grid(source: object) -> Grid:
    """Read a grid from a name, a formula, or a mapping such as {"kind": "graded", "c_disc": 4}."""
    if isinstance(source, Grid):
        return source
    is_formula = isinstance(source, str) and not plain_text(source).replace(" ", "").isidentifier()
    given = (
        dict(source) if isinstance(source, Mapping) else {"nodes" if is_formula else "kind": source}
    )
    for key in given.keys() - set(KEYS):
        raise InputError(
            "grid", f"the key '{key}' is unknown. {suggestion(str(key), KEYS)}", code="unknown-key"
        )
    kind = str(given.get("kind", "formula" if "nodes" in given else "")).strip().lower()
    if kind not in KINDS:
        raise InputError("grid", f"the kind '{kind}' is unknown. {suggestion(kind, KINDS)}")
    if (kind == "formula") != ("nodes" in given):
        raise InputError("grid.nodes", "a formula stands alone. Write {nodes: s**2}, say.")
    if kind in ("graded", "jittered") and "c_disc" not in given:
        raise InputError(
            "grid", f"c_disc is missing. Write {{kind: {kind}, c_disc: 4}}, say.", code="missing"
        )
    c_disc = number("grid.c_disc", given.get("c_disc", 1))
    if kind not in ("graded", "jittered") and c_disc != 1:
        raise InputError("grid.c_disc", f"{kind} grids take none. Use graded or jittered.")
    if not 1 <= c_disc <= _LARGEST_C_DISC:
        cause = f"{c_disc:g} is out of range."
        raise InputError(
            "grid.c_disc", f"{cause} Give 1 to {_LARGEST_C_DISC:,.0f}.", code="out-of-range"
        )
    if "seed" not in given:
        return Grid(kind, c_disc, None, str(given["nodes"]) if "nodes" in given else None)
    if kind != "jittered":
        raise InputError("grid.seed", "only jittered grids are random. Remove the key.")
    return Grid(
        kind, c_disc, limits.count("grid.seed", number("grid.seed", given["seed"]), 2**53, 0)
    )
