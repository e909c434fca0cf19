import subprocess
import sys

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, simulate
from tests import literal
from tests.helpers import HEAT, refused

SCHEME = Discretisation(4, [5, 3, 3])
INCREMENTS = [np.random.default_rng(n).normal(size=(6, n)) / 2 for n in (5, 3, 3)]


def assert_same_run(first, second):
    runs = [simulate(e, SCHEME, increments=INCREMENTS, iota=0.2) for e in (first, second)]
    for name in runs[0]:
        np.testing.assert_allclose(runs[0][name], runs[1][name], atol=1e-12)


def test_dataset():
    run = simulate(Equation(**HEAT), SCHEME, paths=3, seed=1)
    assert dict(run["coefficients"].sizes) == {"path": 3, "time": 8, "mode": 4}
    assert run["lhs"].dims == run["rhs"].dims == ("path",)
    final = simulate(Equation(**HEAT), SCHEME, paths=3, seed=1, keep="final")
    assert final.equals(run.sel(time=[1.0]))


def test_field_has_coordinates_and_values():
    equation = Equation(**HEAT, noise="u")
    run = simulate(equation, SCHEME, paths=2, seed=1)
    u = field(equation, run, points=11)
    assert u.dims == ("path", "time", "x")
    np.testing.assert_allclose(
        u, run["coefficients"].values @ literal.sines(4, u["x"].values), atol=1e-14
    )


@pytest.mark.parametrize("domain", ["interval", "square", "sphere"])
def test_callables_equal_formulas(domain):
    keys = {"domain": domain, "covariance": "1/l", "damping": 1}
    name, pick = ("x", lambda x: x) if domain == "interval" else ("y", lambda x: x[1])
    assert_same_run(
        Equation(
            **keys, noise=f"t + {name}*sin(u)", drift=f"{name} - u**3", initial=f"exp({name})"
        ),
        Equation(
            **keys,
            noise=lambda t, x, u: t + pick(x) * np.sin(u),
            drift=lambda t, x, u: pick(x) - u**3,
            initial=lambda x: np.exp(pick(x)),
        ),
    )


def test_matrix_of_a_nemytskii_operator():
    h = literal.sines(4)

    def matrix(t, coefficients):
        return np.einsum("px,jx,lx->pjl", (t + coefficients @ h) * literal.W, h, h[:3])

    assert_same_run(Equation(**HEAT, noise="t + u"), Equation(**HEAT, noise_matrix=matrix))


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": lambda t, x, u: 1.0},
        {"noise": lambda t, x, u: u[0]},
        {"noise": lambda t, x, u: 1j * u},
        {"drift": lambda t, x, u: u[:, :1]},
        {"initial": lambda x: x[:, None]},
        {"noise_matrix": lambda t, u: np.ones((4, 3))},
        {"noise_matrix": lambda t, u: np.ones((len(u), 3, 4))},
    ],
)
def test_wrong_shapes_are_refused(keys):
    with refused(next(iter(keys)), "wrong-result", "nothing is broadcast"):
        simulate(Equation(covariance=1, **keys), SCHEME)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"paths": 0}, ("paths", "not-a-count")),
        ({"seed": -1}, ("seed", "not-a-count")),
        ({"keep": "last"}, ("keep", "unknown")),
        ({"iota": float("nan")}, ("iota", "unknown-name")),
        ({"increments": INCREMENTS[:2]}, ("increments", "wrong-length", "3 arrays")),
        (
            {"increments": [level.T for level in INCREMENTS]},
            ("increments", "wrong-shape", "level 1"),
        ),
        ({"increments": INCREMENTS, "seed": 1}, ("seed", "conflict")),
    ],
)
def test_bad_arguments(keys, refusal):
    with refused(*refusal):
        simulate(Equation(**HEAT), SCHEME, **keys)


def test_increments_are_left_alone():
    before = [level.copy() for level in INCREMENTS]
    simulate(Equation(**HEAT, noise="u"), SCHEME, increments=INCREMENTS)
    assert all(map(np.array_equal, before, INCREMENTS))


def test_import_brings_neither_dask_nor_snakemake():
    code = "import spde_core, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in modules
    assert not {"dask", "distributed", "snakemake"} & set(modules)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"noise": np.sin}, ("noise", "wrong-signature", "lambda t, x, u")),
        ({"drift": lambda u: u}, ("drift", "wrong-signature", "lambda t, x, u")),
        (
            {"domain": "square", "initial": lambda x, y: x * y},
            ("initial", "wrong-signature", r"lambda x: x\[0\]\*x\[1\]"),
        ),
        ({"noise_matrix": lambda c: c}, ("noise_matrix", "wrong-signature", "lambda t, c")),
        (
            {"noise": "t**-0.25"},
            ("noise", "not-finite-at-node", r"not finite at t = 0, .*\(t > 0\)\*"),
        ),
        ({"drift": "u/(t - 0.2)"}, ("drift", "not-finite-at-node", "not finite at t = 0.2,")),
        ({"initial": "sqrt(x - 0.5)"}, ("initial", "not-finite", "guard")),
    ],
)
def test_advice(keys, refusal):
    with refused(*refusal):
        simulate(Equation(covariance=1, **keys), SCHEME)


def test_t_is_the_end_time_unless_it_is_a_parameter():
    keys = {"covariance": 1, "end_time": np.array(2.0)}
    assert_same_run(Equation(**keys, noise="T - t"), Equation(**keys, noise="2 - t"))
    assert_same_run(Equation(**keys, noise="T", parameters={"T": 3}), Equation(**keys, noise=3))


def test_chosen_times():
    equation = Equation(covariance="l**-2", noise="cos(u)", initial="sin(pi*x)")
    scheme = Discretisation(3, [10, 4])
    everything = simulate(equation, scheme, paths=3)
    chosen = simulate(equation, scheme, paths=3, keep=[0.7, 0, 0.1 + 0.2, 0.27, 0.28])
    assert chosen["node_time"].values.tolist() == [0, 0.25, 0.25, 0.3, 0.7]
    expected = everything["coefficients"].sel(time=chosen["node_time"].values)
    np.testing.assert_array_equal(chosen["coefficients"], expected)
    np.testing.assert_array_equal(chosen["lhs"], everything["lhs"])
    with refused("keep", "outside-the-run", "end time 1"):
        simulate(equation, scheme, keep=[1.5])


@pytest.mark.parametrize(("keys", "L"), [({"covariance": "l**-2"}, 5), ({"noise_modes": 1}, 1)])
def test_one_number_of_steps_is_for_every_level(keys, L):
    equation = Equation(noise="cos(u)", **keys)
    short, long = (simulate(equation, Discretisation(5, steps)) for steps in (7, [7] * L))
    assert short.identical(long)
    assert Discretisation(64, 1000).steps.tolist() == [1000] * 64
