"""Formulas as machine code, against NumPy and against extended precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spde_core import Discretisation, Equation, Integrator, simulate
from spde_core.equation.fields import projection
from spde_core.equation.fields.compiled import ElementwiseFormula, FusedFormula
from spde_core.formulas.trees import OPERATIONS as NUMPY_OPERATIONS
from spde_core.kernels.compiled.axis_transforms import AxisTransform
from spde_core.kernels.compiled.codegen.formulas import OPERATIONS
from spde_core.kernels.compiled.pseudospectral import Pseudospectral
from spde_core.scheme.problem import Problem

SPECIAL = np.array([0, -0.0, 1, -1, 0.5, 2.5, -2.5, 1e-310, 1e300, -1e300, 709.7, 710, -745, -800])
SPECIAL = np.append(SPECIAL, [np.inf, -np.inf, np.nan, 1e7, -3e15, 20, 1e-9, np.pi, np.pi / 2, 3])
SPECIAL = np.append(SPECIAL, [700, -700, 700.1, -708.5, 1e4, -10_001, -19.9, -np.nan])
NODES = Problem(
    Equation(covariance=1, noise="u"), Discretisation(1, [1], quadrature=2)
).nodes.quadrature


def both(formula, u):
    """The kernel's values and NumPy's, as (node, path)."""
    g, u = Equation(covariance=1, noise=formula).noise.g, np.tile(u, (2, 1))
    line, fused = AxisTransform.of_values(np.arange(2)), FusedFormula.of(g.tree, NODES)
    return Pseudospectral(line, line, program=fused.program)(u, fused.constants(0.3))[0], g(
        NODES.points, 0.3, u
    )


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 60, reason="it needs extended precision")
@pytest.mark.parametrize("name", ["sin", "cos", "exp", "tanh"])
def test_elementary_functions_are_within_three_units_in_the_last_place(name):
    generator = np.random.default_rng(1)
    sizes = 10 ** generator.uniform(-12, 2.8 if name == "exp" else 6.5, 40_000)
    near_zeros = np.arange(1, 8001) * np.pi / 2 * (1 if name != "exp" else 0.05)
    u = np.concatenate([sizes, -sizes, generator.uniform(-8, 8, 80_000), near_zeros])
    exact = getattr(np, name)(u.astype(np.longdouble))
    assert (
        abs(both(f"{name}(u)", u)[0][0] - exact) / np.spacing(abs(exact).astype(float))
    ).max() < 3


@pytest.mark.parametrize(
    "formula",
    [
        *(f"{name}(u)" for name in ("sin", "cos", "exp", "tanh", "abs", "sign", "floor", "ceil")),
        *(f"u {sign} 1" for sign in ("<", "<=", ">", ">=", "==", "!=", "+", "-", "/")),
        *("sqrt(u)", "-u", "u**2", "u**3", "u**7", "u**-2", "min(u, 1)", "max(x, u)", "min(1, u)"),
        *("heaviside(u)", "heaviside(u, 0.5)", "where(u, t, x)", "where(u > 0, sqrt(u), u*u)"),
        *("(u > 0)*sqrt(u)", "(x > 0.5)/u", "u*arcsin(x*t) + log(t)"),
    ],
)
def test_special_values_are_those_of_numpy(formula):
    np.testing.assert_allclose(*both(formula, SPECIAL), rtol=1e-14, atol=1e-322)


def test_tanh_is_odd_and_never_passes_one():
    u = np.linspace(0, 25, 80_000)
    values = both("tanh(u)", u)[0]
    assert values.max() == 1
    assert (both("tanh(u)", -u)[0] == -values).all()


def test_every_operation_has_its_namesake_and_the_rest_go_to_numpy():
    assert OPERATIONS.keys() <= NUMPY_OPERATIONS.keys()
    for formula in ("log(u)", "u**0.3", "u*u_x"):
        assert FusedFormula.of(Equation(covariance=1, noise=formula).noise.g.tree, NODES) is None


FORMULAS = st.recursive(
    st.sampled_from(["u", "x", "t", "1.5"]),
    lambda parts: (
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "abs"]), parts)
        | st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
        | st.builds("max({}, {})".format, parts, parts)
    ),
    max_leaves=6,
)


@given(FORMULAS)
def test_any_tree(formula):
    np.testing.assert_allclose(*both(f"u + {formula}", np.linspace(-2, 2, 16)), atol=1e-12)


@pytest.mark.parametrize("space", ["spectral", "differences"])
@pytest.mark.parametrize("domain", ["interval", "square"])
def test_an_integrator_gets_compiled_values_node_by_node(domain, space, monkeypatch):
    seen = {ElementwiseFormula: set(), FusedFormula: set()}

    def watch(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *args: seen[kind].add(args[0]) or method(*args))

    watch(ElementwiseFormula, "__call__")
    watch(FusedFormula, "at_nodes")
    monkeypatch.setattr(projection, "_LEAST_COMPILED", 0)

    class Looking(Integrator):
        name = "looking"

        def step(self, step):
            u, x = step.u, step.x if domain == "interval" else step.x[0]
            np.testing.assert_allclose(step.f, x * u - u**3 + step.t, atol=1e-14)
            np.testing.assert_allclose(step.g, np.cos(x * u), atol=1e-14)
            np.testing.assert_allclose(step.dg_du, -x * np.sin(x * u), atol=1e-14)
            np.testing.assert_allclose(step.dg(u), -u * x * np.sin(x * u), atol=1e-14)
            return step.coefficients + step.project(step.dW)

    keys = {"covariance": "l**-2", "noise": "cos(x*u)", "drift": "x*u - u**3 + t"}
    equation = Equation(domain=domain, **keys)
    sizes = {"J": 9, "L": 4, "n": 3, "spatial": space, "integrator": Looking()}
    simulate(equation, Discretisation.from_schedule(equation, "uniform", **sizes), paths=8, seed=1)
    assert len(seen[ElementwiseFormula]) == len(["f", "g", "dg_du"])
    assert len(seen[FusedFormula]) == len(["dg"])
